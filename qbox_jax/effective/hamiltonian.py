"""The effective Hamiltonian of d exact states, and effective operators (Section II)."""

import dataclasses
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ..arrays import (
    Array,
    adjoint,
    epsilon,
    frozen,
    hermitian_part,
    is_traced,
    namespace,
    numeric,
    positive,
    warn,
    whole_number,
)
from ..chain.block_chain import BlockChain, split_response
from ..chain.lanczos import Lanczos
from ..chain.resources import Resources, pose
from ..chain.steps import gram, residual_limit
from ..errors import ConvergenceWarning, InputError, IntruderWarning
from ..linalg import eigh, polar
from ..operators.convert import as_operator
from ..report import Report, Table, cells
from ..spectrum.eigenstates import Eigenstates, from_candidates, from_chain
from ..spectrum.search import Found, converge
from ..spectrum.static import candidates, chain_as_matrix, truncation_residuals
from ..spectrum.subspace import invariant_subspace
from .choice import Choice


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EffectiveHamiltonian(Report):
    """A d x d matrix, in the basis of the model space, that has d true levels of H.

    Attributes:
        matrix: H_eff, shape (d, d).
        energies: its levels, ascending.
        weights: <psi|P|psi> of each state.
        residuals: |H psi - E psi| of each state.
        smallest_singular_value: of the projection of the d states on P. It is 1 without coupling;
            H_eff is ill-conditioned as it nears 0.
        converged: one flag for the whole.
        hermitian: which of the two forms this is.
        notes: the warnings, in words.
    """

    matrix: Array
    energies: Array
    weights: Array
    residuals: Array
    smallest_singular_value: Array
    converged: Array
    # A basis of the d states that is smooth in H also where levels cross, its part in P, the
    # rotation from it to the eigenstates, and P itself.
    _subspace: Array | None
    _amplitudes: Array
    _rotation: Array
    _model: Array | None
    hermitian: bool = dataclasses.field(metadata={"static": True})
    notes: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def states(self) -> Array:
        """The eigenstates of H, shape (n, d)."""
        return self._full_space()[0] @ self._rotation

    @property
    def omega(self) -> Array:
        """The paper's omega, shape (n, d): psi = (P + omega) phi, with phi the part of psi in P."""
        subspace, model = self._full_space()
        return subspace @ _inverse(self._amplitudes) - model

    @property
    def right_states(self) -> Array:
        """The normalised eigenvectors |phi_k> of ``matrix``, as columns."""
        vectors = _frame(self._amplitudes, self.hermitian)[0] @ self._rotation
        return vectors / namespace(vectors).linalg.norm(vectors, axis=-2, keepdims=True)

    @property
    def left_states(self) -> Array:
        """The biorthogonal <phi~_k|, as rows: ``left_states @ right_states`` is 1."""
        return _inverse(self.right_states)

    def transform(self, operator: Any) -> Array:
        """The effective operator (d, d) of any operator on the full space, Hermitian or not.

        Between `left_states` and `right_states` of the Hermitian form it has the elements that the
        operator has between the true states. ``transform(H)`` is ``matrix`` in both forms.
        """
        into, back = _frame(self._amplitudes, self.hermitian)
        return into @ _elements(operator, self._full_space()[0]) @ back

    def v_eff(self, H0: Any) -> Array:
        """V_eff = H_eff - P H0 P. H0 is given on the full space or on P, whole or as a diagonal."""
        size = self.matrix.shape[-1]
        if not hasattr(H0, "shape") or len(H0.shape) == 1:
            H0 = numeric(H0, "H0")
        if H0.shape[:1] == (size,) and (self._model is None or self._model.shape[-2] != size):
            unit = np.eye(size, dtype=self.matrix.dtype)
        else:
            unit = self._full_space()[1]
        if H0.shape == unit.shape[-2:-1]:
            return self.matrix - adjoint(unit) @ (H0[:, None] * unit)
        return self.matrix - _elements(H0, unit)

    def _full_space(self) -> tuple[Array, Array]:
        if self._subspace is None:
            raise InputError(
                "this result came from a chain without its vectors, so it has nothing in the full "
                "space: pass H itself to effective_hamiltonian"
            )
        return self._subspace, self._model

    def _table(self) -> Table:
        size = self.matrix.shape[-1]
        title = (
            f"{'Hermitian' if self.hermitian else 'Non-Hermitian'} effective Hamiltonian, {size} x "
            f"{size}; smallest singular value {np.min(self.smallest_singular_value):.4g}; "
            f"{'converged' if np.all(self.converged) else 'not converged'}"
        )
        columns = {
            "energy": cells(self.energies, ".13g"),
            "weight in P": cells(self.weights, ".6g"),
            "residual": cells(self.residuals, ".1e"),
        }
        return Table(title, columns, self.notes)


def _inverse(matrix: Array) -> Array:
    return namespace(matrix).linalg.inv(matrix)


def _frame(amplitudes: Array, hermitian: bool) -> tuple[Array, Array]:
    """The map from the d states to the model space, and its inverse."""
    if not hermitian:
        return amplitudes, _inverse(amplitudes)
    unitary = polar(amplitudes) if is_traced(amplitudes) else scipy.linalg.polar(amplitudes)[0]
    return unitary, adjoint(unitary)


def _elements(given: Any, vectors: Array) -> Array:
    if vectors.ndim > 2:
        return jax.vmap(lambda one: _elements(given, one))(vectors)
    operator = as_operator(given, hermitian=False, host=not is_traced(vectors))
    if operator.size != len(vectors):
        raise InputError(f"the operator has {operator.size} rows, but H has {len(vectors)}")
    return adjoint(vectors) @ (operator @ vectors)


def effective_hamiltonian(
    H: Any,
    model_space: Any = None,
    *,
    states: Any = "overlap",
    hermitian: bool = True,
    tol: float = 1e-10,
    depth: int | None = None,
    **resources: Unpack[Resources],
) -> EffectiveHamiltonian:
    """The exact effective Hamiltonian of d states of H, differentiable with respect to H.

    With A the projections of the states on P and E their levels, the paper's H_eff is A E A^-1. The
    Hermitian one (des Cloizeaux, Okubo; Schrieffer-Wolff to all orders) has the unitary polar
    factor of A in its place.

    Args:
        H: a Hamiltonian, or a `BlockChain`, which is used as it stands.
        model_space: indices, a mask or (n, d) vectors.
        states: ``"overlap"`` for the d states that together span P best; ``"lowest"``; an energy,
            for the d nearest to it; or d level numbers. Only levels coupled to P count, from 0, as
            in ``solve(H, model_space)``.
        hermitian: which of the two forms to return.
        tol: the residual to reach, relative to the width of the spectrum.
        depth: the greatest depth to try. Under ``jit`` or ``vmap`` a large H needs a static one.
        **resources: ``memory``, ``precision``, ``mesh``, ``checkpoint``, ``progress``.
    """
    tol = positive(tol, "tol")
    depth = None if depth is None else whole_number(depth, "depth")
    if isinstance(H, BlockChain):
        if model_space is not None:
            raise InputError("a chain has its model space already: give none")
        return _of_chain(H if depth is None else H.truncate(depth), states, hermitian, tol)
    states = frozen(states) if is_traced(states) else states
    problem = pose(H, model_space, resources, host=not is_traced(states))
    assert problem.space is not None
    assert problem.live_space is not None
    choice = Choice.of(states, problem.space.dimension)
    if problem.static or is_traced(choice.target):
        levels = candidates(problem, problem.space, depth, tol)
        pairs, settled = from_candidates(problem, levels, choice.among(levels)), True
    else:
        with jax.core.eval_context():
            lanczos = Lanczos(
                problem.operator, problem.space, tol, resources, problem.space.dimension
            )
            found = converge(lanczos, choice, choice.count, depth)
            pairs, settled = _pairs(choice, found, tol)
    subspace, matrix = invariant_subspace(problem.live_operator, pairs.states, pairs.energies, tol)
    model = problem.live_space.vectors(subspace.dtype)
    amplitudes = gram(model, subspace) if is_traced(model, subspace) else pairs.amplitudes
    return _result(pairs, settled, matrix, amplitudes, subspace, model, hermitian)


def _of_chain(given: BlockChain, states: Any, hermitian: bool, tol: float) -> EffectiveHamiltonian:
    if not is_traced(given):
        choice = Choice.of(states, given.dimension)
        pairs, settled = _pairs(choice, choice(given), tol)
        model = given._lanczos and given._lanczos.space.vectors(given.diagonal.dtype)
        matrix = np.diag(pairs.energies)
        return _result(pairs, settled, matrix, pairs.amplitudes, pairs.states, model, hermitian)
    chain, response = split_response(given)
    matrix, space = chain_as_matrix(chain, response), range(chain.dimension)
    inner = effective_hamiltonian(matrix, space, states=states, hermitian=hermitian, tol=tol)
    residuals = inner.residuals + truncation_residuals(chain, inner.states)
    small = residuals.max() <= residual_limit(chain.scale, chain.scale, tol, matrix.dtype)
    return dataclasses.replace(
        inner, residuals=residuals, converged=inner.converged & small, _subspace=None, _model=None
    )


def _pairs(choice: Choice, found: Found, tol: float) -> tuple[Eigenstates, bool]:
    chain = found.chain
    if not len(found.levels.energies):
        advice = "choose lower ones" if chain.exhausted else "allow a greater depth"
        raise InputError(
            f"states needs {max(choice.count, chain.dimension)} levels coupled to the model space, "
            f"and there are fewer at depth {chain.depth}: {advice}"
        )
    pairs = from_chain(chain, found.levels, tol)
    pairs = pairs._replace(  # the levels of a chain are found in double precision, whatever its own
        energies=pairs.energies.astype(chain.scale.dtype),
        amplitudes=pairs.amplitudes.astype(chain.diagonal.dtype),
    )
    return pairs, found.error <= pairs.threshold


def _result(
    pairs: Eigenstates,
    settled: bool,
    matrix: Array,
    amplitudes: Array,
    subspace: Array | None,
    model: Array | None,
    hermitian: bool,
) -> EffectiveHamiltonian:
    smallest = namespace(pairs).linalg.svdvals(pairs.amplitudes)[-1]
    independent = smallest > epsilon(amplitudes.dtype) ** 0.5
    converged = (pairs.residuals <= pairs.threshold).all() & settled & independent
    notes = () if is_traced(pairs) else _notes(pairs, smallest, independent, converged)
    # Compiled whole, a derivative is one program and not a hundred small ones.
    project = _traced_projection if is_traced(matrix, amplitudes) else _projection
    effective, energies, rotation, weights = project(matrix, amplitudes, hermitian)
    if is_traced(independent):  # no error can be raised here
        effective = jnp.where(independent, effective, jnp.nan)
    shown = effective, energies, weights, pairs.residuals, smallest, converged
    return EffectiveHamiltonian(*shown, subspace, amplitudes, rotation, model, hermitian, notes)


def _projection(matrix: Array, amplitudes: Array, hermitian: bool) -> tuple[Array, ...]:
    """From H in the d states, and their parts in P: H_eff, its levels, their axes and weights."""
    energies, rotation = matrix.diagonal().real, np.eye(len(matrix), dtype=amplitudes.dtype)
    if is_traced(matrix):
        energies, rotation = eigh(matrix)
    into, back = _frame(amplitudes, hermitian)
    effective = hermitian_part(into @ matrix @ back) if hermitian else into @ matrix @ back
    projections = amplitudes @ rotation
    return effective, energies, rotation, (projections * projections.conj()).real.sum(axis=0)


_traced_projection = jax.jit(_projection, static_argnums=2)


def _notes(
    pairs: Eigenstates, smallest: float, independent: bool, converged: bool
) -> tuple[str, ...]:
    if not independent:
        raise InputError(
            "the projections of the chosen states on the model space are linearly dependent "
            f"(smallest singular value {smallest:.1e}), so they have no effective Hamiltonian: try "
            'states="overlap", other levels, or a model space that holds more of these states'
        )
    notes = []
    if smallest**2 < 0.5:
        worst = np.argmax(abs(np.linalg.svd(pairs.amplitudes)[2][-1]))
        notes.append(
            f"intruder state: a combination of the chosen states, mostly the level at "
            f"{pairs.energies[worst]:.8g}, has only {smallest**2:.2g} of its weight in the model "
            "space; H_eff is exact, but sensitive, and a larger model space would be safer"
        )
        warn(notes[-1], IntruderWarning)
    if not converged:
        notes.append("the effective Hamiltonian has not converged: allow a greater depth")
        warn(notes[-1], ConvergenceWarning)
    return tuple(notes)
