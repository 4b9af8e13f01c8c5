"""What `minimize_g` and `find_levels` return, and its derivative."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, frozen, is_traced, on_device
from ..base.report import Report, Table, cells
from ..boxes.tangent import levels_with_tangent
from ..chain.block_chain import BlockChain, split_tangent
from .accuracy import Verdict
from .scan import branches_at
from .search import Search


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Root(Report):
    """Where g_k is least. Each array has the shape of the batch of intervals, or of the levels.

    Attributes:
        energy: the result of the last repeat.
        history: one energy a repeat, along an extra last axis. In a batch or under ``jit``, a
            search that ended early is padded with its last value.
        converged: whether ``energy`` is a level of H, to the accuracy asked.
        g: g_k at ``energy``.
        branch: k.
        notes: what has not converged, or may be missing, in words.
    """

    energy: Array
    history: Array
    converged: Array
    g: Array
    branch: Array | int = 0
    notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    def _table(self) -> Table:
        columns = {
            "energy": cells(self.energy, ".15g"),
            "branch": cells(np.broadcast_to(self.branch, np.shape(self.energy))),
            "g": cells(self.g, ".2e"),
            "converged": cells(self.converged),
        }
        size, count = np.size(self.energy), np.shape(self.history)[-1]
        title = f"Root of {size} energies" if size != 1 else "Root"
        after = f" after {count} repeat{'' if count == 1 else 's'}" if size else ""
        return Table(title + after, columns, self.notes)


def root_of(
    chain: BlockChain,
    search: Search,
    branch: Array,
    verdict: Verdict,
    shape: tuple[int, ...],
    notes: tuple[str, ...],
) -> Root:
    """The result of a flat search, with the derivatives that the chain carries."""
    energy, history = search.point.energy, search.history
    if not is_traced(search):
        history = history[:, : search.repeats.max(initial=1)]
    if is_traced(chain) and len(energy):
        blocks, carrier = split_tangent(chain)
        if is_traced(blocks):
            energy = _in_blocks(blocks, energy, jnp.asarray(branch))
        energy = levels_with_tangent(energy, frozen(blocks), carrier)
        energy = _only_at_levels(energy, verdict.found)
    energy, history, converged, g, branch = (
        on_device(x.reshape(shape + x.shape[1:]))
        for x in (energy, history, verdict.converged, search.point.g, branch)
    )
    return Root(energy, history, converged, g, branch, notes)


@jax.custom_jvp
def _in_blocks(chain: BlockChain, energies: Array, branches: Array) -> Array:
    """The energies, with the derivative in the blocks that F_k(E) = E and F'_k = 0 imply."""
    return energies


@_in_blocks.defjvp
def _in_blocks_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    chain, energies, branches = primals
    energies = _in_blocks(*primals)

    def values(chain: BlockChain) -> Array:
        return jax.vmap(lambda e, k: branches_at(chain, e)[0][k])(energies, branches)

    return energies, jax.jvp(values, (chain,), tangents[:1])[1]


@jax.custom_jvp
def _only_at_levels(energies: Array, found: Array) -> Array:
    """The energies, with a derivative of NaN where they are no levels of the chain."""
    return energies


@_only_at_levels.defjvp
def _only_at_levels_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    energies, found = primals
    factor = jnp.where(found, 1, jnp.nan).astype(energies.dtype)
    return _only_at_levels(energies, found), factor * tangents[0]
