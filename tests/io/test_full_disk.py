"""A limit on the size of files stands for the full disk."""

import signal
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from matplotlib.figure import Figure

import qbox_jax as qj
from qbox_jax.chain.chain_file import write_chain_file
from qbox_jax.io.atomic import atomic_write
from qbox_jax.io.matrices import write_matrix

resource = pytest.importorskip("resource")


@contextmanager
def room_for(size):
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def figure(path):
    with atomic_write(path) as file:
        Figure().savefig(file, format=path.suffix[1:])


def careless(path):
    with atomic_write(path) as file, suppress(OSError):
        file.write(bytes(100_000))


WRITERS = {
    "small.npy": lambda path: write_matrix(path, np.eye(8)),
    "large.npy": lambda path: write_matrix(path, np.eye(200)),
    "small.mtx": lambda path: write_matrix(path, np.eye(20)),
    "large.mtx": lambda path: write_matrix(path, np.eye(200)),
    "chain.npz": lambda path: write_chain_file(path, [("blocks", np.eye(200))]),
    "sd.snt": lambda path: qj.nuclear.write_interaction(path, qj.nuclear.built_in("sdi-sd")),
    "careless.bin": careless,
    **dict.fromkeys(["plot.png", "plot.pdf", "plot.svg"], figure),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_old_file_survives(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    whole = path.stat().st_size
    path.write_bytes(b"old")
    for size in 200, whole // 2, whole - 20:
        with pytest.raises(qj.InputError, match="cannot be written: File too"), room_for(size):
            WRITERS[name](path)
        assert {x.name: x.read_bytes() for x in tmp_path.iterdir()} == {name: b"old"}
