"""The pole sum for many energies, at a cost that hardly grows with the number of poles.

The sorted energies are cut into panels. Poles near a panel are summed exactly. The others are
smooth across it, so they are summed at a few Chebyshev points and interpolated.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import Array, is_traced
from .pole_sum import Poles, combine, plain_sum, pole_factors

# A pole at twice the half-width from the centre converges as (2 + sqrt 3)^-nodes.
_REACH = 2.0
_NODES = 28
_POINTS = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
_WEIGHTS = (-1.0) ** np.arange(_NODES) * np.sqrt(1 - _POINTS**2)
_PACKED_FROM = 8
"""From this d on, halving the matrix products pays for mirroring their results."""


class Panels(NamedTuple):
    """One entry for each panel."""

    start: Array  # its first energy, in sorted order
    centre: Array
    radius: Array
    first: Array  # its first near pole


def pole_sum(poles: Poles, energies: Array, order: int) -> tuple[Array, ...]:
    """Q and its Taylor coefficients at energies (m,), split into near and far if that is faster."""
    if is_traced(poles, energies) or len(energies) < 512 or np.ptp(energies.imag) > 0:
        return plain_sum(poles, energies, order)
    real, positions = energies.real, np.asarray(poles.energies)
    index = None if (real[1:] >= real[:-1]).all() else np.argsort(real)
    ascending = real if index is None else real[index]
    lengths = [length for length in (128, 256, 512, 1024, 2048) if length <= len(energies)]
    plans = [(length, *_plan(ascending, positions, length)) for length in lengths]

    def terms(plan: tuple[int, int, Panels]) -> float:
        return plan[1] + _NODES + _NODES * len(positions) / plan[0]

    length, near, panels = plan = min(plans, key=terms)
    if terms(plan) > 0.8 * len(positions):
        return plain_sum(poles, energies, order)
    return _sum_in_panels(poles, energies, index, panels, length, near, order)


def _plan(energies: np.ndarray, poles: np.ndarray, length: int) -> tuple[int, Panels]:
    """Panels of this many energies, and how many poles each then takes as near."""
    start = np.minimum(np.arange(0, len(energies), length), len(energies) - length)
    low, high = energies[start], energies[start + length - 1]
    centre = (low + high) / 2
    radius = np.maximum(np.maximum(high - centre, centre - low), np.finfo(low.dtype).tiny ** 0.5)
    first = np.searchsorted(poles, centre - _REACH * radius)
    most = int((np.searchsorted(poles, centre + _REACH * radius, "right") - first).max())
    grain = max(8, 1 << max(most.bit_length() - 4, 0))  # few distinct shapes to compile
    near = min((most // grain + 1) * grain, len(poles))
    return near, Panels(start, centre, radius, np.minimum(first, len(poles) - near))


def _interpolation(x: Array) -> Array:
    """The barycentric matrix from values at the Chebyshev points to values at x in [-1, 1]."""
    distances = x[:, None] - _POINTS.astype(x.dtype)
    terms = _WEIGHTS.astype(x.dtype) / jnp.where(distances == 0, 1e-20, distances)
    return terms / terms.sum(axis=1, keepdims=True)


def _distinct_elements(poles: Poles) -> tuple[Array, Callable[[Array], Array]]:
    """Real residues are symmetric: their upper triangles, and how to restore sums of those."""
    size = len(poles.top)
    if jnp.iscomplexobj(poles.residues) or size < _PACKED_FROM:
        return poles.residues, lambda sums: sums
    rows, columns = np.triu_indices(size)
    place = np.empty((size, size), np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return poles.residues[:, rows * size + columns], lambda sums: sums[:, place.ravel()]


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _sum_in_panels(
    poles: Poles,
    energies: Array,
    index: Array | None,
    panels: Panels,
    length: int,
    near: int,
    order: int,
) -> tuple[Array, ...]:
    ascending = energies if index is None else energies[index]
    number = jnp.arange(len(poles.energies))
    lift = 1j * energies[0].imag if jnp.iscomplexobj(energies) else 0
    points = _POINTS.astype(poles.energies.dtype)
    packed, unpack = _distinct_elements(poles)

    def step(results: list[Array], panel: Panels) -> tuple[list[Array], None]:
        here = lax.dynamic_slice_in_dim(ascending, panel.start, length)
        positions = lax.dynamic_slice_in_dim(poles.energies, panel.first, near)
        residues = lax.dynamic_slice_in_dim(packed, panel.first, near)
        far = (number < panel.first) | (number >= panel.first + near)
        distances = (panel.centre - poles.energies) + panel.radius * points[:, None] + lift
        factors = pole_factors(jnp.where(far, distances, jnp.inf), poles.tiny, order)
        smooth = [combine(factor, packed) for factor in factors]
        spread = _interpolation((here.real - panel.centre) / panel.radius)
        updated = []
        for k, factor in enumerate(pole_factors(here[:, None] - positions, poles.tiny, order)):
            values = unpack(combine(factor, residues) + combine(spread, smooth[k]))
            values = values.reshape(length, *poles.top.shape) + (0 if k else poles.top)
            if index is None:
                updated.append(lax.dynamic_update_slice_in_dim(results[k], values, panel.start, 0))
            else:
                rows = lax.dynamic_slice_in_dim(index, panel.start, length)
                updated.append(results[k].at[rows].set(values, unique_indices=True))
        return updated, None

    blank = jnp.zeros((len(energies), *poles.top.shape), jnp.result_type(energies, poles.top))
    return tuple(lax.scan(step, [blank] * (order + 1), panels)[0])
