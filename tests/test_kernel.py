"""Finding the compiled library, and doing without it."""

import os
import shutil

import pytest

import qbox_jax as qj
from qbox_jax.base import kernel

built = pytest.mark.skipif(
    not (kernel.FOLDER / "kernel_baseline.so").is_file(), reason="the kernel is not built"
)


@pytest.fixture
def afresh(monkeypatch):
    """The next call looks for the library again."""
    monkeypatch.delenv("QBOX_JAX_KERNEL", raising=False)
    for cached in kernel._found, kernel._note:
        cached.cache_clear()
    yield
    monkeypatch.undo()
    for cached in kernel._found, kernel._note:
        cached.cache_clear()


@pytest.mark.kernel
@pytest.mark.skipif(not shutil.which("c++"), reason="there is no compiler")
@pytest.mark.skipif(os.environ.get("QBOX_JAX_KERNEL") == "off", reason="it is turned off")
def test_with_a_compiler_the_kernel_is_in_use():
    assert kernel.absence() is None
    assert kernel.library().name == kernel.library().text("instruction_set")


def test_without_it_one_large_job_warns(afresh, monkeypatch, tmp_path):
    monkeypatch.setattr(kernel, "FOLDER", tmp_path)
    assert kernel.library() is None
    kernel.note_absence(1000)
    with pytest.warns(qj.QBoxWarning, match="not built; install GCC or Clang.*several times"):
        kernel.note_absence(10**6)
    kernel.note_absence(10**6)


def test_it_can_be_turned_off_in_silence(afresh, monkeypatch):
    monkeypatch.setenv("QBOX_JAX_KERNEL", "off")
    kernel.note_absence(10**6)
    assert kernel.library() is None


def test_a_wrong_setting_is_named(afresh, monkeypatch):
    monkeypatch.setenv("QBOX_JAX_KERNEL", "fast")
    with pytest.raises(qj.InputError, match="QBOX_JAX_KERNEL must be 'off' or"):
        kernel.library()


def test_a_damaged_library_is_not_used(afresh, monkeypatch, tmp_path):
    (tmp_path / "kernel_baseline.so").write_text("not a library")
    monkeypatch.setattr(kernel, "FOLDER", tmp_path)
    assert "cannot be loaded" in kernel.absence()


@built
def test_a_library_of_other_sources_is_not_used(afresh, monkeypatch, tmp_path):
    (tmp_path / "kernel.h").write_text("// changed")
    monkeypatch.setattr(kernel, "_SOURCES", tmp_path)
    with pytest.warns(qj.QBoxWarning, match="run `make kernel`"):
        assert kernel.library() is None
