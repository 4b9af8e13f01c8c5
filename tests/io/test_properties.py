"""For every format: what is written is read back, and a damaged file gives a result or an error."""

import gzip
import io
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from matrix_files import harwell_boeing, mathematica, octave, petsc
from numpy.testing import assert_array_equal

from qbox_jax import InputError, InputWarning
from qbox_jax.io import limits
from qbox_jax.io.matrices import load, read_array, write_matrix

QUICK = settings(derandomize=True, deadline=None, database=None)


def spreadsheet(file, matrix):
    lines = [";".join(["", *(f"state {k}" for k in range(len(matrix)))])]
    lines += [";".join([f"state {k}", *map(str, row)]) for k, row in enumerate(matrix.tolist())]
    text = "\r\n".join(lines).translate(str.maketrans(".j", ",i", "()"))
    file.write(f"{text}\r\n".encode("utf-16"))


def fortran(file, matrix):
    for row in matrix:
        line = "".join(f" ({z.real:25.16E},{z.imag:25.16E})" for z in row)
        file.write(f"{line.replace('E', 'D')}\n".encode())


def market_gzip(file, matrix):
    with gzip.GzipFile(fileobj=file, mode="wb", mtime=0) as packed:
        scipy.io.mmwrite(packed, sp.coo_array(matrix))


WRITERS = {
    "market array": scipy.io.mmwrite,
    "market coordinate": lambda f, m: scipy.io.mmwrite(f, sp.coo_array(m)),
    "market general": lambda f, m: scipy.io.mmwrite(f, sp.coo_array(m), symmetry="general"),
    "market gzip": market_gzip,
    "npy": lambda f, m: np.save(f, np.asfortranarray(m)),
    "npz": np.savez_compressed,
    "npz sparse": lambda f, m: sp.save_npz(f, sp.csc_array(m), compressed=False),
    "mat": lambda f, m: scipy.io.savemat(f, {"H": m}),
    "mat compressed": lambda f, m: scipy.io.savemat(f, {"H": m}, do_compression=True),
    "mat sparse": lambda f, m: scipy.io.savemat(f, {"H": sp.csc_array(m)}),
    "mat 4": lambda f, m: scipy.io.savemat(f, {"H": m}, format="4"),
    "mat 4 sparse": lambda f, m: scipy.io.savemat(f, {"H": sp.csc_array(m)}, format="4"),
    "text": np.savetxt,
    "csv": lambda f, m: np.savetxt(f, m, delimiter=","),
    "spreadsheet": spreadsheet,
    "fortran": fortran,
    "mat struct": lambda f, m: scipy.io.savemat(f, {"s": {"title": "x", "inner": {"H": m}}}),
    "petsc": lambda f, m: f.write(petsc(m)),
    "harwell-boeing": lambda f, m: f.write(harwell_boeing(m).encode()),
    "octave": lambda f, m: f.write(octave(m).encode()),
    "mathematica": lambda f, m: f.write(mathematica(m).encode()),
}


@st.composite
def hermitian(draw):
    n = draw(st.integers(1, 4))
    parts = arrays(float, (n, n), elements=st.floats(-1e300, 1e300) | st.integers(0, 3))
    real = np.tril(draw(parts))
    matrix = real + np.tril(real, -1).T
    if draw(st.booleans()):
        imaginary = np.tril(draw(parts), -1)
        return matrix + 1j * (imaginary - imaginary.T)
    return matrix


def content(name, matrix):
    stream = io.BytesIO()
    WRITERS[name](stream, matrix)
    return stream.getvalue()


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@pytest.fixture
def few_rows(monkeypatch):
    """A mutated size may be a valid one, of a matrix that takes gigabytes."""
    monkeypatch.setattr(limits, "MAX_ROWS", 1000)


@pytest.mark.parametrize("name", WRITERS)
@settings(QUICK, max_examples=30)
@given(matrix=hermitian())
def test_write_then_load(folder, name, matrix):
    (folder / "matrix").write_bytes(content(name, matrix))
    assert_array_equal(dense(load(folder / "matrix")), matrix)


@pytest.mark.parametrize("name", ["h.npy", "h.mtx"])
@settings(QUICK, max_examples=30)
@given(matrix=hermitian())
def test_write_matrix_then_read_array(folder, name, matrix):
    write_matrix(folder / name, matrix[:2])
    assert_array_equal(read_array(folder / name), matrix[:2], strict=True)


SAMPLE = np.array([[1.5, 2 + 1j, 0], [2 - 1j, -3, 0.25], [0, 0.25, 150]])
PIECES = [bytes([byte]) for byte in b'\0\xff\n\r\t ,;"()[]%#.-+eDj019'] + [b"", b"9" * 20, b"nan"]
EDITS = st.tuples(
    st.integers(0, 9999), st.integers(0, 4), st.sampled_from(PIECES) | st.binary(max_size=4)
)


@pytest.mark.usefixtures("few_rows")
@pytest.mark.parametrize("name", WRITERS)
def test_mutated_files_give_a_result_or_an_input_error(folder, name):
    originals = [content(name, SAMPLE), content(name, SAMPLE.real)]

    @settings(QUICK, max_examples=100)
    @given(st.sampled_from(originals), st.lists(EDITS, min_size=1, max_size=3))
    def check(original, edits):
        mutated = bytearray(original)
        for place, action, piece in edits:
            place %= len(mutated) + 1
            removed = {0: len(piece), 1: len(piece), 2: 0, 3: 3, 4: len(mutated)}[action]
            mutated[place : place + removed] = piece
        (folder / "mutated").write_bytes(mutated)
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            try:
                matrix = dense(load(folder / "mutated"))
            except InputError:
                return
        assert np.isfinite(matrix).all()
        assert_array_equal(matrix, matrix.conj().T)

    check()
