"""A model space that would be refused if it were known gives NaN when it is traced."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qbox_jax as qj

H = np.asarray(qj.models.suzuki(8))
UNIT = np.eye(8)
RANDOM = np.random.default_rng(0).normal(size=(8, 1))
SPACES = {  # the first of each is sound
    "indices": [[0, 1], [0, 8], [-1, 1], [3, 3], [2**32, 1]],
    "vectors": [
        UNIT[:, :2] * [1e-8, 1e8],
        UNIT[:, :2] * [1, 0],
        RANDOM * [1, 0.3],
        UNIT[:, :2] * [1, np.nan],
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SPACES)
def test_only_the_faulty_members_of_a_batch_are_spoilt(kind):
    def everything(P):
        chain, heff = qj.tridiagonalize(H, P, depth=6), qj.effective_hamiltonian(H, P)
        levels = qj.solve(H, P, lowest=2)
        numbers = qj.green(chain, 0.5j), qj.qbox(chain, 0.5), heff.matrix, heff.transform(H)
        return (*numbers, levels.energies), (levels.converged, heff.converged)

    numbers, flags = jax.jit(jax.vmap(everything))(np.array(SPACES[kind]))
    assert_allclose(numbers[0][0], np.linalg.inv(0.5j * UNIT - H)[:2, :2], atol=1e-10)
    for values in numbers:
        assert np.isfinite(values[0]).all()
        assert np.isnan(values[1:]).all()
    for converged in flags:
        assert converged[0].all()
        assert not converged[1:].any()


def test_a_lone_index_out_of_range_gives_nan():
    green = jax.jit(lambda row: qj.green(qj.tridiagonalize(H, row[None], depth=7), 0.5j))
    assert_allclose(green(1), np.linalg.inv(0.5j * UNIT - H)[1:2, 1:2], atol=1e-10)
    assert np.isnan(green(8)).all()
