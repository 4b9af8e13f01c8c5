"""Q, Q1 and Q2 against the dense resolvent. Chains share shapes, because compiling dominates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matrices import random_hermitian

import qbox_jax as qj
from qbox_jax.boxes import batching, jax_form

METHODS = ["continued_fraction", "vertex", "poles"]
RECURSIONS = [(method, via) for method in METHODS[:2] for via in ("autodiff", "appendix")]
ROUTES = [*RECURSIONS, ("poles", "autodiff")]
every_route = pytest.mark.parametrize(("method", "via"), ROUTES)
COUNT = 512


@functools.cache
def problem(d, n=None, dtype=float):
    """A random matrix with its spectrum in about [-2, 2], and its chain."""
    H = random_hermitian(n or 12 * d, seed=d, complex_=dtype is complex)
    return H, qj.tridiagonalize(H, range(d), depth=len(H))


@functools.cache
def losing_rank(d):
    """The same with d - 1 states decoupled, so that the last block has one state."""
    H = problem(d)[0].copy()
    H[1 - d :] = H[:, 1 - d :] = 0
    H[1 - d :, 1 - d :] = 1.7 * np.eye(d - 1)
    return H, qj.tridiagonalize(H, range(d), depth=len(H))


def resolvent(H, d, E, order=2):
    """The Taylor coefficients of Q, from the eigenvectors of the dense QHQ."""
    poles, states = np.linalg.eigh(H[d:, d:])
    vertices = states.conj().T @ H[d:, :d]
    residues = vertices.conj()[:, :, None] * vertices[:, None, :]
    factor = 1 / (np.asarray(E)[..., None] - poles)
    Q, *rest = (np.tensordot(factor * (-factor) ** k, residues, 1) for k in range(order + 1))
    return [H[:d, :d] + Q, *rest]


def away_from_poles(H, d, count=COUNT):
    """Ascending energies in and around the spectrum."""
    E = np.linspace(-2.5, 2.5, 4 * count)
    E = E[abs(E[:, None] - np.linalg.eigvalsh(H[d:, d:])).min(axis=1) > 1e-3]
    return E[np.linspace(0, len(E) - 1, count).astype(int)]


def assert_agree(values, expected, tolerance=1e-10):
    """Relative to each matrix by itself."""
    for value, exact in zip(values, expected, strict=True):
        assert value.shape == exact.shape
        error = abs(np.asarray(value) - exact).max(axis=(-2, -1))
        assert np.all(error / abs(exact).max(axis=(-2, -1)) < tolerance)


def check(H, chain, E, method, via="autodiff"):
    """The method as users get it, and then a recursion alone."""
    expected = resolvent(H, chain.dimension, E)
    assert_agree(qj.qbox_derivatives(chain, E, method, via), expected)
    if method in jax_form.GROWTH_LIMITS:
        alone = qj.qbox_derivatives(chain, E, method, via, fallback=False)
        assert_agree(alone, expected, allowance(chain, E, method, via))


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def recursion(chain, E, order, method, appendix=False):
    return jax_form.recursion(chain, E.dtype, order, method, appendix)[0](E)


def allowance(chain, E, method, via="autodiff", order=2):
    """The relative error of a recursion alone: 1e-10, and more only beyond its growth limit.

    Q_n holds n + 1 propagators, and each inverse is itself wrong by a factor of the growth.
    """
    growth = np.asarray(recursion(chain, E, order, method, via == "appendix")[1])
    return 1e-10 * np.maximum(1, growth / jax_form.GROWTH_LIMITS[method][order]) ** (order + 2)


@pytest.mark.slow
@every_route
@pytest.mark.parametrize("d", [1, 2, 3, 8])
def test_real_energies_across_the_spectrum(d, method, via):
    H, chain = problem(d)
    check(H, chain, away_from_poles(H, d), method, via)


@pytest.mark.parametrize(("method", "via"), RECURSIONS)
@pytest.mark.parametrize("d", [1, 2, 3, 8])
def test_recursions_alone_outside_the_spectrum_and_just_above_it(d, method, via):
    H, chain = problem(d)
    energies = [np.linspace(2.5, 6, COUNT), np.linspace(-2, 2, COUNT) + 0.05j]
    for E in energies if d == 2 else energies[:1]:
        assert_agree(qj.qbox_derivatives(chain, E, method, via, fallback=False), resolvent(H, d, E))


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("d", [1, 2, 3, 8])
def test_autodiff_against_the_appendices_among_the_poles(d, method):
    H, chain = problem(d)
    E, poles = away_from_poles(H, d), np.linalg.eigvalsh(H[d:, d:])
    autodiff, appendix = (
        qj.qbox_derivatives(chain, E, method, via, fallback=False)
        for via in ("autodiff", "appendix")
    )
    tolerance = allowance(chain, E, method, "appendix")
    assert_agree(autodiff, appendix, tolerance)
    among = (poles[0] < E) & (poles[-1] > E)
    assert (tolerance[among] == 1e-10).sum() >= 10
    assert np.median(tolerance[among]) < 1e-7
    assert (autodiff.Q2 != appendix.Q2)[among].any(), "one computation was compared with itself"


@pytest.mark.parametrize("method", list(jax_form.GROWTH_LIMITS))
@pytest.mark.parametrize("order", [0, 1])
def test_growth_limits_of_the_lower_orders(order, method):
    H, chain = problem(2, 100)
    E = away_from_poles(H, 2, 4096)
    expected = resolvent(H, 2, E, order)
    assert_agree([qj.qbox(chain, E, method)], expected[:1])
    alone, growth = recursion(chain, E, order, method)
    trusted = np.asarray(growth) <= jax_form.GROWTH_LIMITS[method][order]
    assert_agree([x[trusted] for x in alone], [x[trusted] for x in expected])


@every_route
def test_complex_matrix_at_complex_energies(method, via):
    H, chain = problem(3, dtype=complex)
    heights = np.resize([0, 1e-3, -0.1, 1], COUNT)
    check(H, chain, away_from_poles(H, 3) + 1j * heights, method, via)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dtype", "lift"), [(complex, 0), (float, 0.05j)])
def test_one_of_matrix_and_energy_complex(dtype, lift, method):
    H, chain = problem(2, dtype=dtype)
    E = away_from_poles(H, 2) + lift
    assert_agree([qj.qbox(chain, E, method)], resolvent(H, 2, E, 0))
    if method != "poles":
        alone = qj.qbox(chain, E, method, fallback=False)
        assert_agree([alone], resolvent(H, 2, E, 0), allowance(chain, E, method, order=0))


@every_route
@pytest.mark.parametrize("d", [2, 3])
def test_padding_after_rank_loss_is_no_pole(d, method, via):
    H, chain = losing_rank(d)
    assert chain.ranks[-1] == 1
    check(H, chain, np.append(away_from_poles(H, d, COUNT - 2), [0, chain.scale]), method, via)


@every_route
@pytest.mark.parametrize("unit", [1e-24, 1e9])
@pytest.mark.parametrize("d", [2, 3])
def test_any_unit_of_energy(d, unit, method, via):
    H, _ = losing_rank(d)
    chain = qj.tridiagonalize(unit * H, range(d), depth=len(H))
    check(unit * H, chain, unit * away_from_poles(H, d), method, via)


def ladder(d):
    """Uncoupled uniform chains: at E = 0 the first pivot of either recursion is exactly zero."""
    H = np.kron(np.eye(12, k=1) + np.eye(12, k=-1), np.diag(1 + np.arange(d) / 8))
    H[:d, :d] = 1
    H[3 * d : 4 * d, 3 * d : 4 * d] = np.eye(d) / 4  # so that E = 0 is no pole of Q
    return H, qj.tridiagonalize(H, range(d), depth=len(H))


@every_route
@pytest.mark.parametrize("d", [1, 2, 3, 8])
def test_singular_pivots(d, method, via):
    H, chain = ladder(d)
    check(H, chain, np.zeros(COUNT), method, via)


@pytest.mark.parametrize("method", METHODS[:2])
def test_singular_pivots_of_a_traced_chain(method):
    H, chain = ladder(2)
    E = np.append(away_from_poles(H, 2, 31), 0)
    values = jax.jit(lambda chain, E: qj.qbox_derivatives(chain, E, method))(chain, E)
    assert_agree(values, resolvent(H, 2, E))


@every_route
def test_depth_zero(method, via):
    H, chain = problem(3)
    Q, Q1, Q2 = qj.qbox_derivatives(chain.truncate(0), 0.3, method, via)
    np.testing.assert_allclose(Q, H[:3, :3], rtol=0, atol=1e-15)
    assert not Q1.any()
    assert not Q2.any()


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("shape", [(), (0,), (2, 0), (2, 4, 64)])
def test_shapes_of_energies(shape, method):
    H, chain = problem(2)
    E = np.resize(away_from_poles(H, 2), shape)
    assert_agree([qj.qbox(chain, E, method)], resolvent(H, 2, E, 0))


def test_the_papers_value():
    chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1])
    expected = [[1.27551712, -1.35419675], [-1.35419675, 2.09869975]]
    np.testing.assert_allclose(qj.qbox(chain, 1.7), expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(qj.poles(chain)[:2], [5.3344888667706, 7.7931880362755], rtol=1e-12)


@pytest.mark.parametrize(
    ("dtype", "arrange"),
    [
        (float, lambda E: E),
        (float, lambda E: np.random.default_rng(0).permutation(E)),
        (float, lambda E: E + 0.01j),
        (float, lambda E: np.full_like(E, E[2000])),
        (float, lambda E: E / 10 - 2.5),
        (complex, lambda E: E[::-1]),
        (complex, lambda E: E - 0.01j),
    ],
    ids=["sorted", "shuffled", "lifted", "repeated", "below", "complex", "complex lifted"],
)
def test_many_poles_and_energies_in_any_order(dtype, arrange):
    H, chain = problem(3, 450, dtype)
    check(H, chain, arrange(away_from_poles(H, 3, 4001)), "poles")


@pytest.mark.slow
@pytest.mark.timeout(120, method="thread")
@pytest.mark.parametrize("method", ["auto", "continued_fraction"])
def test_many_energies_do_not_deadlock(method):
    H, chain = problem(4, 404)
    check(H, chain, away_from_poles(H, 4, 8192), method)


def test_set_up_is_reused_even_when_first_done_under_jit():
    chain = qj.tridiagonalize(problem(2)[0], range(2))
    jax.jit(lambda E: qj.qbox(chain, E, "poles"))(0.3)
    assert qj.poles(chain) is qj.poles(chain)
    assert np.isfinite(qj.poles(chain)).all()


def test_chunks_cover_a_length_that_they_do_not_divide():
    E = np.arange(10.0)
    np.testing.assert_array_equal(batching.in_chunks(jnp.square, E, 4), E**2)


@pytest.mark.parametrize("method", METHODS)
def test_users_jit_vmap_jvp_and_grad(method):
    H, chain = problem(2)
    E = away_from_poles(H, 2, 16)

    def transformed(energy):
        box = functools.partial(qj.qbox, chain, method=method)
        return *jax.jvp(box, (energy,), (1.0,)), jax.grad(lambda e: box(e).trace())(energy)

    Q, Q1, slope = jax.jit(jax.vmap(transformed))(E)
    expected = resolvent(H, 2, E, 1)
    assert_agree([Q, Q1], expected)
    np.testing.assert_allclose(slope, expected[1].trace(axis1=1, axis2=2), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_grad_with_the_chain_as_an_argument(method):
    H, chain = losing_rank(3)
    E = away_from_poles(H, 3, 16)
    trace = jax.grad(lambda E, chain: qj.qbox(chain, E, method).trace(axis1=1, axis2=2).sum())
    expected = resolvent(H, 3, E, 1)[1].trace(axis1=1, axis2=2)
    np.testing.assert_allclose(jax.jit(trace)(E, chain), expected, rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_grad_at_a_singular_pivot(method):
    H, chain = ladder(2)
    slope = jax.jit(jax.grad(lambda E: qj.qbox(chain, E, method).trace()))(0.0)
    np.testing.assert_allclose(slope, resolvent(H, 2, 0.0, 1)[1].trace(), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_third_derivative(method):
    H, chain = problem(2)
    E = away_from_poles(H, 2, 64)
    third = jax.jacfwd(jax.jacfwd(jax.jacfwd(lambda e: qj.qbox(chain, e, method))))
    assert_agree([jax.jit(jax.vmap(third))(E) / 6], resolvent(H, 2, E, 3)[3:])


def test_partial_sums_are_the_truncated_chains():
    H, chain = losing_rank(3)
    E = np.array([-3, 0.2 + 0.5j])
    series = qj.vertex_series(chain, E)
    assert series.terms.shape == (2, chain.depth, 3, 3)
    for k in (1, 4, chain.depth):
        assert_agree([series.partial_sums[:, k - 1]], [qj.qbox(chain.truncate(k), E, "poles")])
    assert_agree([H[:3, :3] + series.terms.sum(axis=1)], resolvent(H, 3, E, 0))
    assert not series.propagators[:, -1, 1:].any()
    assert "largest element" in repr(series)


def test_series_warns_at_a_level_of_a_shortened_chain():
    with pytest.warns(qj.ConvergenceWarning, match="shortened chain"):
        qj.vertex_series(ladder(2)[1], 0.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"E": [0, np.nan]}, "NaN at index 1"),
        ({"E": np.inf}, "infinite"),
        ({"E": "low"}, "must hold numbers"),
        ({"E": [[0], [1, 2]]}, "rectangular"),
        ({"method": "fastest"}, "method must be one of"),
        ({"via": "hand"}, "via must be one of"),
        ({"chain": np.eye(3)}, "tridiagonalize"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(qj.InputError, match=message):
        qj.qbox_derivatives(**{"chain": problem(2)[1], "E": 0.0, **arguments})


@pytest.mark.parametrize("via", ["autodiff", "appendix"])
@pytest.mark.optimised
def test_the_continued_fraction_keeps_q2_across_the_papers_spectrum(via):
    """Where the couplings vary along the chain, digits are lost over several mild steps."""
    matrix = qj.models.suzuki()
    poles, states = np.linalg.eigh(matrix[2:, 2:])
    energies = np.linspace(-1, 30, 4001)
    energies = energies[abs(energies[:, None] - poles).min(axis=1) > 0.05]
    vertices = matrix[:2, 2:] @ states
    exact = np.einsum("iq,eq,jq->eij", vertices, (energies[:, None] - poles) ** -3, vertices)
    chain = qj.tridiagonalize(matrix, [0, 1])
    assert_agree([qj.qbox_derivatives(chain, energies, "continued_fraction", via).Q2], [exact])
    alone = qj.qbox_derivatives(chain, energies, "continued_fraction", via, fallback=False)
    assert_agree([alone.Q2], [exact], allowance(chain, energies, "continued_fraction", via))
