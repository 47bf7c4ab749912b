from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
import torch
from torch_geometric.data import Data

import bgrasp_pyg as bg
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.problem import Problem
from tests.problems import diffusion

EDGE_INDEX = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
Y = torch.arange(12.0).double().view(3, 4)


def as_networkx():
    graph = nx.Graph([("a", "b", {"weight": 2}), ("b", "c", {"weight": 3})])
    nx.set_node_attributes(graph, dict(zip("abc", Y.tolist(), strict=True)), "y")
    return graph


WEIGHT = torch.tensor([2.0, 2, 3, 3])
SOURCES = {
    "networkx": as_networkx(),
    "directed networkx": as_networkx().to_directed(),
    "temporal": SimpleNamespace(
        edge_index=EDGE_INDEX.numpy(), edge_weight=WEIGHT.numpy(), targets=list(Y.T.numpy())
    ),
    "snapshots": [Data(edge_index=EDGE_INDEX, edge_weight=WEIGHT, y=y) for y in Y.T],
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_same_problem(name):
    problem = Problem.of(bg.as_data(SOURCES[name]))
    assert problem.graph.edges.tolist() == [[0, 1], [1, 2]]
    assert problem.graph.prior_weight.tolist() == [2, 3]
    assert torch.equal(problem.y, Y.T) and problem.times.tolist() == [0, 1, 2, 3]


def test_items_with_several_times_are_independent_series():
    items = [Data(edge_index=EDGE_INDEX, y=y, initial_state=y[:, 0]) for y in (Y, Y[:, :2] + 1)]
    problem = Problem.of(bg.as_data(items))
    assert problem.series.tolist() == [0] * 5 + [1] * 3
    np.testing.assert_array_equal(problem.initial_state, [[0, 4, 8], [1, 5, 9]])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("edges.csv", "bgrasp_pyg.read"),
        (nx.path_graph(3), "attribute y"),
        ([Data(edge_index=e, y=Y) for e in (EDGE_INDEX, EDGE_INDEX[:, :2])], "another graph"),
    ],
)
def test_what_cannot_be_converted(source, message):
    with pytest.raises(DataError, match=message):
        bg.as_data(source)


def test_a_transform_drops_the_true_path_and_names_the_noise_that_it_leaves():
    data = diffusion(steps=10)
    data.noise_std = 0.1
    differenced = bg.transform(data, "difference")
    problem = Problem.of(differenced)
    assert problem.y.shape == (9, 6) and problem.true_state is None and "true_state" in data
    assert problem.true_weight is not None and "noise_std was not transformed" in problem.notes[-1]
    assert bg.transform(data, []).notes == []
