"""Which integrals a line of a FCIDUMP stands for.

Over any orbitals (pq|rs) = (rs|pq) = (qp|sr)* = (sr|qp)*, which is fourfold symmetry. Over real
orbitals the *mirror* (qp|rs) is equal to them too, which makes it eightfold. A mirror that is not
listed is therefore either zero or implied, and few headers say which.
"""

import numpy as np

Symmetry = tuple[tuple[tuple[int, ...], bool], ...]
"""The orders of the orbitals that give the same integral, and whether each conjugates it."""

HERMITIAN: Symmetry = ((0, 1), False), ((1, 0), True)
FOURFOLD: Symmetry = (
    ((0, 1, 2, 3), False),
    ((2, 3, 0, 1), False),
    ((1, 0, 3, 2), True),
    ((3, 2, 1, 0), True),
)
EIGHTFOLD: Symmetry = FOURFOLD + tuple(((q, p, r, s), False) for (p, q, r, s), _ in FOURFOLD)

ROUNDING = 1e-7
"""Smaller integrals and differences, relative to the largest integral, are no evidence."""
_ROWS_AT_ONCE = 4096


def places(orbitals: np.ndarray, size: int, symmetry: Symmetry) -> np.ndarray:
    """The flat index of each image of each line; shape (images, lines)."""
    shape = (size,) * orbitals.shape[1]
    return np.array([np.ravel_multi_index(tuple(orbitals.T[[*x]]), shape) for x, _ in symmetry])


def symmetry_of(
    values: np.ndarray, orbitals: np.ndarray, size: int, suggested: bool, notes: list[str]
) -> Symmetry:
    """That of the two-electron lines. ``suggested``: the file has other signs of complex orbitals.

    Eightfold symmetry is the convention of the format, and holds unless the lines speak against it.
    """
    small = ROUNDING * abs(values).max(initial=0)
    if (abs(values.imag) > small).any():
        return FOURFOLD
    p, q, r, s = orbitals.T
    if not suggested and ((p - q) * (r - s) >= 0).all():  # the usual order, p >= q and r >= s
        return EIGHTFOLD

    images = places(orbitals, size, EIGHTFOLD)
    own, mirror = images[:4].min(axis=0), images[4:].min(axis=0)
    table = np.full(size**4, np.nan)
    table[own] = values.real
    large = abs(values) > small
    telling = large & (own != mirror)
    if telling.any() and np.isin(images[2, telling], images[0]).all():
        return FOURFOLD  # a writer that lists every (qp|sr) would list every mirror too

    lone = telling & np.isnan(table[mirror])
    differing = np.unique(np.minimum(own, mirror)[abs(table[mirror] - table[own]) > small])
    # |(pq|pq)| <= (pq|qp) for a repulsion, so the first cannot stand alone unless it means both.
    if (lone & (p == r) & (q == s)).any():
        return EIGHTFOLD
    if len(differing) > 1 or (len(differing) and suggested):  # one alone may be a slip
        return FOURFOLD
    if not _momentum_forbids(orbitals[large], orbitals[lone, :2], size):
        return EIGHTFOLD
    if suggested or (telling & ~lone).any():
        return FOURFOLD
    exchange = (p == s) & (q == r)
    if not (lone & exchange).any() or not (lone & ~exchange).any():
        return EIGHTFOLD
    notes.append(
        "the integrals conserve a momentum, as over plane waves or L_z orbitals, so (qp|rs) is not "
        "taken to equal (pq|rs). To confirm that, add KSYM to the header; if the orbitals are "
        "real, write each line with p >= q and r >= s"
    )
    return FOURFOLD


def _momentum_forbids(lines: np.ndarray, pairs: np.ndarray, size: int) -> bool:
    """Whether the orbitals can have momenta k that the lines conserve, and some mirror does not.

    A line demands k_p - k_q + k_r - k_s = 0, perhaps modulo a reciprocal vector. Its mirror is then
    allowed if 2 (k_p - k_q) = 0 follows: if that is a sum of whole multiples of those demands.
    """
    unit = np.eye(size, dtype=np.int64)
    first, second = np.divmod(np.unique(pairs @ [size, 1]), size)
    unproved, basis = 2 * (unit[first] - unit[second]), unit[:0]
    steps = len(lines) // _ROWS_AT_ONCE + 1
    for step in range(steps):
        if not unproved.any():
            break
        p, q, r, s = lines[step::steps].T
        basis = _echelon(np.vstack([basis, unit[p] - unit[q] + unit[r] - unit[s]]))
        for row in basis:
            column = np.flatnonzero(row)[0]
            unproved -= unproved[:, [column]] // row[column] * row
    return bool(unproved.any())


def _echelon(rows: np.ndarray) -> np.ndarray:
    """A triangular basis of the integer combinations of the rows, by Euclid's algorithm."""
    basis = rows[:0]
    for column in range(rows.shape[1]):
        while len(live := np.flatnonzero(rows[:, column])):
            least = live[np.lexsort((abs(rows[live]).sum(axis=1), abs(rows[live, column])))[0]]
            pivot = rows[least].copy()
            rows[live] -= (rows[live, column] // pivot[column])[:, None] * pivot
            if rows[:, column].any():
                rows[least] = pivot
            else:
                basis = np.vstack([basis, pivot])
    return basis
