import copy

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Data

import bgrasp_pyg as bg
from bgrasp_pyg._internal import limits
from bgrasp_pyg.errors import BgraspError, LimitError
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.model.graph import Graph
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from tests.problems import diffusion
from tests.reference import tensor


def path_data(**changes):
    edge_index = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    return Data(**{"edge_index": edge_index, "y": torch.randn(3, 4), **changes})


def test_edges_keep_the_inputs_order_and_map_back_to_it():
    edge_index = torch.tensor([[2, 1, 0, 1, 1, 0], [1, 1, 1, 2, 0, 1]])
    graph = Graph.of(Data(edge_index=edge_index, edge_weight=tensor([5, 9, 1, 5, 3, 2])), 3)
    assert graph.edges.tolist() == [[2, 0], [1, 1]]
    assert graph.prior_weight.tolist() == [5, 3]
    assert graph.per_column(tensor([7, 4])).tolist() == [7, 0, 2, 7, 4, 2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edge_index": torch.tensor([[0], [5]])}, "node 5"),
        ({"edge_weight": tensor([1, 1, -3, -3])}, "weight -3"),
        ({"edge_weight": tensor([1, 2, 1, 1])}, r"weight 2 but \(0, 1\) has 1"),
        ({"edge_weight": tensor([0, 0, 1, 1])}, "'0 - 1' has weight 0"),
        ({"y": None}, "need readings y"),
        ({"y": torch.full((3, 4), torch.inf)}, "y holds inf"),
        ({"y": torch.full((3, 4), torch.nan)}, "Every reading"),
        ({"y": torch.ones(3, 4)}, "ever change"),
        ({"y": torch.ones(3)}, "one time per series"),
        ({"num_nodes": 4}, r"4 nodes but y has 3 rows"),
        ({"t": tensor([0, 1, 1, 2])}, "t holds 1 twice"),
        ({"t": tensor([0, 1])}, r"t must have shape \[4\]"),
        ({"node_names": ["a", "b", "a"]}, "'a' more than once"),
        ({"noise_std": -1.0}, "least value -1"),
        ({"noise_cov": -torch.eye(3)}, "positive definite"),
        ({"initial_state": torch.zeros(3), "initial_time": 2.0}, "must come before"),
    ],
)
def test_bad_data_get_one_line(changes, message):
    with pytest.raises(BgraspError, match=message) as caught:
        bg.fit(path_data(**changes))
    assert "\n" not in str(caught.value)


def test_a_single_precision_grid_counts_as_even():
    problem = Problem.of(path_data(y=torch.randn(3, 500), t=torch.linspace(0, 5, 500)))
    assert len(problem.timeline.steps) == 1


def density_of(data, **settings):
    problem = Problem.of(data)
    return make_likelihood(problem, Layout(problem, bg.Model(**settings)))


@pytest.mark.parametrize("settings", [{}, {"alpha": 3}, {"alpha": bg.Uniform(1, 4)}])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_default_posterior_ignores_units_baselines_and_order(settings, has_gaps):
    data = diffusion(steps=30)
    data.y[1, 4] = np.nan if has_gaps else 0.0
    changed, nodes, times = copy.copy(data), torch.randperm(6), torch.randperm(30)
    changed.y = (1000 * data.y + 1e4 * torch.randn(6, 1))[nodes][:, times]
    changed.t, changed.edge_index = 7 * data.t[times] + 3, nodes.argsort()[data.edge_index]
    first, second = density_of(data, **settings), density_of(changed, **settings)

    position = 0.3 * torch.randn(first.dim).double()
    order = torch.arange(first.dim)
    order[first.blocks["baseline"]] = order[first.blocks["baseline"]][nodes]
    gradients = first.value_and_grad(position)[1][order], second.value_and_grad(position[order])[1]
    assert_close(*gradients, rtol=1e-7, atol=1e-7)


def test_weights_are_per_unit_of_the_users_time():
    data, weekly = diffusion(steps=30), diffusion(steps=30)
    weekly.t = data.t / 7
    daily, weekly = (density_of(d).layout for d in (data, weekly))
    position = torch.randn(daily.dim).double()
    assert_close(weekly.unpack(position).weights, 7 * daily.unpack(position).weights)


def test_given_weights_centre_the_prior():
    layout = density_of(path_data(edge_weight=tensor([2, 2, 6, 6])), w_scale=1).layout
    assert layout.unpack(torch.zeros(layout.dim).double()).weights.tolist() == [2, 6]


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("MAX_NODES", "fit a subgraph"),
        ("MAX_EDGES", "fit a subgraph"),
        ("MAX_CELLS", "shorter period"),
    ],
)
def test_limits_name_a_way_out(monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(LimitError, match=message):
        bg.fit(path_data())


def test_a_dense_fit_past_the_machines_memory_is_refused():
    with pytest.raises(LimitError, match='solver="sparse"'):
        bg.fit(path_data(y=torch.randn(500_000, 4)), solver="dense")
