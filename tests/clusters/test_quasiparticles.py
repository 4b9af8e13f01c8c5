"""Energies and dispersions against closed forms, series and the diagonalisation of rings."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import qbox_jax as qj
from qbox_jax.clusters import one_particle
from qbox_jax.ops import Fermion, Sm, Sp, Spin, SpinlessFermion, Sx, Sy, Sz, c, dot, hop, n

K = np.linspace(-np.pi, np.pi, 25)
A, B, NEXT_A, NEXT_B = (0, 0), (0, 1), (1, 0), (1, 1)


def ising(x, tilt=0.0, unit=1.0, constant=1.0):
    terms = constant + 2 * Sz(A) + tilt * Sx(A) - 4 * x * Sx(A) * Sx(NEXT_A)
    return qj.Lattice([Spin()], unit * terms)


def ladder(x, rung=1.0):
    terms = rung * dot(A, B) + x * (dot(A, NEXT_A) + dot(B, NEXT_B))
    return qj.Lattice([Spin()] * 2, terms, units=[[0, 1]])


def ring_levels(lattice, length, momentum, **sector):
    H = lattice.torus(length, momentum=momentum, **sector)
    return np.linalg.eigvalsh(H.to_sparse().toarray())


def test_the_ising_chain():
    x, result = 0.4, qj.quasiparticles(ising(0.4), 11, bands=1)
    exact = 2 * np.sqrt(1 + x**2 - 2 * x * np.cos(K))
    assert abs(result.dispersion(K)[:, 0] - exact).max() < 1.5e-6
    assert result.energy == pytest.approx(1 - exact[1:].mean() / 2, abs=1e-9)
    assert result.converged
    series = result.convergence_at(K)
    assert (
        abs(series.values["dispersion"][-1, :, 0] - exact).max() < series.change["dispersion"].max()
    )


def test_the_gap_of_the_square_lattice():
    i = (0, 0, 0)
    terms = 1 + 2 * Sz(i) - 0.8 * Sx(i) * (Sx((1, 0, 0)) + Sx((0, 1, 0)))
    result = qj.quasiparticles(qj.Lattice([Spin()], terms), 8)
    gaps = result.convergence_at([0, 0]).values["dispersion"][5:, 0]
    np.testing.assert_allclose(gaps, [1.086111, 1.084158, 1.083330], atol=1e-6)


def test_a_tilted_field_has_no_parity():
    lattice = ising(0.1, tilt=0.9)
    result, ground = qj.quasiparticles(lattice, 8), ring_levels(lattice, 10, 0)[0]
    assert result.energy == pytest.approx(ground / 10, abs=1e-9)
    for m in 0, 2, 5:
        exact = ring_levels(lattice, 10, m)[int(m == 0)] - ground
        assert result.dispersion(2 * np.pi * m / 10) == pytest.approx([exact], abs=1e-7)


def test_the_triplon_of_a_ladder_follows_its_series():
    x, cos = 0.02, [np.cos(m * K) for m in range(4)]
    third = (3 - 2 * cos[1] - 2 * cos[2] + cos[3]) / 8
    series = 1 + x * cos[1] + x**2 * (3 - cos[2]) / 4 + x**3 * third
    result = qj.quasiparticles(ladder(x), 4, bands=3)
    np.testing.assert_allclose(result.dispersion(K), np.outer(series, [1, 1, 1]), rtol=0, atol=x**4)
    energy = -3 / 4 - 3 / 8 * x**2 - 3 / 16 * x**3 + 3 / 128 * x**4
    assert result.energy == pytest.approx(energy, abs=x**5)


def test_dimers_that_lie_either_way_round():
    """An alternating chain, with two dimers in a cell. Its bands are those of one, folded."""
    sites, x = [(0, 0), (0, 1), (0, 3), (0, 2), (1, 0)], 0.1
    terms = sum(J * dot(i, j) for J, i, j in zip([1, x, 1, x], sites, sites[1:], strict=False))
    doubled = qj.quasiparticles(qj.Lattice([Spin()] * 4, terms, [[0, 1], [2, 3]]), 4, bands=6)
    plain = qj.Lattice([Spin()] * 2, dot(A, B) + x * dot(B, NEXT_A), [[0, 1]])
    ground = ring_levels(plain, 6, 0, sz=0)[0]
    exact = [ring_levels(plain, 6, m, sz=1)[0] - ground for m in (1, 4)]
    np.testing.assert_allclose(doubled.dispersion(4 * np.pi / 6), np.repeat(exact, 3), atol=1e-5)
    assert doubled.energy == pytest.approx(ground / 3, abs=1e-7)


def test_the_sign_of_k_is_that_of_a_torus():
    twist = Sx(A) * Sy(NEXT_A) - Sy(A) * Sx(NEXT_A)
    lattice = qj.Lattice([Spin()], 2 * Sz(A) + 0.2 * twist - 0.2 * Sx(A) * Sx(NEXT_A))
    result, ground = qj.quasiparticles(lattice, 6), ring_levels(lattice, 8, 0)[0]
    exact = [ring_levels(lattice, 8, m)[0] - ground for m in (2, -2)]
    assert abs(exact[0] - exact[1]) > 0.3
    np.testing.assert_allclose(result.dispersion([np.pi / 2, -np.pi / 2])[:, 0], exact, atol=1e-6)


@pytest.mark.parametrize("potential", [2.0, -2.0])
def test_a_superconducting_chain_of_empty_or_of_full_sites(potential):
    """With second neighbours, so that fermions pass each other."""
    pairs = 0.1 * c(A) * c(NEXT_A)
    terms = potential * n(A) - 0.2 * hop(A, NEXT_A) + 0.1 * hop(A, (2, 0)) + pairs + pairs.dag
    result = qj.quasiparticles(qj.Lattice([SpinlessFermion()], terms), 5)
    band = potential - 0.4 * np.cos(K) + 0.2 * np.cos(2 * K)
    exact = np.hypot(band, 0.2 * np.sin(K))
    np.testing.assert_allclose(result.dispersion(K)[:, 0], exact, atol=3e-5)
    assert result.energy == pytest.approx((band - exact)[1:].mean() / 2, abs=1e-5)


def test_the_electrons_and_holes_of_a_dimerised_chain():
    terms = -hop(A, B) - 0.05 * hop(B, NEXT_A) + 0.1 * (n(A) + n(B))
    result = qj.quasiparticles(qj.Lattice([Fermion()] * 2, terms, [[0, 1]]), 3, bands=4)
    band = abs(1 + 0.05 * np.exp(1j * K))
    np.testing.assert_allclose(
        result.dispersion(K), band[:, None] + [-0.1, -0.1, 0.1, 0.1], atol=2e-5
    )


def test_units_share_the_bands_equally_or_else_by_energy():
    move = 0.1 * Sp(A) * Sm(B)
    lattice = qj.Lattice([Spin(1), Spin()], Sz(A) + 5 * Sz(B) + move + move.dag)
    exact = np.linalg.eigvalsh([[1, 0.1 * 2**0.5], [0.1 * 2**0.5, 5]])
    for bands in 1, 2:
        np.testing.assert_allclose(
            qj.quasiparticles(lattice, 3, bands).dispersion(0.3), exact[:bands]
        )


def test_the_unit_and_a_constant_do_not_matter():
    plain, other = (qj.quasiparticles(ising(0.1, 0.5, *x), 5) for x in [(), (1e-20, 1e6)])
    np.testing.assert_allclose(other.dispersion(K), 1e-20 * plain.dispersion(K), rtol=1e-11)
    assert other.converged


def test_an_intruder_is_named():
    """The top of the band meets the bottom of the pairs, and the field lets it decay."""
    with pytest.warns(qj.QBoxWarning) as caught:
        result = qj.quasiparticles(ising(-0.6, tilt=0.6), 6)
    first = str(caught.pop(qj.IntruderWarning).message)
    assert first.startswith("intruder state in the cluster of the units (0), (1)")
    assert first in result.notes
    assert not result.converged


def test_a_sequence_that_does_not_settle_and_a_gap_that_has_closed():
    with pytest.warns(qj.ConvergenceWarning, match=r"dispersion does not settle.*\(6\) adds most"):
        assert not qj.quasiparticles(ising(-0.4, tilt=0.3), 7).converged
    magnet = qj.Lattice([Spin()], Sz(A) - 0.6 * (Sp(A) * Sm(NEXT_A) + Sm(A) * Sp(NEXT_A)))
    with pytest.warns(qj.ConvergenceWarning, match=r"falls to -0.2 at k = \[0.0\]"):
        qj.quasiparticles(magnet, 3)


@pytest.mark.parametrize(
    ("lattice", "size", "bands", "point"),
    [
        (lambda p: ising(p[0], p[1], constant=p[0] ** 2), 5, 1, [0.1, 0.7]),
        (lambda p: ising(p[0], p[1]), 4, 1, [0.1, 0.0]),
        (lambda p: ladder(*p), 3, 3, [0.2, 1.0]),
    ],
)
@pytest.mark.parametrize("dense_rows", [400, 0])
def test_gradients(lattice, size, bands, point, dense_rows, monkeypatch):
    def value(p):
        result = qj.quasiparticles(lattice(p), size, bands)
        return result.energy + result.dispersion(0.7).sum()

    point = np.array(point)
    differences = [(value(point + h) - value(point - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    monkeypatch.setattr(one_particle, "_DENSE_ROWS", dense_rows)
    np.testing.assert_allclose(jax.grad(value)(point), differences, rtol=1e-7, atol=1e-8)


def test_a_term_that_no_cluster_holds():
    lattice = qj.Lattice([Spin()], Sz(A) + Sx(A) * Sx(NEXT_A) * Sx((2, 0)) * Sx((3, 0)))
    with pytest.warns(qj.ConvergenceWarning, match="acts on 4 units"):
        assert not qj.quasiparticles(lattice, 3).converged


def test_shapes_of_k_the_table_and_the_plots():
    result = pickle.loads(pickle.dumps(qj.quasiparticles(ladder(0.1), 3, bands=3)))
    for shape, outer in ((), ()), ((1,), ()), ((5,), (5,)), ((5, 1), (5,)), ((2, 4, 1), (2, 4)):
        assert result.dispersion(np.zeros(shape)).shape == (*outer, 3)
    with pytest.raises(qj.InputError, match="k must be real"):
        result.dispersion(1j)
    assert "3 bands" in repr(result)
    bands, sizes = Figure().subplots(2)
    lines = qj.plot.dispersion(result, K, bands).lines
    np.testing.assert_allclose(lines[-1].get_xydata().T, [K, result.dispersion(K)[:, -1]])
    np.testing.assert_allclose(
        qj.plot.sizes(result, "energy", sizes).lines[0].get_ydata(), result.energies
    )


def test_a_checkpoint_serves_a_larger_size_but_no_other_lattice(tmp_path):
    class Counting(ThreadPoolExecutor):
        count = 0

        def submit(self, *arguments):
            self.count += 1
            return super().submit(*pickle.loads(pickle.dumps(arguments)))

    file = tmp_path / "run.npz"
    qj.quasiparticles(ising(0.2), 3, checkpoint=file)
    with Counting(1) as pool:
        resumed = qj.quasiparticles(ising(0.2), 5, executor=pool, checkpoint=file)
    assert pool.count == 2
    np.testing.assert_allclose(
        resumed.hoppings, qj.quasiparticles(ising(0.2), 5).hoppings, atol=1e-14
    )
    with pytest.raises(qj.InputError, match="another lattice"):
        qj.quasiparticles(ising(0.21), 3, checkpoint=file)


@pytest.mark.parametrize(
    ("lattice", "size", "bands", "message"),
    [
        (ladder(0.1), 3, 2, "cuts a multiplet.*choose 3"),
        (ladder(0.1), 3, 4, "only 3 excited states"),
        (ladder(0.1), 0, 3, "size"),
        (ladder(0.1), 3, 0, "bands"),
        (ladder(0.1), 30, 3, r"size 30 cannot fit.*needs about [\d.]+ [GT]B"),
        (qj.Lattice([Spin()], dot(A, NEXT_A)), 3, 1, "has 2 ground states"),
        (qj.Lattice([Spin()], Sz(A) + Sp(A) * Sm(NEXT_A)), 3, 1, "not Hermitian"),
        (dot(A, B), 3, 1, "must be a qj.Lattice"),
    ],
)
def test_what_is_refused(lattice, size, bands, message):
    with pytest.raises(qj.InputError, match=message):
        qj.quasiparticles(lattice, size, bands)
