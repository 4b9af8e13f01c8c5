import errno
import io
import json
import os
import sys

import pytest

from qbox_jax.base.report import Table
from qbox_jax.cli import main
from qbox_jax.cli.output import print_table


class Disk(io.RawIOBase):
    """Takes a few bytes at a time, as a system call may, until it has no more room."""

    def __init__(self, room, failure=errno.ENOSPC):
        self.room, self.failure, self.held = room, failure, b""

    def writable(self):
        return True

    def write(self, data):
        if len(self.held) >= self.room:
            raise OSError(self.failure, os.strerror(self.failure))
        self.held += bytes(data[:7])
        return len(data[:7])


def status(monkeypatch, line, **streams):
    with monkeypatch.context() as patch:
        for name, raw in streams.items():
            patch.setattr(sys, name, raw and io.TextIOWrapper(raw, "ascii", write_through=True))
        with pytest.raises(SystemExit) as end:
            main(line.split())
    return end.value.code


@pytest.mark.parametrize("line", ["solve H.npy --json", "solve H.npy", "--help"])
@pytest.mark.parametrize("failure", [errno.ENOSPC, errno.EPIPE, errno.EBADF])
def test_cut_output_is_an_error(H, monkeypatch, capsys, line, failure):
    disk = None if failure == errno.EBADF else Disk(50, failure)
    assert status(monkeypatch, line, stdout=disk) == 2
    cause = os.strerror(failure)
    assert capsys.readouterr().err == f"Error: standard output cannot be written: {cause}\n"


def test_no_room_for_the_message_either(H, monkeypatch):
    assert status(monkeypatch, "solve H.npy", stdout=Disk(0), stderr=Disk(0)) == 2


def test_short_writes_lose_nothing(H, monkeypatch):
    assert status(monkeypatch, "solve H.npy --json", stdout=(disk := Disk(1e9)), stderr=None) == 0
    assert len(json.loads(disk.held)["energies"]) == 20


def test_a_table_in_a_narrow_encoding(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(held := io.BytesIO(), "latin-1"))
    print_table(Table("[/é]", {"χ": ["a\nb"]}))
    assert {"[/é]", r"\u03c7", r"a\nb"} <= set(held.getvalue().decode("latin-1").split())
