"""The symmetries of terms against brute force, and the canonical form against relabelling."""

import itertools
import math

import jax
import numpy as np
import pytest

import qbox_jax as qj
from qbox_jax.manybody.term_graph import TermGraph, flips
from qbox_jax.ops import (
    Boson,
    Fermion,
    Sm,
    Sp,
    Spin,
    SpinlessFermion,
    Sx,
    Sy,
    Sz,
    a,
    adag,
    c,
    cdag,
    dot,
    hop,
    local,
    n,
)


def group(graph):
    found = {tuple(range(len(graph.sites) + 2))}
    generators = graph.automorphisms()
    while new := {tuple(g[i] for i in x) for g in generators for x in found} - found:
        found |= new
    return found


def order(site, count, expression, **options):
    return len(group(TermGraph([site] * count, expression, **options)))


def ring(term, count):
    return sum(term(i, (i + 1) % count) for i in range(count))


def test_it_sees_through_the_way_of_writing():
    bonds = dot(0, 1) + sum(S(2) * S(1) for S in (Sx, Sy, Sz)) + 0.3 * dot(2, 3) + 0.7 * dot(3, 2)
    bonds += (Sz(3) + 1) * Sz(0) - Sz(0) + (Sm(0) * Sp(3) + Sp(0) * Sm(3)) / 2
    assert order(Spin(1 / 2), 4, bonds) == order(Spin(1), 4, bonds) == 8
    assert order(Spin(3 / 2), 4, bonds, flip=True) == 16
    hops = hop(0, 1) + hop(2, 1) - c(0) * cdag(2) + cdag(0) * c(2)
    assert order(SpinlessFermion(), 3, hops + n(0) + cdag(1) * c(1) - c(2) * cdag(2)) == 6
    for levels in 3, 40:
        on_site = n(0) * (n(0) - 1) + adag(1) ** 2 * a(1) ** 2
        assert order(Boson(levels), 2, on_site + adag(0) * a(1) + a(0) * adag(1)) == 2


def test_only_rounding_is_forgiven():
    for unit, constant in (1, 0), (1e-30, 0), (1, 1e20):
        for last, expected in (0.1 + 0.2, 6), (0.3 + 1e-13, 2):
            bonds = 0.3 * dot(0, 1) + 0.3 * dot(1, 2) + last * dot(2, 0)
            assert order(Spin(), 3, unit * bonds + constant) == expected
    assert (
        order(Fermion(), 2, sum(1e9 * n(i, "up") * n(i, "down") for i in (0, 1)) + 1e-9 * n(0)) == 1
    )


def test_signs_and_phases_of_fermions_count():
    pairing = ring(lambda i, j: cdag(i) * cdag(j), 5)
    assert order(SpinlessFermion(), 5, pairing + pairing.dag) == 5  # a reflection gives -1
    flux = ring(lambda i, j: np.exp(0.3j) * cdag(i) * c(j), 5)
    assert order(SpinlessFermion(), 5, flux + flux.dag) == 5
    assert order(Fermion(), 5, ring(hop, 5) + ring(dot, 5), flip=True) == 20
    hard_core = ring(lambda i, j: local(i, [[0, 0], [1, 0]]) * local(j, [[0, 1], [0, 0]]), 4)
    assert order(SpinlessFermion(), 4, hard_core + hard_core.dag) == 2  # one bond has a string


def test_a_flip_may_need_a_permutation():
    staggered = ring(dot, 4) + sum((-1) ** i * Sz(i) for i in range(4))
    found = group(TermGraph([Spin()] * 4, staggered, flip=True))
    assert len(found) == 8
    assert all(flips(g) == g[0] % 2 for g in found)


def test_long_strings_are_not_multiplied_out():
    strings = sum(math.prod(S(i) for i in range(30)) for S in (Sx, Sy, Sz))
    assert order(Spin(), 30, ring(dot, 30) + strings, flip=True) == 120


def test_colours_groups_constraints_and_states_must_be_kept():
    args = Spin(), 6, ring(dot, 6)
    assert order(*args, colours="abbabb") == 4
    assert order(*args, groups=[(0, 1), (2, 3), (4, 5)]) == 6
    assert order(*args, vanishing=[Sz(0) + Sz(3) - 1], flip=True) == 4
    assert order(*args, states=np.array([[0, 1] * 3]), flip=True) == 12
    assert len(group(TermGraph([Spin(), Spin(1)] * 3, ring(dot, 6)))) == 6


def test_traced_numbers_are_equal_if_they_are_the_same():
    def check(x, y):
        assert order(Spin(), 4, x * ring(dot, 4)) == 8
        assert order(Spin(), 4, x * (dot(0, 1) + dot(2, 3)) + y * (dot(1, 2) + dot(3, 0))) == 4

    jax.eval_shape(check, 1.0, 1.0)


@pytest.mark.parametrize("seed", range(4))
def test_keys_agree_exactly_when_the_matrices_can_be_made_to(seed):
    rng, sites = np.random.default_rng(seed), [SpinlessFermion()] * 4
    picks = [rng.permutation(4) for _ in range(3)]

    def model(name, signs):
        terms = [cdag(name[i]) * cdag(name[j]) * c(name[k]) * c(name[m]) for i, j, k, m in picks]
        total = sum(x * y for x, y in zip(signs, terms, strict=True)) + hop(name[0], name[1])
        return total + total.dag

    matrices = {}
    for signs in itertools.product((1, -1), repeat=3):
        keys = set()
        for name in (rng.permutation(4) for _ in range(3)):
            labelling = TermGraph(sites, model(name, signs)).canonical()
            renamed = model(np.argsort(labelling.order)[name], signs)
            matrix = qj.Space(sites).operator(renamed).to_sparse().toarray()
            assert np.array_equal(matrices.setdefault(labelling.key, matrix), matrix)
            keys.add(labelling.key)
        assert len(keys) == 1
