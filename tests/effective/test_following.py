import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import qbox_jax as qj

pytestmark = pytest.mark.filterwarnings("ignore::qbox_jax.IntruderWarning")

P, N = [1, 0], 24
SWEEP = np.linspace(0.5, 1.5, 11)


def crossing(x, gap=0.15, phase=1.0):
    """Row 2 passes row 1 at x = 1. With no gap, a symmetry keeps it apart from all others."""
    coupling = np.triu(0.02 * np.cos(np.arange(N * N).reshape(N, N)), 1) * phase
    coupling[2] = coupling[:, 2] = 0
    coupling[1, 2] = gap * phase
    fixed = np.diag([-1.0, 1.0, 0.0, *range(3, N)]) + coupling + coupling.conj().T
    return fixed + x * np.diag(np.arange(N) == 2)


def exact(H, numbers, rows=P):
    levels, states = np.linalg.eigh(H)
    unitary = scipy.linalg.polar(states[np.ix_(rows, numbers)])[0]
    return unitary * levels[numbers] @ unitary.conj().T


def followed(make, points, rows=P, **options):
    results = [qj.effective_hamiltonian(make(points[0]), rows, **options)]
    for x in points[1:]:
        results.append(qj.effective_hamiltonian(make(x), rows, states=results[-1], **options))
    return results


@pytest.mark.parametrize("solver", ["auto", "davidson", "lanczos", "shift_invert", "dense"])
@pytest.mark.parametrize("phase", [1.0, np.exp(0.7j)])
def test_through_an_avoided_crossing(solver, phase):
    results = followed(
        lambda x: scipy.sparse.csr_array(crossing(x, phase=phase)), SWEEP, solver=solver
    )
    for x, heff in zip(SWEEP, results, strict=True):
        assert heff.converged
        assert_allclose(heff.matrix, exact(crossing(x, phase=phase), [0, 2]), atol=1e-8)
    assert heff.dressed_weights[0] < 0.1
    assert_allclose(heff.dressed, np.linalg.eigvalsh(crossing(x, phase=phase))[[2, 0]], atol=1e-9)


@pytest.mark.parametrize("solver", ["auto", "davidson", "lanczos", "shift_invert"])
def test_onto_and_through_a_true_crossing(solver):
    turn = scipy.linalg.expm(0.1 * (np.eye(N, k=1) - np.eye(N, k=-1)))  # hides the symmetry
    meeting = np.linalg.eigvalsh(crossing(50.0, 0))[1]
    points = meeting + 0.1 * np.arange(-2, 3)
    for heff in followed(
        lambda x: turn @ crossing(x, 0) @ turn.T, points, turn[:, P], solver=solver
    ):
        assert heff.converged or solver == "davidson"
        if heff.converged:
            assert_allclose(heff.matrix, exact(crossing(50.0, 0), [0, 1]), atol=1e-8)


@pytest.mark.parametrize("solver", ["dense", "davidson", "lanczos"])
def test_degenerate_levels(solver):
    def hubbard(U):
        return qj.models.hubbard(qj.models.ring(4), t=1.0, U=U)

    rows = hubbard(9.0).model_space
    heff = followed(hubbard, [12.0, 11.0, 11.0, 10.5], rows, solver=solver)[-1]
    assert heff.converged
    assert_allclose(
        heff.matrix, exact(hubbard(10.5).to_sparse().toarray(), range(6), rows), atol=1e-8
    )


def test_a_sweep_of_unequal_steps_gains_from_its_earlier_points():
    def make(x):
        return np.diag(np.arange(200.0)) + np.sin(x) * np.cos(np.outer(*[np.arange(200)] * 2))

    points, rows = 0.1 + 0.0005 * np.cumsum([0, 1, 2, 1, 3, 1, 2]), list(range(8))
    results = followed(make, points, rows, solver="davidson")
    alone = jax.tree.map(np.asarray, results[-2])  # without the points before it
    with pytest.warns(qj.ConvergenceWarning):  # no step is allowed, so these are the guesses
        guesses = [
            qj.effective_hamiltonian(make(points[-1]), rows, states=x, solver="davidson", depth=0)
            for x in (results[-2], alone)
        ]
    assert guesses[0].residuals.max() < 1e-4 * guesses[1].residuals.max()
    assert_allclose(results[-1].matrix, exact(make(points[-1]), rows, rows), atol=1e-8)


def test_a_fine_sweep_of_a_complex_h_on_a_constant():
    def make(x):
        return 1e-6 * (crossing(x, phase=np.exp(0.7j)) + 100 * np.eye(N))

    points = 0.99 + 0.002 * np.arange(12)
    for x, heff in zip(points, followed(make, points, solver="davidson"), strict=True):
        assert heff.converged
        assert_allclose(heff.matrix, exact(make(x), [0, 2]), rtol=0, atol=1e-14)


def test_with_blocks_and_an_overlap():
    """The same H in a basis that is not orthogonal outside P."""
    basis = np.eye(N) + 0.2 * np.diag(np.arange(N - 1) > 2, k=1)
    heff, options = "overlap", {"overlap": basis.T @ basis, "blocks": [[0], [1]]}
    for x in SWEEP:
        heff = qj.effective_hamiltonian(basis.T @ crossing(x) @ basis, P, states=heff, **options)
        assert heff.converged
    levels, states = np.linalg.eigh(crossing(x))
    assert_allclose(heff.matrix, np.diag(levels[[2, 0]]), atol=1e-10)
    assert_allclose(heff.dressed, levels[[2, 0]], atol=1e-10)
    assert_allclose(heff.dressed_weights, states[P, [2, 0]] ** 2, atol=1e-10)


def test_too_long_a_step():
    first = qj.effective_hamiltonian(crossing(-0.5), P)
    with pytest.warns(qj.ConvergenceWarning, match="step is too long"):
        heff = qj.effective_hamiltonian(crossing(1.0), P, states=first)
    assert not heff.converged
    assert "too long" in heff.notes[-1]


def test_gradient():
    previous, step = followed(crossing, SWEEP[:8])[-1], 1e-5

    def level(x):
        return qj.effective_hamiltonian(crossing(x), P, states=previous).dressed[0]

    above, below = (np.linalg.eigvalsh(crossing(1.3 + x))[2] for x in (step, -step))
    assert_allclose(jax.grad(level)(1.3), (above - below) / (2 * step), atol=1e-8)


def test_as_the_carry_of_a_scan():
    """The first result has a note, and comes from another solver than the others."""
    first = qj.effective_hamiltonian(crossing(0.9), P, states=[0, 1], solver="lanczos")
    assert first.notes

    def step(previous, x):
        heff = qj.effective_hamiltonian(crossing(x), P, states=previous)
        return heff, (heff.dressed, heff.converged)

    points = np.array([1.0, 1.1, 1.2, 1.4, 2.0, 1.0])
    last, (dressed, converged) = jax.lax.scan(step, first, jnp.asarray(points))
    levels = np.array([np.linalg.eigvalsh(crossing(x))[[1, 0]] for x in points])
    assert_allclose(dressed[:-1], levels[:-1], atol=1e-10)
    assert converged.tolist() == [True] * 5 + [False]
    assert not last.converged
    assert last.notes == ()


def test_results_that_cannot_be_followed():
    H = crossing(0.0)
    first, chain = qj.effective_hamiltonian(H, P), qj.tridiagonalize(H, P)
    bare = qj.effective_hamiltonian(jax.tree.map(np.array, chain), None)
    up, down = (qj.Space([qj.ops.Spin(0.5)] * 3, sz=x).operator(qj.ops.Sz(0)) for x in (0.5, -0.5))
    for arguments, previous, message in [
        ((H[:9, :9], P), first, "24 rows, but H has 9"),
        ((H, [0, 1, 2]), first, "has 2 states, but the model space has dimension 3"),
        ((H, P), bare, "no states"),
        ((H, P), qj.iterate(chain, "zbox"), "no states"),
        ((H, P), jax.tree.map(lambda x: np.stack([x, x]), first), "batch"),
        ((chain,), first, "give H"),
        ((down, [0]), qj.effective_hamiltonian(up, [0]), "in the basis of"),
    ]:
        with pytest.raises(qj.InputError, match=message):
            qj.effective_hamiltonian(*arguments, states=previous)
