"""In a file with several arrays, what might be H is either read or named."""

import io
import itertools
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from qbox_jax import InputError, InputWarning
from qbox_jax.io.matrices import load, read_array

H = np.array([[1.5, 2 + 1j, 0], [2 - 1j, -3, 0.25], [0, 0.25, 150]])
S = np.eye(3) + 0.125
CSC = sp.csc_array(H)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "H"


def hdf5(path, contents, **options):
    with h5py.File(path, "w", **options) as file:
        for name, value in contents.items():
            file[name] = value
    return path


def npz(path, contents):
    with path.open("wb") as file:
        np.savez(file, **contents)
    return path


def mat(path, contents, **options):
    scipy.io.savemat(path, contents, appendmat=False, **options)
    return path


def mat4(path, contents):
    return mat(path, contents, format="4")


def netcdf(path, contents, attributes=(), version=1):
    with scipy.io.netcdf_file(path, "w", version=version) as file:
        for name, value in contents.items():
            axes = [f"{name}{axis}" for axis in range(value.ndim)]
            for axis, length in zip(axes, value.shape, strict=True):
                file.createDimension(axis, length)
            variable = file.createVariable(name, value.dtype, axes)
            variable[:] = value
            for attribute in attributes:
                setattr(variable, attribute, attributes[attribute])
    return path


def netcdf4(path, contents, attributes):
    with h5py.File(hdf5(path, contents), "a") as file:
        file.attrs["_NCProperties"] = "version=2"
        file["H"].attrs.update(attributes)
    return path


def octave_text(name, value):
    def block(kind, body):
        return f"# name: {name}\n# type: {kind}\n{body}\n\n"

    if isinstance(value, str):
        return block("string", f"# elements: 1\n# length: {len(value.encode())}\n{value}\n")
    if isinstance(value, dict):
        fields = "".join(itertools.starmap(octave_text, value.items()))
        return block("scalar struct", f"# ndims: 2\n 1 1\n# length: {len(value)}\n{fields}")
    if value.dtype.names:
        fields = "".join(octave_text(field, value[field]) for field in value.dtype.names)
        return block("struct", f"# ndims: 2\n 1 2\n# length: {len(value.dtype)}\n{fields}")
    if value.dtype == object:
        body = "".join(octave_text("<cell-element>", item) for item in value.ravel("F"))
        kind = "cell"
    else:
        body = "".join(" ".join(f"({z.real},{z.imag})" for z in row) + "\n" for row in value)
        kind = "complex matrix"
    return block(kind, f"# rows: {len(value)}\n# columns: {value.shape[1]}\n{body}")


def octave(path, contents):
    path.write_text("".join(itertools.starmap(octave_text, contents.items())), encoding="utf-8")
    return path


def mat73(path, contents):
    def references(group, name, values):
        count = len(file["#refs#"])
        items = [put(file["#refs#"], f"{count}_{k}", x) for k, x in enumerate(values.ravel("F"))]
        data = np.array([item.ref for item in items], h5py.ref_dtype)
        return group.create_dataset(name, data=data.reshape(values.shape[::-1]))

    def put(group, name, value):
        if isinstance(value, str):
            item, kind = group.create_dataset(name, (len(value), 1), "u2"), "char"
        elif isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field in value:
                put(item, field, value[field])
        elif value.dtype.names:
            item, kind = group.create_group(name), "struct"
            for field in value.dtype.names:
                references(item, field, value[field])
        elif value.dtype == object:
            item, kind = references(group, name, value), "cell"
        else:
            parts = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
            item, kind = group.create_dataset(name, data=parts), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name in contents:
            put(file, name, contents[name])
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def refused(path, *words, **keywords):
    with pytest.raises(InputError) as caught:
        load(path, **keywords)
    assert all(word in str(caught.value) for word in words), caught.value


@pytest.mark.parametrize("write", [mat, mat73, octave])
def test_structs_and_cells_have_the_same_keys_in_every_format(path, write):
    cells, runs = np.empty((2, 2), object), np.empty((1, 2), [("H", object)])
    cells[0, 0], cells[1, 0], cells[0, 1], cells[1, 1] = "x", 2 * H, 3 * H, {"V": 4 * H}
    runs["H"][0, 0], runs["H"][0, 1] = 5 * H, 6 * H
    note = "é\n# name: S\n# type: scalar\n3"
    model = {"inner": {"H": 7 * H}, "H": H}
    write(path, {"model": model, "c": cells, "runs": runs, "S": S, "note": note})
    keys = ["model.H", "c{2}", "c{3}", "c{4}.V", "runs(1).H", "runs(2).H", "model.inner.H"]
    refused(path, *map(repr, keys), "'S'", "key=")
    for factor, key in enumerate(keys, 1):
        assert_array_equal(load(path, key=key), factor * H)
    assert_array_equal(load(path, key="V"), 4 * H)
    assert_array_equal(load(path, key="S"), S)
    refused(path, "several", key="H")


def test_the_last_of_appended_variables_keeps_the_name(path):
    for write, header in (mat, 128), (octave, 0):
        first = write(path, {"H": 2 * H}).read_bytes()
        path.write_bytes(first + write(path, {"H": H}).read_bytes()[header:])
        assert_array_equal(load(path, key="H"), H)
        refused(path, "'H#1', 'H'")


def test_a_truncated_struct_of_octave_is_refused(path):
    text = octave(path, {"m": {"S": S, "H": H}}).read_text()
    path.write_text(text.partition("# name: H")[0])
    refused(path, "truncated", "2 members")


@pytest.mark.parametrize("write", [hdf5, npz, mat, mat4, netcdf])
@pytest.mark.parametrize("names", ["H_re H_im", "Hreal Himag", "ReH ImH", "real_H imaginary_H"])
def test_parts_side_by_side(path, write, names):
    parts = dict(zip(names.split(), [H.real, H.imag], strict=True))
    assert_array_equal(load(write(path, parts)), H)
    refused(write(path, parts | {"S": S}), "'H'", "'S'")
    assert_array_equal(load(path, key="H"), H)
    assert_array_equal(load(path, key=names.split()[0]), H.real)


@pytest.mark.parametrize("write", [hdf5, npz])
@pytest.mark.parametrize("names", ["Re,Im", "REAL,IMAG", "real,imaginary", "R,I", "re,im"])
def test_parts_as_fields_in_either_order(path, write, names):
    records = np.rec.fromarrays([H.imag, H.real], names=names.split(",")[::-1])
    assert_array_equal(load(write(path, {"H": records})), H)
    refused(write(path, {"H": records, "S": S}), "'H'", "'S'")


def test_parts_of_sparse_matrices(path):
    halves = {"H": {"re": CSC.real, "im": CSC.imag}}
    assert_array_equal(load(mat(path, halves)).toarray(), H)
    parts = {"data_re": CSC.data.real, "data_im": -CSC.data.imag}
    npz(path, parts | {"indices": CSC.indices, "indptr": CSC.indptr})
    assert_array_equal(load(path).toarray(), H)
    refused(npz(path, {"H_re": H.real, "H_im": np.ones(3)}), "imaginary part (3,)")


@pytest.mark.parametrize("write", [hdf5, npz, mat, netcdf])
def test_a_last_axis_of_two(path, write):
    with pytest.warns(InputWarning, match="real and imaginary"):
        assert_array_equal(load(write(path, {"H": np.dstack([H.real, H.imag])})), H)
    refused(write(path, {"H": np.dstack([H.real, S])}), "two axes")


UNREAD = {
    "stack": (hdf5, {"H": np.stack([H] * 4)}),
    "unknown fields": (hdf5, {"H": np.rec.fromarrays([H.real, H.imag], names="x,y")}),
    "triplets": (hdf5, {"H": np.ones(5, "i4,i4,f8")}),
    "raw bytes": (hdf5, {"H": np.void(b"pickle")}),
    "dangling": (hdf5, {"H": h5py.SoftLink("/gone/H")}),
    "circle": (hdf5, {"H": h5py.SoftLink("/H")}),
    "external": (hdf5, {"H": h5py.ExternalLink("other.h5", "/S")}),
    "julia": (hdf5, {"H/colptr": CSC.indptr, "H/rowval": CSC.indices, "H/nzval": CSC.data}),
    "long names": (hdf5, dict.fromkeys(["H/row_indices", "H/col_indices", "H/v"], (0, 1, 2))),
    "pairs": (hdf5, {"H/indices": np.ones((5, 2), int), "H/values": np.ones(5)}),
    "pickled": (npz, {"H": CSC}),
    "sparse parts": (mat, {"H_data": CSC.data, "H_indices": CSC.indices, "H_indptr": CSC.indptr}),
    "object": (mat, {"H": scipy.io.matlab.MatlabObject(np.ones(1, [("a", object)]), "sym")}),
}


@pytest.mark.parametrize("kind", UNREAD)
def test_nothing_is_chosen_over_what_is_not_read(path, kind):
    write, contents = UNREAD[kind]
    refused(write(path, contents | {"S": S}), "'H", "'S'")
    assert_array_equal(load(path, key="S"), S)
    refused(write(path, contents | ({"old": {"H": S}} if write is mat else {"old/H": S})), key="H")


def test_what_else_may_hold_a_matrix(path):
    with zipfile.ZipFile(npz(path, {"S": S}), "a") as archive:
        archive.writestr("H.mtx", "")
    refused(path, "'H.mtx' [not read")
    with h5py.File(hdf5(path, {"S": S}), "a") as file:
        file.attrs["H"] = H
    refused(path, "'@H'")
    assert_array_equal(load(path, key="@H"), H)
    path.write_text("# name: H\n# type: permutation matrix\n# size: 1\n" + octave_text("S", S))
    refused(path, "'H' [not read: of type 'permutation matrix']")


def test_parameters_beside_h_need_no_key(path):
    settings = np.array((4, 1.0, "ring"), [("n", "i4"), ("t", "f8"), ("x", h5py.string_dtype())])
    others = {"settings": settings, "type": np.dtype("f8,f8"), "none": h5py.Empty("f8")}
    assert_array_equal(load(hdf5(path, others | {"H": H, "i": 1, "j": 2, "labels": ["a"]})), H)


def test_links(path):
    with h5py.File(hdf5(path, {"runs/7/H": H}), "a") as file:
        file["hard"], file["runs/7/up"] = file["runs/7/H"], file["runs"]
        file["latest"], file["runs/7/same"] = h5py.SoftLink("/runs/7"), h5py.SoftLink("./H")
    assert_array_equal(load(path), H)
    with h5py.File(path, "a") as file:
        file["old/latest/H"] = file["old/hard"] = file["old/far/H"] = S
        file["far"], file["via"] = h5py.ExternalLink("other.h5", "/"), h5py.SoftLink("/far/hard")
    for key in "hard", "latest", "latest/H", "/latest/same", "runs/7/up/7/H":
        assert_array_equal(load(path, key=key), H)
    for key in "far/H", "via":
        refused(path, "another file", key=key)
    refused(path, "no numeric array '/H'", key="/H")


@pytest.mark.parametrize("size", [512, 4096, 1 << 20])
def test_a_user_block(path, size):
    with hdf5(path, {"H": H}, userblock_size=size).open("r+b") as file:
        file.write(b"MATLAB reads this. Julia does too.\n")
    assert_array_equal(load(path), H)


def test_a_tar_archive_is_not_its_first_file(path, tmp_path):
    with tarfile.open(tmp_path / "all", "w", format=tarfile.USTAR_FORMAT) as archive:
        archive.add(hdf5(path, {"S": S}), "S.h5")
    refused(tmp_path / "all", "tar archive")


@pytest.mark.parametrize("write", [netcdf, netcdf4])
def test_netcdf_attributes(path, write):
    stored = np.array([[1, -2], [-2, 0]], "i2")
    packing = {"scale_factor": 0.25, "add_offset": 3.0, "_FillValue": np.int16(-9)}
    assert_array_equal(load(write(path, {"H": stored}, packing)), stored / 4 + 3)
    assert load(write(path, {"H": stored}, {"_Unsigned": "true"}))[0, 1] == 65534
    assert_array_equal(load(write(path, {"H": stored}, {"_FillValue": np.int16(0)})), stored)
    for marks in {"_FillValue": -2}, {"missing_value": [7, -2]}, {"valid_range": [0, 5]}:
        refused(write(path, {"H": stored}, marks), "element (1, 2)", "missing")
    unwritten = np.diag([1, 9.969209968386869e36]).astype("f4")
    refused(write(path, {"H": unwritten}, {}), "element (2, 2)", "missing")


@pytest.mark.parametrize("kind", ["i2", "u4", "f4", "f8", "c8", "c16"])
def test_round_trips_over_the_options_of_the_writers(path, kind):
    rng = np.random.default_rng(0)
    for order, layout, packed in itertools.product("<>", "CF", [False, True]):
        values = rng.uniform(0, 99, (3, 4)) + (1j * rng.normal(size=(3, 4)) if "c" in kind else 0)
        array = values.astype(order + kind, layout)

        def check(path, array=array):
            found = dense(read_array(path))
            assert found.dtype.isnative
            assert_allclose(found, array, rtol=0)

        stream = io.BytesIO()
        (np.savez_compressed if packed else np.savez)(stream, array, 1)
        path.write_bytes(stream.getvalue())
        check(path)
        with path.open("wb") as file:
            np.lib.format.write_array(file, array, (1 + packed + (layout == "F"), 0))
        check(path)
        native = array.astype(kind)
        for value in native, sp.csc_array(native):
            check(mat(path, {"a": {"b" * 50: value}}, do_compression=packed, long_field_names=True))
            check(mat4(path, {"a": value}))
        with h5py.File(path, "w", libver="latest" if packed else None, track_order=packed) as file:
            filters = {"compression": "gzip" if order == "<" else "lzf", "shuffle": True}
            file.create_dataset("é/H", data=array, fletcher32=packed, **filters)
        check(path)
        if kind in ("i2", "f4", "f8"):
            check(netcdf(path, {"H": native}, version=1 + packed))


def test_octaves_hdf5(path):
    def variable(group, name, kind, value=None):
        item = group.create_group(name)
        item.attrs["OCTAVE_NEW_FORMAT"], item["type"] = 1, np.bytes_(kind)
        if value is None:
            return item.create_group("value")
        item["value"] = value
        return item

    with h5py.File(path, "w") as file:
        model = variable(file, "model", "scalar struct")
        variable(model, "none", "cell", [0, 0]).attrs["OCTAVE_EMPTY_MATRIX"] = 1
        cell = variable(model, "c", "cell")
        cell["dims"] = [2, 1]
        variable(cell, "_0", "scalar", 4.0)
        variable(cell, "_1", "complex matrix", H.T)
    for key in None, "model.c{2}":
        assert_array_equal(load(path, key=key), H)


def test_octaves_sparse_logical_has_a_dense_class(path):
    content = bytearray(mat(path, {"H": sp.csc_array(S > 1)}).read_bytes())
    assert content[144] == 5
    content[144] = 9
    path.write_bytes(content)
    assert_array_equal(load(path).toarray(), np.eye(3))


def test_a_key_does_not_end_at_a_decimal_point(path):
    refused(hdf5(path, {"U=1.5/H": H}), "no numeric array 'U=1'", key="U=1")


def test_compressed_columns_are_not_taken_for_rows(path):
    parts = {"data": CSC.data, "indices": CSC.indices, "indptr": CSC.indptr}
    with h5py.File(hdf5(path, parts), "a") as file:
        file.attrs["TITLE"] = "csc_matrix"
    assert_array_equal(load(path).toarray(), H)
    parts |= {"data_re": CSC.data.real, "data_im": parts.pop("data").imag}
    netcdf(path, parts | {"format": np.array(list("csc"), "S1")})
    assert_array_equal(load(path).toarray(), H)
