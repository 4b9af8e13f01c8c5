"""A molecule from a FCIDUMP file."""

from typing import Any

from ..base.errors import InputError
from ..io.fcidump import Integrals, read_integrals
from ..io.fcidump_header import Header, read_header
from ..io.source import PathLike, about
from .hamiltonian import MolecularHamiltonian, hamiltonian, require_room
from .integrals import electrons


def load_integrals(path: PathLike) -> Integrals:
    """Read a FCIDUMP file, to change its integrals or to differentiate with respect to them.

    Args:
        path: the file, which may be gzipped.

    Returns:
        The arguments of `hamiltonian`, in hartree. An array is complex only if the file gives it
        an imaginary part.

    Raises:
        InputError: the file is damaged, or is unrestricted or relativistic.

    Examples:
        >>> with open("FCIDUMP", "w") as file:
        ...     _ = file.write("&FCI NORB=1, NELEC=2 /\\n0.8 1 1 1 1\\n-2 1 1 0 0\\n0 0 0 0 0\\n")
        >>> integrals = qj.molecule.load_integrals("FCIDUMP")
        >>> integrals.one_body, integrals.particles
        (array([[-2.]]), (1, 1))
    """
    header = read_header(path)
    with about(path):
        counts = _electrons(header, None, None)
    return read_integrals(path, header, counts)


def load_molecule(path: PathLike, particles: Any, sz: float | None) -> MolecularHamiltonian:
    """A space that is too large is refused from the header, before any integral is read."""
    header = read_header(path)
    with about(path):
        counts = _electrons(header, particles, sz)
    require_room(header.orbitals, counts)
    return hamiltonian(*read_integrals(path, header, counts))


def _electrons(header: Header, particles: Any, sz: float | None) -> tuple[int, int]:
    """(up, down). What the caller gives replaces what the header says."""
    size, total = header.orbitals, header.electrons
    if particles is not None:
        return electrons(particles, sz, size)
    if total is None:
        raise InputError(
            "the FCIDUMP header does not give NELEC: add it, or give particles= (--electrons) "
            "when loading H"
        )
    try:
        # Writers leave MS2 at 0 for an odd number of electrons too.
        return electrons(total, header.ms2 / 2 if sz is None and header.ms2 else sz, size)
    except InputError:
        if sz is not None:
            raise
        raise InputError(
            f"no state of NORB={size} orbitals has NELEC={total} and MS2={header.ms2 or 0}"
        ) from None
