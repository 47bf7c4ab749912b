"""The layer, the transform, the loss and a result among PyG's own pieces."""

import pickle

import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Batch, Data
from torch_geometric.explain import Explainer, GNNExplainer
from torch_geometric.nn import GCNConv, Sequential, to_hetero
from torch_geometric.transforms import Compose, ToUndirected

import bgrasp_pyg as bg
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.nn import WhittleMatern
from scripts.worlds import make_world
from tests.problems import TRUTH, diffusion, quiet_fit

EDGES = bg.datasets.path_graph(6).edge_index


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = WhittleMatern(torch.nn.Parameter(torch.tensor(0.6)), alpha=-2.0)

    def forward(self, x, edge_index):
        return self.layer(x, edge_index)


def test_an_explainers_mask_scales_the_weights():
    model, x = Network(), torch.randn(6, 3)
    config = {"mode": "regression", "task_level": "node", "return_type": "raw"}
    explainer = Explainer(model, GNNExplainer(epochs=5), "model", config, edge_mask_type="object")
    assert (explainer(x, EDGES, index=0).edge_mask > 0).all()
    mask = torch.rand(10)
    masked = explainer.get_masked_prediction(x, EDGES, edge_mask=mask)
    reverse = [EDGES.T.tolist().index(pair) for pair in EDGES.flip(0).T.tolist()]
    assert_close(masked, model.layer(x, EDGES, (mask + mask[reverse]) / 2))
    assert_close(explainer.get_masked_prediction(x, EDGES, edge_mask=0 * mask), x / 0.36)


def test_to_hetero_sums_over_relations():
    graphs = {("site", "road", "site"): EDGES, ("site", "rail", "site"): (EDGES + 2) % 6}
    model, x = to_hetero(Network(), (["site"], list(graphs))), torch.randn(6, 3)
    assert_close(model({"site": x}, graphs)["site"], sum(Network()(x, e) for e in graphs.values()))


def test_a_reset_restores_what_was_given():
    network = Sequential("x, edge_index", [(layer := Network().layer, "x, edge_index -> x")])
    layer.kappa.data += 1
    network.reset_parameters()
    assert pickle.loads(pickle.dumps(layer)).kappa.item() == pytest.approx(0.6)


@pytest.mark.parametrize("directed", [True, "listed"])
@pytest.mark.parametrize("alpha", [4, -2])
def test_the_layer_takes_a_directed_posterior(directed, alpha):
    data = Data(edge_index=EDGES[:, EDGES[0] < EDGES[1]], y=diffusion().y)
    posterior = quiet_fit(data, bg.Model(kappa=0.4, directed=directed), "map")
    graph, x = posterior.to_pyg(), torch.randn(6, 2).double()
    expected = torch.linalg.matrix_power(posterior.process(None).operator, alpha // 2) @ x
    layer, weight = WhittleMatern(0.4, alpha), graph.edge_weight.requires_grad_()
    assert_close(layer(x, graph.edge_index, weight), expected)
    assert torch.autograd.gradcheck(lambda w: layer(x, graph.edge_index, w), weight)


def test_a_result_is_ready_for_a_network():
    looped = torch.cat([EDGES, torch.arange(6).repeat(2, 1)], dim=1)
    posterior = quiet_fit(Data(edge_index=looped, y=diffusion().y.float()), inference="map")
    graph, conv, x = posterior.to_pyg(), GCNConv(3, 4), torch.randn(6, 3)
    assert posterior.edge_weight().dtype == posterior.sample_edge_weight(2).dtype == torch.float32
    assert_close(conv(x, looped, graph.edge_weight), conv(x, EDGES, graph.edge_weight[:10]))
    assert_close(posterior.adjacency()[EDGES[0], EDGES[1]], graph.edge_weight[:10])
    assert posterior.adjacency(dtype=torch.float64).count_nonzero() == 10


def test_the_transform_sets_weights_and_finds_a_graph():
    transform = bg.InferEdgeWeights(bg.Model(), bg.Laplace(draws=100))
    data, before = make_world("plain", 0, nodes=6, steps=1500).data(), repr(transform)
    strong = {tuple(pair) for pair in data.edge_index.T[data.true_weight > 0.15].tolist()}
    found = Compose([ToUndirected(), transform])(Data(edge_index=data.edge_index, y=data.y))
    assert found.edge_weight.shape == found.edge_weight_std.shape == (found.num_edges,)
    assert_close(found.edge_weight, transform.posterior.edge_weight())
    found = transform(bare := Data(y=data.y, num_nodes=6))
    assert strong <= {tuple(pair) for pair in found.edge_index.T.tolist()} and found.num_edges < 30
    assert found.is_undirected() and "edge_index" not in bare and repr(transform) == before


@pytest.mark.parametrize(("directed", "gaps"), [(False, False), (False, True), (True, True)])
def test_the_loss_is_the_fits_own_likelihood(directed, gaps):
    data, scalars = diffusion(steps=60), {n: v for n, v in TRUTH.items() if n != "w_scale"}
    data.y[1, 5 : 5 + 20 * gaps] = torch.nan
    problem = Problem.of(data, directed)
    layout = Layout(problem, bg.Model(**TRUTH, directed=directed))
    position = torch.zeros(layout.dim).double()
    position[layout.blocks["x"]].normal_()
    value, gradient = General(problem, layout).value_and_grad(position)
    weight = problem.graph.per_column(layout.unpack(position.requires_grad_()).weights)
    loss = bg.DiffusionLoss(**scalars, directed=directed).double()
    total = (
        -loss(data.y, data.edge_index, weight) * (~data.y.isnan()).sum() - position @ position / 2
    )
    assert total.item() == pytest.approx(value, rel=1e-7)
    x = layout.blocks["x"]
    assert_close(torch.autograd.grad(total, position)[0][x], gradient[x], rtol=1e-5, atol=1e-6)


def test_the_loss_trains_weights_and_scalars_on_a_batch():
    graphs = [diffusion(nodes=5, steps=600, seed=seed) for seed in (0, 1)]
    batch = Batch.from_data_list(
        [Data(edge_index=g.edge_index, y=g.y.float(), num_nodes=5) for g in graphs]
    )
    loss, logs = bg.DiffusionLoss(), torch.full((batch.num_edges,), -2.0, requires_grad=True)
    optimizer = torch.optim.Adam([logs, *loss.parameters()], 0.1)
    for _ in range(60):
        optimizer.zero_grad()
        (value := loss(batch, edge_weight=logs.exp())).backward()
        optimizer.step()
    truth = torch.cat([graph.true_weight for graph in graphs]).float()
    assert value.dtype == torch.float32 and loss.log_kappa.exp().item() == pytest.approx(
        0.4, rel=0.2
    )
    at_truth = bg.DiffusionLoss(0.4, 1.0, 0.2)(batch, edge_weight=truth)
    assert at_truth - 0.01 < value < at_truth + 1e-3
