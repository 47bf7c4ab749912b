"""What inferred weights are worth to a small GNN that forecasts traffic 15 minutes ahead."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch_geometric.nn import DenseGraphConv

import bgrasp_pyg as bg
from bgrasp_pyg._internal.machine import limited_threads
from scripts.measure import show

_PAST, _AHEAD, _FITTED, _HIDDEN = 12, 3, 1612, 32
_STEPS, _BATCH = 1500, 16


class Forecaster(torch.nn.Module):
    """Two graph convolutions from each detector's last hour to its next changes."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = DenseGraphConv(_PAST, _HIDDEN), DenseGraphConv(_HIDDEN, _HIDDEN)
        self.head = torch.nn.Linear(_HIDDEN, _AHEAD)

    def forward(self, x: Tensor, adjacency: Tensor) -> Tensor:
        hidden = self.second(self.first(x, adjacency).relu(), adjacency).relu()
        return x[..., -1:] + self.head(hidden)


def errors(y: Tensor, weights: Tensor, seed: int) -> tuple[float, float]:
    """The RMSE and the MAE after the fitted steps. ``weights`` is ``[source, target]``."""
    torch.manual_seed(seed)
    mean, sd = y[:, :_FITTED].mean(), y[:, :_FITTED].std()
    windows = ((y - mean) / sd).unfold(1, _PAST + _AHEAD, 1).transpose(0, 1)
    # Each detector takes a weighted mean of its neighbours.
    adjacency, network = weights.T / weights.sum(0)[:, None].clamp_min(1e-9), Forecaster()
    optimizer = torch.optim.Adam(network.parameters(), 5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
    for rows in torch.randint(_FITTED - _PAST - _AHEAD + 1, (_STEPS, _BATCH)):
        past, future = windows[rows].split([_PAST, _AHEAD], dim=2)
        optimizer.zero_grad()
        (network(past, adjacency) - future).square().mean().backward()
        optimizer.step()
        schedule.step()
    past, future = windows[_FITTED - _PAST :].split([_PAST, _AHEAD], dim=2)
    found = sd * (network(past, adjacency) - future).detach()
    return float(found.square().mean().sqrt()), float(found.abs().mean())


def main(run: Path, seeds: int) -> None:
    """``run`` is a result of ``experiment=traffic``, which has not seen the scored steps."""
    data, inferred = bg.datasets.Traffic()[0], bg.load(run).adjacency(dtype=torch.float32)
    is_edge, distances = (inferred > 0).float(), torch.cdist(data.pos, data.pos).float()
    near = torch.exp(-((distances / distances[inferred > 0].std()) ** 2) / 2)
    rows = []
    with limited_threads(1):
        for name, weights in {
            "equal": is_edge,
            "distance": is_edge * near,
            "inferred": inferred,
        }.items():
            found = np.array([errors(data.y.float(), weights, seed) for seed in range(seeds)])
            rows.append({"weights": name, "rmse": found[:, 0].mean(), "mae": found[:, 1].mean()})
            rows[-1]["range of rmse"] = np.ptp(found[:, 0])
    show(f"A GNN on traffic, over {seeds} seeds", rows)
