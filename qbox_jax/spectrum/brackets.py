"""Bracketing the levels of a chain by Sylvester's law of inertia, in NumPy.

The number of levels under E is the number of poles under E, plus the number of negative eigenvalues
of Q(E) - E. Those eigenvalues have the signs of the F_k - E. So between two poles, level number j
is the one place where branch k = j - (poles under it) crosses E.
"""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array, adjoint, epsilon
from ..boxes.pole_sum import Poles

_NUMBERS_AT_ONCE = 2**21


class Inertia:
    """Counts the levels of a sum over poles. They are numbered from 0, in ascending order.

    Attributes:
        bounds: no level or pole lies outside these two energies.
        rounding: the narrowest bracket that means anything.
    """

    def __init__(self, poles: Poles, scale: float) -> None:
        self.PHP, self.poles, self.vertices = (
            np.asarray(x, np.result_type(x.dtype, np.float64))
            for x in (poles.PHP, poles.energies, poles.vertices)
        )
        bare = np.concatenate([np.linalg.eigvalsh(self.PHP), self.poles])
        coupling = np.linalg.norm(self.vertices)
        self.precision = poles.energies.dtype
        self.rounding = 4 * epsilon(self.precision) * max(abs(bare).max(), coupling, scale)
        margin = 2 * coupling + self.rounding
        self.bounds = bare.min() - margin, bare.max() + margin

    def count(self, energies: Array) -> np.ndarray:
        """How many levels lie under each energy."""
        energies = np.clip(np.asarray(energies, float), *self.bounds)
        pieces = 1 + energies.size * (self.vertices.size + 4 * self.PHP.size) // _NUMBERS_AT_ONCE
        return np.concatenate([self._count(some) for some in np.array_split(energies, pieces)])

    def _count(self, energies: np.ndarray) -> np.ndarray:
        """The nearest poles keep rows of their own: in Q they would drown its small eigenvalues."""
        size, count = len(self.PHP), len(self.poles)
        near = min(size + 2, count)
        first = np.searchsorted((self.poles[: count - near] + self.poles[near:]) / 2, energies)
        kept = first[:, None] + np.arange(near)
        distances = energies[:, None] - self.poles
        distances[distances == 0] = self.rounding
        np.put_along_axis(distances, kept, np.inf, axis=1)
        matrix = np.zeros((len(energies), size + near, size + near), self.PHP.dtype)
        matrix[:, :size, :size] = self.PHP - energies[:, None, None] * np.eye(size)
        matrix[:, :size, :size] += adjoint(self.vertices) / distances[:, None] @ self.vertices
        matrix[:, size:, :size] = self.vertices[kept]
        rows = size + np.arange(near)
        matrix[:, rows, rows] = self.poles[kept] - energies[:, None]
        far_below = (distances > 0).sum(axis=1) - near
        return far_below + (np.linalg.eigvalsh(matrix, "L") < 0).sum(axis=1)

    def branch(self, numbers: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """The branch of each level, if no pole lies between it and its energy."""
        return np.clip(numbers - np.searchsorted(self.poles, energies), 0, len(self.PHP) - 1)

    def without_poles(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.poles, a) == np.searchsorted(self.poles, b, "right")

    def holds(self, numbers: np.ndarray, energies: Array) -> np.ndarray:
        """Whether each level lies at its energy, to a few roundings."""
        reach = 3 * self.rounding
        return (self.count(energies - reach) <= numbers) & (numbers < self.count(energies + reach))

    def bracket(
        self,
        numbers: np.ndarray,
        widest: np.ndarray,
        suffices: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """An interval around each level, no wider than ``widest``.

        It is halved until ``suffices(numbers, a, b)``, or until it is all rounding.
        """
        # By Cauchy's interlacing theorem, level j lies between poles j - d and j.
        size, rows = len(self.PHP), np.arange(len(numbers))
        ends = np.pad(self.poles, size, constant_values=self.bounds)
        a, b = ends[numbers] - self.rounding, ends[numbers + size] + self.rounding
        while True:
            rows = rows[b[rows] - a[rows] > 2 * self.rounding]
            done = b[rows] - a[rows] <= widest[rows]
            done[done] = suffices(*(x[rows[done]] for x in (numbers, a, b)))
            rows = rows[~done]
            if not len(rows):
                return a, b
            middle = (a[rows] + b[rows]) / 2
            under = self.count(middle) > numbers[rows]
            b[rows[under]], a[rows[~under]] = middle[under], middle[~under]
