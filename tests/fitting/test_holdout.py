import copy

import numpy as np
import pytest
import torch

import bgrasp_pyg as bg
from bgrasp_pyg.errors import NumericalError, SettingError
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from tests.likelihood.joint_gaussian import joint_gaussian
from tests.problems import TRUTH, diffusion, quiet_fit


@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_score_is_the_conditional_density_per_reading(has_gaps):
    data, model = diffusion(steps=20), bg.Model(**TRUTH, baseline=False)
    data.y[0, 17] = np.nan if has_gaps else 0.0
    posterior, whole = quiet_fit(data, model, "map", holdout=0.25), Problem.of(data)
    training = whole.with_rows(np.arange(20) < 15)
    layout, x = Layout(training, model), torch.from_numpy(posterior.mode["x"])
    later, earlier = (
        joint_gaussian(General(problem, layout), x)[0] for problem in (whole, training)
    )
    standardised = (later - earlier) / (30 - has_gaps) + np.log(layout.scales.signal)
    assert posterior.summary()["holdout"]["learned"] == pytest.approx(standardised)


def test_the_fit_sees_nothing_of_the_held_out_part_but_the_forecast_does():
    data = diffusion()
    altered = copy.copy(data)
    altered.y = torch.cat([data.y[:, :150], 50 + 9 * data.y[:, 150:]], dim=1)
    first, second = (quiet_fit(d, inference="laplace", holdout=0.25) for d in (data, altered))
    assert first.edges().equals(second.edges()) and first.scalars().equals(second.scalars())
    forecast = second.forecast(1)
    assert forecast["time"].iloc[0] == 201 and forecast["mean"].mean() > 20


def test_a_coupled_graph_helps():
    summary = quiet_fit(diffusion(nodes=10, steps=1500), inference="laplace", holdout=0.3).summary()
    scores = summary["holdout"]
    assert summary["graph_helps"] and scores["learned"] > scores["equal"] > scores["no_graph"]


def test_without_coupling_the_report_says_that_the_graph_does_not_help(tmp_path):
    """One score in twenty is clear by chance, so the claim also needs the test for coupling."""
    data = diffusion(nodes=10, steps=400, w_scale=1e-9)
    posterior = quiet_fit(data, inference="laplace", holdout=0.25, checks=True)
    assert not posterior.summary()["graph_helps"]
    for difference in posterior.info["holdout"]["differences"].values():
        difference["mean"] = difference["se"]
    bg.write_report(posterior, tmp_path)
    assert posterior.summary()["graph_helps"] is False
    assert "The graph does not help prediction" in (tmp_path / "report.html").read_text()


def test_the_user_is_told_when_learned_weights_lose():
    early, late = (
        diffusion(nodes=8, steps=600, spread=2.5),
        diffusion(nodes=8, steps=200, spread=0.0),
    )
    early.y, early.t = torch.cat([early.y, late.y], dim=1), torch.arange(800)
    del early.true_state, early.true_forcing
    warnings = quiet_fit(early, inference="laplace", holdout=0.25).summary()["warnings"]
    assert any("Learned weights lose to equal ones" in warning for warning in warnings)


def test_a_failure_in_scoring_does_not_cost_the_posterior(monkeypatch):
    def fail(*_):
        raise NumericalError("No luck.")

    monkeypatch.setattr("bgrasp_pyg.fitting.evaluate.holdout.Holdout.scores", fail)
    summary = quiet_fit(diffusion(), inference="map", holdout=0.25).summary()
    assert "The held-out part could not be scored: No luck." in summary["warnings"]


@pytest.mark.parametrize(
    ("share", "message"), [(1.5, "got 1.5"), (-0.1, "got -0.1"), (0.001, "0 to score")]
)
def test_impossible_shares(share, message):
    with pytest.raises(SettingError, match=message):
        quiet_fit(diffusion(), holdout=share)
