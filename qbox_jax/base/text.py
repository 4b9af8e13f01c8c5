"""A user's text, such as the name of a file or of a coupling, made fit to show."""

import unicodedata


def printable(text: str, encoding: str | None = None) -> str:
    """One line, with control characters, stray bytes and what `encoding` lacks spelled out."""
    line = "".join(
        c if c.isprintable() or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in text
    )
    return line.encode(encoding, "backslashreplace").decode(encoding) if encoding else line


def printable_lines(text: str, encoding: str | None = None) -> str:
    """As `printable`, for a place where a text may have several lines."""
    return "\n".join(printable(line, encoding) for line in text.split("\n"))
