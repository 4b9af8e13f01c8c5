"""The best one-to-one assignment, of known or traced weights."""

import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, is_traced


def best_assignment(weights: Array) -> Array:
    """The column of each row, for the greatest sum of weights."""
    if not is_traced(weights):
        from scipy.optimize import linear_sum_assignment  # slow to load

        return linear_sum_assignment(np.nan_to_num(weights), maximize=True)[1]
    from optax.assignment import hungarian_algorithm  # slow to load

    rows, columns = hungarian_algorithm(-jnp.nan_to_num(weights))
    return columns[jnp.argsort(rows)]
