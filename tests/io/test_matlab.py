"""Complex .mat variables, whose real and imaginary parts each have a storage type of their own."""

import itertools
import struct
import zlib

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from qbox_jax import InputError
from qbox_jax.io.matrices import load, read_array

CODES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 9, "i8": 12, "u8": 13}


def mat_file(real, imaginary, sparse=False, compressed=False, order="<"):
    """A version 5 file with one 2 x 2 variable. Both parts are in column order."""

    def tagged(code, data):
        return struct.pack(f"{order}II", code, len(data)) + data + bytes(-len(data) % 8)

    def numbers(values, kind=None):
        values = np.asarray(values, kind)
        kind = values.dtype.str[1:]
        return tagged(CODES[kind], values.astype(order + kind).tobytes())

    parts = [numbers([0x805 if sparse else 0x806, 4], "u4"), numbers([2, 2], "i4"), tagged(1, b"H")]
    if sparse:
        parts += [numbers([0, 1, 0, 1], "i4"), numbers([0, 2, 4], "i4")]
    variable = tagged(14, b"".join([*parts, numbers(real), numbers(imaginary)]))
    if compressed:
        packed = zlib.compress(variable)
        variable = struct.pack(f"{order}II", 15, len(packed)) + packed
    return b"MATLAB 5.0 MAT-file".ljust(124) + (b"\0\1IM" if order == "<" else b"\1\0MI") + variable


def needing(kind):
    """Values that no narrower type holds."""
    if kind[0] == "f":
        return np.array([0.1, -1 / 3, 1e-30, np.finfo(kind).max / 3], kind)
    limits = np.iinfo(kind)
    return np.array([1, 2, max(limits.min, 1 - 2**53), min(limits.max, 2**53 - 1)], kind)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
def test_every_pair_of_types_is_read_exactly(saved, sparse, compressed, order):
    for real, imaginary in itertools.product(map(needing, CODES), repeat=2):
        found = read_array(saved(mat_file(real, imaginary, sparse, compressed, order), "H.mat"))
        assert sp.issparse(found) == sparse
        expected = [complex(*pair) for pair in zip(real.tolist(), imaginary.tolist(), strict=True)]
        assert_array_equal((found.toarray() if sparse else found).ravel("F"), expected)


def test_a_hermitian_matrix_with_whole_real_parts(saved):
    content = mat_file(np.array([1, 0, 0, 2], "u1"), [0, -0.1, 0.1, 0])
    assert_array_equal(load(saved(content, "H.mat")), [[1, 0.1j], [-0.1j, 2]])


@pytest.mark.parametrize("sparse", [False, True])
def test_parts_of_different_lengths_are_refused(saved, sparse):
    with pytest.raises(InputError, match="damaged"):
        load(saved(mat_file([1.0, 0, 0, 2], [0.5], sparse), "H.mat"))
