"""Weights that follow from features, and weights that change."""

import numpy as np
import pandas as pd
import pytest
import torch

import bgrasp_pyg as bg
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from scripts import structured
from tests.likelihood.joint_gaussian import joint_gaussian
from tests.problems import TRUTH, diffusion, quiet_fit

LAPLACE = bg.Laplace(draws=600)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_linear_effects_are_found(solver, tmp_path):
    data, is_dense = structured.with_features(0, nodes=20, steps=200), solver == "dense"
    posterior = quiet_fit(
        data, bg.Model(edge_model="linear"), LAPLACE if is_dense else "map", solver=solver
    )
    posterior.save(tmp_path)
    effects, other = bg.load(tmp_path).effects(), structured.with_features(1)
    assert effects["mean"].to_numpy() == pytest.approx(structured.EFFECTS, abs=0.25)
    assert not is_dense or (np.abs(effects["mean"] - structured.EFFECTS) < 3 * effects["sd"]).all()
    errors = (bg.load(tmp_path).predict_weights(other) / other.true_weight).log()
    assert errors.square().mean().sqrt() < 0.45
    assert not is_dense or (
        bg.write_report(posterior, tmp_path) == [] and (tmp_path / "effects.csv").exists()
    )


def test_features_and_categories_come_from_the_edge_list():
    data = structured.with_features(0, 15, 300, lambda f: 0.5 * f[:, 0] + 1.5 * (f[:, 1] > 0))
    edges = pd.DataFrame(data.edge_index.T, columns=["source", "target"])
    edges["length"], edges["kind"] = (
        10 * data.edge_attr[:, 0],
        np.where(data.edge_attr[:, 1] > 0, "road", "rail"),
    )
    given = bg.read(edges, data.y.T, edge_features=["length", "kind"])
    effects = quiet_fit(given, bg.Model(edge_model="linear"), LAPLACE).effects()
    assert effects.index.tolist() == ["length", "kind=road"]
    assert (np.abs(effects["mean"] - [0.05, 1.5]) < 3 * effects["sd"]).all() and effects[
        "sd"
    ].max() < 0.3


class OfEdges(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(3, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1)
        )

    def forward(self, x, edge_index, edge_attr):
        return self.layers(edge_attr)


def test_a_module_beats_a_line_on_another_graph_and_is_stored_without_code(tmp_path):
    data, other = (
        structured.with_features(s, 30, 400, lambda f: 1.2 * np.abs(f[:, 0]) - 1) for s in (0, 1)
    )
    module = OfEdges()
    first = module.layers[0].weight.clone()
    line, network = (quiet_fit(data, bg.Model(edge_model=m), LAPLACE) for m in ("linear", module))
    errors = [(p.predict_weights(other) / other.true_weight).log().std() for p in (line, network)]
    assert errors[1] < 0.7 * errors[0] and torch.equal(module.layers[0].weight, first)
    assert "edge_model_at_mode" in [entry["name"] for entry in network.info["approximations"]]
    network.save(tmp_path)
    assert bg.load(tmp_path).edges().equals(network.edges())
    with pytest.raises(SettingError, match="edge_model="):
        bg.load(tmp_path).predict_weights(other)
    restored = bg.load(tmp_path, edge_model=OfEdges())
    assert torch.equal(restored.predict_weights(other), network.predict_weights(other))


def test_periods_are_a_sum_of_dense_gaussians():
    data = diffusion(nodes=4, steps=24)
    data.y[1, 15] = torch.nan
    problem = Problem.of(data)
    layout = Layout(problem, bg.Model(weights_by=[10], drivers=1))
    density, position = make_likelihood(problem, layout), 0.4 * torch.randn(layout.dim).double()
    parts = [
        General(problem.with_rows((problem.times >= 10) == bool(k)), layout.in_segment(k))
        for k in (0, 1)
    ]
    expected = sum(joint_gaussian(part, position)[0] for part in parts) - position @ position / 2
    (value, gradient), slow = density.value_and_grad(position), density.by_autograd(position)
    assert value == pytest.approx(float(expected), rel=1e-8) and slow[0] == pytest.approx(value)
    torch.testing.assert_close(gradient, slow[1])
    first, second = (part.layout.unpack(position) for part in parts)
    torch.testing.assert_close(
        second.weights / first.weights, first.values["weight_change"][0].exp()
    )


def test_changed_edges_are_flagged_and_reported(tmp_path):
    data, changed = structured.with_changes(0, count=2, nodes=8, steps=1500)
    posterior = quiet_fit(data, bg.Model(weights_by=[1500]), LAPLACE, checks=True, holdout=0.1)
    posterior.save(tmp_path)
    changes = bg.load(tmp_path).changes()
    assert set(changes.index[changes["probability"] > 0.9]) == set(changed)
    assert changes["ratio"][changed].between(0.08, 0.4).all() and len(posterior.edges()) == len(
        changes
    )
    assert posterior.summary()["coupled"] and posterior.summary()["model_fits"]
    assert len(posterior.anomalies()) < 3 and len(posterior.backtest(2)) == 2
    assert (
        bg.write_report(posterior, tmp_path) == [] and (tmp_path / "figures/changes.png").exists()
    )


def test_stronger_forcing_is_no_change_of_weights():
    data = structured.with_changes(0, count=0, forcing=2.0, nodes=8)[0]
    data.series, data.t = torch.arange(1200) // 600, torch.arange(1200) % 600
    posterior = quiet_fit(data, bg.Model(weights_by="series"), LAPLACE)
    assert posterior.changes()["probability"].max() < 0.9
    assert posterior.samples("period_forcing").mean() == pytest.approx(2, rel=0.15)


def test_a_simulation_changes_at_its_period_and_an_empty_one_is_refused():
    model, values = (
        bg.Model(**TRUTH, weights_by=[300]),
        {"period_forcing": 3.0, "weight_change": 0.0},
    )
    data = bg.simulate(bg.datasets.path_graph(4), model, steps=600, values=values)
    assert data.y[:, 300:].diff().std() / data.y[:, :299].diff().std() == pytest.approx(3, rel=0.15)
    with pytest.raises(SettingError, match="period with under two times"):
        quiet_fit(data, bg.Model(weights_by=[900]), "map")
