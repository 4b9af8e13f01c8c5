"""Outputs are whole, and never take the place of an input."""

import os
import stat

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from qbox_jax import InputError
from qbox_jax.io.atomic import atomic_write, check_output
from qbox_jax.io.matrices import write_matrix


@pytest.mark.parametrize(("name", "read"), [("h.NPY", np.load), ("h.mtx", scipy.io.mmread)])
def test_other_programs_read_what_is_written(tmp_path, name, read):
    matrix = np.array([[1 / 3, 1e-300j, 0], [np.pi, -2, 1e300]])
    write_matrix(tmp_path / name, matrix)
    assert_array_equal(read(tmp_path / name), matrix)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize(
    ("name", "array", "message"),
    [("h.csv", [[1]], r"\.npy or \.mtx"), ("h.npy", [1, 2], "not a matrix")],
)
def test_write_matrix_refusals(tmp_path, name, array, message):
    with pytest.raises(InputError, match=message):
        write_matrix(tmp_path / name, array)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), InputError)],
)
def test_a_failure_leaves_the_old_file(saved, tmp_path, failure, seen):
    path = saved("old")

    def write_half():
        with atomic_write(path) as file:
            file.write(b"new")
            raise failure

    with pytest.raises(seen):
        write_half()
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == [path.name]


def test_links_and_permissions_survive(saved, tmp_path):
    path, link = saved("old"), tmp_path / "link"
    path.chmod(0o640)
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert path.read_text() == "new"
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_no_output_under_any_name(saved, tmp_path, link):
    path, other = saved("1"), tmp_path / "other"
    link(path, other)
    for output in path, other:
        with pytest.raises(InputError, match="would overwrite the input"):
            check_output(output, [tmp_path / "absent", path])


def test_check_output_leaves_nothing(tmp_path):
    check_output(tmp_path / "new.csv")
    assert not os.listdir(tmp_path)


def test_outputs_that_cannot_be_files(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, message in {"": "directory", "absent/h": "does not exist", "pipe": "a pipe"}.items():
        with pytest.raises(InputError, match=message):
            check_output(tmp_path / name)
