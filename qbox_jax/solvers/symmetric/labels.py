"""The sector of each level, as a certificate carries it and a result shows it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.report import Table
from ...manybody.symmetric.symmetry import Symmetry


class Sectors(NamedTuple):
    """``numbers`` has shape (levels, symmetries). It is None if no symmetries were sought."""

    symmetries: tuple[Symmetry, ...] = ()
    numbers: np.ndarray | None = None
    notes: tuple[str, ...] = ()


def with_sectors(table: Table, symmetries: Sequence[Symmetry], numbers: Array | None) -> Table:
    """A table of levels with one more column, and a note that says how to read it."""
    if numbers is None or not symmetries:
        return table
    rows = np.reshape(numbers, (-1, len(symmetries))).tolist()
    names = (repr(x).replace(", sector=0", "").replace("sector=0, ", "") for x in symmetries)
    return table._replace(
        columns={**table.columns, "sector": [", ".join(map(str, row)) for row in rows]},
        notes=(f"the sectors are those of {', '.join(names)}", *table.notes),
    )
