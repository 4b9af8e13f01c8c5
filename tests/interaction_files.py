"""What the tests of the nuclear file formats share."""

import dataclasses
import gzip
import re
import warnings

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

from qbox_jax import InputError, InputWarning

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def save(folder, name, content):
    (path := folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def edited(text, *changes):
    """The text with each old piece, which must be there, replaced by the new one after it."""
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return text


def fields(interaction):
    values = {f.name: getattr(interaction, f.name) for f in dataclasses.fields(interaction)}
    return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()}


def elements(interaction):
    return dict(zip(interaction.two_body_labels, interaction.two_body.tolist(), strict=True))


def _cells(separator, form="{}", decimal=".", start="", end=""):
    def write(text):
        rows = [line.replace(". ", " ").replace(".", decimal).split() for line in text.splitlines()]
        return "".join(start + separator.join(map(form.format, row)) + end + "\n" for row in rows)

    return write


WAYS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: ("! Müller, ±1 %\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n\n"),
    "no last newline": str.rstrip,
    "title": lambda text: "Table 2: fit of 2024\nSheet1\n" + text,
    "unicode minus": lambda text: text.replace("-", "\u2212"),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "tabs": _cells("\t"),
    "tabs, decimal commas": _cells("\t", decimal=","),
    "spaces, decimal commas": _cells(" ", decimal=","),
    "commas": _cells(","),
    "padded": _cells(",", " {} ", start=",", end=",,,"),
    "quoted": _cells(",", '"{}"'),
    "quoted decimal commas": _cells(",", '"{}"', decimal=","),
    "semicolons": _cells(";", decimal=",", end=";;"),
}

_PIECES = [bytes([byte]) for byte in b'\0\xff\n\t ,;"!#*/.-+?eD01259'] + [
    *(b"", b"9" * 20, b"nan", b"1e999", b"-1", b"10", b"3*", b"\xc2\xb2", b"\xd9\xa3")
]
EDITS = st.lists(
    st.tuples(st.integers(0, 9999), st.integers(0, 5), st.sampled_from(_PIECES)),
    min_size=1,
    max_size=3,
)


def mutated(text, edits):
    data = bytearray(text.encode())
    for place, action, piece in edits:
        words = [match.span() for match in re.finditer(rb"\S+", data)]
        place %= len(data) + 1
        if action >= 4 and words:
            data[slice(*words[place % len(words)])] = piece
        else:
            data[place : place + (len(piece), 0, 3, len(data))[action % 4]] = piece
    return bytes(data)


def result_or_none(read, *arguments):
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        try:
            return read(*arguments)
        except InputError:
            return None
