"""The layer's forward and backward on a million nodes, against PyG's own parts."""

import time
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import SimpleConv
from torch_geometric.utils import get_laplacian, to_undirected

from bgrasp_pyg.nn import WhittleMatern
from scripts.measure import in_fresh_process, median_seconds, peak_gigabytes, show

NODES, EDGES = 10**6, 3 * 10**6


def with_pyg(x: Tensor, edge_index: Tensor, edge_weight: Tensor) -> Tensor:
    laplacian, convolution = get_laplacian(edge_index, edge_weight, num_nodes=len(x)), SimpleConv()
    for _ in range(2):
        x = x + convolution(x, *laplacian)
    return x


def measure(name: str, channels: int) -> dict[str, Any]:
    torch.manual_seed(0)
    edges = torch.randint(NODES, (2, EDGES))
    # Sorted, with no loop or duplicate, as PyG's datasets are.
    edge_index, weight = to_undirected(
        edges[:, edges[0] != edges[1]], torch.rand(EDGES)[edges[0] != edges[1]]
    )
    weight.requires_grad_()
    del edges
    x = torch.randn(NODES, channels, requires_grad=True)
    apply = WhittleMatern(1.0, 4.0) if name == "WhittleMatern" else with_pyg

    def step() -> Tensor:
        x.grad = weight.grad = None
        loss = apply(x, edge_index, weight).square().mean()
        loss.backward()
        return loss

    started = time.perf_counter()
    loss = step().item()
    row = {"layer": name, "channels": channels, "first call": time.perf_counter() - started}
    (later,) = median_seconds(step, calls=1, rounds=5)
    return {**row, "later calls": later, "GB": peak_gigabytes(), "loss": loss}


def main() -> None:
    rows = [in_fresh_process(measure, name, c) for c in (1, 8) for name in ("WhittleMatern", "PyG")]
    show("Layer, 10^6 nodes, 3 x 10^6 edges, alpha 4, float32; seconds", rows)
