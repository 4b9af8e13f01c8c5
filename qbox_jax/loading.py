"""The Hamiltonian in a file: a matrix, or a molecule."""

from typing import TYPE_CHECKING, Any

from .base.errors import InputError
from .io import matrices
from .io.fcidump_header import is_fcidump
from .io.source import PathLike
from .io.sparse import Matrix

if TYPE_CHECKING:
    from .molecule import MolecularHamiltonian


def load(
    path: PathLike,
    *,
    triangle: bool = False,
    key: str | None = None,
    particles: Any = None,
    sz: float | None = None,
) -> "Matrix | MolecularHamiltonian":
    """Read a Hermitian matrix, or the Hamiltonian of a molecule, from a file.

    It may be Matrix Market, Harwell-Boeing, .npy, .npz, .mat, HDF5, netCDF, PETSc binary,
    Octave's text, a Mathematica list, plain text, CSV or FCIDUMP. The content tells the format, and
    gzip is undone. A matrix that is Hermitian only to the digits stored is replaced by
    (H + H^H)/2, with an `InputWarning`.

    Args:
        path: The file.
        triangle: If the file fills only one triangle, complete the matrix from it.
        key: The name of the array, such as ``"Problem.A"``, if the file holds several matrices.
        particles: For a FCIDUMP, other electrons than its own: a total, or (up, down).
        sz: For a FCIDUMP, the total S_z. By default the file's, or with ``particles`` the least.

    Returns:
        An exactly Hermitian (n, n) matrix of float64 or complex128: a `scipy.sparse.csr_array`
        if the file is sparse, otherwise a NumPy array. For a FCIDUMP, the matrix-free H of
        `molecule.hamiltonian`, in hartree.

    Raises:
        InputError: The file cannot be used. The message names the cause and the place.

    Examples:
        >>> np.savetxt("H.txt", [[0, 1], [1, 2]])
        >>> qj.load("H.txt").shape
        (2, 2)
    """
    if not is_fcidump(path):
        if particles is not None or sz is not None:
            raise InputError(f"{path}: particles= (--electrons) and sz= (--sz) need a FCIDUMP file")
        return matrices.load(path, triangle=triangle, key=key)
    from .molecule.files import load_molecule

    if triangle or key is not None:
        raise InputError(
            f"{path}: triangle= (--triangle) and key= (--key) do not apply to a FCIDUMP"
        )
    return load_molecule(path, particles, sz)
