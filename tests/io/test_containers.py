"""Binary files with several arrays: HDF5, MATLAB's structs, sparse parts, PETSc."""

import sys
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from matrix_files import petsc
from numpy.testing import assert_array_equal

from qbox_jax import InputError
from qbox_jax.io.matrices import load

H = np.array([[1.5, 2 + 1j, 0], [2 - 1j, -3, 0.25], [0, 0.25, 150]])
CSR, CSC, COO = sp.csr_array(H), sp.csc_array(H), sp.coo_array(H)
PARTS = {
    "csr": {"data": CSR.data, "indices": CSR.indices, "indptr": CSR.indptr, "shape": H.shape},
    "no shape": {"H_data": CSR.data, "H_indices": CSR.indices, "H_indptr": CSR.indptr, "U": 4},
    "csc": {"data": CSC.data, "indices": CSC.indices, "indptr": CSC.indptr, "format": "csc"},
    "coo": {"data": COO.data, "row": COO.row, "col": COO.col, "shape": H.shape},
}


def holds_h(path, sparse, **keywords):
    found = load(path, **keywords)
    assert sp.issparse(found) == sparse
    assert_array_equal(found.toarray() if sparse else found, H)


def compound(values):
    return np.ascontiguousarray(values).view([("real", float), ("imag", float)])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "H"


@pytest.mark.parametrize("kind", PARTS)
def test_sparse_parts(path, kind):
    with path.open("wb") as file:
        np.savez(file, **PARTS[kind])
    holds_h(path, True)
    with h5py.File(path, "w") as file:
        group = file.create_group("run/model")
        for name, part in PARTS[kind].items():
            (group.attrs if name == "shape" else group)[name] = part
    holds_h(path, True)
    holds_h(path, True, key="/run/model")


def test_a_key_is_needed_only_among_square_matrices(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/H", data=H, compression="gzip")
        file.update(title="ring", U=4.0, levels=np.ones(3), states=np.ones((3, 2)))
    holds_h(path, False)
    with h5py.File(path, "a") as file:
        file["S"] = np.eye(3)
    with pytest.raises(InputError, match=r"\('S', 'run/H'\); choose one"):
        load(path)
    for key in "run/H", "/run/H", "H", "run":
        holds_h(path, False, key=key)


@pytest.mark.parametrize("sparse", [False, True])
def test_matlab_7_3_stores_columns(path, sparse):
    with h5py.File(path, "w", userblock_size=512) as file:
        if sparse:
            item = file.create_group("s/H")
            item.update(data=compound(CSC.data), ir=CSC.indices, jc=CSC.indptr.astype("u8"))
            item.attrs["MATLAB_sparse"] = np.uint64(3)
        else:
            item = file.create_dataset("s/H", data=compound(H.T))
        item.attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("names", (2, 2), "u2").attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    holds_h(path, sparse)
    holds_h(path, sparse, key="s.H")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (10**9, 10**9), "chunks": (9, 9)}, "limit of 500,000,000"),
        ({"shape": (50_000, 50_000), "chunks": (9, 9)}, "expand beyond the limit"),
        ({"shape": (2, 2), "external": [("other.bin", 0, 32)]}, "stored in other files"),
    ],
)
def test_hdf5_claims_are_refused_before_memory_is_taken(path, options, message):
    with h5py.File(path, "w") as file:
        file.create_dataset("H", dtype=float, **options)
    tracemalloc.start()
    with pytest.raises(InputError, match=message):
        load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_without_h5py_the_extra_is_named(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"qbox-jax\[hdf5\]"):
        load(saved(b"\x89HDF\r\n\x1a\n"))


@pytest.mark.parametrize("compressed", [False, True])
def test_the_struct_of_the_suitesparse_collection(tmp_path, compressed):
    problem = {"title": "x", "A": CSC, "id": 7, "Zeros": 0 * CSC, "aux": {"M": np.eye(3)}}
    scipy.io.savemat(tmp_path / "H.mat", {"Problem": problem}, do_compression=compressed)
    for key in None, "Problem", "Problem.A", "A":
        holds_h(tmp_path / "H.mat", True, key=key)
    assert_array_equal(load(tmp_path / "H.mat", key="Problem.aux.M"), np.eye(3))


@pytest.mark.parametrize("integer", [">i4", ">i8"])
def test_petsc(saved, integer):
    vector = np.array([1211214, 3], integer).tobytes() + bytes(48)
    holds_h(saved(petsc(H, integer) + vector), True)
    holds_h(saved(petsc(2 * H, integer) + petsc(H, integer)), True, key="2")
    dense = np.array([1211216, 3, 3, -1], integer).tobytes() + H.astype(">c16").tobytes()
    holds_h(saved(dense), False)
    with pytest.raises(InputError, match="truncated"):
        load(saved(petsc(H, integer)[:-16]))
    with pytest.raises(InputError, match="limit of 500,000,000"):
        load(saved(np.array([1211216, 2 * 10**9, 2 * 10**9, 1], integer).tobytes()))
