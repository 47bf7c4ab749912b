"""The transform and the loss treat a ``Data`` as PyG's own pieces, and `fit`, do."""

import pytest
import torch
from torch_geometric.data import Batch, Data
from torch_geometric.nn import Linear
from torch_geometric.transforms import ToSparseTensor

import bgrasp_pyg as bg
from bgrasp_pyg.errors import BgraspError, GraphError
from tests.problems import diffusion, quiet_fit

EDGES = bg.datasets.path_graph(4).edge_index
WEIGHT = torch.full((6,), 0.2).double()


def graph(seed=0, steps=60):
    made = diffusion(4, steps, seed)
    return Data(edge_index=made.edge_index, y=made.y, num_nodes=4)


def test_edge_attributes_stay_aligned_under_a_directed_model():
    data = graph()
    data.edge_index = torch.tensor([[3, 0, 1, 2, 1], [2, 1, 1, 1, 0]])
    data.edge_type, data.edge_attr = torch.arange(5), torch.randn(5, 2)
    found = bg.InferEdgeWeights(bg.Model(directed=True), "map")(data)
    assert torch.equal(found.edge_index[:, :5], data.edge_index) and found.validate()
    assert torch.equal(found.edge_attr[:5], data.edge_attr)
    assert found.edge_type.tolist()[:5] == [0, 1, 2, 3, 4]
    assert len(found.edge_type) == len(found.edge_weight) == found.num_edges == 7


def test_each_graph_of_a_batch_gets_its_own_weights():
    infer, graphs = bg.InferEdgeWeights(bg.Model(), "map"), [graph(0), graph(1)]
    found = infer(Batch.from_data_list(graphs))
    assert torch.equal(found[1].edge_index, graphs[1].edge_index)
    torch.testing.assert_close(found[1].edge_weight, infer(graphs[1]).edge_weight)


def test_an_adjacency_matrix_gets_the_weights():
    infer = bg.InferEdgeWeights(bg.Model(), "map")
    found = infer(ToSparseTensor(layout=torch.sparse_csr)(graph()))
    torch.testing.assert_close(found.adj_t.to_dense(), infer.posterior.adjacency().T)


def test_the_transform_takes_the_converters_arguments_and_invents_no_edge():
    y = diffusion(4, 400, w_scale=1e-9).y
    infer = bg.InferEdgeWeights(bg.Model(), "laplace", axes=["time", "node", "channel"])
    assert infer(Data(y=y.T[..., None], num_nodes=4)).num_edges == 0


def test_an_encoder_gets_the_gradients_of_finite_differences():
    features, loss = torch.randn(4, 25, 3).double(), bg.DiffusionLoss(channels=2).double()
    mask = torch.rand(4, 25, 2) > 0.1

    def through_the_encoder(matrix, weight):
        return loss(Data(y=features @ matrix, edge_index=EDGES, mask=mask), edge_weight=weight)

    inputs = torch.randn(3, 2).double().requires_grad_(), WEIGHT.clone().requires_grad_()
    assert torch.autograd.gradcheck(through_the_encoder, inputs)
    assert torch.autograd.gradcheck(lambda m: loss((features @ m), EDGES, WEIGHT), inputs[:1])


def test_the_loss_honours_the_mask_the_times_and_the_series():
    y, loss, mask = graph().y, bg.DiffusionLoss().double(), torch.rand(4, 60) > 0.2

    def of(weight=WEIGHT, **fields):
        return loss(Data(edge_index=EDGES, edge_weight=weight, **fields)).item()

    assert of(y=y * mask, mask=mask) == pytest.approx(of(y=y.masked_fill(~mask, torch.nan)))
    order = torch.randperm(60)
    assert of(y=y[:, order], t=order.double()) == pytest.approx(of(y=y))
    halved = bg.DiffusionLoss(dt=0.5).double()(y, EDGES, WEIGHT).item()
    assert of(y=y, t=torch.arange(60) / 2) == pytest.approx(halved) != of(y=y)
    assert of(y=y.repeat(1, 2), series=torch.arange(120) // 60) == pytest.approx(of(y=y), rel=1e-3)


def test_the_loss_of_a_batch_is_the_mean_of_its_graphs():
    graphs, loss = [graph(0), graph(1)], bg.DiffusionLoss()
    for own in graphs:
        own.edge_weight = torch.full((own.num_edges,), 0.2).double()
    assert loss(Batch.from_data_list(graphs)).item() == pytest.approx(
        sum(map(loss, graphs)).item() / 2
    )


def test_the_loss_refuses_a_graph_with_other_nodes_than_the_readings():
    with pytest.raises(GraphError):
        bg.DiffusionLoss()(torch.randn(3, 20), EDGES, WEIGHT)
    with pytest.raises(BgraspError):
        bg.DiffusionLoss()(Data(y=torch.randn(20, 4), num_nodes=4), EDGES, WEIGHT)


def test_a_lazy_edge_model_is_sized():
    data = graph()
    data.edge_attr = torch.randn(data.num_edges, 2)
    posterior = quiet_fit(data, bg.Model(edge_model=Linear(-1, 1)), "map")
    assert posterior.predict_weights(data).shape == (data.num_edges,)


def test_predicted_weights_ignore_inferred_ones_and_refuse_unknown_categories():
    data = graph()
    is_rail = (data.edge_index.sum(0) % 2).double()
    data.edge_attr = torch.stack([is_rail, 1 - is_rail, data.edge_index.sum(0)], dim=1)
    data.edge_attr_names = ["kind=rail", "kind=road", "lanes>=2"]
    posterior = quiet_fit(data, bg.Model(edge_model="linear"), bg.Laplace(draws=20))
    assert "lanes>=2" in posterior.effects().index
    weighted = data.clone().update({"edge_weight": posterior.edge_weight()})
    assert torch.equal(posterior.predict_weights(weighted), posterior.predict_weights(data))
    data.edge_attr_names = ["kind=Rail", "kind=road", "lanes>=2"]
    with pytest.raises(BgraspError, match="Rail"):
        posterior.predict_weights(data)
