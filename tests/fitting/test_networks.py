"""Boundaries, inputs, capacities, delays, inertia and prior knowledge, on separate simulators."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal

import bgrasp_pyg as bg
from bgrasp_pyg.errors import DataError, SettingError
from bgrasp_pyg.fitting.prepare.candidates import with_candidates
from bgrasp_pyg.fitting.prepare.lags import Lags
from bgrasp_pyg.model.problem import Problem
from scripts import physical, worlds
from tests.problems import diffusion, quiet_fit

LAPLACE = bg.Laplace(draws=300)
BUILDING = {"boundary": ["0"], "inputs": {"heater": ["3"]}, "per_node": ["capacity"]}
RIVER = {"directed": "listed", "delays": True, "per_node": ["forcing"], "memory": True}


def assert_recovered(posterior):
    edges = posterior.edges()
    assert posterior.summary()["recovery"]["log_weight_correlation"] > 0.9
    assert ((edges["log_mean"] - np.log(edges["truth"])).abs() < 4.5 * edges["log_sd"]).all()
    assert edges["log_sd"].median() < 0.25


@pytest.fixture(scope="module")
def river():
    data, times = physical.river(0, steps=1000)
    return quiet_fit(data, bg.Model(**RIVER), LAPLACE), times


def test_a_rivers_weights_and_travel_times(river, tmp_path):
    posterior, times = river
    assert_recovered(posterior)
    edges = posterior.edges()
    sds = (edges["travel_time_high"] - edges["travel_time_low"]) / 4
    assert ((edges["travel_time"] - times).abs() < 4.5 * sds).all() and (sds < 0.1 * times).all()
    assert "sources_as_known" in [entry["name"] for entry in posterior.info["approximations"]]
    assert bg.write_report(posterior, tmp_path) == []
    assert (tmp_path / "figures" / "travel_times.png").exists()


def test_a_release_arrives_after_its_travel_time_with_the_steady_gain(river):
    posterior, _ = river
    reach, hours = posterior.edges().iloc[0], np.arange(1000)
    low, high = (
        posterior.simulate(hold={"0": 5.0 * (hours >= 500) * k}).query("node == '3'")["mean"]
        for k in (0, 1)
    )
    step = (high - low).to_numpy()[500:] / 5
    assert step[-1] == pytest.approx(reach["steady_gain"], rel=0.03)
    assert (1 - step[:100] / step[-1]).sum() == pytest.approx(reach["travel_time"], abs=0.5)


def test_a_strong_cycle_does_not_add_its_length_to_a_delay():
    rng, hours = np.random.default_rng(0), np.arange(1300)
    release = 20 * np.sin(2 * np.pi * hours / 24) + signal.lfilter(
        [1], [1, -0.9], rng.normal(size=1300)
    )
    below = signal.lfilter([0] * 17 + [1 / 3], [1, -2 / 3], release)
    data = bg.datasets.path_graph(2)
    data.edge_index = torch.tensor([[0], [1]])
    data.y = torch.from_numpy(np.stack([release, below + 0.1 * rng.normal(size=1300)])[:, 100:])
    model = bg.Model(directed="listed", delays=True, boundary=["0"])
    posterior = quiet_fit(data, model, LAPLACE, checks=True)
    assert posterior.edges()["travel_time"].item() == pytest.approx(19, abs=0.5)
    assert "far longer" not in str(posterior)
    late = dataclasses.replace(
        posterior, mode=posterior.mode | {"delay": posterior.mode["delay"] + 24}
    )
    assert "far longer than the lag" in str(late) and not late.edges()["stable"].any()


def test_auto_adds_delays_only_where_there_are_some():
    parts = {"directed": "listed", "delays": "auto", "per_node": ["forcing"]}
    assert quiet_fit(physical.river(1, steps=600)[0], bg.Model(**parts), "map").model.delays
    plain = worlds.make_world("directed", 0, nodes=8, steps=600).data()
    assert not quiet_fit(plain, bg.Model(**parts), "map").model.delays


def test_a_slow_fit_tries_delays_only_if_they_promise_much(monkeypatch):
    monkeypatch.setattr("bgrasp_pyg.fitting.prepare.preparation.SLOW_GRADIENT", 0.0)
    model, weak = bg.Model(directed="listed", delays="auto"), physical.river(1, steps=600)[0]
    posterior = quiet_fit(weak, model, "map")
    assert not posterior.model.delays and "Delays were not tried" in str(posterior)
    upper, noise = np.random.default_rng(0).normal(size=(2, 400))
    table = pd.DataFrame({"a": upper.cumsum(), "b": np.roll(upper, 8).cumsum() + 0.1 * noise})
    edges = pd.DataFrame({"source": ["a"], "target": ["b"]})
    assert quiet_fit(bg.read(edges, table), model, "map").model.delays


def test_shared_shocks_do_not_hide_a_delayed_edge_among_the_candidates():
    rng = np.random.default_rng(0)
    y = 3 * rng.normal(size=(2003, 1)) + rng.normal(size=(2003, 10))
    y[3:, 7] += 0.2 * y[:-3, 2]
    data = bg.read(None, pd.DataFrame(y))
    problem = with_candidates(*[Problem.of(data, directed=True)] * 2, directed=True)
    lags, (source, target) = Lags.of(problem), problem.graph.edges.numpy()
    best = lags.score.argmax()
    assert (source[best], target[best], lags.steps[best], lags.is_delayed[best]) == (2, 7, 3, True)


def test_a_buildings_conductances_and_capacities():
    building = physical.Building.of(0)
    posterior = quiet_fit(building.data(), bg.Model(**BUILDING), LAPLACE)
    assert_recovered(posterior)
    logs = np.log(posterior.samples("capacity"))
    assert (np.abs(logs.mean(0) - np.log(building.capacity)) < 4.5 * logs.std(0)).all()


def test_masses_and_springs(tmp_path):
    data = physical.springs(0, steps=800)
    posterior = quiet_fit(data, bg.Model(inertia=True), LAPLACE)
    assert_recovered(posterior)
    adjacency = np.zeros((6, 6))
    adjacency[tuple(data.edge_index)] = data.true_weight
    adjacency += adjacency.T
    truth = np.linalg.eigvalsh(np.diag(adjacency.sum(1) + 0.1) - adjacency) ** 0.5 / (2 * np.pi)
    assert posterior.natural_frequencies()["frequency"].to_numpy() == pytest.approx(truth, rel=0.1)
    assert bg.write_report(posterior, tmp_path) == []
    assert (tmp_path / "figures" / "frequencies.png").exists()


def test_the_verdict_advises_inertia_where_the_errors_oscillate():
    posterior = quiet_fit(physical.springs(0, steps=500), bg.Model(), LAPLACE, checks=True)
    assert "model.inertia=true" in str(posterior)


def test_a_softer_spring_is_found():
    data = physical.springs(0, steps=3000, softer=2)
    changes = quiet_fit(data, bg.Model(inertia=True, weights_by="series"), LAPLACE).changes()
    assert changes["probability"].idxmax() == 2 and changes["probability"][2] > 0.9
    assert changes["ratio"][2] == pytest.approx(0.8, abs=0.1)


def test_a_forecast_takes_the_boundary_by_time_and_says_what_it_assumed():
    posterior = quiet_fit(diffusion(4, 120), bg.Model(boundary=["0"]), bg.Laplace(draws=50))
    future = pd.DataFrame({"time": [123, 122, 121, 124], "0": [30.0, 20.0, 10.0, 40.0]})
    given, assumed = posterior.forecast(3, boundary=future), posterior.forecast(3)
    assert given.query("node == '0'")["mean"].tolist() == pytest.approx([10, 20, 30])
    assert (given["mean"] > assumed["mean"]).all()
    assert not given.attrs.get("assumed") and "'0'" in str(assumed.attrs["assumed"])
    with pytest.raises(DataError, match="must cover the times"):
        posterior.forecast(5, boundary=future)


def test_a_short_gap_in_a_boundary_is_filled_and_a_long_one_refused():
    data = diffusion(4, 200)
    data.y[0, 50:52] = torch.nan
    assert "straight lines" in str(quiet_fit(data, bg.Model(boundary=["0"]), "map").problem.notes)
    data.y[0, 50:90] = torch.nan
    with pytest.raises(DataError, match="'0' has no reading for 40 steps"):
        quiet_fit(data, bg.Model(boundary=["0"]), "map")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"boundary": ["attic"]}, "'attic', which is no node"),
        ({"boundary": [*"0123"]}, "every node"),
        ({"inputs": {"heater": ["1"]}}, "'heater', which is no covariate"),
        ({"delays": True}, "delays needs model.directed"),
        ({"inertia": True, "directed": True}, "inertia needs undirected"),
        ({"boundary": ["0"], "alpha": 4}, "boundary needs alpha=2"),
        ({"per_node": ["capacity"], "directed": True}, "capacity needs undirected"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(settings, words):
    with pytest.raises(SettingError, match=words):
        quiet_fit(diffusion(4, 60), bg.Model(**settings), "map")


def test_a_delay_that_is_too_long_for_the_series_is_refused():
    walk, data = torch.randn(260).double().cumsum(0), bg.datasets.path_graph(2)
    data.y = torch.stack([walk[60:], walk[:-60]])
    with pytest.raises(DataError, match="60 steps, too long"):
        quiet_fit(data, bg.Model(directed=True, delays=True), "map")


def test_required_forbidden_and_doubtful_edges():
    """The truth is the chain a - b - c - d."""
    chain = bg.Model(kappa=0.4, w_scale=0.4, spread=0, forcing_scale=1, noise_std=0.1)
    y = bg.simulate(bg.datasets.path_graph(4), chain, steps=1000).y
    stated = pd.DataFrame(
        {"source": [*"aaa"], "target": [*"cdb"], "prior_probability": [1, 0, 0.3]}
    )
    data = bg.read(stated, pd.DataFrame(y.T.numpy(), columns=[*"abcd"]), unlisted="candidates")
    edges = quiet_fit(data, bg.Model(), LAPLACE).edges()
    found = {
        "".join(sorted(row.source + row.target)): row.probability for row in edges.itertuples()
    }
    assert "ad" not in found and found["ac"] == 1
    assert min(found["ab"], found["bc"], found["cd"]) > 0.9 and found["bd"] < 0.5
