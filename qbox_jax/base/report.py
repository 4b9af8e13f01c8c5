"""How results show themselves: as text in a terminal, as a table in Jupyter."""

import html
import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .arrays import is_traced
from .text import printable, printable_lines

_ROWS_SHOWN = 12
_LINE_WIDTH = 108
NEGLIGIBLE = 1e-30
"""No element of H_eff is accurate below this part of the largest, so it is shown as zero."""


class Table(NamedTuple):
    """A title, columns of formatted cells, and notes. All of it is plain text."""

    title: str
    columns: Mapping[str, list[str]]
    notes: tuple[str, ...] = ()
    most: int = _ROWS_SHOWN

    def rows(self, most: int | None = None) -> list[tuple[str, ...]]:
        rows = list(zip(*self.columns.values(), strict=True))
        if most is None or len(rows) <= most:
            return rows
        return [*rows[: most - 3], ("...",) * len(self.columns), *rows[-2:]]

    def text(self) -> str:
        rows = [tuple(self.columns), *self.rows(self.most)] if self.rows() else []
        rows = [tuple(map(printable, row)) for row in rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        body = ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([self.title, *body, *(f"Note: {note}" for note in self.notes)])

    def html(self) -> str:
        def tagged(tag: str, texts: Iterable[str]) -> str:
            return "".join(f"<{tag}>{html.escape(printable(x))}</{tag}>" for x in texts)

        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in self.rows(2 * self.most))
        return (  # The classes keep Jupyter's MathJax from reading dollars as mathematics.
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"{tagged('b', [self.title])}<table><thead><tr>{tagged('th', self.columns)}</tr>"
            f"</thead><tbody>{body}</tbody></table>{tagged('p', self.notes)}</div>"
        )


def cells(values: Iterable[Any], spec: str = "") -> list[str]:
    """Format a column. Flags become yes and no."""
    return [
        ("yes" if value else "no") if isinstance(value, bool) else format(value, spec)
        for value in np.asarray(values).ravel().tolist()
    ]


def matrix_table(title: str, matrix: Any, labels: list[str]) -> Table:
    """A square matrix with the labels of its rows, which are all different."""
    values = np.asarray(matrix)
    values = np.where(abs(values) <= NEGLIGIBLE * abs(values).max(), 0, values)
    columns, width = {"": labels}, _LINE_WIDTH - len(labels[0])
    for label, column in zip(labels, values.T, strict=True):
        texts = cells(column, ".6g")
        if (width := width - 2 - max(map(len, [label, *texts]))) < 0 and len(columns) > 1:
            return Table(title, columns | {"...": ["..."] * len(labels)}, most=16)
        columns[label] = texts
    return Table(title, columns, most=16)


class Report:
    """Base of the results: a subclass says what its table holds."""

    def _table(self) -> Table:
        raise NotImplementedError

    def _tables(self) -> list[Table]:
        return [self._table()]

    def _shown(self) -> list[Table]:
        if is_traced(self):
            return [Table(f"{type(self).__name__} (traced)", {})]
        return self._tables()

    def __repr__(self) -> str:
        return "\n".join(table.text() for table in self._shown())

    def __str__(self) -> str:
        encoding = getattr(sys.stdout, "encoding", None)  # so that print cannot fail on a name
        return printable_lines(repr(self), encoding)

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._shown())
