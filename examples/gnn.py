"""Infer edge weights as a PyG transform, and compare them with equal weights in a small GNN."""

import torch
from torch_geometric.data import Data
from torch_geometric.nn import GraphConv

import bgrasp_pyg as bg

truth = bg.Model(kappa=0.3, w_scale=0.15, spread=1.5, forcing_scale=1, noise_std=0.1)
world = bg.simulate(bg.datasets.planar_graph(12), truth, steps=3000)
y = world.y.float()

# The transform sees the training steps only, so that the test steps cannot leak into the weights.
infer = bg.InferEdgeWeights(bg.Model(), "laplace")
graph = infer(Data(edge_index=world.edge_index, y=y[:, :2000], num_nodes=12))
print(infer.posterior.summary()["verdict"]["headline"])

now, following = y.T[:-1, :, None], y.T[1:, :, None]
errors = {}
for name, weight in {"equal": torch.ones(graph.num_edges), "inferred": graph.edge_weight}.items():
    # Each node gets the weighted mean of its neighbours.
    weight = weight / torch.zeros(12).index_add(0, graph.edge_index[1], weight)[graph.edge_index[1]]
    torch.manual_seed(0)
    layer = GraphConv(1, 1)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
    for _ in range(200):
        optimizer.zero_grad()
        (layer(now[:1999], graph.edge_index, weight) - following[:1999]).square().mean().backward()
        optimizer.step()
    misses = layer(now[2000:], graph.edge_index, weight) - following[2000:]
    errors[name] = misses.square().mean().sqrt().item()
    print(f"Test RMSE with {name} weights: {errors[name]:.3f}")
