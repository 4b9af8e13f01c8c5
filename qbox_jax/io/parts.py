"""Matrices that are stored as several arrays: real and imaginary parts, or a sparse layout."""

import functools
import math
import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import scipy.sparse as sp

from ..base.errors import InputError
from .limits import check_shape
from .sparse import Matrix, as_double, build_sparse
from .stored import Catalogue, Stored, unread

# A bare r counts only as a whole field: H_r and H_i may well be two Hamiltonians.
_REAL = re.compile(r"(?:real|re)(?P<tail>[_ ]?part)?|(?<![^/.])r$", re.I)
_IMAGINARY = "im", "imag", "imaginary", "img", "i"
_SEPARATORS = "/._- "

_VALUES = re.compile(r"(|.*[/_.])(data|values|vals?|nzval)")
# The names that programs give to the parts of a sparse matrix, and those of SciPy for them.
_PARTS = {
    **{name: name for name in ("format", "shape", "indices", "indptr", "offsets", "coords")},
    **dict.fromkeys(("row", "rows"), "row"),
    **dict.fromkeys(("col", "cols"), "col"),
}
# The index arrays of any sparse layout, by the axis that they usually count.
_INDEX = r"(?:s|_?(?:ptr|pointers?|starts?|offsets?|val|inds?|idx|index|indices))?"
_PREFIX = "(|.*?[/_.])"
_ROWS = re.compile(rf"{_PREFIX}(?:row{_INDEX}|ii?|ia|ir|indptr|indices_0|pointers_to_1)", re.I)
_COLUMNS = re.compile(rf"{_PREFIX}(?:col(?:umn)?{_INDEX}|jj?|ja|jc|indices|indices_1)", re.I)
_BOTH = re.compile(rf"{_PREFIX}(?:indices|index|idx|ij)", re.I)


def joined(arrays: Catalogue) -> Catalogue:
    """Add the matrices that are stored in parts, and set the parts aside.

    The values of a sparse matrix may be split in two, and so may each half be sparse.
    """
    return _with_complex(_with_other_layouts(_with_sparse(_with_complex(arrays))))


@np.errstate(all="ignore")  # what is not finite is reported later, with its place
def from_planes(array: np.ndarray, notes: list[str]) -> np.ndarray:
    """The complex matrix of an (n, n, 2) array, unless the last axis stacks two matrices."""
    real, imaginary = np.moveaxis(array, -1, 0)
    allowed = max(1e-2 * abs(imaginary).max(), 1e-6 * abs(np.triu(real, 1)).max())
    if array.dtype.kind == "c" or abs(imaginary + imaginary.T).max() > allowed:
        check_shape(array.shape)
    notes.append(f"the last axis of shape {array.shape} was taken as real and imaginary part")
    return real + 1j * imaginary


def _whole(parts: list[Stored], matrix: Stored) -> Stored:
    targets = tuple(part.target for part in parts)
    obstacle = next((part.obstacle for part in parts if part.obstacle), "")
    if obstacle:
        return unread(f"partly {obstacle}", aside=all(p.aside for p in parts if p.obstacle))
    return matrix._replace(target=targets if any(targets) else None)


def _with_complex(arrays: Catalogue) -> Catalogue:
    found = dict(arrays)
    for name, *halves in _complex_pairs([name for name in arrays if not arrays[name].aside]):
        if name in found:
            continue
        real, imaginary = (arrays[half] for half in halves)
        shapes = [half.shape for half in (real, imaginary) if half.shape is not None]
        shape = max(shapes, key=math.prod) if len(shapes) == 2 else None
        read = functools.partial(_complex, real, imaginary)
        found[name] = _whole([real, imaginary], Stored(shape, read))
        found |= {half: arrays[half]._replace(aside=True) for half in halves}
    return found


def _complex_pairs(names: list[str]) -> Iterator[tuple[str, str, str]]:
    """Triples such as H, H_re, H_im; or H, ReH, ImH; or H, H/real, H/imag."""
    spelled: dict[str, list[str]] = {}
    for name in names:
        spelled.setdefault(name.lower(), []).append(name)
    for name in names:
        for match in _REAL.finditer(name):
            before, after = name[: match.start()], name[match.end() :]
            ends = after[:1] in "/."
            whole = before.rstrip(_SEPARATORS) + after if ends else before + after.lstrip("_- ")
            for word in _IMAGINARY:
                for other in spelled.get(f"{before}{word}{match['tail'] or ''}{after}".lower(), []):
                    if other.startswith(before) and other.endswith(after):
                        yield whole.lstrip("/.") or "/", name, other


def _complex(*halves: Stored) -> Matrix:
    real, imaginary = (half.read() for half in halves)
    if real.shape != imaginary.shape:
        raise InputError(
            f"the real part has shape {real.shape}, but the imaginary part {imaginary.shape}"
        )
    if real.dtype.kind not in "biuf" or imaginary.dtype.kind not in "biuf":
        raise InputError("the real and the imaginary part must both hold real numbers")
    if sp.issparse(real) or sp.issparse(imaginary):
        return sp.csr_array(real, dtype=complex) + 1j * sp.csr_array(imaginary, dtype=complex)
    values = as_double(real).astype(complex)
    values.imag = imaginary
    return values


def _with_sparse(arrays: Catalogue) -> Catalogue:
    """SciPy's layouts, such as ``H_data``, ``H_indices`` and ``H_indptr``."""
    found = dict(arrays)
    for match in filter(None, map(_VALUES.fullmatch, arrays)):
        prefix = match[1]
        names = {part: prefix + name for name, part in _PARTS.items() if prefix + name in arrays}
        kinds = {"indices", "indptr"}, {"row", "col"}, {"format", "shape"}
        # MATLAB has no vectors, only rows and columns, and may count from 1.
        indices = [arrays[names[part]] for part in names.keys() & {"indices", "row"}]
        if any(kind <= names.keys() for kind in kinds) and all(
            index.shape is None or len(index.shape) == 1 for index in indices
        ):
            parts = {part: arrays[name] for part, name in (names | {"data": match[0]}).items()}
            found |= {n: arrays[n]._replace(aside=True) for n in (*names.values(), match[0])}
            matrix = Stored(None, functools.partial(_sparse, parts))
            found[_name_for(prefix, found)] = _whole(list(parts.values()), matrix)
    return found


def _sparse(stored: Mapping[str, Stored]) -> Matrix:
    parts = {name: part.read() for name, part in stored.items()}
    layout = "csr" if "indptr" in parts else "coo"
    if "format" in parts:
        layout = re.sub("_(matrix|array)$", "", parts["format"].astype(str).item().lower())
    if "shape" not in parts:
        if "indptr" not in parts:
            raise InputError("the file holds bare triplets: add their matrix's size, as 'shape'")
        parts["shape"] = np.full(2, parts["indptr"].size - 1)
    return build_sparse(layout, parts)


def _with_other_layouts(arrays: Catalogue) -> Catalogue:
    """Name what has indices for two axes, and values as many, such as ``ia``, ``ja`` and ``a``."""
    groups: dict[str, dict[str, list[int]]] = {}
    for name, array in arrays.items():
        if not array.aside and array.shape:
            group = name[: max(name.rfind("/"), name.rfind("."), 0)]
            groups.setdefault(group, {})[name] = sorted(n for n in array.shape if n != 1)
    found = dict(arrays)
    for shapes in groups.values():
        vectors = {name: shape[0] for name, shape in shapes.items() if len(shape) == 1}
        pairs = [name for name, shape in shapes.items() if len(shape) == 2 and shape[0] == 2]
        rows, columns = _by_prefix(_ROWS, vectors), _by_prefix(_COLUMNS, vectors)
        layouts = {prefix: [name] for prefix, name in _by_prefix(_BOTH, pairs).items()}
        layouts |= {prefix: [rows[prefix], columns[prefix]] for prefix in rows if prefix in columns}
        for prefix, indices in layouts.items():
            others = {vectors[n] for n in vectors if n.startswith(prefix) and n not in indices}
            if others & {shapes[name][-1] for name in indices}:
                what = f"a sparse matrix in an unknown layout, with {indices[0]!r}"
                found[_name_for(prefix, found)] = unread(what)
    return found


def _by_prefix(pattern: re.Pattern[str], names: Iterable[str]) -> dict[str, str]:
    return {match[1]: match[0] for match in filter(None, map(pattern.fullmatch, names))}


def _name_for(prefix: str, arrays: Catalogue) -> str:
    name = prefix[:-1] or "/"
    return f"{prefix}*" if name in arrays else name
