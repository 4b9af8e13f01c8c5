"""Reading and writing matrices: the entry points, and the choice of a reader."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..base.errors import InputError
from .atomic import atomic_write
from .catalogue import Wanted
from .cells import cut_short
from .harwell_boeing import HEADER, read_harwell_boeing
from .hdf5 import is_hdf5, read_hdf5
from .hermitian import make_hermitian, place
from .lookalikes import refuse_lookalike, refuse_triplets
from .market import BANNER, read_clean_market, read_market
from .mathematica import is_mathematica, read_mathematica
from .matlab import is_mat, read_mat
from .netcdf import read_classic_netcdf
from .numpy_files import is_chain_file, read_npy_matrix, read_npz, read_npz_matrix
from .octave import VARIABLE, read_octave
from .parts import from_planes
from .petsc import is_petsc, read_petsc
from .source import PathLike, open_source, peek, plain_name, warn
from .sparse import Matrix, as_double
from .table import read_table
from .text import decode

__all__ = ["is_chain_file", "load", "read_array", "read_npz", "write_matrix"]

# Offset and first bytes of files that hold matrices in ways that are not read.
_FOREIGN = {
    (0, b"Octave-1-"): "in Octave's binary format; save the matrix with -v7 or -text",
    (0, b"CDF\5"): "in netCDF's CDF-5 format; convert it with nccopy -k nc4",
    (4, b"1AY&SY"): "compressed with bzip2; unpack it first",
    (0, b"\x28\xb5\x2f\xfd"): "compressed with Zstandard; unpack it first",
    (0, b"\xfd7zXZ"): "compressed with xz; unpack it first",
    (0, b"\x1f\x8b"): "compressed twice; unpack it first",
    (0, b"\xd0\xcf\x11\xe0"): "an Excel workbook; save the sheet as CSV",
    (0, b"\x80\x04\x95"): "a pickle, which is never loaded; save the matrix with numpy.save",
    (0, b"\x80\x05\x95"): "a pickle, which is never loaded; save the matrix with numpy.save",
    (257, b"ustar"): "a tar archive; unpack it first",
}


def load(path: PathLike, *, triangle: bool = False, key: str | None = None) -> Matrix:
    """The Hermitian matrix in a file; `qbox_jax.load` describes the arguments."""
    notes: list[str] = []
    with open_source(path) as stream:
        matrix, hermitian = _read(stream, path, key, notes, square=True, triangle=triangle)
        if matrix.shape in ((), (1,)):
            matrix = matrix.reshape(1, 1)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"the matrix is not square: its shape is {matrix.shape}")
        if not hermitian:
            matrix = make_hermitian(matrix, notes, triangle=triangle)
    warn(path, notes)
    return matrix


def read_array(path: PathLike, *, key: str | None = None) -> Matrix:
    """Read any finite matrix or vector from the formats of `load`, in its stored shape."""
    notes: list[str] = []
    with open_source(path) as stream:
        matrix, _ = _read(stream, path, key, notes, square=False, triangle=False)
    warn(path, notes)
    return matrix


def write_matrix(path: PathLike, array: ArrayLike) -> None:
    """Write a dense matrix in full precision, as .npy or .mtx according to the suffix."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npy", ".mtx"):
        raise InputError(f"{path}: a matrix is written as .npy or .mtx")
    matrix = as_double(np.asarray(array))
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"{path}: an array of shape {matrix.shape} is not a matrix")
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, matrix)
        else:
            scipy.io.mmwrite(file, matrix, symmetry="general")


def _read(
    stream: BinaryIO,
    path: PathLike,
    key: str | None,
    notes: list[str],
    *,
    square: bool,
    triangle: bool,
) -> tuple[Matrix, bool]:
    """The finite array in a file, and whether it is already known to be Hermitian."""
    suffix = plain_name(path).suffix.lower()
    wanted = Wanted(key, square)
    matrix, hermitian = _read_binary(stream, suffix, wanted, notes), False
    if matrix is None and key is None and (clean := read_clean_market(stream)):
        matrix, hermitian = clean
    if matrix is None:
        matrix = _read_text(decode(stream.read()), suffix, wanted, notes, triangle)
    if matrix.ndim == 3:
        matrix = from_planes(as_double(matrix), notes)
    return _finite(matrix), hermitian


def _read_text(text: str, suffix: str, wanted: Wanted, notes: list[str], triangle: bool) -> Matrix:
    head = text[: 1 << 16]
    if cut_short(text):
        notes.append("the last number is shorter than those above it; is the file truncated?")
    if not (is_market := BANNER.search(head)) and VARIABLE.search(head):
        return read_octave(text, wanted, notes)
    _refuse_key(wanted.key)
    if not is_market and (header := HEADER.search(head)):
        return read_harwell_boeing(text, header, notes)
    if is_market or suffix == ".mtx":
        return read_market(text, notes)
    refuse_lookalike(text, suffix)
    if is_mathematica(text):
        return read_mathematica(text)
    if wanted.square:
        refuse_triplets(text)
    return read_table(text, notes, square=wanted.square, triangle=triangle)


def _read_binary(stream: BinaryIO, suffix: str, wanted: Wanted, notes: list[str]) -> Matrix | None:
    """The array in a binary file, or None if the file may be text."""
    head = peek(stream, 4096)
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return read_npz_matrix(stream, wanted)
    if head.startswith(b"\x93NUMPY"):
        return read_npy_matrix(stream, wanted)
    if head.startswith((b"CDF\1", b"CDF\2")):
        return read_classic_netcdf(stream.read(), wanted)
    # Before HDF5: the first file in a tar archive starts where a user block would end.
    for (offset, signature), description in _FOREIGN.items():
        if head.startswith(signature, offset):
            raise InputError(f"the file is {description}")
    if is_hdf5(stream):
        return read_hdf5(stream, wanted)
    if is_petsc(head):
        return read_petsc(stream.read(), wanted, notes)
    if is_mat(head):
        return read_mat(stream.read(), wanted)
    if suffix in (".npy", ".npz") and b"\0" in head:
        raise InputError(f"the file does not start as an {suffix} file does; it may be damaged")
    return None


def _refuse_key(key: str | None) -> None:
    if key is not None:
        raise InputError("key= (--key) chooses among named arrays, and this format has none")


def _finite(matrix: Matrix) -> Matrix:
    """The matrix in double precision, if every element is finite."""
    if isinstance(matrix, np.ndarray):
        values = matrix = as_double(matrix)
    else:
        values = matrix.data = as_double(matrix.data)
    if np.isfinite(values).all():
        return matrix
    first = int(np.isfinite(values).argmin())
    if sp.issparse(matrix):
        row, column = (axis[first] for axis in sp.coo_array(matrix).coords)
    else:
        row, column = divmod(first, matrix.shape[1] if matrix.ndim == 2 else 1)
    raise InputError(
        f"{place(row, column)} (counting from 1) holds {values.flat[first]}, not a finite number"
    )
