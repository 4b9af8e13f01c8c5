"""The shell-model Hamiltonian of one nucleus, as a matrix-free operator."""

import functools
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse

from ..base.arrays import Array, floating, is_traced, namespace, numeric
from ..base.errors import InputError
from ..manybody.pair_product import PairOperator, apply, placed
from ..manybody.pair_tables import Part, parts, table_bytes
from ..operators.resources import memory_limit, working_vectors
from .basis import Basis, Census, Sector
from .coupling import Label
from .elements import Elements
from .interaction import Interaction
from .limits import checked_limits
from .nucleus import Nucleus, valence

_COLUMNS = 2
"""At one M a realistic interaction has no multiplets, and a narrow block needs fewer products."""


@jax.tree_util.register_pytree_node_class
class ShellHamiltonian(PairOperator):
    """What `hamiltonian` returns: an `Operator` that knows its basis."""

    _block_width = _COLUMNS
    _product_cost = 20
    _sector: Sector
    _static = (*PairOperator._static, "_sector")

    @property
    def occupations(self) -> np.ndarray:
        """The nucleons of each basis state in each orbit; shape (n, orbits)."""
        return _structure(self._sector)[0].occupations()

    def select(self, limits: Any) -> np.ndarray:
        """The rows whose occupations meet the limits, to serve as a model space.

        Args:
            limits: as in `hamiltonian`.

        Returns:
            Row numbers, of shape (d,).

        Examples:
            >>> len(qj.nuclear.hamiltonian(qj.nuclear.built_in("sdi-sd"), "18O").select("0d5/2=2"))
            3
        """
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
        interaction: an `Interaction`, in MeV.
        nucleus: a name such as "24Mg", or (Z, N).
        parity: +1 or -1. By default +1, or -1 if no state has positive parity.
        two_m: twice M. By default 0 or 1, which holds every J.
        limits: on the nucleons in sets of orbits, as ``{"0f7/2": (6, 8)}`` or ``"0f7/2=6-8"``.

    Returns:
        A matrix-free H of shape (n, n), in MeV from the core.

    Examples:
        >>> qj.nuclear.hamiltonian(qj.nuclear.built_in("sdi-sd"), "20Ne").shape
        (640, 640)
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
    """The size that `hamiltonian` would have, counted at once however large it is.

    Args:
        interaction, nucleus, parity, two_m, limits: as in `hamiltonian`.

    Returns:
        The number of M-scheme states.

    Examples:
        >>> qj.nuclear.dimension(qj.nuclear.built_in("sdi-sd"), "28Si")
        93710
    """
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
    needed = 8.0 * size * working_vectors(_COLUMNS, min(states, size))
    for species, words in zip(counted.species, counted.determinants, strict=True):
        needed += table_bytes(min(words, size), species.size, species.count)
    limit = memory_limit(memory, needed, f"{nucleus.name}, with dimension {size:,},")
    if size > np.iinfo(np.int32).max:
        raise InputError(f"{nucleus.name} has dimension {size:,}; the limit is 2^31")
    return needed, limit


_census = functools.lru_cache(maxsize=64)(Census)


@functools.lru_cache(maxsize=8)
def _structure(sector: Sector) -> tuple[Basis, tuple[Part, ...], tuple[np.ndarray, ...]]:
    """The basis, the tables of each part of H, and the single-particle states of its pairs."""
    basis = Basis(_census(sector))
    return basis, *parts(*basis.factorised())


@functools.lru_cache(maxsize=16)
def _linear_map(
    sector: Sector, one_body: tuple[tuple[int, int], ...], two_body: tuple[Label, ...]
) -> scipy.sparse.coo_array:
    """From the numbers of an interaction to the values of its `PairOperator`."""
    basis, _, states = _structure(sector)
    elements = Elements(basis, one_body, two_body)
    return scipy.sparse.vstack([elements.constant, *map(elements.matrices, states)], format="coo")


def _params(sector: Sector, interaction: Interaction) -> Any:
    labels = interaction.one_body_labels, interaction.two_body_labels
    numbers = [numeric(getattr(interaction, name), name) for name in ("one_body", "two_body")]
    for name, array, names in zip(("one_body", "two_body"), numbers, labels, strict=True):
        if array.shape != (len(names),) or array.dtype.kind == "c":
            raise InputError(f"{name} must be {len(names)} real numbers, not shape {array.shape}")
    values = _mapped(_linear_map(sector, *labels), namespace(numbers).concatenate(numbers))
    return placed((values, _structure(sector)[1]))


def _mapped(linear: scipy.sparse.coo_array, vector: Array) -> Array:
    if is_traced(vector):
        return _traced_product(linear.data, linear.row, linear.col, vector, linear.shape[0])
    return np.reshape(linear @ vector, -1)


@functools.partial(jax.jit, static_argnums=4)
def _traced_product(weights: Array, rows: Array, columns: Array, vector: Array, size: int) -> Array:
    return jax.ops.segment_sum(weights * vector[columns], rows, size)
