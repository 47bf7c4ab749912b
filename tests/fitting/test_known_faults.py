"""Ways in which a fit once gave a wrong answer without a word."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import bgrasp_pyg as bg
from bgrasp_pyg.datasets.graphs import undirected
from bgrasp_pyg.inference.map import MapModule
from bgrasp_pyg.inference.running.trainer import make_trainer, run_trainer
from bgrasp_pyg.results import diagnostics
from tests.inference.gaussian import Gaussian
from tests.problems import TRUTH, diffusion, quiet_fit


def test_a_stalled_search_is_not_converged():
    density = Gaussian(wall=-0.1)
    run_trainer(make_trainer(), module := MapModule(density, density.mean - 3))
    assert module.stalled and not module.converged


def test_on_the_sparse_path_all_rivals_are_scored_alike():
    data = diffusion(nodes=4, steps=24)
    by_laplace, by_map = (
        quiet_fit(data, inference=method, solver="sparse", holdout=0.25).info["holdout"]
        for method in (bg.Laplace(draws=4), "map")
    )
    assert by_laplace["scored_at"] == "mode"
    assert by_laplace["learned"] == pytest.approx(by_map["learned"], abs=1e-6)


def test_simulation_has_each_nodes_noise_and_baseline():
    data = diffusion(steps=4000, noise_per_node=True, baseline=True)
    errors, truth = data.y - data.true_state, data.true_values
    assert_close(errors.mean(1), truth["baseline"], atol=0.05, rtol=0)
    assert_close(errors.std(1), 0.2 * truth["noise_factor"], atol=0, rtol=0.06)
    assert truth["baseline"].std() > 0.2 and truth["noise_factor"].std() > 0.1


def test_a_reaction_with_a_rate_per_node():
    rates = torch.linspace(0.01, 0.06, 6).double()
    settings = {"reaction": lambda state: -rates * state.tanh()}
    posterior = quiet_fit(diffusion(steps=30, **settings), bg.Model(**TRUTH, **settings), "map")
    assert posterior.converged


def test_sparse_and_dense_paths_allow_the_same_explicit_steps():
    model = bg.Model(**{**TRUTH, "w_scale": 1.0}, scheme="explicit", spread=0.1, baseline=False)
    data = bg.simulate(undirected(np.triu_indices(6, 1), 6), model, steps=30, dt=0.25)
    sparse, dense = (quiet_fit(data, model, "map", solver=s).mode for s in ("sparse", "dense"))
    assert sparse["weight"] == pytest.approx(dense["weight"], rel=1e-3)


def test_a_large_graph_is_checked_too(monkeypatch):
    monkeypatch.setattr("bgrasp_pyg.fitting.collect.assembly.DENSE_STEPS_UP_TO", 5)
    data = diffusion(nodes=20, steps=40)
    data.y[3, 20] += 30
    assert quiet_fit(data, inference="map", checks=True).summary()["model_fits"] is False


def test_a_pareto_shape_that_cannot_be_fitted_is_distrusted(monkeypatch):
    assert diagnostics.pareto_smooth(np.repeat([0.0, 1.0], 200))[1] > 0.7
    monkeypatch.setattr(diagnostics, "_psis", lambda logs: (logs, np.nan))
    assert diagnostics.pareto_smooth(np.linspace(0, 1, 100))[1] == np.inf
