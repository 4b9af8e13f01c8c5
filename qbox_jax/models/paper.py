"""The matrix of the paper's model calculation (Section VI B)."""

import numpy as np

from ..base.arrays import Array, whole_number


def suzuki(
    n: int = 100, alpha: Array | float = 1.2, beta: Array | float = 0.2, gamma: Array | float = 1.4
) -> Array:
    """H_ij = (alpha i + beta i^2) delta_ij + gamma x_ij, with i and j counted from 1: Eq. (VI.19).

    The pseudo-random x_ij = 2 frac(sqrt(sqrt(2) (i + j))) - 1 lie in [-1, 1).

    Args:
        n: the size.
        alpha, beta, gamma: as in the formula, in any one unit.

    Returns:
        A matrix of shape (n, n), which is differentiable in the three parameters.

    Examples:
        >>> print(np.linalg.eigvalsh(qj.models.suzuki())[:2].round(4))
        [0.3656 2.9994]
    """
    index = np.arange(1.0, whole_number(n, "n", 1) + 1)
    x = 2 * (np.sqrt(np.sqrt(2) * (index[:, None] + index)) % 1) - 1
    return alpha * np.diag(index) + beta * np.diag(index**2) + gamma * x
