"""Symmetries as dense matrices, made from the operators that they move; and invariant sums."""

import functools
import itertools

import numpy as np
from kronecker import Dense

import qbox_jax as qj
from qbox_jax import ops


def shift(length, sector=0, step=1, flip=False):
    return qj.Symmetry((np.arange(length) + step) % length, sector=sector, flip=flip)


def mirror(length, sector=0):
    return qj.Symmetry(range(length)[::-1], sector=sector)


def ring(length, term=ops.dot, distance=1):
    return sum(term(i, (i + distance) % length) for i in range(length))


@functools.cache
def _operators(sites):
    dense = Dense(sites)
    return [dense.operators(i) for i in range(len(sites))]


def unitary(sites, symmetry):
    """Each state is made from the vacuum, with every creation operator on its new site."""
    return _unitary(tuple(sites), symmetry.permutation or range(len(sites)), symmetry.flip)


@functools.cache
def _unitary(sites, images, flip):
    dimensions = [site.dimension for site in sites]
    matrices = [{str(x): matrix for x, matrix in own} for own in _operators(sites)]
    columns = []
    for levels in itertools.product(*map(range, dimensions)):
        vacuum, creators = [0] * len(sites), []
        for site, level, j in zip(sites, levels, images, strict=True):
            if isinstance(site, ops.Fermion):
                spins = ("down", "up") if flip else ("up", "down")
                creators += [(j, s) for s, n in zip(spins, divmod(level, 2), strict=True) if n]
            elif isinstance(site, ops.SpinlessFermion):
                creators += [(j, None)] * level
            else:
                turns = flip and (isinstance(site, ops.Spin) or site == ops.Level(2))
                vacuum[j] = site.dimension - 1 - level if turns else level
        state = np.zeros(np.prod(dimensions))
        state[np.ravel_multi_index(vacuum, dimensions)] = 1
        for j, spin in reversed(creators):
            state = matrices[j][str(ops.cdag(j, spin))] @ state
        columns.append(state)
    return np.array(columns).T


def projector(sites, symmetries, **charges):
    """Onto the states that have all these eigenvalues, in the basis of the full space."""
    rows = Dense(sites).rows(**charges)[0]
    cost = np.zeros((len(rows),) * 2, complex)
    for symmetry in symmetries:
        eigenvalue = np.exp(-2j * np.pi * symmetry.sector / symmetry.order)
        defect = unitary(sites, symmetry)[np.ix_(rows, rows)] - eigenvalue * np.eye(len(rows))
        cost += defect.conj().T @ defect
    values, vectors = np.linalg.eigh(cost)
    return vectors[:, values < 1e-9] @ vectors[:, values < 1e-9].conj().T


def random_terms(sites, source, target, seed, count=6):
    """A sum with no symmetry that leads between two sectors of charges, and its matrix."""
    rng, dense = np.random.default_rng(seed), Dense(sites)
    columns, rows = dense.rows(**source)[0], dense.rows(**target)[0]
    choices = [
        [x for x in own if not (source and str(x[0])[:2] in ("Sx", "Sy"))]
        for own in _operators(tuple(sites))
    ]
    for i, site in enumerate(sites):
        matrix = rng.normal(size=(site.dimension,) * 2 + (2,)) @ [1, 1j]
        matrix = np.diag(np.diag(matrix)) if source and not isinstance(site, ops.Level) else matrix
        choices[i].append((ops.local(i, matrix), dense.on(i, matrix)))
    expression, total = 0, 0
    while count:
        word = rng.normal(size=2) @ [1, 1j]
        matrix = word * dense.unit[:, columns]
        for i in rng.integers(len(sites), size=rng.integers(1, 5)):
            factor, own = choices[i][rng.integers(len(choices[i]))]
            word, matrix = factor * word, own @ matrix
        fits = matrix.any() and np.count_nonzero(matrix[rows]) == np.count_nonzero(matrix)
        moves = source != target or (matrix[rows] - np.diag(np.diag(matrix[rows]))).any()
        if fits and (moves or count < 3):
            expression, total, count = expression + word, total + matrix[rows], count - 1
    return expression, total
