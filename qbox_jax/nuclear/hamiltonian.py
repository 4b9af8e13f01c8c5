"""The shell-model Hamiltonian of one nucleus, as a matrix-free operator."""

import functools
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse

from ..arrays import Array, floating, is_traced, namespace, numeric, on_device
from ..errors import InputError
from ..operators.operator import Operator
from ..operators.resources import memory_limit, working_vectors
from .basis import Basis, Census, Sector
from .coupling import Label
from .elements import Elements
from .interaction import Interaction
from .limits import checked_limits
from .nucleus import Nucleus, valence
from .product import apply, diagonal
from .tables import Pairs, Part, parts, table_bytes

_COLUMNS = 2
"""Wider blocks cost no less for each vector, so they are cut up, and one shape is compiled."""
_HOST_WORK = 1e6
"""While a product moves fewer numbers than this, NumPy finishes before JAX has compiled."""


@jax.tree_util.register_pytree_node_class
class ShellHamiltonian(Operator):
    """What `hamiltonian` returns: an `Operator` that knows its basis."""

    # At one M a realistic interaction has no multiplets, and a narrow block needs fewer products.
    _block_width = _COLUMNS
    _product_cost = 20
    _sector: Sector
    _static = (*Operator._static, "_sector")

    @property
    def occupations(self) -> np.ndarray:
        """The nucleons of each basis state in each orbit; shape (n, orbits)."""
        return _structure(self._sector)[0].occupations()

    def select(self, limits: Any) -> np.ndarray:
        """The rows whose occupations meet the limits, to serve as a model space."""
        occupations, chosen = self.occupations, np.ones(self.size, bool)
        for limit in checked_limits(self._sector.orbits, limits):
            count = occupations[:, limit.orbits].sum(axis=1)
            chosen &= (limit.least <= count) & (count <= limit.most)
        if not chosen.any():
            raise InputError(f"no basis state has the occupations {limits!r}")
        return np.flatnonzero(chosen)

    def with_interaction(self, interaction: Interaction) -> Self:
        """Another scalar operator in the same basis, with its elements taken as they stand."""
        if interaction.orbits != self._sector.orbits:
            raise InputError("the interaction has other orbits than this Hamiltonian")
        return self.with_params(_params(self._sector, interaction))

    def diagonal(self) -> Array:
        """The diagonal of H."""
        return diagonal(self.params, self.size)

    def _multiply(self, block: Array) -> Array:
        if is_traced(self, block):
            return super()._multiply(block)
        if isinstance(block, np.ndarray) and isinstance(self.params[0], np.ndarray):
            return apply(self.params, block) if block.size else block
        if block.shape[1] <= _COLUMNS:
            return super()._multiply(block)
        xp, width = block.__array_namespace__(), block.shape[1]
        padded = xp.pad(block, ((0, 0), (0, -width % _COLUMNS)))
        pieces = map(super()._multiply, xp.split(padded, padded.shape[1] // _COLUMNS, axis=1))
        return xp.concatenate(list(pieces), axis=1)[:, :width]


def hamiltonian(
    interaction: Interaction,
    nucleus: str | tuple[int, int],
    *,
    parity: int | None = None,
    two_m: int | None = None,
    limits: Any = None,
) -> ShellHamiltonian:
    """The M-scheme H of a nucleus. It is differentiable in the elements of the interaction.

    Args:
        nucleus: a name such as "24Mg", or (Z, N).
        parity: +1 or -1. By default +1, or -1 if no state has positive parity.
        two_m: twice M. By default 0 or 1, which holds every J.
        limits: on the nucleons in sets of orbits, as ``{"0f7/2": (6, 8)}`` or ``"0f7/2=6-8"``.
    """
    counted = census(interaction, nucleus, parity, two_m, limits)
    require_memory(counted, Nucleus.of(nucleus), 1, None)
    params = _params(counted.sector, interaction.at_mass(Nucleus.of(nucleus).mass))
    operator = ShellHamiltonian(apply, counted.dimension, params, floating(float))
    operator._sector = counted.sector
    return operator


def dimension(
    interaction: Interaction,
    nucleus: str | tuple[int, int],
    *,
    parity: int | None = None,
    two_m: int | None = None,
    limits: Any = None,
) -> int:
    """The size that `hamiltonian` would have, counted at once however large it is."""
    return census(interaction, nucleus, parity, two_m, limits).dimension


def census(
    interaction: Interaction, given: Any, parity: int | None, two_m: int | None, limits: Any
) -> Census:
    """The checked sector, which has at least one state."""
    if not isinstance(interaction, Interaction):
        raise InputError(
            f"expected an Interaction, not {type(interaction).__name__}: read one with "
            "qj.nuclear.load_interaction(path)"
        )
    nucleus = Nucleus.of(given)
    nucleons = valence(interaction, nucleus)
    odd = sum(nucleons) % 2
    if parity not in (None, 1, -1):
        raise InputError(f"the parity must be +1 or -1, not {parity!r}")
    if two_m is not None and (not hasattr(two_m, "__index__") or two_m % 2 != odd):
        raise InputError(
            f"2M of {nucleus.name} must be an {'odd' if odd else 'even'} integer, not {two_m!r}"
        )
    two_m = odd if two_m is None else int(two_m)
    checked = checked_limits(interaction.orbits, limits)
    for sign in (1, -1) if parity is None else (int(parity),):
        counted = _census(Sector(interaction.orbits, nucleons, sign, two_m, checked))
        if counted.dimension:
            return counted
    wanted = f"2M = {two_m}" + ("" if parity is None else f" and parity {int(parity):+d}")
    where = "within these limits" if checked else "in this valence space"
    raise InputError(f"{nucleus.name} has no state with {wanted} {where}")


def require_memory(
    counted: Census, nucleus: Nucleus, states: int, memory: Any
) -> tuple[float, float]:
    """The bytes that so many levels need, and the limit. A job that cannot fit is refused."""
    size = counted.dimension
    needed = 8.0 * size * working_vectors(_COLUMNS, min(states, size)) + table_bytes(counted)
    limit = memory_limit(memory, needed, f"{nucleus.name}, with dimension {size:,},")
    if size > np.iinfo(np.int32).max:
        raise InputError(f"{nucleus.name} has dimension {size:,}; the limit is 2^31")
    return needed, limit


_census = functools.lru_cache(maxsize=64)(Census)


@functools.lru_cache(maxsize=8)
def _structure(sector: Sector) -> tuple[Basis, tuple[Part, ...], bool]:
    """The basis, its tables, and whether those are so small that they stay in NumPy."""
    basis = Basis(_census(sector))
    built = parts(basis)
    work = sum(part.work for part in built)
    if work > _HOST_WORK:
        built = tuple(part._replace(tiles=jax.tree.map(on_device, part.tiles)) for part in built)
    return basis, built, work <= _HOST_WORK


@functools.lru_cache(maxsize=16)
def _linear_maps(
    sector: Sector, one_body: tuple[tuple[int, int], ...], two_body: tuple[Label, ...]
) -> list[scipy.sparse.coo_array]:
    """From the numbers of an interaction to the constant, and to the matrices of each part."""
    basis, built, _ = _structure(sector)
    elements = Elements(basis, one_body, two_body)
    return [x.tocoo() for x in (elements.constant, *(elements.matrices(p.states) for p in built))]


def _params(sector: Sector, interaction: Interaction) -> Any:
    labels = interaction.one_body_labels, interaction.two_body_labels
    numbers = [numeric(getattr(interaction, name), name) for name in ("one_body", "two_body")]
    for name, array, names in zip(("one_body", "two_body"), numbers, labels, strict=True):
        if array.shape != (len(names),) or array.dtype.kind == "c":
            raise InputError(f"{name} must be {len(names)} real numbers, not shape {array.shape}")
    _, built, small = _structure(sector)
    joined = namespace(numbers).concatenate(numbers)
    constant, *matrices = (_mapped(linear, joined) for linear in _linear_maps(sector, *labels))
    values = [
        flat.reshape(*part.states.shape[:2], -1)
        if isinstance(action := part.tiles.action, Pairs)
        else _mapped(part.tabulation, flat).reshape(action.columns.shape)
        for part, flat in zip(built, matrices, strict=True)
    ]
    params = constant, tuple(values)
    return *(params if small else jax.tree.map(on_device, params)), tuple(p.tiles for p in built)


def _mapped(linear: scipy.sparse.coo_array, vector: Array) -> Array:
    if is_traced(vector):
        return _traced_product(linear.data, linear.row, linear.col, vector, linear.shape[0])
    return np.reshape(linear @ vector, -1)


@functools.partial(jax.jit, static_argnums=4)
def _traced_product(weights: Array, rows: Array, columns: Array, vector: Array, size: int) -> Array:
    return jax.ops.segment_sum(weights * vector[columns], rows, size)
