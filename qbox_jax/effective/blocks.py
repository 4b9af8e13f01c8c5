"""Least-action block diagonalisation (Cederbaum, Schirmer and Meyer).

Of the unitaries that decouple each block from the others and from Q, the nearest to the identity
gives each block the des Cloizeaux H_eff of its own states. So the states are shared among the
blocks, each keeps only its amplitudes in its own, and all else is as for a single block.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.arrays import Array, adjoint, epsilon, frozen, is_traced, magnitude, namespace, warn
from ..base.blocks import times
from ..base.control import repeat, update_if, while_loop
from ..base.errors import AmbiguityWarning, ConvergenceWarning, InputError, IntruderWarning
from ..chain.ritz import multiplets
from ..solvers.certify import Eigenstates
from ..solvers.states import States
from .assignment import best_assignment
from .projection import frame

_MOST_STEPS = 500
_DIFFERENTIATED_STEPS = 32
"""Each gains an order of the derivative; or a factor of 3, if blocks share a degenerate level."""
_AMBIGUOUS = 0.1
"""Two states are hard to place if exchanging them costs each less weight than this."""


class Blocks(NamedTuple):
    """How the positions in P, and the states, are shared among the blocks. Masks are (d, d).

    Attributes:
        within: whether two positions are in one block.
        own: whether a position is in the block of a state.
        together: whether two states are in one block.
        shared: whether two states are in different blocks, and have the same level.
        inverse_gaps: 1 / (E_k - E_j) at (j, k) for the states that derivatives keep unmixed: those
            of different blocks, and those of a shared level with all other levels. Else 0.
        weights: at (j, k), that of state k in the block of state j.
        smallest: the least singular value of the states of any block, projected on it.
        sound: whether that is not zero, and the states of shared levels have least action.
    """

    within: Array
    own: Array
    together: Array
    shared: Array
    inverse_gaps: Array
    weights: Array
    smallest: Any
    sound: Any


def separate(found: States, numbers: np.ndarray, guide: Array) -> tuple[States, Blocks]:
    """The states in a smooth basis that mixes no blocks, with only their own block's amplitudes.

    ``numbers`` has the block of each position, and ``guide`` the amplitudes that place the states.
    """
    pairs = found.certificate.pairs
    small = pairs._replace(states=pairs.amplitudes[:0])
    rotation, blocks = (_compiled_share if is_traced(small) else _share)(small, numbers, guide)
    blocks = blocks._replace(within=numbers[:, None] == numbers)  # known, even under jit
    pairs = pairs._replace(
        states=times(pairs.states, rotation), amplitudes=blocks.own * (pairs.amplitudes @ rotation)
    )
    found = found._replace(certificate=found.certificate._replace(pairs=pairs))
    if found.matrix is None:
        return found._replace(subspace=pairs.states, amplitudes=pairs.amplitudes), blocks
    rotation, matrix, amplitudes = _smooth(found.matrix, found.amplitudes, rotation, blocks)
    subspace = found.subspace @ rotation
    return found._replace(subspace=subspace, matrix=matrix, amplitudes=amplitudes), blocks


def _share(pairs: Eigenstates, numbers: Array, guide: Array) -> tuple[Array, Blocks]:
    """The rotation of degenerate states that gives each to one block; and who has which."""
    xp, energies = namespace(pairs), pairs.energies
    labels = multiplets(energies, pairs.rounding + 2 * pairs.errors)
    degenerate, within = labels[:, None] == labels, numbers[:, None] == numbers
    rotation = _localised(guide, degenerate)

    def weights(rotation: Array) -> Array:
        """Of each state, in the block of each position."""
        return within.astype(energies.dtype) @ magnitude(guide @ rotation) ** 2

    positions = xp.argsort(best_assignment(weights(rotation)))
    together = within[positions][:, positions]
    shared = degenerate & ~together
    apart = ~degenerate & (~together | shared.any(axis=0) | shared.any(axis=0)[:, None])
    inverse_gaps = apart / xp.where(apart, energies - energies[:, None], 1)
    masks = within, within[:, positions], together, shared
    blocks = Blocks(*masks, inverse_gaps, weights=inverse_gaps, smallest=0, sound=False)
    limit = epsilon(energies.dtype) ** 0.8

    def step(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        turn = _towards_least_action(pairs.amplitudes @ state[0], blocks)
        return _turned(state[0], turn), state[1] + 1, magnitude(turn).max() > limit

    first = rotation, 0, blocks.shared.any()
    rotation, _, moving = while_loop(xp, lambda x: x[2] & (x[1] < _MOST_STEPS), step, first)
    smallest = xp.linalg.svdvals(blocks.own * (pairs.amplitudes @ rotation))[-1]
    sound = ~moving & _spans(smallest)
    return rotation, blocks._replace(
        weights=weights(rotation)[positions], smallest=smallest, sound=sound
    )


_compiled_share = jax.jit(_share)


def _spans(smallest: Array) -> Any:
    return smallest > epsilon(smallest.dtype) ** 0.5


def _localised(amplitudes: Array, degenerate: Array) -> Array:
    """Undoes the solver's mixing: each state is what is left of its level in the best position."""
    xp = namespace(amplitudes)
    columns = xp.arange(len(amplitudes))

    def add(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        k, rotation, rest = state
        part = rest * degenerate[k]
        lengths = xp.linalg.norm(part, axis=1)
        new = part[xp.argmax(lengths)].conj() / xp.where(lengths.any(), lengths.max(), 1)
        return (
            k + 1,
            rotation + xp.outer(new, columns == k),
            rest - xp.outer(rest @ new, new.conj()),
        )

    return repeat(xp, len(columns), add, (0, xp.zeros_like(amplitudes), amplitudes))[1]


def _towards_least_action(amplitudes: Array, blocks: Blocks) -> Array:
    """The generator of a turn within shared levels that raises the trace of the whole unitary."""
    overlaps = frame(blocks.own * amplitudes, hermitian=True)[1] @ amplitudes
    diagonal = frozen(overlaps).diagonal().real
    curvature = namespace(diagonal).maximum(diagonal[:, None] + diagonal, 0.5)
    return blocks.shared * (adjoint(overlaps) - overlaps) / curvature


def _turned(rotation: Array, turn: Array) -> Array:
    """By products alone, which keep levels that are apart exactly unmixed."""
    moved = rotation + rotation @ turn
    return (3 * moved - moved @ (adjoint(moved) @ moved)) / 2


@jax.jit
def _smooth(
    matrix: Array, amplitudes: Array, rotation: Array, blocks: Blocks
) -> tuple[Array, Array, Array]:
    """The rotation as a function of H; and after it, H in the subspace and its part in P.

    The steps start at their fixed point, so they only build up its derivatives. Levels within a
    block may cross.
    """
    xp, levels = jax.numpy, frozen(matrix)
    shifted = matrix - levels[0, 0] * xp.eye(len(matrix), dtype=matrix.dtype)

    def step(rotation: Array) -> Array:
        turn = update_if(
            xp,
            blocks.shared.any(),
            lambda turn: turn + _towards_least_action(amplitudes @ rotation, blocks),
            blocks.inverse_gaps * (adjoint(rotation) @ shifted @ rotation),
        )
        return _turned(rotation, turn)

    rotation = repeat(xp, _DIFFERENTIATED_STEPS, step, rotation.astype(matrix.dtype))
    inside = blocks.together * (adjoint(rotation) @ shifted @ rotation)
    return rotation, levels + (inside - frozen(inside)), blocks.own * (amplitudes @ rotation)


def block_notes(blocks: Blocks, pairs: Eigenstates) -> tuple[str, ...]:
    """Warns if it is not plain which block a state belongs to. Values must be known."""
    smallest = blocks.smallest
    worst = np.argmax(abs(np.linalg.svd(pairs.amplitudes)[2][-1]))
    positions = np.flatnonzero(blocks.own[:, worst]).tolist()
    if not _spans(smallest):
        raise InputError(
            f"the states that go to the block {positions} do not span it (smallest singular value "
            f"{smallest:.1e}), so it has no effective Hamiltonian: join it with another block"
        )
    weights, notes = np.asarray(blocks.weights), []
    losses = weights.diagonal() - weights
    costs = np.where(blocks.together | blocks.shared, np.inf, (losses + losses.T) / 2)
    j, k = np.unravel_index(np.argmin(costs), costs.shape)
    if costs[j, k] < _AMBIGUOUS * min(1, (weights[j, j] + weights[k, k])):
        notes.append(
            f"the blocks are ambiguous: the levels at {pairs.energies[j]:.8g} and "
            f"{pairs.energies[k]:.8g} have the weights {weights[j, j]:.2g} and {weights[k, k]:.2g} "
            f"in their own blocks, and {weights[k, j]:.2g} and {weights[j, k]:.2g} in each "
            "other's; H_eff jumps where they change places, and one block for both would be safer"
        )
        warn(notes[-1], AmbiguityWarning)
    elif smallest**2 < 0.5:
        notes.append(
            f"intruder state: a combination of the states of the block {positions}, "
            f"mostly the level at {pairs.energies[worst]:.8g}, has only {smallest**2:.2g} of its "
            "weight there; H_eff is exact, but sensitive, and larger blocks would be safer"
        )
        warn(notes[-1], IntruderWarning)
    if not blocks.sound:
        notes.append(
            "the effective Hamiltonian has not converged: two blocks share a degenerate level, "
            "whose states could not be told apart; join these blocks"
        )
        warn(notes[-1], ConvergenceWarning)
    return tuple(notes)
