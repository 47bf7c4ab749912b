"""Worlds whose weights follow from features or change over time. They use none of the fit."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import linalg
from scipy.spatial import Delaunay
from torch_geometric.data import Data

EFFECTS = np.array([-0.8, 0.5, 0.0])
_DECAY, _NOISE = 0.2, 0.2


def with_features(
    seed: int,
    nodes: int = 40,
    steps: int = 100,
    rule: Callable[[np.ndarray], np.ndarray] = lambda features: features @ EFFECTS,
) -> Data:
    """``log w = rule(features) + N(0, 0.3^2)`` about a weight of 0.15."""
    rng = np.random.default_rng([25, seed])
    ends = _triangles(rng, nodes)
    features = rng.standard_normal((ends.shape[1], len(EFFECTS)))
    weights = 0.15 * np.exp(rule(features) + 0.3 * rng.standard_normal(len(features)))
    return Data(
        edge_index=torch.from_numpy(ends),
        edge_attr=torch.from_numpy(features),
        y=torch.from_numpy(_readings(rng, ends, [(weights, 1.0)], steps)),
        true_weight=torch.from_numpy(weights),
        num_nodes=nodes,
    )


def with_changes(
    seed: int, count: int = 6, forcing: float = 1.0, nodes: int = 20, steps: int = 600
) -> tuple[Data, np.ndarray]:
    """Twice ``steps`` rows, and the ``count`` edges of the stronger half that fall to a fifth."""
    rng = np.random.default_rng([26, seed])
    ends = _triangles(rng, nodes)
    before = 0.12 * np.exp(rng.standard_normal(ends.shape[1]))
    changed, after = rng.choice(np.argsort(before)[len(before) // 2 :], count, False), before.copy()
    after[changed] /= 5
    y = _readings(rng, ends, [(before, 1.0), (after, forcing)], steps)
    return Data(edge_index=torch.from_numpy(ends), y=torch.from_numpy(y), num_nodes=nodes), changed


def _triangles(rng: np.random.Generator, nodes: int) -> np.ndarray:
    corners = Delaunay(rng.random((nodes, 2))).simplices
    return np.unique(np.sort(corners[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)), axis=0).T.astype(
        int
    )


def _readings(
    rng: np.random.Generator, ends: np.ndarray, periods: list[tuple[np.ndarray, float]], steps: int
) -> np.ndarray:
    size = ends.max() + 1
    states = [np.zeros(size)]
    for weights, forcing in periods:
        adjacency = np.zeros((size, size))
        adjacency[tuple(ends)] = adjacency[tuple(ends[::-1])] = weights
        rates = np.diag(adjacency.sum(1) + _DECAY) - adjacency
        decay, settled = linalg.expm(-rates), forcing**2 / 2 * np.linalg.inv(rates)
        for shock in rng.multivariate_normal(
            np.zeros(size), settled - decay @ settled @ decay, steps
        ):
            states.append(decay @ states[-1] + shock)
    return np.array(states[1:]).T + _NOISE * rng.standard_normal((size, len(states) - 1))
