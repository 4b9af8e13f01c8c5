"""The block-tridiagonal form of H (Section III A)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, adjoint, forbid_derivative, is_traced, whole_number
from ..errors import InputError
from ..io.source import PathLike
from ..report import Report, Table
from .snapshot import save_chain

if TYPE_CHECKING:
    from .lanczos import Lanczos

T = TypeVar("T")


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
    _response: Array | None = None
    # These stay outside jit: a compiled function would keep the whole basis alive.
    _lanczos: Lanczos | None = None
    _width: float | None = None  # of the spectrum, which tolerances refer to
    _cache: dict[str, Any] = dataclasses.field(default_factory=dict, init=False)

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
        return (abs(self.coupling) ** 2).sum(axis=-1)

    @property
    def ranks(self) -> Array:
        """The dimension d_m of each Q_m; shape (depth,)."""
        return live_rows(self.coupling).sum(axis=-1)

    @property
    def exhausted(self) -> Array:
        """Whether the chain holds every state coupled to P, so that its results are exact."""
        done = (self.tail == 0).all(axis=(-2, -1))
        return done if is_traced(done) or done.ndim else bool(done)

    def truncate(self, depth: int) -> BlockChain:
        """The chain that ends with Q_depth: the paper's truncation at K_max."""
        depth = whole_number(depth, "depth")
        if depth >= self.depth:
            return self
        return dataclasses.replace(
            self,
            diagonal=self.diagonal[: depth + 1],
            coupling=self.coupling[:depth],
            tail=self.coupling[depth],
        )

    def extend(self, depth: int) -> BlockChain:
        """The chain that ends with Q_depth, or sooner if it is exhausted. No step is repeated."""
        if whole_number(depth, "depth") <= self.depth or self.exhausted is True:
            return self.truncate(depth)
        if self._lanczos is None or self._response is not None:
            raise InputError(
                "this chain has no access to H, so it cannot grow: it was traced, or was loaded "
                "without H (use qj.load_chain(path, H))"
            )
        self._lanczos.advance(depth)
        return self._lanczos.chain().truncate(depth)

    def save(self, path: PathLike, *, vectors: bool | None = None) -> None:
        """Write the chain to an .npz file, whole or not at all. `load_chain` reads it.

        Args:
            vectors: whether to add the model space and the last Lanczos vectors, with which the
                loaded chain can grow and give states. By default, if the chain has them.
        """
        save_chain(path, self, vectors)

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
        return (self.diagonal, self.coupling, self.tail, self.scale, self._response), self.size

    @classmethod
    def tree_unflatten(cls, size: int, leaves: tuple[Any, ...]) -> BlockChain:
        diagonal, coupling, tail, scale, response = leaves
        return cls(diagonal, coupling, tail, scale, size, response)


def split_response(chain: Any) -> tuple[BlockChain, Array | None]:
    """A checked chain with constant blocks, and what carries its derivative with respect to H."""
    if not isinstance(chain, BlockChain):
        raise InputError(
            f"expected a BlockChain, not {type(chain).__name__}: "
            "make one with qj.tridiagonalize(H, model_space)"
        )
    if chain._response is None:
        return chain, None
    return dataclasses.replace(chain, _response=None), chain._response


def require_chain(chain: Any) -> BlockChain:
    """A checked chain, for a function that has no derivative with respect to H."""
    chain, response = split_response(chain)
    message = (
        "derivatives with respect to H pass through solve, effective_hamiltonian, qbox, "
        "qbox_derivatives and green, but not through this function"
    )
    return forbid_derivative(message, response, chain)


def cached(chain: BlockChain, name: str, compute: Callable[[BlockChain], T]) -> T:
    """Set-up that is done once for a chain, even when first asked for inside a jit."""
    if is_traced(chain):
        return compute(chain)
    if name not in chain._cache:
        with jax.core.eval_context():
            chain._cache[name] = compute(chain)
    return chain._cache[name]


def live_rows(coupling: Array) -> Array:
    """Which basis states of each Q_m are real, not padding; shape (depth, d)."""
    return (coupling != 0).any(axis=-1)


def live_states(chain: BlockChain) -> Array:
    """The same with P in front; shape (depth + 1, d)."""
    xp = jnp if is_traced(chain.coupling) else np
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
    traced = is_traced(chain)
    size = min(chain.size, (chain.depth + 1) * chain.dimension)
    size = size if traced else int(live_states(chain).sum())
    rows = positions(chain, size)
    entries = [
        ((rows[:, :, None], rows[:, None, :]), chain.diagonal),
        ((rows[1:, :, None], rows[:-1, None, :]), chain.coupling),
        ((rows[:-1, :, None], rows[1:, None, :]), adjoint(chain.coupling)),
    ]
    matrix: Array = (jnp if traced else np).zeros((size + 1, size + 1), chain.diagonal.dtype)
    for index, values in entries:
        if traced:
            matrix = matrix.at[index].add(values)
        else:
            matrix[index] = values
    if not traced:
        return matrix[:size, :size]
    above = jnp.linspace(4, 5, size, dtype=chain.scale.dtype) * chain.scale
    padding = jnp.arange(size) >= live_states(chain).sum()
    return matrix[:size, :size] + jnp.diag(padding * above)
