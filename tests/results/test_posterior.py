import copy
import html

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import bgrasp_pyg as bg
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.results import diagnostics
from tests.problems import AWKWARD_NAMES, TRUTH, diffusion, quiet_fit

COLUMNS = (
    "source target map mean sd hdi_low hdi_high log_mean log_sd contraction ess_bulk r_hat truth"
)


def test_the_edge_table_agrees_with_arviz(posterior):
    edges, az, exported = posterior.edges(), diagnostics.arviz(), posterior.to_arviz()
    assert list(edges) == [
        *COLUMNS.split(),
        "share",
        "probability",
        "direction",
        "faster_than_step",
        "link",
        "robust_low",
        "robust_high",
        *("stable", "range_low", "range_high"),
        *("travel_time", "travel_time_low", "travel_time_high", "steady_gain"),
    ]
    assert edges["r_hat"].to_numpy() == pytest.approx(az.rhat(exported)["weight"].to_numpy())
    assert edges["ess_bulk"].to_numpy() == pytest.approx(az.ess(exported)["weight"].to_numpy())
    share = {"hdi_prob" if diagnostics.is_legacy_arviz() else "prob": 0.95}
    assert edges[["hdi_low", "hdi_high"]].to_numpy() == pytest.approx(
        az.hdi(exported, **share)["weight"].to_numpy()
    )
    variance = exported.posterior["x"].var(("chain", "draw"), ddof=1).to_numpy()
    assert edges["contraction"].to_numpy() == pytest.approx(1 - variance)


@pytest.mark.parametrize("shape", [0.2, 1.0])
def test_pareto_k_finds_a_known_tail(shape):
    log_weights = shape * np.random.default_rng(0).exponential(size=20_000)
    weights, k = diagnostics.pareto_smooth(log_weights)
    assert k == pytest.approx(shape, abs=0.25)
    assert weights.sum() == pytest.approx(1) and weights[log_weights.argmax()] == weights.max()


def test_one_chain_that_drifts_is_caught():
    draws = np.random.default_rng(0).standard_normal((1, 400, 1)) + np.linspace(0, 3, 400)[:, None]
    assert diagnostics.r_hat(draws)[0] > 1.1


def test_weights_go_back_aligned_with_the_users_own_edge_index():
    data = diffusion(steps=800)
    order = torch.randperm(data.num_edges)
    data.edge_index, data.true_weight = data.edge_index[:, order], data.true_weight[order]
    posterior = quiet_fit(data, inference="laplace")
    result, graph = posterior.to_pyg(), posterior.to_networkx()
    assert torch.equal(result.edge_index, data.edge_index)
    assert ((result.edge_weight - data.true_weight).abs() < 4 * result.edge_weight_sd).all()
    by_name = [graph.edges[str(i), str(j)]["weight"] for i, j in data.edge_index.T.tolist()]
    assert result.edge_weight.tolist() == by_name
    assert_close(posterior.sample_edge_weight(2000).mean(0), result.edge_weight)


def test_forecasts_and_paths_carry_names_and_dates(posterior):
    forecast = posterior.forecast(2)
    assert forecast["node"].tolist() == 2 * AWKWARD_NAMES
    assert forecast["date"].iloc[-1] == pd.Timestamp("2024-01-01") + pd.Timedelta(days=201)
    assert (len(posterior.states()), len(posterior.forcing())) == (200 * 6, 199 * 6)
    assert posterior.fitted()["mean"].notna().all()
    with pytest.raises(SettingError, match="got 0"):
        posterior.forecast(0)


def test_forecast_intervals_cover():
    inside = []
    for seed in range(12):
        data = diffusion(nodes=12, steps=204, seed=seed)
        data.y, future = (data.y + 30).split([200, 4], dim=1)
        del data.t, data.true_state, data.true_forcing
        forecast = quiet_fit(data, inference=bg.Laplace(draws=60)).forecast(4)
        inside.append(pd.Series(future.T.flatten()).between(forecast["low"], forecast["high"]))
    assert 0.85 <= np.mean(inside) <= 0.95


def test_a_forecast_carries_the_uncertainty_in_the_weights():
    data = diffusion(steps=3, forcing_scale=1e-3, noise_std=1e-3)
    data.y[:, :2], data.y[:, 2] = torch.nan, 10 * torch.randn(6)
    model = bg.Model(**{**TRUTH, "forcing_scale": 1e-3, "noise_std": 1e-3}, baseline=False)
    data.series = torch.tensor([0, 0, 1])
    data.y[0, 0] = 0.0
    point, spread = (
        quiet_fit(data, model, m).forecast(1)["sd"].mean() for m in ("map", bg.Laplace(draws=50))
    )
    assert spread > 50 * point


def test_predictive_checks_pass_the_true_model_and_catch_jumps():
    data = diffusion(steps=400)
    assert quiet_fit(data, inference="laplace").check()["p_value"].between(0.005, 0.995).all()
    jumpy = copy.copy(data)
    jumpy.y = data.y + 15 * (torch.rand(6, 400) < 0.01)
    assert any(
        "model.outliers=true" in warning and "NOT fit" in warning
        for warning in quiet_fit(jumpy, inference="laplace", checks=True).summary()["warnings"]
    )


def test_a_response_is_the_matrix_exponential_with_its_interval(posterior):
    table, names = posterior.response(AWKWARD_NAMES[1], 2), posterior.problem.graph.node_names
    operators = [posterior.process(draw).operator for draw in range(posterior.num_samples)]
    expected = torch.linalg.matrix_exp(-2 * torch.stack(operators))[:, :, 1].numpy()
    last = table[table["step"] == 2]
    assert last["node"].tolist() == names and table["mean"][:6].tolist() == [0, 1, 0, 0, 0, 0]
    assert last["mean"].to_numpy() == pytest.approx(
        expected.mean(0), abs=0.2 * expected.std(0).max()
    )
    assert last["high"].to_numpy() == pytest.approx(np.quantile(expected, 0.95, 0), rel=0.15)


def test_a_notebook_shows_the_verdict_and_the_graph(posterior):
    shown = posterior._repr_html_()
    assert html.escape(posterior.summary()["verdict"]["coupling"]) in shown
    assert "data:image/png" in shown and "<script>" not in shown
    assert posterior.plot().axes
