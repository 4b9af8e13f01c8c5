"""The plots of H_eff and of its couplings."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import qbox_jax as qj


def dimer(U):
    H = qj.models.hubbard(qj.models.chain(2), U=U)
    return qj.effective_hamiltonian(H, H.model_space)


def test_matrix():
    ax = qj.plot.matrix(dimer(3.0), Figure().subplots(), diagonal=False)
    assert_allclose(ax.images[0].get_array().filled(9), [[9, 0.5], [0.5, 9]])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["↓↑", "↑↓"]
    with pytest.raises(qj.InputError, match="square"):
        qj.plot.matrix(np.ones(3))


def test_couplings():
    U = np.array([7.5, 3.0])
    results = [dimer(x).pauli() for x in U]
    line = qj.plot.couplings(U, results, ax=Figure().subplots()).lines[0]
    assert line.get_label() == "X"
    assert_allclose(line.get_xydata(), [[3, 0.5], [7.5, 0.25]])
    with pytest.raises(qj.InputError, match="no coupling 'ZZ'"):
        qj.plot.couplings(U, results, ["ZZ"])
    with pytest.raises(qj.InputError, match="has 3 values"):
        qj.plot.couplings([1, 2, 3], results)
