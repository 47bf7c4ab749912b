"""With nothing configured, on worlds whose simulator shares no code with the fit."""

import numpy as np
import pytest
import torch

import bgrasp_pyg as bg
from bgrasp_pyg.errors import DataError, LimitError, SettingError
from bgrasp_pyg.fitting.collect.quantities import carried_over
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.tables import fastest_weight
from scripts.worlds import make_world
from tests.problems import diffusion, quiet_fit

LAPLACE = bg.Laplace(draws=200)


def world(name, coupled=True, nodes=6, steps=400, **options):
    return make_world(name, 0, coupled, nodes, steps).data(**options)


def auto(data, inference=LAPLACE, checks=True, holdout=None, **settings):
    return quiet_fit(data, bg.Model.auto(**settings), inference, checks=checks, holdout=holdout)


def assert_recovers(posterior):
    """No true log-weight is far out, and they are not all pulled one way."""
    edges = posterior.edges().query("truth > 0")
    scores = (edges["log_mean"] - np.log(edges["truth"])) / edges["log_sd"]
    assert scores.abs().max() < 4 and (scores**2).mean() < 2.5


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("plain", set()),
        ("common", {"drivers"}),
        ("gains", {"gain"}),
        ("daily", {"periods"}),
        ("outliers", {"outliers"}),
        ("bursts", {"bursts"}),
    ],
)
def test_each_complication_is_found_and_is_not_taken_for_coupling(name, parts):
    posterior = auto(world(name))
    summary = posterior.summary()
    assert set(summary["structure"]) == parts and summary["coupled"] is True
    assert (summary["likelihood"]["solver"] == "spectral") or parts
    assert_recovers(posterior)


@pytest.mark.parametrize("name", ["common", "daily", "local"])
def test_no_coupling_is_invented(name):
    summary = auto(world(name, coupled=False), holdout=0.25).summary()
    assert not summary["coupled"] and not summary["graph_helps"]


def test_gains_do_not_stand_in_for_a_direction_of_flow():
    rng, y = np.random.default_rng(0), np.zeros((500, 4))
    for t in range(1, len(y)):  # Each node follows the one before it only.
        y[t] = 0.9 * y[t - 1] + 0.4 * np.append(0, -np.diff(y[t - 1])) + rng.standard_normal(4)
    data = bg.datasets.path_graph(4)
    data.y = torch.from_numpy(y.T + 0.2 * rng.standard_normal(y.T.shape))
    posterior = auto(data, "map", checks=False)
    assert "gain" not in posterior.model.per_node
    assert "direction" in posterior.info["selection"]["left_out"]["gain"]


@pytest.mark.parametrize("seed", range(3))
def test_one_restless_node_is_no_shared_driver(seed):
    made, rng = make_world("plain", seed, nodes=8), np.random.default_rng(seed)
    drift, y = made.pulls - np.diag(0.1 + made.pulls.sum(1)), np.zeros((3000, 8))
    for t in range(1, len(y)):
        kick = np.r_[2.2, np.ones(7)] * rng.standard_normal(8)
        y[t] = y[t - 1] + drift @ y[t - 1] / 10 + kick / 10**0.5
    made.y = y[::10] + 0.3 * rng.standard_normal((300, 8))
    assert auto(made.data(), "map", checks=False).summary()["structure"] == ["forcing"]


def test_a_resumed_search_repeats_no_trial(monkeypatch, tmp_path):
    data, model = world("common", nodes=4, steps=100), bg.Model(drivers="auto")
    first = quiet_fit(data, model, "map", checkpoint_dir=tmp_path)
    (tmp_path / "fit-choice.pt").unlink()
    monkeypatch.delattr("bgrasp_pyg.fitting.auto.search.find_mode")
    second = quiet_fit(data, model, "map", checkpoint_dir=tmp_path, resume=True)
    assert second.info["selection"] == first.info["selection"]


def test_a_model_that_does_not_fit_informs_no_edge_and_names_the_setting():
    summary = quiet_fit(world("daily", coupled=False), inference="laplace", checks=True).summary()
    assert summary["model_fits"] is False and not summary["coupled"]
    assert not summary["edges_informed"] and "model.periods" in summary["verdict"]["fit"]


def test_the_choice_sees_no_held_out_row_and_can_be_repeated(monkeypatch):
    monkeypatch.setattr("bgrasp_pyg.fitting.evaluate.holdout.Holdout.scores", lambda *_: {})
    data, altered = world("daily", nodes=3, steps=240), world("daily", nodes=3, steps=240)
    altered.y[:, 180:] *= 50 * torch.rand(3, 60)
    first, second = (auto(d, "map", checks=False, holdout=0.25) for d in (data, altered))
    assert first.info["selection"] == second.info["selection"]
    assert first.model.periods == pytest.approx([24], rel=0.01)
    assert bg.Model(**first.info["selection"]["settings"]) == first.model


def test_own_settings_hold_and_what_cannot_go_with_them_is_noted():
    posterior = auto(
        world("common", nodes=5, steps=100), "map", False, drivers=0, scheme="implicit"
    )
    assert posterior.model.drivers == 0 and "memory" in posterior.info["selection"]["left_out"]


def test_a_large_graph_keeps_to_the_sparse_path(monkeypatch):
    monkeypatch.setattr("bgrasp_pyg._internal.sizes.GENERAL_UP_TO", 20)
    monkeypatch.setattr("bgrasp_pyg.inference.curvature.FULL_MATRIX_UP_TO", 0)
    data = world("common", nodes=30, steps=150)
    data.y = (data.y + 4 * torch.sin(torch.arange(150) * torch.pi / 6)) * torch.randn(30, 1).exp()
    data.y[3, 70] += 500 * data.y[3].std()
    summary = auto(data, "map", checks=False).summary()
    assert set(summary["structure"]) == {"gain", "drivers", "periods", "outliers"}
    assert summary["likelihood"]["solver"] == "sparse"
    assert "memory" in summary["selection"]["left_out"]
    assert summary["recovery"]["log_weight_correlation"] > 0.5


def spoiled(fault):
    data = diffusion(nodes=4, w_scale=0.5, spread=0.0)
    if fault == "copy":
        data.y[1] = data.y[0]
    elif fault == "spike":
        data.y[1, 50] = 9999
    elif fault == "constant":
        data.y[1] = 3
    elif fault == "stuck":
        data.y[1, 40:100] = data.y[1, 40].item()
    else:
        data.y[1] *= 1e4
    return data


@pytest.mark.parametrize("fault", ["copy", "spike", "constant", "stuck", "scale"])
def test_trouble_is_named_and_no_weight_is_absurd(fault):
    plain = quiet_fit(spoiled(fault), inference="map", checks=True)
    assert any("'1'" in warning for warning in plain.summary()["warnings"])
    assert plain.edges()["map"].max() <= 5
    weights = (
        auto(spoiled(fault), "map", checks=False).edges().query("'1' != source and '1' != target")
    )
    assert weights["map"].between(0.1, 2).all()


def test_directions_are_found_and_go_back_as_a_directed_graph():
    posterior = auto(world("directed", nodes=8, steps=800), checks=False, directed=True)
    edges = posterior.edges()
    sure = edges[edges["direction"] > 0.95]
    assert len(sure) >= 5 and (sure["truth"] > 0).all()
    assert posterior.to_networkx().is_directed() and posterior.to_pyg().num_edges == len(edges)
    assert_recovers(posterior)


def test_an_undirected_fit_of_a_directed_network_says_so():
    data = world("directed", nodes=8, steps=800)
    del data.true_weight
    assert any("model.directed" in warning for warning in auto(data).summary()["warnings"])


def test_shocks_that_neighbours_share_make_no_edge_probable():
    """With memory, fast edges can imitate them, and the draws are then sure of those edges."""
    data = world("local", coupled=False, nodes=8, steps=800, edges=False)
    posterior = quiet_fit(data, bg.Model(memory=True), LAPLACE, checks=True)
    assert posterior.summary()["coupled"] is None
    assert 0.45 < posterior.edges()["probability"].max() <= 0.5
    assert "halved" in posterior.summary()["verdict"]["information"]


def test_an_unknown_graph_is_found():
    posterior = quiet_fit(world("plain", steps=2000, edges=False), inference="laplace")
    edges = posterior.edges()
    assert len(edges) == 15 and (edges["probability"][edges["truth"] > 0.15] > 0.9).all()
    assert (edges["truth"][edges["probability"] >= 0.9] > 0).all()
    assert "expected to be false" in posterior.summary()["verdict"]["information"]


def test_many_nodes_are_screened_or_refused(monkeypatch):
    data = make_world("plain", 0, nodes=70, steps=100).data()
    data = bg.read(None, data.y.numpy().T)
    posterior = quiet_fit(data, inference="map", trainer={"max_epochs": 1})
    assert len(posterior.edges()) <= 700 and "kept as candidates" in posterior.problem.notes[-1]
    monkeypatch.setattr("bgrasp_pyg._internal.limits.available_memory", lambda: 1e5)
    with pytest.raises(LimitError, match="pairs"):
        bg.fit(data)


def test_counts_are_fitted_scored_and_forecast_as_counts():
    data = world("counts", nodes=5, steps=200)
    data.y[0, 10] = torch.nan
    posterior = quiet_fit(data, bg.Model(readings="counts"), "laplace", holdout=0.2)
    forecast, summary = posterior.forecast(3), posterior.summary()
    assert (forecast[["low", "high"]] % 1 == 0).all(axis=None) and (forecast["low"] >= 0).all()
    assert -5 < summary["holdout"]["marginal"] < 0
    check = next(entry for entry in summary["approximations"] if entry["name"] == "count_filter")
    assert check["error_per_count"] < 0.01
    assert_recovers(posterior)
    assert any(
        "readings=counts" in w for w in quiet_fit(data, inference="map").summary()["warnings"]
    )


@pytest.mark.parametrize("value", [-1, 2.5])
def test_what_is_no_count_is_named(value):
    data = world("counts", nodes=4, steps=30)
    data.y[2, 7] = value
    with pytest.raises(DataError, match=f"'2' has the reading {value} at time 7"):
        bg.fit(data, bg.Model(readings="counts"))


def test_other_bad_input_names_the_node_or_the_setting():
    data = world("counts", nodes=4, steps=30)
    data.population = torch.tensor([5, 0, 5, 5])
    with pytest.raises(DataError, match="'1' has population 0"):
        bg.fit(data, bg.Model(readings="counts"))
    with pytest.raises(SettingError, match="alpha=3"):
        bg.fit(data, bg.Model(directed=True, alpha=3))


def test_among_many_candidates_the_strong_edges_stay_likely():
    posterior = quiet_fit(world("plain", nodes=20, steps=800, edges=False), inference=LAPLACE)
    assert (posterior.edges().query("truth > 0.25")["probability"] > 0.9).all()


def test_counts_chosen_on_their_logarithms_have_rivals_without_gains(monkeypatch):
    monkeypatch.setattr("bgrasp_pyg.fitting.auto.choice._MOST_COUNTS", 100)
    posterior = auto(world("counts", nodes=4, steps=200), "map", holdout=0.2, readings="counts")
    assert "log counts" in posterior.info["selection"]["chosen_by"]
    assert posterior.info["coupling"]["log_evidence"] > 0 and "holdout" in posterior.info


def test_no_edge_is_called_informed_while_coupling_is_in_doubt(monkeypatch):
    data = world("plain")
    assert auto(data).summary()["edges_informed"] > 0
    for name in ("lag_score", "first_lag_score"):
        monkeypatch.setattr(f"bgrasp_pyg.fitting.evaluate.coupling.{name}", lambda *_, **__: 1.0)
    summary = auto(data).summary()
    assert summary["coupled"] is None and summary["edges_informed"] is None
    assert "coupling is not established" in summary["verdict"]["information"]


def test_the_sparse_mode_keeps_the_strong_edges():
    edges = quiet_fit(
        world("directed", nodes=12, steps=800, edges=False), bg.Model(directed=True), "map"
    ).edges()
    strong = edges[edges["truth"] > 0.2]
    assert len(strong) >= 5 and (strong["probability"] > 0.5).all()


def test_a_resumed_sparse_fit_keeps_its_start(monkeypatch, tmp_path):
    data = world("plain", nodes=4, steps=100, edges=False)
    first = quiet_fit(data, inference="map", checkpoint_dir=tmp_path)
    (tmp_path / "fit-map.pt").unlink()
    monkeypatch.delattr("bgrasp_pyg.fitting.prepare.sparse_start.mode_of")
    second = quiet_fit(data, inference="map", checkpoint_dir=tmp_path, resume=True)
    assert second.edges().equals(first.edges())


def test_a_faint_cycle_does_not_flatten_a_strong_one():
    data, rng = world("plain", nodes=8, steps=600), np.random.default_rng(0)
    angles, sizes = 2 * np.pi * np.arange(600), 1.5 * rng.standard_normal((8, 1))
    data.y += torch.from_numpy(sizes * np.sin(angles / 150) + 0.5 * np.sin(angles / 7))
    errors = []
    for periods, harmonics in (([150], 1), ([7, 150], [3, 1])):
        fit = quiet_fit(data, bg.Model(periods=periods, harmonics=harmonics), "map")
        part = next(part for part in fit.structure.parts if part.name == "periods")
        slow = part.mean(fit.parameters(None).values, fit.problem.when).numpy().T
        errors.append(np.std(slow @ np.sin(angles / 150) / 300 - sizes[:, 0]))
    assert errors[1] < 1.2 * errors[0]


def test_a_period_keeps_its_start_when_another_is_dropped():
    problem = Problem.of(world("daily", nodes=3, steps=100))
    both, one = (Layout(problem, bg.Model(periods=periods)) for periods in ([7, 24], [24]))
    position = torch.randn(both.dim).double()
    carried = one.unpack(carried_over(both, position, one)).values["own_cycle"]
    assert torch.allclose(carried, both.unpack(position).values["own_cycle_24"])


def test_a_directed_edge_is_resolved_at_twice_the_rate():
    """It pulls one end only, so a difference between the two fades half as fast."""
    fits = (quiet_fit(diffusion(nodes=3), bg.Model(directed=d), "map") for d in (False, True))
    assert [fastest_weight(fit) for fit in fits] == [5, 10]
