"""The boxes of the compiled kernel, against their definitions in mpmath and in dense algebra."""

import numpy as np
import pytest
import scipy.linalg
from exact_zbox import AWKWARD, awkward, mp, paper
from numpy.testing import assert_allclose, assert_array_equal

import qbox_jax as qj
from qbox_jax.base import kernel
from qbox_jax.boxes import lanes
from qbox_jax.boxes.pole_sum import Poles

pytestmark = [
    pytest.mark.kernel,
    pytest.mark.skipif(kernel.library() is None, reason="the kernel is not in use"),
]


def hermitian(size, dtype=float):
    real, imaginary = np.random.default_rng(size).normal(size=(2, size, size))
    noise = real + 1j * imaginary if dtype is complex else real
    return (noise + noise.conj().T) / np.sqrt(2 * size)


def poles_in(H, d):
    energies, states = np.linalg.eigh(H[d:, d:])
    return Poles(H[:d, :d], energies, states.conj().T @ H[d:, :d], np.finfo(H.dtype).eps)


def dense_boxes(H, d, E):
    """Q, Q1, Q2, Z and dZ/dE, with no eigenvector of QHQ."""
    resolvent = np.linalg.inv(E * np.eye(len(H) - d) - H[d:, d:])
    chi, left = resolvent @ H[d:, :d], H[:d, d:] @ resolvent
    Q, Q1, Q2 = H[:d, :d] + H[:d, d:] @ chi, -left @ chi, left @ resolvent @ chi
    Z = np.linalg.solve(np.eye(d) - Q1, Q - E * Q1)
    return Q, Q1, Q2, Z, 2 * np.linalg.solve(np.eye(d) - Q1, Q2 @ (Z - E * np.eye(d)))


def long_boxes(poles, energy):
    """Z, F and their difference quotients at a real energy, with 150 digits."""
    PHP, V = mp.matrix(poles.PHP.tolist()), mp.matrix(poles.vertices.tolist())
    step, unit = mp.mpf(10) ** -30, mp.eye(len(PHP))

    def at(E):
        chi = mp.diag([1 / (E - pole) for pole in poles.energies.tolist()]) * V
        whiten = mp.cholesky(unit + chi.H * chi, tol=0) ** -1
        shift = whiten * (PHP + V.H * chi - E * unit)
        F = mp.eighe(shift * whiten.H, eigvals_only=True)
        return np.array((E * unit + whiten.H * shift).tolist()), np.array(list(F)) + E

    (Z, F), (next_Z, next_F) = at(float(energy) + step), at(float(energy) + 2 * step)
    return [x.astype(complex) for x in (Z, (next_Z - Z) / step, F, (next_F - F) / step)]


def all_boxes(poles, E):
    return lanes.zbox(poles, E), lanes.zbox_derivative(poles, E), *lanes.branches(poles, E)


def assert_exact(values, exact):
    """Z, dZ/dE, F and F'."""
    for value, truth, error in zip(values, exact, [1e-10, 1e-9, 1e-10, 1e-9], strict=True):
        assert_allclose(value, truth, rtol=0, atol=error)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("height", [0, 0.1j])
@pytest.mark.parametrize("d", [1, 2, 3, 4, 7, 17])
def test_the_boxes_equal_dense_algebra(d, height, dtype):
    H = hermitian(d + 70, dtype)
    poles = poles_in(H, d)
    E = np.r_[-3, (poles.energies[1::5] + poles.energies[:-1:5]) / 2, 4, 1e3] + height
    exact = [np.array(x) for x in zip(*(dense_boxes(H, d, e) for e in E), strict=True)]
    values = *lanes.expansion(poles, E, 2), lanes.zbox(poles, E), lanes.zbox_derivative(poles, E)
    lower = *lanes.expansion(poles, E, 0), *lanes.expansion(poles, E, 1)
    for value, truth in zip(values + lower, exact + exact[:1] + exact[:2], strict=True):
        assert value.dtype == truth.dtype
        assert_allclose(value, truth, rtol=0, atol=1e-9 * abs(truth).max())
    if not height:
        F, dF, g, f = lanes.scan(poles, E, 0.5, 0.1)
        for k, (Z, dZ) in enumerate(zip(*exact[3:], strict=True)):
            levels, right = scipy.linalg.eig(Z)
            order, slopes = np.argsort(levels.real), np.linalg.solve(right, dZ @ right).diagonal()
            assert_allclose(F[k], levels[order].real, rtol=0, atol=1e-10)
            assert_allclose(dF[k], slopes[order].real, rtol=0, atol=1e-8)
        assert_allclose(g, (2 * (F - E[:, None])) ** 2 + dF**2, rtol=1e-11)
        assert_allclose(f, 1 / (g**2 + 0.01), rtol=1e-14)


@pytest.mark.slow
def test_the_papers_model_at_every_distance_from_poles_and_levels():
    truth = paper()
    assert_exact(all_boxes(poles_in(qj.models.suzuki(), 2), truth.energies), truth[1:])


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_matrices(name):
    truth = awkward(name)
    assert_exact(all_boxes(poles_in(AWKWARD[name], 2), truth.energies), truth[1:])


@pytest.mark.parametrize(("d", "dtype"), [(1, float), (3, complex), (4, float), (5, float)])
@pytest.mark.parametrize("kind", ["apart", "close", "equal", "weak"])
def test_at_and_near_poles(d, dtype, kind):
    poles = poles_in(hermitian(d + 7, dtype), d)
    if kind == "weak":
        poles.vertices[3] *= 1e-7
    elif kind != "apart":
        poles.energies[4] = poles.energies[3] + 1e-6 * (kind == "close")
    E = poles.energies[3] + np.array([0, 1e-15, -1e-12, 1e-8, -1e-5, 1e-3, -1e-2])
    values = all_boxes(poles, E)
    exact = map(np.array, zip(*(long_boxes(poles, e) for e in E), strict=True))
    for value, truth in zip(values, exact, strict=True):
        for k in range(len(E)):
            assert_allclose(value[k], truth[k], rtol=0, atol=1e-9 * max(1, abs(truth[k]).max()))


def test_q_is_finite_at_a_pole():
    poles = Poles(np.zeros((1, 1)), np.array([2.0]), np.array([[3.0]]), 2.0**-50)
    boxes = lanes.expansion(poles, np.array([2.0]), 2)
    assert [x.item() for x in boxes] == [9 * 2.0**50, -9 * 2.0**100, 9 * 2.0**150]


@pytest.mark.parametrize("unit", [2.0**-300, 2.0**300])
def test_the_unit_of_h_does_not_matter(unit):
    poles = poles_in(hermitian(12), 3)
    E = np.r_[poles.energies, np.linspace(-2, 2, 9)]
    scaled = all_boxes(Poles(*(unit * x for x in poles)), unit * E)
    for value, plain, factor in zip(scaled, all_boxes(poles, E), [unit, 1] * 2, strict=True):
        assert_array_equal(value, factor * plain)


def test_no_poles_and_no_energies():
    H = hermitian(3)
    poles = Poles(H, np.zeros(0), np.zeros((0, 3)), 1e-16)
    assert_exact([x[0] for x in all_boxes(poles, np.ones(1))], [H, 0, np.linalg.eigvalsh(H), 0])
    assert [x.shape for x in all_boxes(poles, np.zeros(0))] == [(0, 3, 3)] * 2 + [(0, 3)] * 2


def test_single_precision_stays_single():
    poles, E = poles_in(hermitian(9).astype("f4"), 2), np.array([-3, 3], "f4")
    double = Poles(*(np.float64(x) for x in poles))
    for value, exact in zip(all_boxes(poles, E), all_boxes(double, E.astype(float)), strict=True):
        assert value.dtype == np.float32
        assert_allclose(value, exact, rtol=1e-7)


GRID = np.linspace(-3, 3, 1501)
GRIDS = {
    "even": GRID,
    "descending, in a gap": GRID[::-1] * 1e-5,
    "a few roundings wide": 1 + GRID * 1e-15,
    "one value": 0 * GRID,
    "shuffled": np.random.default_rng(0).permutation(GRID),
    "just above the axis": GRID + 1e-3j,
    "far below it": GRID - 2j,
    "a circle": np.exp(1j * GRID),
}


@pytest.mark.parametrize(("dtype", "constant"), [(float, 0), (complex, 0), (float, 1e8)])
@pytest.mark.parametrize("name", GRIDS)
def test_interpolating_far_poles_costs_only_rounding(name, dtype, constant):
    poles, E = poles_in(hermitian(103, dtype), 3), GRIDS[name] + constant
    poles = poles._replace(energies=poles.energies + constant)
    residues = np.einsum("qi,qj->qij", poles.vertices.conj(), poles.vertices).reshape(-1, 9)
    for order, value in enumerate(lanes.expansion(poles, E, 2)):
        factors = (-1) ** order / (E[:, None] - poles.energies) ** (order + 1)
        error = value.reshape(-1, 9) - factors @ residues - (order == 0) * poles.PHP.ravel()
        assert (abs(error) < 1e-14 * abs(factors) @ abs(residues)).all()


@pytest.mark.parametrize(("d", "dtype"), [(2, float), (4, float), (3, complex)])
def test_a_grid_through_the_poles_gives_what_each_energy_gives_alone(d, dtype):
    poles = poles_in(hermitian(d + 200, dtype), d)
    E = np.sort(np.r_[GRID, poles.energies, poles.energies[50] + GRID * 1e-4])
    alone = zip(*(all_boxes(poles, E[k : k + 1]) for k in range(0, len(E), 23)), strict=True)
    assert_exact([x[::23] for x in all_boxes(poles, E)], map(np.concatenate, alone))


def test_faults_are_named():
    poles = poles_in(hermitian(5), 2)
    with pytest.raises(RuntimeError, match="do not match"):
        lanes.zbox(poles._replace(energies=np.zeros(9)), np.zeros(1))
    with pytest.raises(RuntimeError, match="must be real"):
        lanes.branches(poles, np.zeros(1, complex))
    with pytest.raises(RuntimeError, match="order"):
        lanes.expansion(poles, np.zeros(1), 3)
