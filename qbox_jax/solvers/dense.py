"""The solver that diagonalises H whole."""

import numpy as np

from ..base.arrays import Array, adjoint, epsilon, hermitian_part, magnitude
from ..base.graded import graded_eigh
from ..base.sizes import DENSE_ROWS
from ..chain import coupling
from ..chain.ritz import Ritz, amplitude_noise, multiplets
from ..operators.layout import Layout
from ..operators.model_space import RandomSpace
from ..operators.probe import Scales
from ..operators.problem import Problem
from .proposal import Eigensystem, Origin, Proposal, Start, classified
from .request import Request


def dense(problem: Problem, request: Request, _: Start, rows: np.ndarray | None = None) -> Proposal:
    """``rows`` are those that H connects to the model space, if the others are to be left out."""
    layout, xp = problem.layout, problem.layout.xp
    width = min(request.count or problem.size, problem.size, problem.operator._block_width)
    start = (problem.space or RandomSpace(problem.size, width)).vectors(problem.dtype)
    if not problem.traced:
        problem.scales  # noqa: B018  (the probe refuses a bad H)
    system = graded_eigh(hermitian_part(_elements(layout, rows)))
    energies, vectors = system[:2]
    scales = Scales(magnitude(energies).max(), energies.std())

    def expand(coefficients: Array) -> Array:
        if rows is None:
            return layout.place(coefficients)
        states = np.zeros((problem.size, coefficients.shape[1]), layout.dtype)
        states[rows] = coefficients
        return layout.place(states)

    amplitudes = adjoint(start if rows is None else start[rows]) @ vectors
    rounding = system.rounding
    errors = xp.outer(rounding**0.5, rounding**0.5) + 8 * system.defects
    noise = amplitude_noise(energies, amplitudes, multiplets(energies, rounding), errors)
    noise = noise + 256 * epsilon(layout.dtype)
    ritz = Ritz(energies, vectors, amplitudes, amplitudes[:0], rounding, noise)
    resolvent = coupling.sum_over_pairs(scales.width, expand)
    test = coupling.by_vectors(problem, expand, resolvent)
    found = classified(ritz, request, test if problem.space else coupling.all_remote)
    return Proposal(
        *(*found, scales, expand, Origin.WHOLE_SPACE),
        exhausted=True,
        decoupled=problem.size - found[1].sum(),
        eigensystem=Eigensystem(*system[:3]) if rows is None else None,
    )


def _elements(layout: Layout, rows: np.ndarray | None) -> Array:
    """H as a matrix, from its products with unit vectors."""
    size = layout.operator.size
    if layout.xp is not np:
        return layout.multiply(layout.xp.eye(size, dtype=layout.dtype))
    rows = np.arange(size) if rows is None else rows
    step = max(1, min(len(rows), 4 * DENSE_ROWS**2 // size))
    matrix = np.empty((len(rows), len(rows)), layout.dtype)
    for first in np.minimum(np.arange(0, len(rows), step), len(rows) - step):
        units = np.zeros((size, step), layout.dtype)
        units[rows[first : first + step], np.arange(step)] = 1
        matrix[:, first : first + step] = layout.gather(layout.multiply(layout.place(units)))[rows]
    return matrix
