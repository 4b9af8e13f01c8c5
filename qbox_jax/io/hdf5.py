"""HDF5 files, through h5py: plain ones, netCDF-4, and those of MATLAB 7.3, Octave and Julia."""

import functools
import math
from typing import Any, BinaryIO

import numpy as np

from ..base.errors import InputError
from .catalogue import Wanted
from .limits import check_expansion, check_shape
from .netcdf import unpacked
from .source import damage_in, peek, size_of
from .sparse import Matrix, build_sparse
from .stored import Catalogue, Stored, element_name, matlab_object, typed, unread

_JULIA = b"HDF5-based Julia Data Format", b"Julia data file"
_MATLAB_ARRAYS = "double", "single", "logical", "cell", "struct"
# The attributes in which h5sparse, AnnData and others describe a sparse matrix.
_ATTRIBUTES = {
    **dict.fromkeys(("shape", "h5sparse_shape"), "shape"),
    **dict.fromkeys(("format", "h5sparse_format", "encoding-type"), "format"),
}
_MAX_SOFT_LINKS = 16  # on one path, as in the HDF5 library
_MAX_REPEATS = 5_000  # links between groups can give exponentially many paths


def is_hdf5(stream: BinaryIO) -> bool:
    """Whether the signature stands at the start, or after a user block of 512, 1024, ... bytes."""
    size, found = size_of(stream), False
    for offset in (0, *(1 << power for power in range(9, size.bit_length()))):
        stream.seek(offset)
        found |= stream.read(8) == b"\x89HDF\r\n\x1a\n"
    stream.seek(0)
    return found


def read_hdf5(stream: BinaryIO, wanted: Wanted) -> Matrix:
    """One dense or sparse array of the file."""
    try:
        import h5py
    except ImportError:
        raise InputError(
            "HDF5 and MATLAB 7.3 files are read with h5py: pip install 'qbox-jax[hdf5]'"
        ) from None
    head, size = peek(stream, 128), size_of(stream)
    with damage_in("the HDF5 file"), h5py.File(stream, "r") as file:
        reader = _Reader(file, head, size, wanted)
        reader.add("", file["/"])
        return wanted.read(reader.arrays)


def _follow(group: Any, path: str | bytes, links: list[bytes]) -> Any:
    """The object at a path, or else an entry that says why there is none.

    h5py would open the files that external links name, also on the way along a soft link.
    ``links`` collects the soft links that were followed.
    """
    import h5py

    path = path.encode() if isinstance(path, str) else path
    item = group["/"] if path.startswith(b"/") else group
    for step in (step for step in path.split(b"/") if step not in (b"", b".")):
        if not isinstance(item, h5py.Group) or not item.id.links.exists(step):
            return unread("a link that leads nowhere")
        kind = item.id.links.get_info(step).type
        if kind == h5py.h5l.TYPE_HARD:
            item = item[step]
        elif kind != h5py.h5l.TYPE_SOFT:
            return unread("a link to another file")
        elif len(links) >= _MAX_SOFT_LINKS:
            return unread("a link that leads in a circle")
        else:
            links.append(step)
            item = _follow(item, item.id.links.get_val(step), links)
            if isinstance(item, Stored):
                return item
    return item


def _member(group: Any, name: str) -> Any:
    """A member that the format requires."""
    if isinstance(item := _follow(group, name, []), Stored):
        raise InputError(f"{name!r} in {group.name!r} is missing, or lies in another file")
    return item


def _text(value: Any) -> str:
    return str(np.asarray(value).astype(str).item())


class _Reader:
    """Lists the arrays of a file, and counts the bytes that reading them unpacks."""

    def __init__(self, file: Any, head: bytes, size: int, wanted: Wanted) -> None:
        self.arrays: Catalogue = {}
        self._file, self._wanted = file, wanted
        self._matlab, julia = head.startswith(b"MATLAB 7.3"), head.startswith(_JULIA)
        self._by_columns = self._matlab or julia
        self._internal = {"#refs#", "#subsystem#"} | ({"_types", "_creator"} if julia else set())
        self._size, self._unpacked = size, 0
        self._seen: set[Any] = set()
        self._repeats = 0

    def add(self, name: str, item: Any, above: tuple[Any, ...] = ()) -> None:
        """List an object and all that it holds. ``above`` are the objects on the way to it."""
        import h5py

        if isinstance(item, Stored):
            self.arrays[name] = item
            return
        on_key = self._wanted.leads_through(name)
        if isinstance(item, h5py.Datatype) or (item.id in above and not on_key):
            return
        kind = _text(item.attrs.get("MATLAB_class", "double"))
        repeated = item.id in self._seen and (isinstance(item, h5py.Group) or kind == "cell")
        self._repeats += repeated
        self._seen.add(item.id)
        above += (item.id,)
        if "MATLAB_empty" in item.attrs:
            self.arrays[name] = unread("empty", aside=True)
        elif repeated and self._repeats > _MAX_REPEATS and not on_key:
            self.arrays[name] = unread("one of too many links to the same groups")
        elif kind not in _MATLAB_ARRAYS and not kind.startswith(("int", "uint")):
            self.arrays[name] = matlab_object(kind)
        elif kind == "cell":
            for place, inner in enumerate(self._referred(item)):
                self.add(element_name(name, place, item.size, cell=True), inner, above)
        elif isinstance(item, h5py.Dataset):
            self._add_dataset(name, item, self._by_columns or "MATLAB_class" in item.attrs)
        elif "MATLAB_sparse" in item.attrs:
            shape = (
                int(np.asarray(item.attrs["MATLAB_sparse"]).item()),
                _member(item, "jc").size - 1,
            )
            self._add_columns(name, shape, item, "ir", "jc")
        elif "OCTAVE_NEW_FORMAT" in item.attrs:
            self._add_octave(name, item, above)
        else:
            self._add_group(name, item, above, kind == "struct")

    def _add_group(self, name: str, group: Any, above: tuple[Any, ...], struct: bool) -> None:
        prefix = name + ("." if self._matlab or struct else "/") * bool(name)
        for attribute in group.attrs:
            if attribute in _ATTRIBUTES or len(group.attrs.get_id(attribute).shape or ()) > 1:
                value = np.asarray(group.attrs[attribute])
                value = value.astype(str) if value.dtype.kind == "O" else value
                entry = Stored(value.shape, value.copy, aside=value.ndim < 2)
                path = prefix + _ATTRIBUTES.get(attribute, f"@{attribute}")
                self.arrays[path] = entry
        if str(title := group.attrs.get("TITLE")) in ("csc_matrix", "csc_array"):  # h5io
            self.arrays[f"{prefix}format"] = Stored((), np.array(title).copy, aside=True)
        for member in group:
            if not name and member in self._internal:
                continue
            field = member.decode("latin-1") if isinstance(member, bytes) else member
            item = _follow(group, member, [])
            # In a struct array, each field is an array of references that has no class.
            if struct and getattr(item, "dtype", None) == "O" and "MATLAB_class" not in item.attrs:
                for place, inner in enumerate(self._referred(item)):
                    self.add(
                        f"{element_name(name, place, item.size, cell=False)}.{field}", inner, above
                    )
            else:
                self.add(prefix + field, item, above)

    def _referred(self, dataset: Any) -> list[Any]:
        return [self._file[reference] for reference in self._values(dataset).flat]

    def _add_dataset(self, name: str, dataset: Any, by_columns: bool) -> None:
        if dataset.shape is None:
            self.arrays[name] = unread("empty", aside=True)
            return
        try:
            dtype = _with_fixed_strings(dataset.dtype)
        except (TypeError, ValueError):
            self.arrays[name] = unread("of a type that NumPy lacks")
            return
        # TRIQS and ALPS put the real and the imaginary part on a last axis.
        paired = "__complex__" in dataset.attrs and dataset.shape[-1:] == (2,)
        shape = dataset.shape[:-1] if paired else dataset.shape

        def read() -> np.ndarray:
            netcdf = "_NCProperties" in self._file.attrs or "_Netcdf4Coordinates" in dataset.attrs
            values = unpacked(self._values(dataset), dataset.attrs, name, netcdf=netcdf)
            values = values @ np.array([1, 1j]) if paired else values
            return values.T if by_columns else values

        self.arrays |= typed(name, shape[::-1] if by_columns else shape, dtype, read, dataset.id)

    def _add_octave(self, name: str, group: Any, above: tuple[Any, ...]) -> None:
        """A variable is a group of its ``type`` and its ``value``."""
        kind, value = self._octave(group)
        if "OCTAVE_EMPTY_MATRIX" in group.attrs:
            self.arrays[name] = unread("empty", aside=True)
        elif kind.startswith("sparse"):
            rows, columns = (int(self._values(_member(value, axis))) for axis in ("nr", "nc"))
            self._add_columns(name, (rows, columns), value, "ridx", "cidx")
        elif kind.endswith("matrix"):
            self._add_dataset(name, value, by_columns=True)
        elif kind == "cell":
            for place, inner in enumerate(cells := _octave_cells(value)):
                self.add(element_name(name, place, len(cells), cell=True), inner, above)
        elif kind.endswith("struct"):
            for field in value:
                cells = [_member(value, field)]
                if kind == "struct" and self._octave(cells[0])[0] == "cell":
                    cells = _octave_cells(_member(cells[0], "value"))
                for place, inner in enumerate(cells):
                    path = f"{element_name(name, place, len(cells), cell=False)}.{field}"
                    self.add(path, inner, above)
        else:
            plain = kind.endswith(("scalar", "bool", "string", "range", "function handle"))
            self.arrays[name] = unread(f"of type {kind[:40]!r}", aside=plain)

    def _octave(self, group: Any) -> tuple[str, Any]:
        return _text(self._values(_member(group, "type"))), _member(group, "value")

    def _add_columns(
        self, name: str, shape: tuple[int, int], group: Any, indices: str, starts: str
    ) -> None:
        """Compressed columns. Only their starts are stored if the matrix is zero."""
        member = functools.partial(_member, group)

        def read() -> Matrix:
            parts = {"shape": np.array(shape), "indptr": self._values(member(starts)).ravel()}
            for part, stored in ("data", "data"), ("indices", indices):
                count = parts["indptr"][-1]
                values = self._values(member(stored)) if count else np.zeros(0, int)
                values = values["real"] + 1j * values["imag"] if values.dtype.names else values
                parts[part] = values.ravel()[:count]
            return build_sparse("csc", parts)

        self.arrays[name] = Stored(shape, read, target=group.id)

    def _values(self, dataset: Any) -> np.ndarray:
        if dataset.is_virtual or dataset.external:
            raise InputError(f"{dataset.name} is stored in other files, which are never opened")
        check_shape((1,), dataset.size)
        self._unpacked += (
            max(dataset.size, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize
        )
        check_expansion(self._size, self._unpacked)
        return np.asarray(dataset[()])


def _octave_cells(group: Any) -> list[Any]:
    """The elements are named _0, _1, ..., in the order of the columns."""
    names = sorted((name for name in group if name != "dims"), key=lambda name: int(name[1:]))
    return [_member(group, name) for name in names]


def _with_fixed_strings(dtype: np.dtype) -> np.dtype:
    """h5py gives the type "object" to text of any length, as it does to references."""
    import h5py

    if dtype.names:
        return np.dtype([(name, _with_fixed_strings(dtype[name])) for name in dtype.names])
    return np.dtype("S1") if h5py.check_string_dtype(dtype) else dtype
