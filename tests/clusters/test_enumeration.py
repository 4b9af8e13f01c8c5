"""Clusters, their classes and their factors, against known counts and plain subtraction."""

import itertools
from collections import Counter

import jax
import numpy as np
import pytest

import qbox_jax as qj
from qbox_jax.clusters.enumeration import clusters_of, estimated_count
from qbox_jax.clusters.lattice import renamed, shifted, terms_by_units
from qbox_jax.ops import Fermion, Spin, SpinlessFermion, Sx, Sz, dot, hop, n, one_body

O, X, Y, XY = (0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0)  # noqa: E741


def ising(*steps):
    return qj.Lattice([Spin()], sum(Sz((0,) * len(x)) * Sz(x) for x in steps))


SQUARE = ising(X, Y)
HONEYCOMB = qj.Lattice([Spin()] * 2, sum(Sz(x) * Sz((0, 0, 1)) for x in (O, X, Y)))
ODD = {
    "bonds": ising(X, Y, XY),
    "plaquettes": qj.Lattice([Spin()], Sx(O) + Sz(O) * Sz(X) * Sz(Y) * Sz(XY)),
    "triangles and rows": qj.Lattice([Spin()], Sz(O) * Sz(X) * Sx(Y) + dot(O, X)),
    "dimers and a free spin": qj.Lattice(
        [Spin(), Spin(1), Spin()],
        dot((0, 0), (0, 2)) + 0.3 * dot((0, 2), (1, 0)) + 0.2 * dot((0, 0), (-2, 0)) + 5,
        units=[[2, 0], [1]],
    ),
    "flux": qj.Lattice(
        [SpinlessFermion()], one_body([[0, 1j], [-1j, 0]], [O, X]) + hop(O, Y) + n(O) * n(X)
    ),
}


def counts(clusters, size):
    return [
        (sum(len(x.cells) for x in found), len(found))
        for found in ([x for x in clusters if x.size == k] for k in range(1, size + 1))
    ]


@pytest.mark.parametrize(
    ("lattice", "animals", "graphs"),
    [
        (SQUARE, [1, 2, 6, 19, 63, 216, 760, 2725], [1, 1, 1, 3, 4, 10, 19, 51]),
        (ising(X, Y, XY), [1, 3, 11, 44, 186, 814, 3652], [1, 1, 2, 4, 8, 22, 54]),
        (HONEYCOMB, [2, 3, 6, 14, 36, 94], [1, 1, 1, 2, 2, 5]),
        (ising((1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0)), [1, 3, 15, 86, 534], [1, 1, 1, 3, 4]),
    ],
)
def test_the_counts_are_those_of_lattice_animals(lattice, animals, graphs):
    size = len(animals)
    assert counts(clusters_of(lattice, size), size) == list(zip(animals, graphs, strict=True))
    assert estimated_count(lattice, size) == sum(animals)


def anchored(units):
    return tuple(shifted(x, min(units)[:-1], -1) for x in sorted(units))


def embedded(cluster):
    names = np.concatenate([cluster.cells, cluster.cell_units[..., None]], axis=2)
    return [list(map(tuple, units)) for units in names.tolist()]


def terms_within(lattice, units):
    for (support, terms), unit in itertools.product(terms_by_units(lattice).items(), units):
        members = {shifted(x, unit[:-1]) for x in support}
        if support and support[0][-1] == unit[-1] and members <= set(units):
            yield members, renamed(terms, lambda x, cell=unit[:-1]: shifted(x, cell))


def is_connected(lattice, units):
    reached, links = {units[0]}, [members for members, _ in terms_within(lattice, units)]
    for members in links * len(units):
        reached |= members if members & reached else set()
    return len(reached) == len(units)


@pytest.mark.parametrize(("name", "size"), list(zip(ODD, [4, 8, 5, 4, 4], strict=True)))
def test_the_factors_are_those_of_subtracting_every_subcluster(name, size):
    lattice, weights, factors = ODD[name], {}, {}
    for cluster in clusters_of(lattice, size):
        for units, row in zip(embedded(cluster), cluster.factors.tolist(), strict=True):
            assert is_connected(lattice, units)
            weight = Counter({anchored(units): 1})
            for k in range(1, len(units)):
                for part in itertools.combinations(units, k):
                    if is_connected(lattice, part):
                        weight.subtract(weights[anchored(part)])
            weights[anchored(units)], factors[anchored(units)] = weight, row
    total = Counter()
    for m in range(1, size + 1):
        for units in (x for x in weights if len(x) == m):
            total.update(weights[units])
        assert {x: row[m - 1] for x, row in factors.items()} == {x: total[x] for x in factors}


@pytest.mark.parametrize("name", list(ODD)[2:])
def test_each_embedding_has_the_hamiltonian_of_its_class(name):
    lattice = ODD[name]
    for cluster in clusters_of(lattice, 3):
        space = qj.Space(cluster.sites)
        matrix = space.operator(cluster.expression).to_sparse()
        for units, indices in zip(embedded(cluster), cluster.indices.tolist(), strict=True):
            numbers = {}
            for unit, sites in zip(units, cluster.units, strict=True):
                assert {indices[k] for k in sites} == set(lattice.units[unit[-1]])
                numbers |= {(*unit[:-1], indices[k]): k for k in sites}
            terms = renamed(sum(x for _, x in terms_within(lattice, units)), numbers.get)
            assert abs(space.operator(terms).to_sparse() - matrix).max() < 1e-14


def test_a_dimer_turned_round_is_equivalent_unless_its_colour_differs():
    inside = dot((0, 0), (0, 1)) + Sz((0, 0)) + dot((0, 2), (0, 3)) + Sz((0, 3))
    terms = inside + dot((0, 1), (0, 2)) + dot((0, 3), (1, 0))
    lattice = qj.Lattice([Spin()] * 4, terms, [[0, 1], [2, 3]])
    (dimer,) = clusters_of(lattice, 1)
    assert dimer.indices.sum(axis=0).tolist() == [3, 3]
    assert len(clusters_of(lattice, 1, colours=[1, 2])) == 2


def test_traced_numbers_are_equal_only_if_they_are_the_same_and_keys_hold_no_address():
    keys = []

    def record(tx, ty):
        lattice = qj.Lattice([Fermion()], tx * hop(O, X) + ty * hop(O, Y))
        keys.append([x.key for x in clusters_of(lattice, 2)])

    for function in record, lambda a, b: record(b, a), lambda a, b: record(a, a):
        jax.eval_shape(function, 1.0, 1.0)
    assert keys[0] == keys[1]
    assert [len(set(x)) for x in keys] == [3, 3, 2]


def test_keys_depend_neither_on_the_size_nor_on_terms_that_vanish():
    other = qj.Lattice([Spin()], Sz(XY) * Sz(X) + Sz(X) * Sz(O) + 0 * Sz(O) * Sz(XY))
    assert [x.key for x in clusters_of(other, 4)] == [x.key for x in clusters_of(SQUARE, 5)][:6]


def test_a_hopeless_size_is_refused_with_its_count():
    with pytest.raises(qj.MemoryLimitError, match=r"about \d\.\de\+10 clusters"):
        clusters_of(SQUARE, 20)  # there are 3.1e10
