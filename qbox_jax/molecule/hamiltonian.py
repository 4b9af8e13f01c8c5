"""The Hamiltonian of electrons in orbitals, on all their determinants."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.arrays import Array, namespace
from ..base.errors import MemoryLimitError
from ..manybody import pair_product
from ..manybody.pair_product import PairOperator, placed
from ..manybody.pair_tables import Determinants, Part, parts, table_bytes, words_with
from ..manybody.sites import Fermion
from ..manybody.space import Space
from ..operators.resources import memory_limit
from .integrals import checked_constant, checked_one_body, checked_two_body, electrons


@jax.tree_util.register_pytree_node_class
class MolecularHamiltonian(PairOperator):
    """What `hamiltonian` returns: an `Operator` with a `diagonal()`.

    Attributes:
        space: its `Space`, which has one `Fermion` site for each orbital.
    """

    _product_cost = 20
    _diagonal_dominates = True
    _known_hermitian = True
    space: Space
    _static = (*PairOperator._static, "space")

    def __repr__(self) -> str:
        orbitals, particles = len(self.space.sites), self.space.particles
        return f"MolecularHamiltonian({orbitals=}, {particles=}, size={self.size})"


def hamiltonian(
    one_body: Any, two_body: Any, particles: Any, constant: Any = 0, *, sz: float | None = None
) -> MolecularHamiltonian:
    """The H of full configuration interaction. It is differentiable in the integrals.

    H = constant + sum h_pq c†_p c_q + 1/2 sum (pq|rs) c†_p c†_r c_s c_q, summed over spins too.

    Args:
        one_body: h_pq for m orthonormal orbitals, real or complex; shape (m, m).
        two_body: (pq|rs) in chemists' order; shape (m, m, m, m), or for real orbitals packed as
            PySCF does. It must equal (qp|sr)*, but need not equal (qp|rs).
        particles: the number of electrons, or (up, down).
        constant: the energy of the nuclei and of any frozen core.
        sz: the total S_z. By default 0 or 1/2, which holds every spin.

    Returns:
        A matrix-free H over all point-group symmetries. Its levels are total energies, in the
        unit of the integrals.

    Examples:
        >>> repulsion = np.zeros((2, 2, 2, 2))
        >>> repulsion[0, 0, 0, 0] = repulsion[1, 1, 1, 1] = 3
        >>> H = qj.molecule.hamiltonian([[0, -1], [-1, 0]], repulsion, 2, constant=0.5)
        >>> print(qj.solve(H, lowest=2).energies.round(8))
        [-0.5  0.5]
    """
    one_body, constant = checked_one_body(one_body), checked_constant(constant)
    orbitals = len(one_body)
    counts = electrons(particles, sz, orbitals)
    require_room(orbitals, counts)
    two_body = checked_two_body(two_body, orbitals)
    space, tables = _structure(orbitals, counts)
    blocks = [_elements(one_body, two_body, counts, bits).ravel() for bits in tables.bits]
    values = namespace(blocks, constant).concatenate([constant.reshape(1), *blocks])
    H = MolecularHamiltonian(
        _apply, space.size, placed((values, tables.parts, tables.crossings)), values.dtype
    )
    H.space = space
    return H


def require_room(orbitals: int, counts: tuple[int, int]) -> None:
    """Refuse a space whose tables and vectors would not fit."""
    sizes = [math.comb(orbitals, count) for count in counts]
    size, job = math.prod(sizes), f"the space of {sum(counts)} electrons in {orbitals} orbitals"
    if size > np.iinfo(np.int32).max:
        raise MemoryLimitError(
            f"{job} has dimension {size:.3g} and needs about {8e-9 * size:.3g} GB for each vector, "
            "but the limit is a dimension of 2^31: choose an active space"
        )
    needed = 24 * size + sum(map(table_bytes, sizes, [orbitals] * 2, counts))
    memory_limit(None, needed, f"{job}, with dimension {size:,},")


def spin_operator(H: MolecularHamiltonian) -> tuple[MolecularHamiltonian, float]:
    """S² on the space of H, and the least spin in that space."""
    orbitals, counts = len(H.space.sites), electrons(H.space.particles, None, len(H.space.sites))
    # S^2 = S_z (S_z + 1) + N_down - sum c†(p, up) c†(q, down) c(p, down) c(q, up)
    sz, tables = (counts[0] - counts[1]) / 2, _structure(orbitals, counts)[1]
    values, between = np.array([sz * (sz + 1) + counts[1]]), tables.parts[-1:] * all(counts)
    if between:
        up, down = tables.bits[-1][0].T % orbitals
        exchange = (up[:, None] == down) & (down[:, None] == up)
        values = np.append(values, -1.0 * exchange)
    return H.with_params((values, between, tables.crossings)), abs(sz)


class _Tables(NamedTuple):
    """``crossings`` has a word for each up and each down determinant, in pieces of 32 bits."""

    parts: tuple[Part, ...]
    bits: tuple[np.ndarray, ...]
    crossings: tuple[np.ndarray, np.ndarray]


@functools.lru_cache(maxsize=8)
def _structure(orbitals: int, counts: tuple[int, int]) -> tuple[Space, _Tables]:
    """Orbital 0 is the highest bit, so that ascending words are in the order of the `Space`."""
    sizes = [math.comb(orbitals, count) for count in counts]
    words = [np.sort(words_with(orbitals, count)) for count in counts]
    up, down = (
        Determinants(
            x, np.zeros(len(x), int), step * np.arange(len(x)), np.zeros((orbitals, 2), int)
        )
        for x, step in zip(words, (sizes[1], 1), strict=True)
    )
    # A bit of `odd` tells whether an odd number of down electrons are in earlier orbitals.
    odd = down.words >> np.uint64(1)
    for power in range(6):
        odd ^= odd >> np.uint64(2**power)
    pieces = np.arange(0, orbitals, 32, dtype=np.uint64)[:, None]
    crossings = (up.words >> pieces).astype(np.uint32), (odd >> pieces).astype(np.uint32)
    space = Space([Fermion()] * orbitals, particles=counts)
    return space, _Tables(*parts((up, down), np.zeros((1, 1), int)), crossings)


def _apply(params: Any, block: Array) -> Array:
    """The tables put all up electrons first. A `Space` orders them by orbital, then by spin."""
    values, tables, crossings = params
    xp = np if isinstance(block, np.ndarray) and namespace(params) is np else jax.numpy
    shared = (xp.asarray(up)[:, None] & xp.asarray(odd) for up, odd in zip(*crossings, strict=True))
    parity = xp.bitwise_count(functools.reduce(xp.bitwise_xor, shared)).astype(np.int8) & 1
    signs = (1 - 2 * parity).reshape(-1, 1)
    return pair_product.apply((values, tables), block * signs) * signs


def _elements(one_body: Array, two_body: Array, counts: tuple[int, int], bits: np.ndarray) -> Array:
    """The elements among the pairs of one part, which has one block."""
    size = len(one_body)
    spins, orbitals = bits[0, 0] // size, size - 1 - bits[0].T % size
    if len(orbitals) == 1:
        return one_body[orbitals[0][:, None], orbitals[0]]
    (a, b), (c, d) = orbitals[..., None], orbitals
    if spins[0] != spins[1]:
        return two_body[a, c, b, d]
    single = sum(
        sign * (one_body[a, x] * (b == y) + one_body[b, y] * (a == x))
        for sign, x, y in ((1, c, d), (-1, d, c))
    )
    # Each electron is in count - 1 pairs, and each of them carries a share of its energy.
    return two_body[a, c, b, d] - two_body[a, d, b, c] + single / (counts[spins[0]] - 1)
