"""A slice of benchmarks/campaign.py, and the seeds at which it once found a wrong value."""

import collections
import importlib
from pathlib import Path

import pytest


@pytest.fixture
def campaign(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("campaign")


def test_no_wrong_value_goes_unflagged(campaign):
    """The eager values, which compile next to nothing."""
    values = *campaign.QUESTIONS[:3], "window"
    verdicts = collections.defaultdict(list)
    for case in map(campaign.case_of, range(300)):
        if case.question in values and case.solver == "auto" and not case.jit:
            verdicts[campaign.judge(case)[0]].append(case.seed)
    assert verdicts["WRONG"] == []
    assert len(verdicts["flagged"]) < len(verdicts["right"]) / 50


@pytest.mark.parametrize("seed", [21, 20086])
def test_a_level_has_its_own_curvature_beside_a_very_close_one(campaign, seed):
    verdict, figures = campaign.judge(campaign.case_of(seed))
    assert verdict == "right", figures


@pytest.mark.parametrize("solver", ["auto", "shift_invert", "lanczos"])
def test_a_remote_level_within_a_few_steps_of_the_model_space(campaign, solver):
    verdict, figures = campaign.judge(campaign.case_of(20089)._replace(jit=False, solver=solver))
    assert verdict == "right", figures


@pytest.mark.parametrize("seed", [229, 1418, 2058, 2801])
def test_tunnel_splittings_and_their_slopes(campaign, seed):
    verdict, figures = campaign.judge(campaign.case_of(seed)._replace(jit=False))
    assert verdict == "right", figures
