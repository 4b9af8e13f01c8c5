"""Each method as one JAX program, which loops over chunks of energies on any device."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from ..base import sizes
from ..base.arrays import Array, epsilon
from ..chain.block_chain import BlockChain
from .appendix import appendix_a, appendix_b
from .batching import chunk_length, in_chunks, in_halves, on_cpu, redone
from .blocks import Block, Elementwise, EnergyLast
from .frames import Frame, direct_frame, stable_chunk, stable_frames, swept_qbox
from .pole_sum import Poles, pole_sum
from .recursions import Links, ascending_series, continued_fraction, taylor

Arrays: TypeAlias = tuple[Array, ...]
Formula: TypeAlias = Callable[[Array, Frame, Frame], tuple[Arrays, Array, Array]]
"""From E, a frame and its derivative: results, and |S^-1| and |Z - E| to judge their accuracy."""

GROWTH_LIMITS = {"continued_fraction": (3e3, 30.0, 8.0), "vertex": (60.0, 15.0, 6.0)}
"""Up to this growth a recursion keeps Q, Q1 and Q2 to 1e-10; on the paper's model, to 2e-11."""

_RECURSION_CANCELLATION = 1e2
"""A recursion's Q has fewer good digits than the pole sum's, so a formula may cancel less."""


class Quantity(NamedTuple):
    """What is wanted at each energy: the Taylor coefficients of Q, or a formula in a frame."""

    in_lanes: Callable[..., Arrays]  # the kernel's function of (poles, energies, *settings)
    numbers: Callable[[int], int]  # in the results at one energy, given d
    order: int = 2
    formula: Formula | None = None
    cancellation: float = 1e3  # the frame with U = 1 is used up to this. It keeps dZ/dE to 1e-9.
    finish: Callable[..., Arrays] | None = None  # of the formula's (results, energies, *settings)


class Batch(NamedTuple):
    """The energies of a program. A padded one is never differentiated."""

    energies: Array  # (m,)
    settings: tuple[Any, ...]
    size: Array | None = None  # if they are padded, their true number
    depth: Array | None = None  # and the true depth of the chain


def stably(quantity: Quantity, source: Poles | BlockChain, batch: Batch) -> Arrays:
    """By the pole sum, or by the sweep that pivots between blocks: accurate at every energy."""
    energies, count = batch.energies, batch.size
    stable, length = _stable(quantity, source, batch), stable_chunk(source, energies)
    if not isinstance(source, Poles):
        return _finished(quantity, in_chunks(stable, energies, length, count), batch)
    workspace = sizes.WORKING_FACTORS * (len(source.energies) + 2 * source.PHP.size)
    if quantity.formula is None:
        length = chunk_length(sizes.POLE_SUM_CHUNK, workspace, source.PHP, energies)
        return in_chunks(stable, energies, length, count)
    formula, residues = quantity.formula, source.residues

    def chunk(some: Array) -> tuple[Arrays, Array]:
        boxes = pole_sum(source, residues, some, 2)
        return _by_definition(formula, some, boxes, quantity.cancellation)

    for_cpu = min(sizes.POLE_SUM_CHUNK, sizes.matrix_chunk(len(source.PHP)))
    workspace += sizes.WORKING_MATRICES * source.PHP.size
    values, inaccurate = in_chunks(
        chunk, energies, chunk_length(for_cpu, workspace, source.PHP, energies), count
    )
    return _finished(quantity, redone(values, inaccurate, energies, stable, length, count), batch)


def by_recursion(
    quantity: Quantity,
    method: str,
    appendix: bool,
    chain: BlockChain,
    source: Poles | BlockChain | None,
    batch: Batch,
) -> tuple[Arrays, Array]:
    """By a recursion, and where it has lost digits. With a stable source, those are redone."""
    energies, size = batch.energies, chain.dimension
    box, for_cpu = recursion(chain, energies.dtype, quantity.order, method, appendix, batch.depth)
    # The caller may differentiate a result that is not padded, so it has the strictest limit.
    limit = GROWTH_LIMITS[method][2 if batch.size is None else quantity.order]

    def chunk(some: Array) -> tuple[Arrays, Array]:
        values, growth = box(some)
        if quantity.formula is None:
            return values, ~(growth <= limit)
        values, cancelled = _by_definition(quantity.formula, some, values, _RECURSION_CANCELLATION)
        return values, cancelled | ~(growth <= limit)

    workspace = sizes.WORKING_MATRICES * size**2
    length = chunk_length(for_cpu, workspace, chain.diagonal, energies)
    if batch.size is not None and on_cpu() and len(energies) >= sizes.HALVED_FROM:
        values, inaccurate = in_chunks(in_halves(chunk), energies, 2 * length, batch.size)
    else:
        values, inaccurate = in_chunks(chunk, energies, length, batch.size)
    if source is not None:
        stable, length = _stable(quantity, source, batch), stable_chunk(source, energies)
        values = redone(values, inaccurate, energies, stable, length)
    return _finished(quantity, values, batch), inaccurate


def recursion(
    chain: BlockChain,
    energy_type: jnp.dtype,
    order: int,
    method: str,
    appendix: bool = False,
    depth: Array | None = None,
) -> tuple[Callable[[Array], tuple[Arrays, Array]], int]:
    """A function from energies (m,) to Q's Taylor coefficients and the growth; its m on a CPU."""
    name, for_cpu = sizes.block_layout(chain.dimension)
    layout = {"elementwise": Elementwise, "energy last": EnergyLast, "matrix": Block}[name]
    links = Links.of(chain, energy_type, layout, depth)

    def box(energy: Array) -> tuple[Arrays, Array]:
        if appendix:
            return (appendix_b if method == "vertex" else appendix_a)(links, energy)
        if method == "vertex":
            return taylor(lambda e: ascending_series(links, e)[:2], energy, order)
        return continued_fraction(links, energy, order)

    return box if layout is EnergyLast else jax.vmap(box), for_cpu


def _stable(
    quantity: Quantity, source: Poles | BlockChain, batch: Batch
) -> Callable[[Array], Arrays]:
    """A function of some energies that needs no fallback."""
    if (formula := quantity.formula) is not None:
        return jax.vmap(lambda E: formula(E, *stable_frames(source, E, batch.depth))[0])
    if isinstance(source, Poles):
        return functools.partial(pole_sum, source, source.residues, order=quantity.order)
    links = Links.of(source, batch.energies.dtype, depth=batch.depth)
    return jax.vmap(lambda energy: swept_qbox(links, energy, quantity.order))


def _finished(quantity: Quantity, values: Arrays, batch: Batch) -> Arrays:
    return quantity.finish(values, batch.energies, *batch.settings) if quantity.finish else values


def _by_definition(
    formula: Formula, energies: Array, boxes: Arrays, limit: float
) -> tuple[Arrays, Array]:
    """The formula in the frame with U = 1, and where it has cancelled by more than the limit."""

    def one(energy: Array, Q: Array, Q1: Array, Q2: Array) -> tuple[Arrays, Array]:
        frame, tangent = jax.jvp(direct_frame, (energy, Q, Q1), (jnp.ones_like(energy), Q1, 2 * Q2))
        # At a pole S may round to a singular matrix, whose NaN would spoil the gradient of the
        # fallback too. So the formula gets a harmless frame there, and its result is discarded.
        at_pole = ~(jnp.abs(Q1).max() < 1e-4 / epsilon(Q.dtype))
        harmless = direct_frame(energy, jnp.zeros_like(Q), jnp.zeros_like(Q))
        frame = jax.tree.map(functools.partial(jnp.where, at_pole), harmless, frame)
        values, inverted, shift = formula(energy, frame, tangent)
        values = jax.tree.map(lambda x: jnp.where(at_pole, jnp.nan, x), values)
        loss = inverted * (jnp.abs(Q1).max() + 1e-2 * jnp.abs(Q2).max() * shift)
        return values, at_pole | ~(lax.stop_gradient(loss) < limit)

    return jax.vmap(one)(energies, *boxes)
