"""Files that claim, or expand to, too much are refused before the memory is taken."""

import gzip
import io
import struct
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest

from qbox_jax import InputError
from qbox_jax.io.matrices import load

HUGE = 10**12


def market(kind, size):
    return f"%%MatrixMarket matrix {kind} real general\n{size}\n1 1 1\n".encode()


def npy(shape):
    stream = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue() + bytes(8)


def npz(member, claimed=None, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        archive.writestr("H.npy", member)
        archive.filelist[0].file_size = claimed or len(member)
    return stream.getvalue()


def sparse_npz(n):
    stream = io.BytesIO()
    np.savez(stream, format="coo", shape=[n, n], data=[1.0], row=[0], col=[0])
    return stream.getvalue()


def mat(n, claimed):
    body = struct.pack("<10I", 14, claimed, 6, 8, 6, 0, 5, 8, n, n) + b"\1\0\1\0H\0\0\0"
    packed = zlib.compress(body)
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<2I", 15, len(packed)) + packed


def mat4(n):
    return struct.pack("<5I", 0, n, n, 0, 2) + b"H\0" + bytes(8)


CLAIMS = {
    "market rows": (market("coordinate", f"{HUGE} {HUGE} 1"), "line 2: .* limit of 500,000,000"),
    "market entries": (market("coordinate", f"9 9 {HUGE}"), "line 2: .* limit of 10,000,000,000"),
    "market array": (market("array", "1000000 1000000"), "limit of 10,000,000,000"),
    "market within the limit": (market("coordinate", f"9 9 {10**9}"), "truncated"),
    "npy rows": (npy((HUGE, HUGE)), "limit of 500,000,000"),
    "npy within the limit": (npy((50_000, 50_000)), "truncated"),
    "npz entries": (npz(npy((10**6, 10**6))), "limit of 10,000,000,000"),
    "npz expansion": (npz(npy((1, 1)), claimed=HUGE), "expand beyond the limit"),
    "npz bzip2": (npz(npy((1, 1)), method=zipfile.ZIP_BZIP2), "NumPy does not write"),
    "sparse npz rows": (sparse_npz(HUGE), "limit of 500,000,000"),
    "mat rows": (mat(2 * 10**9, 40), "limit of 500,000,000"),
    "mat expansion": (mat(20_000, 3 * 10**9), "expand beyond the limit"),
    "mat version 4": (mat4(30_000), "damaged or truncated"),
}


def peak_of_refusal(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            load(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", CLAIMS)
def test_claims(saved, name):
    content, message = CLAIMS[name]
    assert peak_of_refusal(saved(content), message) < 10**7


def test_gzip_that_expands_to_ten_gigabytes(saved):
    path = saved(gzip.compress(b"0" * 10**7) * 1000)
    assert peak_of_refusal(path, "expand beyond the limit of 250 MB") < 4 * 10**8
