"""Each part is simulated, fitted with a gap and a holdout, stored, forecast and reported."""

import numpy as np
import pytest
import torch

import bgrasp_pyg as bg
from bgrasp_pyg.datasets import planar_graph
from bgrasp_pyg.inference.running.checkpoints import Checkpoint
from bgrasp_pyg.model.parts import PARTS
from tests.likelihood.test_parts import example_of
from tests.problems import TRUTH, quiet_fit, short_nuts
from tests.results.test_storage import assert_equal


def simulated(settings, covariates=False):
    settings = {**settings, "periods": [6, 9.5]} if "periods" in settings else settings
    given = np.random.default_rng(0).normal(size=(40, 1)) if covariates else None
    settings = {"weights_by": [15]} if "weights_by" in settings else settings
    graph = planar_graph(4, 0)
    graph.edge_attr = torch.randn(graph.num_edges, 2) if "edge_model" in settings else None
    truth = {k: v for k, v in settings.items() if k not in ("boundary", "inputs", "delays")}
    if "reaction" in settings:
        truth |= {"forcing_scale": 0.03, "noise_std": 0.02, "kappa": 0.1}
    first = np.full(4, 0.5) if "reaction" in settings else None
    model = bg.Model(**TRUTH | truth)
    data = bg.simulate(graph, model, steps=40, covariates=given, initial_state=first)
    if "rounding" in settings:
        data.y = (data.y / 1.5).round()
    data.y[1, 5] = torch.nan
    return data, bg.Model(**settings)


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.name)
def test_from_simulation_to_a_stored_forecast(part, tmp_path):
    settings, covariates = example_of(part)
    data, model = simulated(settings, covariates)
    posterior = quiet_fit(data, model, bg.Laplace(draws=20), holdout=0.25)
    assert part.name in posterior.structure.names
    assert posterior.info["holdout"]["readings"] == 10 * (4 - len(model.boundary))
    posterior.save(tmp_path)
    loaded = bg.load(
        tmp_path, reaction=posterior.model.reaction if part.name == "reaction" else None
    )
    future = np.zeros((2, 1)) if covariates else None
    assert_equal(loaded, posterior)
    forecast = loaded.forecast(2, covariates=future)
    assert forecast.equals(posterior.forecast(2, covariates=future))
    assert (forecast["low"] <= forecast["high"]).all()


MANY = {"per_node": ["forcing", "gain"], "drivers": 1, "periods": [6], "directed": True}


@pytest.mark.parametrize(
    "method", [bg.MAP(), bg.SVI(steps=100), bg.Langevin(steps=120), short_nuts(20, warmup=20)]
)
def test_every_method_takes_the_parts(method):
    posterior = quiet_fit(*simulated(MANY), method)
    assert np.log(posterior.draws["gain"]).mean(-1) == pytest.approx(0, abs=1e-9)
    assert np.linalg.matrix_rank(posterior.driver_covariance()) >= 1


def test_the_report_shows_what_was_found(tmp_path):
    data, model = simulated({**MANY, "weights": "sparse", "outliers": True, "memory": True})
    data.y[2, 20] = 1e4
    posterior = quiet_fit(data, model, bg.Laplace(draws=50), checks=True)
    assert bg.write_report(posterior, tmp_path) == []
    assert {"shared", "variance", "response"} <= {p.stem for p in (tmp_path / "figures").iterdir()}
    assert ("2", 21) in posterior.set_aside().set_index(["node", "time"]).index
    assert posterior.variance_shares().sum(axis=1).to_numpy() == pytest.approx(1)


def test_heavy_tails_count_toward_the_share_of_the_shocks():
    rng, y = np.random.default_rng(0), np.zeros((6000, 3))
    for t, kick in enumerate(
        rng.standard_normal(y.shape) * np.sqrt(5 / rng.chisquare(5, (6000, 1)))
    ):
        y[t] = 0.5 * y[t - 1] + kick
    data = bg.datasets.path_graph(3)
    data.y = torch.from_numpy(y.T + 2 * np.sin(np.arange(6000) * np.pi / 12))
    shares = quiet_fit(data, bg.Model(periods=[24], bursts=True), "map").variance_shares()
    assert shares["cycles"].mean() == pytest.approx(2 / (2 + y.var()), abs=0.03)


@pytest.mark.parametrize(
    "method", [bg.Langevin(steps=90), bg.NUTS(warmup=60, chains=1, max_tree_depth=2)]
)
def test_a_fit_that_chose_its_model_resumes_to_the_same_draws(monkeypatch, tmp_path, method):
    monkeypatch.setattr("bgrasp_pyg.inference.nuts.method._FIRST_DRAWS", 200)
    monkeypatch.setattr("bgrasp_pyg.inference.nuts.method.MOST_DRAWS", 250)
    monkeypatch.setattr("bgrasp_pyg.inference.nuts.method.CAREFUL_TARGETS", [0.9])
    data, model, save, saves = simulated({})[0], bg.Model(drivers="auto"), Checkpoint.save, []
    expected = quiet_fit(data, model, method)

    def save_and_stop_at_times(self, state):
        save(self, state)
        saves.append(None)
        if len(saves) in (1, 3, 10, 25, 80, 230, 300):
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "is_due", True)
    monkeypatch.setattr(Checkpoint, "save", save_and_stop_at_times)
    for attempt in range(8):  # noqa: B007
        try:
            resumed = quiet_fit(data, model, method, checkpoint_dir=tmp_path, resume=True)
            break
        except KeyboardInterrupt:
            continue
    assert attempt >= 4 and resumed.edges().equals(expected.edges())
