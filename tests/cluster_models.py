"""Lattices for the tests of `effective_lattice`, and a brute-force expansion to judge it by."""

import functools
import itertools
import math

import numpy as np
import scipy.linalg

import qbox_jax as qj
from qbox_jax.clusters.lattice import renamed
from qbox_jax.ops import Fermion, dot, hop, n

A, B, C, D = (0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)
RING = dot(A, B) * dot(C, D) + dot(A, D) * dot(B, C) - dot(A, C) * dot(B, D)
SQUARE_TERMS = {"J1": dot(A, B), "J2": dot(A, C), "J3": dot(A, (2, 0, 0)), "ring": RING}


def double(site):
    return n(site, "up") * n(site, "down")


def square(U, t=1.0):
    return qj.Lattice([Fermion()], U * double(A) - t * (hop(A, B) + hop(A, D)))


class BruteForce:
    """Every embedded cluster by dense eigh, and its subclusters subtracted one by one.

    It knows no equivalence and no symmetry, apart from the total of ``particles``.
    """

    def __init__(self, lattice, size, keep, particles=None):
        self.lattice, count = lattice, len(lattice.units)
        self.keep = np.broadcast_to(keep, count).tolist()
        self.particles = np.broadcast_to(np.array(particles, object), count).tolist()
        self.owner = {k: u for u, unit in enumerate(lattice.units) for k in unit}
        self.supports = {self.support(word) for word, _ in lattice.terms.terms if word}
        self.clusters = grown = {((0,) * lattice.dimension + (u,),) for u in range(count)}
        while grown:
            grown = {
                self.at_origin({*cluster, *units})
                for cluster in grown
                for support in self.supports
                for cell in self.shifts(support, cluster)
                if len({*cluster, *(units := self.moved(support, cell))}) <= size
            } - self.clusters
            self.clusters = self.clusters | grown
        self.solved = {cluster: self.solve(cluster) for cluster in self.clusters}

    def support(self, word):
        return tuple(sorted({(*x.site[:-1], self.owner[x.site[-1]]) for x in word}))

    def moved(self, names, cell):
        return [(*np.add(x[:-1], cell).tolist(), x[-1]) for x in names]

    def at_origin(self, units):
        return tuple(self.moved(sorted(units), np.negative(min(units)[:-1])))

    def shifts(self, support, cluster):
        pairs = itertools.product(support, cluster)
        return {tuple(np.subtract(b, a)[:-1].tolist()) for a, b in pairs if a[-1] == b[-1]}

    def matrix(self, cluster, expression, cell=None):
        """In the order of a Kronecker product. Without a cell, all translations that fit."""
        names = [(*x[:-1], k) for x in cluster for k in self.lattice.units[x[-1]]]
        total = 0
        for (word, _), number in expression.terms.items():
            support, term = self.support(word), qj.ops.Expression({(word, ()): number})
            for shift in self.shifts(support, cluster) if cell is None else [cell]:
                if set(self.moved(support, shift)) <= set(cluster):
                    total += renamed(term, lambda x, s=shift: names.index(self.moved([x], s)[0]))
        sites, held = [self.lattice.sites[x[-1]] for x in names], self.particles
        held = None if None in held else sum(held[x[-1]] for x in cluster)
        space = qj.Space(sites, particles=held)
        levels = space.basis.astype(int)
        if levels.ndim == 3:
            levels = levels[:, 0] * [1 + isinstance(x, Fermion) for x in sites] + levels[:, 1]
        rows = np.ravel_multi_index(levels.T, [x.dimension for x in sites])
        return space.operator(total).to_sparse(), rows, np.prod([x.dimension for x in sites])

    def solve(self, cluster):
        factors = []
        for unit in cluster:
            H, rows, size = self.matrix((unit,), self.lattice.terms)
            factors.append(np.zeros((size, self.keep[unit[-1]]), H.dtype))
            factors[-1][rows] = np.linalg.eigh(H.toarray())[1][:, : self.keep[unit[-1]]]
        H, rows, _ = self.matrix(cluster, self.lattice.terms)
        P = functools.reduce(np.kron, factors)[rows]
        levels, states = np.linalg.eigh(H.toarray())
        amplitudes = P.conj().T @ states
        chosen = np.argsort(-np.linalg.norm(amplitudes, axis=0))[: P.shape[1]]
        unitary = scipy.linalg.polar(amplitudes[:, chosen])[0]
        return P, unitary * levels[chosen] @ unitary.conj().T

    def total(self, plain):
        weights = {}
        for cluster in sorted(self.clusters, key=len):
            parts = (itertools.combinations(cluster, k) for k in range(1, len(cluster)))
            inner = sum(weights.get(self.at_origin(x), 0) for x in itertools.chain(*parts))
            weights[cluster] = plain(cluster) - inner
        return sum(weights.values())

    def mean(self):
        return self.total(lambda cluster: self.solved[cluster][1].diagonal().real.mean())

    def coupling(self, term):
        """Of one term by itself, from its part that is traceless on each of its units."""
        support = self.support([x for word, _ in term.terms for x in word])

        def plain(cluster):
            (P, H), value = self.solved[cluster], 0
            keeps = [self.keep[x[-1]] for x in cluster]
            for cell in self.shifts(support, cluster):
                if set(units := self.moved(support, cell)) <= set(cluster):
                    own = P.conj().T @ (self.matrix(cluster, term, cell)[0] @ P)
                    for k in map(cluster.index, units):
                        split = own.reshape(
                            (math.prod(keeps[:k]), keeps[k], math.prod(keeps[k + 1 :])) * 2
                        )
                        mean = np.einsum("aibcid,jk->ajbckd", split, np.eye(keeps[k]) / keeps[k])
                        own = own - mean.reshape(own.shape)
                    value += np.vdot(own, H) / np.vdot(own, own)
            return value

        return self.total(plain)
