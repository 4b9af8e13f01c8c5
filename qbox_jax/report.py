"""How results show themselves: as text in a terminal, as a table in Jupyter."""

import html
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .arrays import is_traced

_ROWS_SHOWN = 12


class Table(NamedTuple):
    """A title, columns of formatted cells, and notes. All of it is plain text."""

    title: str
    columns: Mapping[str, list[str]]
    notes: tuple[str, ...] = ()

    def rows(self, most: int | None = None) -> list[tuple[str, ...]]:
        rows = list(zip(*self.columns.values(), strict=True))
        if most is None or len(rows) <= most:
            return rows
        return [*rows[: most - 3], ("...",) * len(self.columns), *rows[-2:]]


def cells(values: Iterable[Any], spec: str = "") -> list[str]:
    """Format a column. Flags become yes and no."""
    return [
        ("yes" if value else "no") if isinstance(value, bool) else format(value, spec)
        for value in np.asarray(values).ravel().tolist()
    ]


class Report:
    """Base of the results: a subclass says what its table holds."""

    def _table(self) -> Table:
        raise NotImplementedError

    def _shown(self) -> Table:
        if is_traced(self):
            return Table(f"{type(self).__name__} (traced)", {})
        return self._table()

    def __repr__(self) -> str:
        table = self._shown()
        rows = [tuple(table.columns), *table.rows(_ROWS_SHOWN)] if table.rows() else []
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        body = ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([table.title, *body, *(f"Note: {note}" for note in table.notes)])

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Iterable[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        table = self._shown()
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in table.rows(2 * _ROWS_SHOWN))
        return (
            f"{tagged('b', [table.title])}<table><thead><tr>{tagged('th', table.columns)}</tr>"
            f"</thead><tbody>{body}</tbody></table>{tagged('p', table.notes)}"
        )
