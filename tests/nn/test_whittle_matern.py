import copy
import itertools

import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Batch, Data
from torch_geometric.nn import Sequential
from torch_geometric.utils import sort_edge_index

from bgrasp_pyg.errors import BgraspError, ConvergenceError, GraphError, SettingError
from bgrasp_pyg.nn import WhittleMatern, whittle_matern
from tests.reference import EDGES, F0, REFERENCE, WEIGHTS, both_ways, case_id, tensor

METHODS = ["dense", "sparse"]
SYMMETRIC_GRAPHS = {
    "ring": [(i, (i + 1) % 5) for i in range(5)],
    "star": [(0, i) for i in range(1, 5)],
    "complete": list(itertools.combinations(range(5), 2)),
    "isolated": [(0, 1), (1, 2)],
}
PATH = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])


def random_graph(seed, num_nodes=14):
    torch.manual_seed(seed)
    edges = (torch.rand(num_nodes, num_nodes) < 0.25).triu(1).nonzero().T
    weights = torch.randn(edges.size(1), dtype=torch.float64).exp()
    return torch.randn(num_nodes, 3, dtype=torch.float64), both_ways(edges), weights.repeat(2)


@pytest.mark.parametrize("method", [*METHODS, "auto"])
@pytest.mark.parametrize("case", REFERENCE["operator"], ids=case_id)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 5e-5)])
def test_reference_values(case, method, dtype, tolerance):
    layer = WhittleMatern(1.0, case["alpha"], case["normalization"], method)
    inputs = (F0.to(dtype), both_ways(EDGES), WEIGHTS.repeat(2).to(dtype))
    for result, key in ((layer(*inputs), "apply_to_f0"), (layer.solve(*inputs), "solve_f0")):
        assert_close(result, tensor(case[key]).to(dtype), atol=tolerance, rtol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("normalization", [None, "sym"])
@pytest.mark.parametrize("alpha", [4.0, -2.6])
@pytest.mark.parametrize("graph", SYMMETRIC_GRAPHS)
def test_gradients_at_repeated_eigenvalues(graph, alpha, normalization, method):
    edge_index = both_ways(torch.tensor(SYMMETRIC_GRAPHS[graph]).T)
    inputs = [torch.randn(5).double(), torch.ones(edge_index.size(1)).double()]
    inputs += [tensor(1.3), tensor(alpha)]

    def apply(x, weight, kappa, alpha):
        return whittle_matern(x, edge_index, weight, kappa, alpha, normalization, method)

    assert torch.autograd.gradcheck(apply, [value.requires_grad_() for value in inputs])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("normalization", [None, "sym"])
@pytest.mark.parametrize("alpha", [-4.0, -1.0, 0.0, 0.7, 2.0, 5.0])
def test_sparse_matches_dense_in_value_and_gradient(seed, normalization, alpha):
    x, edge_index, weight = random_graph(seed)
    probe = torch.randn_like(x)
    results = []
    for method in METHODS:
        leaves = [value.clone().requires_grad_() for value in (x, weight, tensor(0.6))]
        out = whittle_matern(leaves[0], edge_index, *leaves[1:], alpha, normalization, method)
        gradients = torch.autograd.grad((out * probe).sum(), leaves, materialize_grads=True)
        results.append((out, *gradients))
    assert_close(*results, atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", METHODS)
def test_relabelling_nodes_and_edges_changes_nothing(seed, method):
    x, edge_index, weight = random_graph(seed)
    label, order = torch.randperm(len(x)), torch.randperm(len(weight))
    layer = WhittleMatern(0.8, 3.0, "sym", method)
    relabelled = layer(x[label.argsort()], label[edge_index][:, order], weight[order])
    assert_close(relabelled[label], layer(x, edge_index, weight))
    assert_close(relabelled[label], layer(x, *sort_edge_index(edge_index, weight)))


@pytest.mark.parametrize("method", METHODS)
def test_batch_inside_sequential(method):
    graphs = [random_graph(seed, 6 + seed) for seed in range(3)]
    batch = Batch.from_data_list([Data(x=x, edge_index=e, edge_weight=w) for x, e, w in graphs])
    layer = WhittleMatern(1.0, -3.0, method=method)
    model = Sequential("x, edge_index, w", [(layer, "x, edge_index, w -> x"), torch.nn.Tanh()])
    expected = torch.cat([layer(*graph).tanh() for graph in graphs])
    assert_close(model(batch.x, batch.edge_index, batch.edge_weight), expected)


def test_kappa_and_alpha_can_be_learned():
    x, edge_index, weight = random_graph(0)
    target = WhittleMatern(1.5, 1.2)(x, edge_index, weight)
    layer = WhittleMatern(torch.nn.Parameter(tensor(1.0)), torch.nn.Parameter(tensor(2.0)))
    optimizer = torch.optim.LBFGS(layer.parameters(), max_iter=80, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = (layer(x, edge_index, weight) - target).square().mean()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert (abs(layer.kappa.item()), layer.alpha.item()) == pytest.approx((1.5, 1.2), abs=1e-3)


@pytest.mark.parametrize("normalization", [None, "sym"])
def test_self_loops_are_ignored_and_duplicates_add(normalization):
    layer, x = WhittleMatern(alpha=3.0, normalization=normalization), torch.randn(3)
    messy = torch.cat([PATH, torch.tensor([[2, 0, 1], [2, 1, 0]])], dim=1)
    result = layer(x, messy, torch.tensor([1.0, 1, 2, 2, 9, 3, 3]))
    assert_close(result, layer(x, PATH, torch.tensor([4.0, 4, 2, 2])))


@pytest.mark.parametrize("method", METHODS)
def test_graph_without_edges(method):
    x, no_edges = torch.randn(4), torch.empty(2, 0, dtype=torch.long)
    assert_close(WhittleMatern(2.0, 3.0, method=method)(x, no_edges), 8 * x)


def test_a_graph_edited_in_place_is_not_served_from_the_cache():
    layer, x, edge_index = WhittleMatern(), torch.randn(3), PATH.clone()
    with torch.inference_mode():
        layer(x, edge_index)
    layer(x, edge_index, torch.ones(4, requires_grad=True)).sum().backward()
    edge_index.copy_(torch.tensor([[0, 2, 1, 2], [2, 0, 2, 1]]))
    assert_close(layer(x, edge_index), copy.deepcopy(layer)(x, edge_index))


@pytest.mark.parametrize(
    ("edge_index", "weight", "message"),
    [
        ([[0, 7], [7, 0]], [1.0, 1.0], "node 7"),
        ([[0, -1], [-1, 0]], [1.0, 1.0], "node -1"),
        ([[0, 1], [1, 0]], [-2.0, -2.0], "weight -2"),
        ([[0, 1], [1, 0]], [1.0, float("nan")], r"\(1, 0\) has weight nan"),
        ([[0, 1], [1, 0]], [1.0, 3.0], r"weight 3 but \(0, 1\) has 1"),
        ([[0, 1, 2], [1, 2, 0]], [1.0, 1.0, 1.0], r"\(0, 1\) but not \(1, 0\)"),
        ([[0, 1], [1, 0]], [1.0], r"shape \[2\]"),
        ([[0.0, 1.0], [1.0, 0.0]], [1.0, 1.0], "float32"),
    ],
)
def test_bad_graphs_get_one_line(edge_index, weight, message):
    with pytest.raises(GraphError, match=message) as caught:
        WhittleMatern(alpha=1.0)(torch.ones(3), torch.tensor(edge_index), torch.tensor(weight))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "settings", [{"kappa": -1}, {"alpha": float("nan")}, {"normalization": "rw"}, {"method": "lu"}]
)
def test_impossible_settings_name_the_value(settings):
    with pytest.raises(SettingError, match=str(*settings.values())):
        WhittleMatern(**settings)


def test_singular_and_hopeless_operators_are_refused():
    with pytest.raises(BgraspError, match="kappa=0"):
        WhittleMatern(kappa=0.0).solve(torch.ones(3), PATH)
    with pytest.raises(ConvergenceError, match="raise kappa"):
        WhittleMatern(1e-6, 1.0, method="sparse")(torch.ones(3), PATH)
