import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
from numpy.testing import assert_allclose

import qbox_jax as qj

NAMES = [
    "LUNDA.mtx",
    "complexH.mtx",
    "dwt_992.mtx",
    "hamiltonian-twolevel-ref.mtx",
    "mhd1280b.mtx",
    "poly.16.mtx",
    "poly.512.mtx",
    "zvo_Ham.dat",
]


def every_level(H):
    """LAPACK's direct solver; for the long polymer the banded one, which saves a minute."""
    if H.shape[0] < 2000:
        return scipy.linalg.eigvalsh(H.toarray())
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(H, symmetric_mode=True)
    H = H[order][:, order]
    bands = [np.pad(H.diagonal(k), (0, k)) for k in range(np.ptp(H.nonzero(), axis=0).max() + 1)]
    return scipy.linalg.eigvals_banded(bands, lower=True)


@pytest.mark.parametrize("name", NAMES)
def test_lowest_six_equal_dense(run_json, data, name):
    path = data / "matrices" / name
    with warnings.catch_warnings(action="ignore", category=qj.InputWarning):
        exact = every_level(scipy.sparse.csr_array(qj.load(path)))
    result = run_json("solve --lowest 6", path)
    assert_allclose(result["energies"], exact[:6], rtol=0, atol=1e-9 * abs(exact).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_scan_is_finite(run, data, name):
    run("scan --model-space 0,1 -o scan.npz --plot scan.png", data / "matrices" / name)
    with np.load("scan.npz") as saved:
        assert saved["f"].shape == (2001, 2)
        assert all(np.isfinite(values).all() for values in saved.values())


def test_scan_lists_the_levels_of_the_polymer(run_json, data):
    path = data / "matrices" / "poly.16.mtx"
    exact = every_level(scipy.sparse.csr_array(qj.load(path)))
    levels = run_json("scan --model-space 0-11", path)["levels"]
    assert_allclose(levels["energy"], exact, rtol=0, atol=1e-10)
    assert all(levels["converged"])
