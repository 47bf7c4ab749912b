"""Small worlds with slow structure, from a simulator that shares no code with the fit."""

import numpy as np
import torch
from scipy import linalg
from torch_geometric.data import Data

KINDS = ("trend", "shift", "slow_driver", "random_walk", "runs")
_RUNS = 6


def make_data(kind: str, seed: int, coupled: bool, nodes: int = 8, steps: int = 420) -> Data:
    """A ring with two chords. Weights are log-normal about 0.3, and nodes decay at 0.15 to 0.5."""
    rng = np.random.default_rng([seed, KINDS.index(kind), coupled])
    ring = np.arange(nodes)
    ends = np.c_[[ring, (ring + 1) % nodes], [[0, 1], [nodes // 2, nodes // 2 + 2]]]
    weights = 0.3 * np.exp(0.5 * rng.standard_normal(ends.shape[1])) * coupled
    adjacency = np.zeros((nodes, nodes))
    adjacency[tuple(ends)] = adjacency[tuple(ends[::-1])] = weights
    drift = adjacency - np.diag(adjacency.sum(1) + rng.uniform(0.15, 0.5))
    decay, settled = linalg.expm(drift), linalg.solve_continuous_lyapunov(drift, -np.eye(nodes))
    runs = _RUNS if kind == "runs" else 1
    y = rng.multivariate_normal(np.zeros(nodes), settled - decay @ settled @ decay.T, steps)
    for row in range(steps):
        if row % (steps // runs):
            y[row] += decay @ y[row - 1]
        else:
            y[row] = rng.multivariate_normal(np.zeros(nodes), settled)
    y += 0.1 * rng.standard_normal(y.shape) + _nuisance(kind, rng, steps, nodes)
    return Data(
        edge_index=torch.from_numpy(ends),
        y=torch.from_numpy(y.T.copy()),
        t=torch.arange(steps) % (steps // runs),
        series=torch.arange(steps) // (steps // runs),
        true_weight=torch.from_numpy(weights) if coupled else None,
        num_nodes=nodes,
    )


def _nuisance(kind: str, rng: np.random.Generator, steps: int, nodes: int) -> np.ndarray:
    time = np.arange(steps)[:, None]
    if kind == "trend":
        return time * rng.normal(rng.choice([0.0, 0.04]), 0.02, nodes)
    if kind == "shift":
        return (time >= rng.uniform(0.3, 0.7) * steps) * rng.uniform(2, 5, nodes)
    if kind == "random_walk":
        return 0.25 * rng.standard_normal((steps, nodes)).cumsum(0)
    if kind == "runs":
        levels = rng.normal(0, 3, (_RUNS, 1)) + rng.normal(0, 2, (_RUNS, nodes))
        return levels.repeat(steps // _RUNS, 0)
    driver = rng.normal(0, 0.7, (steps, 1))
    for row in range(1, steps):
        driver[row] += 0.96 * driver[row - 1]
    return driver * rng.uniform(0.7, 1.3, nodes)
