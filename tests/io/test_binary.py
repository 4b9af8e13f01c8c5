"""NumPy's and MATLAB's files."""

import bz2
import gzip
import io
import pickle
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from qbox_jax import InputError
from qbox_jax.io.matrices import is_chain_file, load, read_array, read_npz

H = np.array([[1, 2], [2, 5]])


def written(save, *args, **kwargs):
    stream = io.BytesIO()
    save(stream, *args, **kwargs)
    return stream.getvalue()


@pytest.mark.parametrize("dtype", ["i1", "u8", "f2", "f4", ">f8", "g", "c8", ">c16"])
def test_every_number_type_becomes_double(saved, dtype):
    matrix = load(saved(written(np.save, H.astype(dtype))))
    assert_array_equal(matrix, H.astype(complex if "c" in dtype else float), strict=True)


def test_a_scalar_is_a_matrix_and_a_vector_is_not(saved):
    assert load(saved(written(np.save, 3.0))).tolist() == [[3]]
    vector = saved(written(np.save, [1, 2]))
    assert read_array(vector).tolist() == [1, 2]
    with pytest.raises(InputError, match="not square"):
        load(vector)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
@pytest.mark.parametrize("kind", ["array", "matrix"])
def test_sparse_layouts(saved, layout, kind):
    dense = np.array([[0, 1j, 0], [2, 0, 3]])
    matrix = read_array(saved(written(sp.save_npz, getattr(sp, f"{layout}_{kind}")(dense))))
    assert isinstance(matrix, sp.csr_array)
    assert_array_equal(matrix.toarray(), dense)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indices": [0, 7]}, r"indices\[1\] = 7, outside 0 to 1"),
        ({"indices": [0.0, 1.0]}, "lacks the integer array 'indices'"),
        ({"indptr": [0, 9, 2]}, "indptr does not rise"),
        ({"format": "lil"}, "'lil' is unknown"),
        ({"data": [1, np.inf]}, "row 2, column 2 .* not a finite number"),
    ],
)
def test_sparse_arrays_are_checked(saved, change, message):
    parts = {"format": "csr", "shape": [2, 2], "data": [1, 1], "indices": [0, 1]}
    with pytest.raises(InputError, match=message):
        load(saved(written(np.savez, **parts | {"indptr": [0, 1, 2]} | change)))


@pytest.mark.parametrize("save", [lambda file, arrays: np.savez(file, **arrays), scipy.io.savemat])
def test_key_chooses_among_arrays(saved, save):
    path = saved(written(save, {"H": H, "S": np.eye(2)}))
    assert_array_equal(load(path, key="H"), H)
    with pytest.raises(InputError, match=r"\('H', 'S'\); choose one with key= \(--key\)"):
        load(path)
    with pytest.raises(InputError, match="no numeric array 'V', only 'H', 'S'"):
        load(path, key="V")


@pytest.mark.parametrize("content", ["1\n", written(np.save, H)], ids=["text", "npy"])
def test_key_is_not_ignored(saved, content):
    with pytest.raises(InputError, match="--key"):
        load(saved(content), key="H")


def test_mat_variables_that_are_not_numeric_are_passed_over(saved):
    variables = {"title": "ring", "options": {"n": 2}, "H": H}
    assert_array_equal(load(saved(written(scipy.io.savemat, variables))), H)


def test_mat_sparse_logical(saved):
    content = written(scipy.io.savemat, {"H": sp.csc_array(H > 1)})
    assert_array_equal(load(saved(content)).toarray(), [[0, 1], [1, 1]])


def test_mat_big_endian_with_doubles_stored_as_bytes(saved):
    body = struct.pack(">4I", 6, 8, 6, 0) + struct.pack(">4I", 5, 8, 2, 2)
    body += struct.pack(">2H4s", 1, 1, b"H") + struct.pack(">2H4B", 4, 2, 1, 2, 3, 4)
    content = b"MATLAB 5.0".ljust(124) + b"\1\0MI" + struct.pack(">2I", 14, len(body)) + body
    assert_array_equal(read_array(saved(content)), [[1, 3], [2, 4]])


def test_mat_saved_as_ascii(saved):
    assert_array_equal(load(saved("  1.0e+00  2.0e+00\n  2.0e+00  5.0e+00\n", "h.mat")), H)


REFUSED = {
    "two axes": written(np.save, np.ones((2, 2, 2))),
    "array is empty": written(np.save, np.ones((0, 0))),
    "not numbers": written(np.save, [["a"]]),
    "row 2, column 1 .* nan": written(np.save, [[1, 2], [np.nan, 1]]),
    "file is truncated": written(np.save, H)[:-1],
    "more data follow": written(np.save, H) * 2,
    "npz file is damaged": written(np.savez, H)[:-30],
    "no numeric array": written(np.savez),
    "mat file is truncated": written(scipy.io.savemat, {"H": H})[:-8],
    "7.3 file is damaged": b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(400),
    "HDF5 file is damaged": b"\x89HDF\r\n\x1a\n",
    "bzip2": bz2.compress(b"1\n"),
    "gzip data are damaged": gzip.compress(b"1\n")[:-4],
    "file is empty": b"",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_file_and_cause(saved, message):
    with pytest.raises(InputError, match=rf"matrix\.txt: .*{message}"):
        load(saved(REFUSED[message]))


def test_a_workbook_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "h.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(InputError, match="as CSV"):
        load(tmp_path / "h.xlsx")


def test_paths_that_are_no_files(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        load(tmp_path / "absent")
    with pytest.raises(InputError, match="is a directory"):
        load(tmp_path)


@pytest.mark.parametrize("read", [load, read_npz])
@pytest.mark.parametrize("save", [np.save, np.savez, lambda file, item: pickle.dump(item, file)])
def test_nothing_is_unpickled(saved, tmp_path, save, read):
    class Witness:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    with pytest.raises(InputError, match="pickle" if read is load else None):
        read(saved(written(save, np.array([Witness()]))))
    assert not (tmp_path / "unpickled").exists()


def test_chain_files(saved, tmp_path):
    chain = saved(written(np.savez, qbox_jax_chain=1, blocks=np.ones((2, 1, 1))), "chain")
    assert is_chain_file(chain)
    assert {k: v.tolist() for k, v in read_npz(chain).items()} == {
        "qbox_jax_chain": 1,
        "blocks": [[[1]], [[1]]],
    }
    with pytest.raises(InputError, match="a saved chain"):
        load(chain)
    for other in saved(written(np.savez, H), "h.npz"), saved("1\n"), tmp_path / "absent":
        assert not is_chain_file(other)
