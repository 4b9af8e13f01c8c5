from unittest import mock

import matplotlib.image
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qbox_jax as qj


def test_reproduces_the_paper(run, run_json, monkeypatch):
    spy = mock.Mock(wraps=qj.qbox_derivatives)
    monkeypatch.setattr(qj, "qbox_derivatives", spy)
    result = run_json("paper --output new/figures")
    assert [call.kwargs["fallback"] for call in spy.call_args_list] == [False] * 5
    assert (spy.call_args.args[1] > 5.34).any(), "no energy lies among the poles"
    exact = np.linalg.eigvalsh(qj.models.suzuki())[:2]
    for root, level in zip(result["table_1"], exact, strict=True):
        assert root["history"][2] == pytest.approx(level, abs=1e-10)
        assert root["energy"] == pytest.approx(float(root["paper"][2]), abs=1e-13)
    assert len(result["cross_checks"]) == 5
    assert all(row[name] < 1e-10 for row in result["cross_checks"] for name in ("Q", "Q1", "Q2"))
    errors = np.array(result["k_max"]["energies"]) - exact
    assert result["k_max"]["depths"] == list(range(1, 50))
    assert_allclose(errors[[0, 9, 19, 29], 0], [0.59, 0.16, 1.3e-2, 9.4e-4], rtol=0.05)
    assert_allclose(errors[-1], 0, atol=1e-10)
    assert [matplotlib.image.imread(path).std() > 0 for path in result["figures"]] == [True] * 3

    printed = run("paper")
    assert "2.99942408730107" in printed.stdout
    assert "paper-figures" in printed.stdout
    assert not printed.stderr
