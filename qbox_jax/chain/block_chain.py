"""The block-tridiagonal form of H (Section III A)."""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import (
    Array,
    adjoint,
    forbid_derivative,
    frozen,
    is_traced,
    magnitude,
    namespace,
    whole_number,
)
from ..base.errors import InputError
from ..base.report import Report, Table
from ..io.source import PathLike
from ..operators.probe import Scales
from .chain_file import write_chain_file

T = TypeVar("T")


class Run(Protocol):
    """What a chain asks of the Lanczos run that made it, which has H and the Krylov basis."""

    def extend(self, depth: int) -> BlockChain: ...

    def save(self, path: PathLike, chain: BlockChain, *, vectors: bool) -> None: ...


class Drift(NamedTuple):
    """How the Krylov space moves with H, as two matrices (N, N); see `chain.tangent`."""

    carrier: Array  # zeros, with the drift as their derivative
    gain: Array  # the size of the drift that follows from a random change of the first block


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BlockChain(Report):
    """H in the basis P, Q_1, ..., Q_depth, as stacked d x d blocks.

    A subspace of lower rank than d fills the first rows and columns of its blocks, and
    the rest is zero.

    Attributes:
        diagonal: PHP, then each Q_m H Q_m; shape (depth + 1, d, d).
        coupling: each Q_m H Q_(m-1), with Q_0 = P; shape (depth, d, d).
        tail: the coupling from Q_depth to the first subspace left out; shape (d, d).
        scale: an estimate of the norm of H.
        size: the dimension n of H.

    Derivatives with respect to H pass through the functions of a chain, not through its blocks.
    """

    diagonal: Array
    coupling: Array
    tail: Array
    scale: Array
    size: int
    # Zeros whose derivative is that of H in the basis of the chain; None unless H was traced.
    _tangent: Array | None = None
    _width: Array | None = None  # of the spectrum, which tolerances refer to
    # These two stay outside jit. A compiled function would keep the whole basis alive.
    _run: Run | None = None
    # The remote levels (see `coupling`) of a chain that was loaded without H, if its file has them.
    _remote: np.ndarray | None = None
    _drift: Drift | None = None  # given with `_tangent`, unless that holds the drift already

    @property
    def depth(self) -> int:
        """The number of subspaces Q_m."""
        return int(self.coupling.shape[-3])

    @property
    def dimension(self) -> int:
        """The dimension d of the model space."""
        return int(self.diagonal.shape[-1])

    @property
    def y(self) -> Array:
        """The paper's y_k^(m), descending in k; shape (depth, d)."""
        return (magnitude(self.coupling) ** 2).sum(axis=-1)

    @property
    def ranks(self) -> Array:
        """The dimension d_m of each Q_m; shape (depth,)."""
        return live_rows(self.coupling).sum(axis=-1)

    @property
    def exhausted(self) -> Any:
        """Whether the chain holds every state coupled to P, so that its results are exact."""
        done = (self.tail == 0).all(axis=(-2, -1))
        return done if is_traced(done) or done.ndim else bool(done)

    def truncate(self, depth: int) -> BlockChain:
        """The chain that ends with Q_depth: the paper's truncation at K_max.

        Args:
            depth: the subspaces to keep.

        Returns:
            The shorter chain.

        Examples:
            >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1], depth=10)
            >>> chain.truncate(3).depth
            3
        """
        depth = whole_number(depth, "depth")
        if depth >= self.depth:
            return self
        return dataclasses.replace(
            self,
            diagonal=self.diagonal[: depth + 1],
            coupling=self.coupling[:depth],
            tail=self.coupling[depth],
            _remote=None if self._remote is None or self._remote.size else self._remote,
        )

    def extend(self, depth: int) -> BlockChain:
        """The chain that ends with Q_depth, or sooner if it is exhausted. No step is repeated.

        Args:
            depth: the subspaces to reach.

        Returns:
            The longer chain.

        Examples:
            >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1], depth=10)
            >>> chain.extend(20).depth
            20
        """
        if whole_number(depth, "depth") <= self.depth or self.exhausted is True:
            return self.truncate(depth)
        if self._run is None or self._tangent is not None:
            raise InputError(
                "this chain has no access to H, so it cannot grow: it was traced, or was loaded "
                "without H (use qj.load_chain(path, H))"
            )
        return self._run.extend(depth)

    def save(self, path: PathLike, *, vectors: bool | None = None) -> None:
        """Write the chain to an .npz file, whole or not at all. `load_chain` reads it.

        Args:
            path: the file.
            vectors: whether to add the model space and the last Lanczos vectors, with which the
                loaded chain can grow and give states. By default, if the chain has them.

        Examples:
            >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1], depth=10)
            >>> chain.save("chain.npz")
        """
        if is_traced(self) or self.diagonal.ndim != 3:
            raise InputError("a chain is saved outside jit, vmap and grad, and one at a time")
        if self._run is not None:
            self._run.save(path, self, vectors=vectors is None or vectors)
        elif vectors:
            raise InputError(
                "this chain has no vectors to save: it came out of jit, or was loaded without H"
            )
        else:
            write_chain_file(path, block_members(self, self.depth, vectors=False))

    def _table(self) -> Table:
        ranks = np.asarray(self.ranks)
        facts = {
            "n": self.size,
            "d": self.dimension,
            "depth": self.depth,
            "states": self.dimension + ranks.sum(axis=-1),
            "exhausted": self.exhausted,
        }
        return Table("BlockChain", {name: [str(value)] for name, value in facts.items()})

    def tree_flatten(self) -> tuple[tuple[Any, ...], int]:
        blocks = self.diagonal, self.coupling, self.tail
        return (*blocks, self.scale, self._tangent, self._width, self._drift), self.size

    @classmethod
    def tree_unflatten(cls, size: int, leaves: tuple[Any, ...]) -> BlockChain:
        diagonal, coupling, tail, scale, tangent, width, drift = leaves
        return cls(diagonal, coupling, tail, scale, size, tangent, width, _drift=drift)


def from_blocks(
    diagonal: np.ndarray, coupling: np.ndarray, scales: Scales, size: int, **more: Any
) -> BlockChain:
    """A chain from as many couplings as diagonal blocks, the last being its tail."""
    diagonal.flags.writeable = coupling.flags.writeable = False
    scale, width = (np.asarray(x, diagonal.real.dtype) for x in (scales.norm or 1, scales.width))
    return BlockChain(diagonal, coupling[:-1], coupling[-1], scale, size, _width=width, **more)


def scales_of(chain: BlockChain) -> Scales:
    return Scales(chain.scale, chain.scale if chain._width is None else chain._width)


def block_members(chain: BlockChain, depth: int, *, vectors: bool) -> Iterator[tuple[str, Any]]:
    """The arrays that every chain file has."""
    yield "size", chain.size
    yield "depth", depth
    yield "diagonal", chain.diagonal
    yield "coupling", np.concatenate([np.asarray(chain.coupling), np.asarray(chain.tail)[None]])
    yield from zip(("scale", "width"), map(float, scales_of(chain)), strict=True)
    if chain._remote is not None:
        yield "remote_levels", chain._remote
    yield "vectors", vectors


def split_tangent(chain: Any) -> tuple[BlockChain, Array | None]:
    """A checked chain with constant blocks, and what carries its derivative with respect to H."""
    if not isinstance(chain, BlockChain):
        raise InputError(
            f"expected a BlockChain, not {type(chain).__name__}: "
            "make one with qj.tridiagonalize(H, model_space)"
        )
    if chain.diagonal.ndim != 3:
        raise InputError("this is a stack of chains: take one at a time, or map with jax.vmap")
    if chain._tangent is None:
        return chain, None
    constant = cached(chain, "constant", _without_tangent)
    if not is_traced(chain._tangent, chain._drift):  # it has come out of jit
        return constant, None
    if chain._drift is None or _known_exhausted(constant):
        return constant, chain._tangent
    return constant, with_drift(chain._tangent, constant, chain._drift)


def _without_tangent(chain: BlockChain) -> BlockChain:
    return dataclasses.replace(chain, _tangent=None, _drift=None)


def _known_exhausted(chain: BlockChain) -> bool:
    return chain.depth >= chain.size - chain.dimension or chain.exhausted is True


def with_drift(carrier: Array, chain: BlockChain, drift: Drift) -> Array:
    """V^H dH V with what the drift adds at this depth: a last block row, and its adjoint.

    The result has one more row and column. The values of that row are the gain of each state.
    """
    return _with_drift(carrier, chain, drift.carrier, frozen(drift.gain))


@jax.jit
def _with_drift(carrier: Array, chain: BlockChain, drift: Array, gain: Array) -> Array:
    last = jnp.zeros(len(drift), bool).at[positions(chain, len(drift))[-1]].set(True, mode="drop")
    last = (last & ~chain.exhausted)[:, None]
    row = jnp.where(last, drift, 0)
    bordered = jnp.pad(carrier + row + adjoint(row), (0, 1))
    return bordered.at[-1, :-1].set(jnp.where(last, gain, 0).max(axis=0))


def require_chain(chain: Any) -> BlockChain:
    """A checked chain, for a function that has no derivative with respect to H."""
    chain, tangent = split_tangent(chain)
    message = (
        "derivatives with respect to H pass through levels and boxes, not through this function"
    )
    return forbid_derivative(message, tangent, chain)


_caches: weakref.WeakKeyDictionary[BlockChain, dict[str, Any]] = weakref.WeakKeyDictionary()


def cached(chain: BlockChain, name: str, compute: Callable[[BlockChain], T]) -> T:
    """Set-up that is done once for a chain, even when first asked for inside a jit.

    The value must not refer to the chain, or neither is ever freed.
    """
    if is_traced(chain):
        return compute(chain)
    if not is_cached(chain, name):
        with jax.core.eval_context():
            _caches.setdefault(chain, {})[name] = compute(chain)
    return _caches[chain][name]


def is_cached(chain: BlockChain, name: str) -> bool:
    return name in _caches.get(chain, ())


def live_rows(coupling: Array) -> Array:
    """Which basis states of each Q_m are real, not padding; shape (depth, d)."""
    return (coupling != 0).any(axis=-1)


def live_states(chain: BlockChain) -> Array:
    """The same with P in front; shape (depth + 1, d)."""
    xp = namespace(chain.coupling)
    model = np.ones((1, chain.dimension), bool)
    return xp.concatenate([model, live_rows(xp.asarray(chain.coupling))])


def positions(chain: BlockChain, beyond: int) -> Array:
    """The row of each basis state when padding is left out; padding gets ``beyond``."""
    live = live_states(chain)
    return live.__array_namespace__().where(live, live.cumsum().reshape(live.shape) - 1, beyond)


def dense_matrix(chain: BlockChain) -> Array:
    """The chain as one matrix T without padding.

    A traced chain cannot drop rows, so its padding goes last, decoupled and above the spectrum.
    """
    xp = namespace(chain.diagonal, chain.coupling)
    held = live_states(chain).sum()
    size = int(held) if xp is np else min(chain.size, (chain.depth + 1) * chain.dimension)
    rows = positions(chain, size)
    entries = [
        ((rows[:, :, None], rows[:, None, :]), chain.diagonal),
        ((rows[1:, :, None], rows[:-1, None, :]), chain.coupling),
        ((rows[:-1, :, None], rows[1:, None, :]), adjoint(chain.coupling)),
    ]
    matrix = xp.zeros((size + 1, size + 1), chain.diagonal.dtype)
    for index, values in entries:
        if xp is np:
            matrix[index] = values
        else:
            matrix = matrix.at[index].add(values)
    if xp is np:
        return matrix[:size, :size]
    above = jnp.linspace(4, 5, size, dtype=chain.scale.dtype) * chain.scale
    return matrix[:size, :size] + jnp.diag((jnp.arange(size) >= held) * above)
