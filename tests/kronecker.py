"""Random expressions, each beside its dense matrix made of Kronecker products."""

import functools
import itertools

import numpy as np

import qbox_jax as qj
from qbox_jax import ops

LOWER, PARITY = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])


class Dense:
    """Operators on the product of the sites. A Fermion's levels are empty, down, up, both."""

    def __init__(self, sites):
        self.sites = sites
        self.unit = np.eye(int(np.prod([site.dimension for site in sites])))

    def on(self, i, matrix, string=False):
        parities = {ops.Fermion: np.kron(PARITY, PARITY), ops.SpinlessFermion: PARITY}
        factors = [np.eye(site.dimension) for site in self.sites]
        for j in range(i if string else 0):
            factors[j] = parities.get(type(self.sites[j]), factors[j])
        factors[i] = matrix
        return functools.reduce(np.kron, factors)

    def operators(self, i):
        """Pairs of an expression and its matrix."""
        site, pairs = self.sites[i], []
        k = np.arange(site.dimension)
        if isinstance(site, ops.Fermion):
            up = self.on(i, np.kron(LOWER, np.eye(2)), True)
            down = self.on(i, np.kron(PARITY, LOWER), True)
            for spin, c in ("up", up), ("down", down):
                pairs += [(ops.c(i, spin), c), (ops.cdag(i, spin), c.T), (ops.n(i, spin), c.T @ c)]
            pairs.append((ops.n(i), up.T @ up + down.T @ down))
            plus = up.T @ down
        elif isinstance(site, ops.SpinlessFermion):
            c = self.on(i, LOWER, True)
            return [(ops.c(i), c), (ops.cdag(i), c.T), (ops.n(i), c.T @ c)]
        elif isinstance(site, ops.Boson):
            a = self.on(i, np.diag(np.sqrt(k[1:]), 1))
            return [(ops.a(i), a), (ops.adag(i), a.T), (ops.n(i), a.T @ a)]
        elif isinstance(site, ops.Level):
            return [(ops.n(i), self.on(i, np.diag(k)))]
        else:
            m = k[:-1] - site.s
            plus = self.on(i, np.diag(np.sqrt(site.s * (site.s + 1) - m * (m + 1)), -1))
        return [
            *pairs,
            (ops.Sp(i), plus),
            (ops.Sm(i), plus.T),
            (ops.Sx(i), (plus + plus.T) / 2),
            (ops.Sy(i), (plus - plus.T) / 2j),
            (ops.Sz(i), (plus @ plus.T - plus.T @ plus) / 2),
        ]

    def rows(self, sz=None, particles=None):
        """The rows of a sector in the order of its basis, and that basis."""
        found = []
        for row, levels in enumerate(itertools.product(*(range(x.dimension) for x in self.sites))):
            state, spin, count, pair = np.zeros((2, len(levels)), int), 0, 0, np.zeros(2, int)
            for i, (site, k) in enumerate(zip(self.sites, levels, strict=True)):
                state[:, i] = divmod(k, 2) if isinstance(site, ops.Fermion) else (k, 0)
                if isinstance(site, ops.Fermion):
                    spin, pair = spin + (state[0, i] - state[1, i]) / 2, pair + state[:, i]
                if isinstance(site, ops.Spin):
                    spin += k - site.s
                elif not isinstance(site, ops.Level) and getattr(site, "counted", True):
                    count += state[:, i].sum()
            if sz in (None, spin) and particles in (None, int(count), tuple(pair)):
                found.append((state.tolist(), row))
        basis, rows = map(np.array, zip(*sorted(found), strict=True))
        return rows, basis if ops.Fermion() in self.sites else basis[:, 0]


def random_operator(sites, source, target, seed, real=False, terms=12):
    """An operator between two sectors, given as keywords, and its matrix."""
    rng, dense = np.random.default_rng(seed), Dense(sites)
    columns, rows = dense.rows(**source)[0], dense.rows(**target)[0]
    choices = [dense.operators(i) for i in range(len(sites))]
    for i, site in enumerate(sites):
        matrix = rng.normal(size=(site.dimension,) * 2 + (2,)) @ [1, 0 if real else 1j]
        if source and not isinstance(site, ops.Level):
            matrix = np.diag(np.diag(matrix))
        choices[i].append((ops.local(i, matrix), dense.on(i, matrix)))
    expression, total = 0, 0
    while terms:
        word, matrix = rng.normal(size=2) @ [1, 0 if real else 1j], dense.unit[:, columns]
        matrix = word * matrix
        for i in rng.integers(len(sites), size=rng.integers(1, 6)):
            factor, own = choices[i][rng.integers(len(choices[i]))]
            word, matrix = factor * word, own @ matrix
            if (source and "Sx" in str(factor)) or (source and "Sy" in str(factor)):
                matrix = 0 * matrix
        inside = matrix[rows]
        fits = inside.any() and np.count_nonzero(inside) == np.count_nonzero(matrix)
        if fits and not (real and inside.imag.any()):
            expression, total, terms = expression + word, total + inside, terms - 1
    into = qj.Space(sites, **target)
    return qj.Space(sites, **source).operator(expression, into=into), total
