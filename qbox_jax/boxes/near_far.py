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

from .. import sizes
from ..arrays import Array
from .batching import on_cpu, starts
from .pole_sum import Poles, combine, plain_sum, pole_factors

# A pole is far beyond _REACH half-widths from the centre of a panel. The error of interpolating it
# is then (2 + sqrt 3)^-_NODES, which is rounding.
_REACH = 2.0
_NODES = 28
_POINTS = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
_WEIGHTS = (-1.0) ** np.arange(_NODES) * np.sqrt(1 - _POINTS**2)


class Panels(NamedTuple):
    """One entry for each panel."""

    start: Array  # its first energy
    centre: Array
    radius: Array
    first: Array  # its first near pole


def pole_sum(poles: Poles, energies: Array, order: int) -> tuple[Array, ...]:
    """The Taylor coefficients of Q at known energies (m,), in panels if that is faster.

    Panels need energies on one line parallel to the real axis. They are too short to fill an
    accelerator.
    """
    if len(energies) < sizes.PANELS_FROM or np.ptp(energies.imag) > 0 or not on_cpu():
        return plain_sum(poles, energies, order)
    real, positions = np.asarray(energies.real), np.asarray(poles.energies)
    if (real[1:] < real[:-1]).any():
        index = np.argsort(real)
        return tuple(x[np.argsort(index)] for x in pole_sum(poles, energies[index], order))
    plans = [(n, *_plan(real, positions, n)) for n in sizes.PANEL_LENGTHS if n <= len(energies)]

    def terms_per_energy(plan: tuple[int, int, Panels]) -> float:
        length, near, _ = plan
        return near + _NODES + _NODES * len(positions) / length

    length, near, panels = plan = min(plans, key=terms_per_energy)
    if terms_per_energy(plan) > sizes.PANEL_WORK * len(positions):
        return plain_sum(poles, energies, order)
    return _sum_in_panels(poles, energies, panels, length, near, order)


def _plan(energies: np.ndarray, poles: np.ndarray, length: int) -> tuple[int, Panels]:
    """How many near poles a panel of this many energies needs, and the panels."""
    start = starts(len(energies), length)
    low, high = energies[start], energies[start + length - 1]
    centre = (low + high) / 2
    radius = np.maximum(np.maximum(high - centre, centre - low), np.finfo(low.dtype).tiny ** 0.5)
    first = np.searchsorted(poles, centre - _REACH * radius)
    most = int((np.searchsorted(poles, centre + _REACH * radius, "right") - first).max())
    grain = max(8, 1 << max(most.bit_length() - 4, 0))  # rounding up leaves few shapes to compile
    near = min((most // grain + 1) * grain, len(poles))
    return near, Panels(start, centre, radius, np.minimum(first, len(poles) - near))


def _interpolation(x: Array) -> Array:
    """The barycentric matrix from values at the Chebyshev points to values at x in [-1, 1]."""
    distances = x[:, None] - _POINTS.astype(x.dtype)
    terms = _WEIGHTS.astype(x.dtype) / jnp.where(distances == 0, 1e-20, distances)
    return terms / terms.sum(axis=1, keepdims=True)


def _distinct_elements(poles: Poles) -> tuple[Array, Callable[[Array], Array]]:
    """Real residues are symmetric: their upper triangles, and how to restore sums of those."""
    size = len(poles.PHP)
    if jnp.iscomplexobj(poles.residues) or size < sizes.TRIANGLES_FROM:
        return poles.residues, lambda sums: sums
    rows, columns = np.triu_indices(size)
    place = np.empty((size, size), np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return poles.residues[:, rows * size + columns], lambda sums: sums[:, place.ravel()]


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _sum_in_panels(
    poles: Poles, energies: Array, panels: Panels, length: int, near: int, order: int
) -> tuple[Array, ...]:
    number = jnp.arange(len(poles.energies))
    height = 1j * energies[0].imag if jnp.iscomplexobj(energies) else 0
    points = _POINTS.astype(poles.energies.dtype)
    packed, unpack = _distinct_elements(poles)

    def step(results: list[jax.Array], panel: Panels) -> tuple[list[jax.Array], None]:
        here = lax.dynamic_slice_in_dim(energies, panel.start, length)
        positions = lax.dynamic_slice_in_dim(poles.energies, panel.first, near)
        residues = lax.dynamic_slice_in_dim(packed, panel.first, near)
        far = (number < panel.first) | (number >= panel.first + near)
        distances = (panel.centre - poles.energies) + panel.radius * points[:, None] + height
        factors = pole_factors(jnp.where(far, distances, jnp.inf), poles.tiny, order)
        far_sums = [combine(factor, packed) for factor in factors]
        interpolate = _interpolation((here.real - panel.centre) / panel.radius)
        updated = []
        for k, factor in enumerate(pole_factors(here[:, None] - positions, poles.tiny, order)):
            values = unpack(combine(factor, residues) + combine(interpolate, far_sums[k]))
            values = values.reshape(length, *poles.PHP.shape) + (0 if k else poles.PHP)
            updated.append(lax.dynamic_update_slice_in_dim(results[k], values, panel.start, 0))
        return updated, None

    blank = jnp.zeros((len(energies), *poles.PHP.shape), jnp.result_type(energies, poles.PHP))
    return tuple(lax.scan(step, [blank] * (order + 1), panels)[0])
