"""Data whose slow structure, delays or recording could pass for coupling, or hide it."""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch_geometric.data import Data

import bgrasp_pyg as bg
from bgrasp_pyg.datasets import path_graph
from bgrasp_pyg.reporting.terminal import terminal_summary
from scripts.worlds import make_world
from tests.problems import TRUTH, diffusion, quiet_fit

CASES = Path(__file__).parents[1] / "data" / "misleading"
WEIGHTS = np.array([0.5, 0.15, 0.5, 0.15])
LAPLACE = bg.Laplace(draws=200)


def fitted(case, series="series.csv", model=None):
    data = bg.read(CASES / case / "edges.csv", CASES / case / series)
    posterior = quiet_fit(data, model or bg.Model.auto(), LAPLACE, checks=True)
    return posterior.summary(), posterior.edges(), str(posterior)


def assert_near_the_truth(edges):
    assert (np.abs(edges["log_mean"] - np.log(WEIGHTS)) < 3 * edges["log_sd"]).all()
    assert edges["log_sd"].max() < 0.7


@pytest.mark.parametrize("model", [None, bg.Model()], ids=["auto", "plain"])
@pytest.mark.parametrize(
    ("case", "series"),
    [
        ("trend-taken-for-coupling", "series.csv"),
        ("level-shift-taken-for-coupling", "series.csv"),
        ("slow-shared-driver", "series.csv"),
        ("runs-with-own-levels", "apart.csv"),
    ],
)
def test_slow_structure_is_no_coupling(case, series, model):
    summary, _, text = fitted(case, series, model)
    assert not summary["coupled"] and not summary["edges_informed"]
    assert summary["coupled"] is False or "runs" not in case or model
    assert ("from time 150" in text) == ("shift" in case)


@pytest.mark.parametrize(
    ("case", "series"),
    [("trend-hides-coupling", "series.csv"), ("runs-with-own-levels", "joined.csv")],
)
def test_slow_structure_hides_no_coupling(case, series):
    summary, edges, _ = fitted(case, series)
    assert summary["coupled"] and summary["model_fits"]
    assert_near_the_truth(edges)
    summary, _, text = fitted(case, series, bg.Model())
    assert summary["coupled"] is not False and summary["model_fits"] is False and "trend" in text


def test_a_delay_is_named():
    summary, _, text = fitted("delayed-coupling-called-none")
    assert summary["model_fits"] is False and summary["coupled"] is None and "after 4 steps" in text


def test_a_negative_coupling_is_not_called_none():
    summary, _, text = fitted("negative-coupling-called-none")
    assert summary["coupled"] is None and "the test does not apply" in text


def test_held_readings_become_gaps():
    _, edges, text = fitted("held-readings-shrink-weights")
    assert "filled forward at 'C'" in text
    assert_near_the_truth(edges)


def test_rain_keeps_its_peaks_and_gets_a_transform():
    summary, _, text = fitted("rain-peaks-set-aside")
    assert "zero-inflated" in text and "transforms=[sqrt]" in text
    assert "outliers" not in summary["structure"] and summary["coupled"] is not False


def test_zeros_for_outages_are_gaps_or_are_named():
    data, blank = diffusion(steps=400), diffusion(steps=400)
    data.y, blank.y = data.y + 60, blank.y + 60
    for nodes, rows in ((1, slice(50, 62)), (3, slice(200, 203)), (slice(None), slice(300, 305))):
        data.y[nodes, rows], blank.y[nodes, rows] = 0.0, torch.nan
    cleaned, expected = (quiet_fit(d, bg.Model(outliers=True), "map") for d in (data, blank))
    assert cleaned.mode["weight"] == pytest.approx(expected.mode["weight"], rel=0.01)
    assert "data.missing=[0]" in str(quiet_fit(data, bg.Model(), "map"))


@pytest.mark.parametrize(
    "settings",
    [{"levels": "drifting"}, {"slow_drivers": 1, "memory": True}, {"levels": "per_series"}],
)
def test_slow_parts_are_simulated_filled_forecast_and_stored(settings, tmp_path):
    values = {"levels": {"level_scale": 0.3}, "slow_drivers": {"slow_loadings": 0.4}}
    values = {"level": 5.0} if "per_series" in settings.values() else values[next(iter(settings))]
    data = bg.simulate(path_graph(4), bg.Model(**TRUTH, **settings), steps=400, values=values)
    later = data.y[:, -30:].mean(1)
    data.y[1, 100:140] = torch.nan
    quiet_fit(data, bg.Model(**settings), LAPLACE).save(tmp_path)
    loaded = bg.load(tmp_path)
    far = loaded.forecast(10).tail(4)
    assert (np.abs(far["mean"] - later.numpy()) < 2 * far["sd"]).all()
    gap = loaded.fitted().query("node == '1' and 100 < time <= 140")
    truth = data.true_state[1, 100:140].numpy() + values.get("level", 0)
    assert np.sqrt(np.mean(((gap["mean"] - truth) / gap["sd"]) ** 2)) < 2
    assert loaded.variance_shares().sum(axis=1).tolist() == pytest.approx([1] * 4)
    assert len(loaded.apply(data).impute()) == 1600


def test_a_cycle_that_travels_along_the_edges_enters_through_the_forcing():
    rng, size, parts = np.random.default_rng(0), 8, 20
    state, y = np.zeros(size), []
    for tick in range(700 * parts):
        flows = 0.8 * np.diff(state)
        pull = np.append(flows, 0) - np.append(0, flows) - 0.05 * state
        pull[0] += 6 * np.sin(2 * np.pi * tick / parts / 50)
        state = state + pull / parts + 0.3 * rng.standard_normal(size) / parts**0.5
        y.append(state)
    y = np.array(y[100 * parts :: parts]) + 0.1 * rng.standard_normal((600, size))
    data = Data(edge_index=path_graph(size).edge_index, y=torch.tensor(y.T), num_nodes=size)
    posterior = quiet_fit(data, bg.Model(periods=[50], harmonics=1, cycle_sources="auto"), LAPLACE)
    assert posterior.model.cycle_sources == ("0",)
    assert posterior.edges()["mean"].to_numpy() == pytest.approx(0.8, rel=0.2)


def test_robust_intervals_stay_narrow_where_the_model_fits():
    posterior = quiet_fit(make_world("plain", 0).data(), bg.Model(), LAPLACE, checks=True)
    edges = posterior.edges()
    widths = (edges["robust_high"] - edges["robust_low"]) / (edges["hdi_high"] - edges["hdi_low"])
    assert widths.min() >= 1 and widths.median() < 1.3
    assert posterior.summary()["replication"] > 0.9 and "robust" not in terminal_summary(
        posterior, ""
    )


def test_robust_intervals_widen_where_the_weights_wander(tmp_path):
    model, graph = bg.Model(**TRUTH), path_graph(5)
    strengths = [0.05] * 3 + [1.5] * 3
    parts = [
        bg.simulate(graph, model, steps=400, seed=k, weights=torch.full((8,), w)).y
        for k, w in enumerate(strengths)
    ]
    graph.y = torch.cat(parts, dim=1)
    posterior = quiet_fit(graph, bg.Model(), LAPLACE, checks=True)
    edges = posterior.edges()
    assert (
        edges["robust_high"] - edges["robust_low"] > 1.5 * (edges["hdi_high"] - edges["hdi_low"])
    ).all()
    assert posterior.summary()["replication"] < 0.5
    posterior.info["misfits"] = [{"name": "bursts", "what": "a", "where": "b", "remedy": "c"}]
    posterior.info["coupling"] |= {"log_evidence": 50.0, "lag_score": 9.0}
    assert "robust 95% interval" in terminal_summary(posterior, tmp_path)
    assert posterior.summary()["verdict"]["headline"].startswith("None of the 4 weights")
    assert bg.write_report(posterior, tmp_path) == []
    assert "robust 95% from" in (tmp_path / "report.html").read_text()


def test_link_ranks_a_network_and_a_misfit_withholds_its_probabilities(tmp_path):
    data = make_world("plain", 0, nodes=6, steps=1500).data(edges=False)
    posterior = quiet_fit(data, bg.Model(), LAPLACE, checks=True)
    edges = posterior.edges()
    assert edges.query("truth > 0.15")["link"].min() > edges.query("truth == 0")["link"].max()
    assert edges["probability"].max() > 0.9
    posterior.info["misfits"] = [{"name": "bursts", "what": "a", "where": "b", "remedy": "c"}]
    posterior.save(tmp_path)
    loaded = bg.load(tmp_path)
    assert loaded.edges()["probability"].isna().all() and "No edge gets a probability" in str(
        loaded
    )
    assert bg.write_report(loaded, tmp_path) == []
