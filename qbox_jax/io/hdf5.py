"""HDF5 files, through h5py: plain ones, and those of MATLAB 7.3, Octave and Julia."""

import functools
import math
from typing import Any, BinaryIO

import numpy as np

from ..base.errors import InputError
from .catalogue import Stored, Wanted, with_sparse_matrices
from .limits import check_expansion, check_shape
from .source import damage_in, peek, size_of
from .sparse import Matrix, build_sparse

_COMPLEX_FIELDS = {("real", "imag"), ("re", "im"), ("r", "i")}
_MATLAB_NUMBERS = "double", "single", "logical", "int", "uint"
# The attributes in which h5sparse, AnnData and others describe a sparse matrix.
_ATTRIBUTES = {
    **dict.fromkeys(("shape", "h5sparse_shape"), "shape"),
    **dict.fromkeys(("format", "h5sparse_format", "encoding-type"), "format"),
}


def is_hdf5(head: bytes) -> bool:
    """Whether a file that starts with these bytes is HDF5, which may follow a program's header."""
    return any(head.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048))


def read_hdf5(stream: BinaryIO, wanted: Wanted) -> Matrix:
    """One dense or sparse array of the file."""
    try:
        import h5py
    except ImportError:
        raise InputError(
            "HDF5 and MATLAB 7.3 files are read with h5py: pip install 'qbox-jax[hdf5]'"
        ) from None
    reader = _Reader(peek(stream, 128), size_of(stream))
    with damage_in("the HDF5 file"), h5py.File(stream, "r") as file:
        reader.add("", file)
        file.visititems(reader.add)  # it follows no link, so it stays within the file
        return wanted.read(with_sparse_matrices(reader.arrays, reader.part))


class _Reader:
    """Lists the arrays of a file, and counts the bytes that reading them unpacks."""

    def __init__(self, head: bytes, size: int) -> None:
        self.arrays: dict[str, Stored] = {}
        self._parts: dict[str, Any] = {}
        self._matlab = head.startswith(b"MATLAB")
        self._by_columns = self._matlab or b"Julia" in head
        self._size, self._unpacked = size, 0
        self._finished: tuple[str, ...] = ("#refs#/", "#subsystem#/", "_types/")

    def add(self, path: str, item: Any) -> None:
        if path.startswith(self._finished):
            return
        name = path.replace("/", ".") if self._matlab else path
        if hasattr(item, "dtype"):
            self._add_dataset(name, item, self._by_columns or "MATLAB_class" in item.attrs)
        elif "MATLAB_sparse" in item.attrs:
            self._finished += (f"{path}/",)
            shape = int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1
            self._add_columns(name, shape, item, "ir", "jc")
        elif "OCTAVE_NEW_FORMAT" in item.attrs:
            self._add_octave(path, item)
        else:
            for attribute in _ATTRIBUTES.keys() & item.attrs.keys():
                part = f"{name}/{_ATTRIBUTES[attribute]}".lstrip("/")
                self._add_part(part, np.asarray(item.attrs[attribute]))

    def part(self, name: str) -> np.ndarray:
        part = self._parts[name]
        return part if isinstance(part, np.ndarray) else self._values(part)

    def _add_part(self, name: str, part: Any) -> None:
        self._parts[name] = part
        self.arrays[name] = Stored(part.shape, functools.partial(self.part, name), is_part=True)

    def _add_dataset(self, name: str, dataset: Any, by_columns: bool) -> None:
        kind = np.asarray(dataset.attrs.get("MATLAB_class", "double")).astype(str).item()
        if dataset.shape is None or "MATLAB_empty" in dataset.attrs:
            return
        if dataset.dtype.kind in "SO" and name.endswith("format"):
            self._add_part(name, dataset)
        numeric = dataset.dtype.kind in "biufc" or dataset.dtype.names in _COMPLEX_FIELDS
        if not (numeric and kind.startswith(_MATLAB_NUMBERS)):
            return
        shape = dataset.shape[:-1] if "__complex__" in dataset.attrs else dataset.shape

        def read() -> np.ndarray:
            check_shape(shape, math.prod(shape))
            return self._values(dataset).T if by_columns else self._values(dataset)

        self._parts[name] = dataset
        self.arrays[name] = Stored(shape[::-1] if by_columns else shape, read)

    def _add_octave(self, path: str, group: Any) -> None:
        """A variable is a group of its ``type`` and its ``value``."""
        kind, name = self._values(group["type"]).astype(str).item(), path.replace("/value/", ".")
        self._finished += (f"{path}/type",) if "struct" in kind else (f"{path}/",)
        if kind.startswith("sparse"):
            value = group["value"]
            rows, columns = (int(self._values(value[axis])) for axis in ("nr", "nc"))
            self._add_columns(name, (rows, columns), value, "ridx", "cidx")
        elif kind.endswith("matrix") and "OCTAVE_EMPTY_MATRIX" not in group["value"].attrs:
            self._add_dataset(name, group["value"], by_columns=True)

    def _add_columns(
        self, name: str, shape: tuple[int, int], group: Any, indices: str, starts: str
    ) -> None:
        """Compressed columns. Only their starts are stored if the matrix is zero."""

        def read() -> Matrix:
            check_shape(shape)
            parts = {"shape": np.array(shape), "indptr": self._values(group[starts]).ravel()}
            for part, member in ("data", "data"), ("indices", indices):
                values = self._values(group[member]) if member in group else np.zeros(0, int)
                parts[part] = values.ravel()[: parts["indptr"][-1]]
            return build_sparse("csc", parts)

        self.arrays[name] = Stored(shape, read)

    def _values(self, dataset: Any) -> np.ndarray:
        if dataset.is_virtual or dataset.external:
            raise InputError(f"{dataset.name} is stored in other files, which are never opened")
        check_shape((1,), dataset.size)
        self._unpacked += (
            max(dataset.size, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize
        )
        check_expansion(self._size, self._unpacked)
        values = np.asarray(dataset[()])
        if values.dtype.names:
            return values[values.dtype.names[0]] + 1j * values[values.dtype.names[1]]
        # TRIQS and ALPS put the real and the imaginary part on a last axis.
        return values @ np.array([1, 1j]) if "__complex__" in dataset.attrs else values
