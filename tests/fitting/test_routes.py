"""The plan of a fit, and the rules that end its search and its chains."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

import bgrasp_pyg as bg
from bgrasp_pyg._internal import sizes
from bgrasp_pyg.inference import auto
from bgrasp_pyg.inference.nuts.chain import Order
from bgrasp_pyg.inference.nuts.method import _affordable, _shortfall
from bgrasp_pyg.inference.optimize import find_mode
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from tests.problems import diffusion, quiet_fit


def chains(count):
    """Two chains that take ten gradients a draw."""
    stats = {"n_steps": np.full((2, count), 10), "diverging": np.zeros((2, count), dtype=bool)}
    return SimpleNamespace(stats=stats, positions=torch.zeros(2, count, 1), details={})


def test_a_healthy_chain_is_not_cut_off_just_short_of_the_limit():
    draws = chains(1000)
    order = _affordable(Order(1500, 0), Order(1000, 0), draws, 10_000, _shortfall(1.0101, 1145))
    assert order == Order(1500, 0) and not draws.details


def test_a_chain_that_cannot_pass_stops_with_budget_to_spare():
    draws = chains(500)
    assert _affordable(Order(1250, 0), Order(500, 0), draws, 20_000, _shortfall(1.3, 12)) is None
    assert draws.details["out_of_budget"]


def test_auto_turns_to_laplace_when_the_chains_will_not_converge(monkeypatch):
    monkeypatch.setattr(auto, "NUTS", lambda: bg.NUTS(warmup=30, processes=1))
    monkeypatch.setattr("bgrasp_pyg.inference.nuts.method.diagnose", lambda _: ([1.5], [5.0]))
    summary = quiet_fit(diffusion(3, 100), bg.Model(), "auto").summary()
    assert summary["plan"]["method"] == "laplace" and "pilot" in summary["plan"]["reason"]
    assert summary["converged"]


@pytest.mark.parametrize(("quick", "treatment"), [(1e12, "filtered"), (0, "imputed")])
def test_the_plan_is_stored(monkeypatch, tmp_path, quick, treatment):
    monkeypatch.setattr(sizes, "QUICK_FILTER", quick)
    data = diffusion()
    data.y[1, 20:80] = torch.nan
    quiet_fit(data, inference="map").save(tmp_path)
    plan = bg.load(tmp_path).summary()["plan"]
    assert (plan["solver"], plan["gaps"], plan["method"]) == ("general", treatment, "map")


def test_the_search_stops_at_the_mode_or_once_its_goal_is_out_of_reach():
    problem = Problem.of(diffusion(steps=400))
    density = make_likelihood(problem, Layout(problem, bg.Model(per_node=["forcing", "decay"])))
    start = density.start() + 1
    whole = find_mode(density, start)
    again = find_mode(density, whole.mode.position)
    assert whole.is_settled and again.rounds < whole.rounds
    assert again.log_evidence == pytest.approx(whole.log_evidence, abs=1)
    assert find_mode(density, start, goal=whole.log_evidence + 1e6).rounds < whole.rounds
    assert find_mode(density, start, most_rounds=2).rounds == 2
