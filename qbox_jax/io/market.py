"""Matrix Market files. SciPy parses what is proved clean; the rest is read line by line."""

import io
import mmap
import re
from array import array
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..base.errors import InputError
from .cells import Cells, content_lines
from .clean_lines import count_clean_lines
from .limits import check_shape
from .source import peek
from .sparse import Matrix
from .text import quote

BANNER = re.compile(
    r'^[ \t"]*(?:%%|[% ]*(?=MatrixMarket\W+matrix\W+[ac]))MatrixMarket(.*)', re.I | re.M
)
_CLEAN_HEADER = re.compile(rb"%%MatrixMarket [ a-zA-Z-]+\r?\n(?:%[^\r\n\0]*\r?\n)*[ \t0-9]+\r?\n")
_SIZE_LINE = re.compile(r"^[ \t,;]*([^\s,;%#!][^%#!\n]*).*\n?", re.M)
_FIELDS = {
    "real": "r",
    "double": "r",
    "complex": "rr",
    "integer": "i",
    "unsigned-integer": "i",
    "pattern": "",
}
_MIRRORS = {"symmetric": np.positive, "hermitian": np.conjugate, "skew-symmetric": np.negative}


@dataclass(frozen=True)
class _Header:
    sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    size_line: int
    end: int

    @property
    def fields(self) -> str:
        return "ii" * self.sparse + _FIELDS[self.field]


def read_clean_market(stream: BinaryIO) -> tuple[Matrix, bool] | None:
    """The matrix, and whether it is known to be Hermitian; None if SciPy might misread the file."""
    match = _CLEAN_HEADER.match(peek(stream, 1 << 16))
    if not match:
        return None
    header = _read_header(match[0].decode("latin-1").replace("\r", " "))
    source: str | io.BytesIO
    if isinstance(stream, io.BytesIO):
        content = stream.getvalue()
        count, source = count_clean_lines(content, match.end(), header.fields), io.BytesIO(content)
    else:
        try:
            mapped = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        except OSError:  # not every file system can map
            return None
        count, source = count_clean_lines(mapped, match.end(), header.fields), stream.name
    if count != header.entries or (parsed := _mmread(source)) is None:
        return None
    if isinstance(parsed, np.ndarray):
        return parsed, False
    matrix = parsed.tocsr()
    # Entries merge when the file repeats one, or lists both triangles of a symmetric matrix.
    if matrix.nnz != parsed.nnz:
        return None
    if header.field == "complex":
        return matrix, header.symmetry == "hermitian" and not matrix.diagonal().imag.any()
    return matrix, header.symmetry in ("symmetric", "hermitian")


def read_market(text: str, notes: list[str]) -> Matrix:
    """The matrix of any Matrix Market text. What had to be interpreted is added to `notes`."""
    header = _read_header(text)
    body = text[header.end :]
    rows, columns, values = _entries_at_once(body, header) or _entries_by_line(body, header)
    if header.sparse:
        return _assemble_sparse(rows, columns, values, header, body, notes)
    if len(values) == header.shape[0] * header.shape[1]:
        return values.reshape(header.shape, order="F")
    columns, rows = np.triu_indices(header.shape[0], header.symmetry == "skew-symmetric")
    matrix = np.zeros(header.shape, values.dtype)
    matrix[columns, rows] = _MIRRORS[header.symmetry](values)
    matrix[rows, columns] = values
    return matrix


def _read_header(text: str) -> _Header:
    banner = BANNER.search(text)
    if not banner:
        raise InputError(
            "line 1: the banner is missing; a Matrix Market file starts with a line such as "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    line = text.count("\n", 0, banner.start()) + 1
    words = re.findall(r'[^\s,;"]+', re.split("[%#!]", banner[1])[0].lower())
    choices = ["matrix"], ["coordinate", "array"], [*_FIELDS], ["general", *_MIRRORS]
    for word, allowed in zip([*words, "", "", "", ""], choices, strict=False):
        if word not in allowed:
            found = quote(word) if word else "nothing"
            raise InputError(f"line {line}: the banner has {found} for {' or '.join(allowed)}")
    _, layout, field, symmetry, *extra = words
    sparse = layout == "coordinate"
    if extra or (field == "pattern" and not sparse):
        raise InputError(f"line {line}: {quote(' '.join(words[1:]))} is no Matrix Market type")

    size = _SIZE_LINE.search(text, banner.end())
    if not size:
        raise InputError(f"the file is truncated: no size line follows the banner in line {line}")
    line = text.count("\n", 0, size.start()) + 1
    sizes = re.findall(r'[^\s,;"]+', size[1])
    if len(sizes) != 2 + sparse or not all(re.fullmatch(r"\+?[0-9]{1,30}", s) for s in sizes):
        wanted = "rows, columns and entries" if sparse else "rows and columns"
        raise InputError(f"line {line}: expected the numbers of {wanted}, not {quote(size[1])}")
    rows, columns = int(sizes[0]), int(sizes[1])
    if sparse:
        entries = int(sizes[2])
    elif symmetry == "general":
        entries = rows * columns
    else:
        entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    try:
        check_shape((rows, columns), entries)
    except InputError as error:
        raise InputError(f"line {line}: {error}") from None
    if symmetry != "general" and rows != columns:
        raise InputError(f"line {line}: a {symmetry} matrix is square, not {rows} x {columns}")
    return _Header(sparse, field, symmetry, (rows, columns), entries, line, size.end())


def _mmread(source: str | io.BytesIO) -> np.ndarray | sp.coo_array | None:
    """SciPy's reading, or None if there is a fault, which reading by line will then describe."""
    try:
        parsed = scipy.io.mmread(source, spmatrix=False)
    except (ValueError, OverflowError, TypeError, OSError, RuntimeError):
        return None
    return parsed if np.isfinite(parsed.data if sp.issparse(parsed) else parsed).all() else None


def _entries_at_once(body: str, header: _Header) -> tuple[np.ndarray, ...] | None:
    """Rows, columns and values as listed, if respelling the numbers makes the body clean."""
    content = f"\n{body}\n".encode().translate(bytes.maketrans(b"dD\t", b"ee "))
    content = re.sub(rb"\+(?<=\s\+)(?=[0-9.])", b"", content)
    field = header.field if header.field in ("complex", "pattern") else "real"
    count = count_clean_lines(content, 0, "ii" * header.sparse + _FIELDS[field])
    if not count:
        return None
    _check_count(count, header)
    layout = "coordinate" if header.sparse else "array"
    size = f"{header.shape[0]} {header.shape[1]} {count}" if header.sparse else f"{count} 1"
    head = f"%%MatrixMarket matrix {layout} {field} general\n{size}"
    parsed = _mmread(io.BytesIO(head.encode() + content))
    if parsed is None:
        return None
    if isinstance(parsed, np.ndarray):
        return np.empty(0), np.empty(0), parsed.ravel()
    return parsed.row, parsed.col, parsed.data


def _entries_by_line(body: str, header: _Header) -> tuple[np.ndarray, ...]:
    lines = content_lines(body, header.size_line + 1)
    cells = Cells(lines)
    indices, values = array("q"), []
    lead, width = 2 * header.sparse, len(header.fields)
    for number, line in lines:
        row = cells.numbers(cells.split(line), number)
        whole = [place for place, value in enumerate(row) if isinstance(value, complex)]
        if header.field == "complex" and whole == [lead]:
            row = [*row[:lead], row[lead].real, row[lead].imag, *row[lead + 1 :]]
        elif whole:
            raise InputError(f"line {number}: a complex number where a real one belongs")
        if len(row) != width:
            hint = "; is the file truncated?" if number == lines[-1][0] and len(row) < width else ""
            raise InputError(
                f"line {number}: an entry of this {header.field} matrix has {width} numbers, "
                f"but {quote(line.strip())} has {len(row)}{hint}"
            )
        for index, size, axis in zip(row[:lead], header.shape, ("row", "column"), strict=False):
            if not (1 <= index.real <= size and index.real % 1 == 0):
                raise InputError(
                    f"line {number}: the {axis} index {index:.15g} is not a whole number from 1 to "
                    f"{size}" + ("; Matrix Market counts from 1" if index == 0 else "")
                )
            indices.append(int(index.real) - 1)
        if header.field == "complex":
            values.append(complex(row[-2].real, row[-1].real))
        else:
            values.append(1.0 if header.field == "pattern" else row[-1])
    cells.check_decimal_sign()
    _check_count(len(values), header)
    dtype = complex if header.field == "complex" else float
    return np.array(indices[::2]), np.array(indices[1::2]), np.array(values, dtype)


def _check_count(count: int, header: _Header) -> None:
    full_array = not header.sparse and count == header.shape[0] * header.shape[1]
    if count != header.entries and not full_array:
        raise InputError(
            f"line {header.size_line} announces {header.entries:,} entries, but {count:,} follow"
            + ("; the file is truncated" if count < header.entries else "")
        )


def _assemble_sparse(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    header: _Header,
    body: str,
    notes: list[str],
) -> sp.csr_array:
    matrix = sp.csr_array((values, (rows, columns)), shape=header.shape)
    if header.field == "pattern":
        matrix.data[:] = 1
    elif matrix.nnz < len(values):
        repeated = np.ones(len(values), bool)
        places = rows.astype(np.int64) * header.shape[1] + columns
        repeated[np.unique(places, return_index=True)[1]] = False
        first = repeated.argmax()
        line = content_lines(body, header.size_line + 1)[first][0]
        notes.append(
            f"line {line} repeats row {rows[first] + 1}, column {columns[first] + 1}; "
            f"repeated entries ({repeated.sum():,} in all) were added up"
        )
    return matrix if header.symmetry == "general" else mirrored(matrix, header.symmetry, notes)


def mirrored(matrix: sp.csr_array, symmetry: str, notes: list[str]) -> sp.csr_array:
    """Take the elements that a file leaves out, and only those, from their mirror images."""
    mirror = matrix.T.tocsr()
    mirror.data = _MIRRORS[symmetry](mirror.data)
    listed = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
    overlap = mirror.multiply(listed)
    if sp.triu(overlap, 1).count_nonzero():
        notes.append(
            f"the header says {symmetry}, but both triangles are listed; "
            "each element was taken once"
        )
    return matrix + (mirror - overlap)
