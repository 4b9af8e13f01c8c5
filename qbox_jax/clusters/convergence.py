"""The values of an expansion size by size, and whether they settle."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..base.arrays import Array, frozen, is_traced, namespace
from ..base.errors import ConvergenceWarning, warn
from ..base.report import Report, Table, cells

_SHRINKING = 0.75
"""The most that two steps may be of the two before them. A gap that closes as 1 / size gives 0.6
at size 9, and is as slow as a sequence can be whose limit is of use."""
_NEGLIGIBLE = 1e-7
"""A step below this part of the largest step of any value is none. The factors of the clusters
magnify their errors to 1e-9."""
_ROUNDING = 1e-11
"""Nor is one below this part of the value, which may hold a large constant."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Convergence(Report):
    """The values of a linked-cluster expansion, size by size. `qbox_jax.plot.sizes` draws them.

    Many series change only at every second size, and others alternate, so steps are taken in pairs.

    Attributes:
        sizes: the units in the largest cluster, ascending.
        values: by name, an array whose first axis runs over ``sizes``.
    """

    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    values: dict[str, Array]

    @property
    def change(self) -> dict[str, Array]:
        """By name, the larger of the last two steps of each value. NaN if there is one size."""
        xp = namespace(self.values)
        return {
            name: abs(xp.diff(xp.asarray(values)[-3:], axis=0)).max(axis=0)
            if len(values) > 1
            else xp.full(values.shape[1:], np.nan)
            for name, values in self.values.items()
        }

    @property
    def settled(self) -> dict[str, bool]:
        """By name, whether the last two steps are at most three quarters of the two before.

        False also if the steps have just stalled or grown, if the sizes are too few to tell, and
        under `jit` or `vmap`.
        """
        if is_traced(frozen(self.values)) or len(self.sizes) < 3:
            return dict.fromkeys(self.values, False)
        return {name: _shrinks(steps) for name, steps in self._steps().items()}

    def _steps(self) -> dict[str, np.ndarray]:
        """The largest step among the elements of each value, or zero if it is negligible."""
        known = {name: np.asarray(values) for name, values in frozen(self.values).items()}
        steps = {
            name: abs(np.diff(values, axis=0)).max(tuple(range(1, values.ndim)), initial=0)
            for name, values in known.items()
        }
        floor = _NEGLIGIBLE * max(
            (np.nan_to_num(x).max(initial=0) for x in steps.values()), default=0
        )
        return {
            name: np.where(x <= max(floor, _ROUNDING * abs(known[name][0]).max(initial=0)), 0, x)
            for name, x in steps.items()
        }

    def _table(self) -> Table:
        columns = {"largest cluster": [*cells(self.sizes), "change", "settled"]}
        change, settled = self.change, self.settled
        for name, values in self.values.items():
            flat = np.reshape(values, (len(self.sizes), -1))
            if not flat.size:
                continue
            steps = np.ravel(change[name])
            worst = steps.argmax()
            place = ", ".join(map(str, np.unravel_index(worst, values.shape[1:])))
            columns[f"{name}[{place}]" if flat.shape[1] > 1 else name] = [
                *cells(flat[:, worst], ".8g"),
                *cells([steps[worst]], ".1e"),
                *cells([settled[name]]),
            ]
        several = any(np.size(values) > len(self.sizes) for values in self.values.values())
        notes = ("of an array, the element that changes most is shown",) * several
        return Table("Values size by size", columns, notes, most=20)


def _shrinks(steps: np.ndarray) -> bool:
    """The last two steps, against the last two before them that are not both zero."""
    last, before = steps[-2:].max(initial=0), np.trim_zeros(steps[:-2], "b")[-2:].max(initial=0)
    return bool(last <= _SHRINKING * before and not _drifts(np.trim_zeros(steps, "f")))


def _drifts(steps: np.ndarray) -> bool:
    """Steps that grow or stall can still look small beside the large one where a value began."""
    if len(steps) < 4:
        return False
    first, second, third = steps[-3:]
    return 0 < first < second < third or third > max(0.5 * first, 0.9 * second, 0.01 * steps.max())


def warn_unless_settled(
    convergence: Convergence, shares: Callable[[str, int], Mapping[str, Any]]
) -> tuple[str, ...]:
    """Warn of each value that has changed for four sizes or more, and does not settle.

    Args:
        convergence: the values. Under `jit` and `vmap` nothing is known, and nothing is said.
        shares: for the name of a value and a size, what each class of clusters of that size adds to
            it, by the name of the class: its weight times its embeddings. Called only to warn.

    Returns:
        The messages, for the notes of a result.
    """
    if is_traced(frozen(convergence.values)):
        return ()
    notes = []
    for name, steps in convergence._steps().items():
        if len(np.trim_zeros(steps, "f")) < 4 or _shrinks(steps):
            continue
        size = convergence.sizes[-2:][steps[-2:].argmax()]
        added = {cluster: np.abs(share).max() for cluster, share in shares(name, size).items()}
        cluster, latest = max(added, key=added.__getitem__), ", ".join(cells(steps[-4:], ".2g"))
        notes.append(
            f"{name} does not settle: its last changes are {latest}. At size {size}, {cluster} "
            f"adds most, {added[cluster]:.2g}"
        )
        warn(notes[-1], ConvergenceWarning)
    return tuple(notes)
