"""Simulated series with one complication each, in NumPy and SciPy alone.

They share no code with the fit, so that recovering their weights means something.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.spatial import Delaunay
from torch_geometric.data import Data

GAUSSIAN = ("plain", "common", "local", "uneven", "gains", "daily", "outliers", "bursts", "all")
NULL = ("plain", "common", "daily", "local")
_ALL = {"common", "uneven", "daily", "outliers"}


@dataclass
class World:
    """``pulls[i, j]`` is the weight with which node j pulls node i. ``y`` is ``[steps, nodes]``."""

    points: np.ndarray
    pairs: np.ndarray
    pulls: np.ndarray
    y: np.ndarray

    def data(self, positions: bool = False, edges: bool = True) -> Data:
        size = len(self.points)
        pairs = self.pairs if edges else np.stack(np.triu_indices(size, 1))
        source, target = np.concatenate([pairs, pairs[::-1]], axis=1)
        return Data(
            edge_index=torch.from_numpy(np.stack([source, target])),
            y=torch.from_numpy(self.y.T.copy()),
            true_weight=torch.from_numpy(self.pulls[target, source]),
            pos=torch.from_numpy(self.points) if positions else None,
            candidates=None if edges else True,
            num_nodes=size,
        )


def make_world(
    name: str, seed: int, coupled: bool = True, nodes: int = 20, steps: int = 800
) -> World:
    """Weights of 0.08 exp(N(0, 1)), decay 0.1, forcing 1 and noise 0.3, but for one change."""
    rng, has = np.random.default_rng([seed, 2026]), _ALL if name == "all" else {name}
    points = rng.random((nodes, 2))
    sides = Delaunay(points).simplices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
    pairs = np.unique(np.sort(sides), axis=0).T.astype(np.int64)
    weights, pulls = (
        coupled * 0.08 * np.exp(rng.standard_normal(pairs.shape[1])),
        np.zeros((nodes, nodes)),
    )
    if "directed" in has:
        source, target = np.where(rng.random(pairs.shape[1]) < 0.5, pairs, pairs[::-1])
        pulls[target, source] = 1.5 * weights
    else:
        pulls[pairs[0], pairs[1]] = pulls[pairs[1], pairs[0]] = weights
    decay, forcing, noise = np.array([[0.1], [1.0], [0.3]]) * np.exp(
        0.6 * ("uneven" in has) * rng.standard_normal((3, nodes))
    )
    intensity = np.diag(forcing**2)
    if "common" in has:
        loadings = 1 + 0.4 * rng.standard_normal(nodes)
        intensity += np.outer(loadings, loadings)
    if "local" in has:
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        intensity = 0.3 * np.eye(nodes) + np.exp(-distances / 0.4)

    drift = pulls - np.diag(decay + pulls.sum(1))
    step, settled = expm(drift), solve_continuous_lyapunov(drift, -intensity)
    kicks = (
        rng.standard_normal((steps, nodes))
        @ np.linalg.cholesky(settled - step @ settled @ step.T).T
    )
    times = np.arange(steps)[:, None]
    if "bursts" in has:
        kicks *= np.exp(0.9 * np.sin(times / 23) + 0.3 * rng.standard_normal((steps, 1)))
    states = np.empty((steps, nodes))
    state = np.linalg.cholesky(settled) @ rng.standard_normal(nodes)
    for t, kick in enumerate(kicks):
        states[t] = state = step @ state + kick

    y = states + noise * rng.standard_normal(states.shape)
    if "gains" in has:
        y *= np.exp(1.2 * rng.standard_normal(nodes))
    if "daily" in has:
        y += rng.uniform(2, 6, nodes) * np.sin(
            2 * np.pi * times / 24 + rng.uniform(-0.4, 0.4, nodes)
        )
    if "outliers" in has:
        y += (rng.random(y.shape) < 0.005) * 25 * rng.standard_normal(y.shape)
    if "counts" in has:
        y = rng.poisson(np.exp(states / 2 + 2 + rng.standard_normal(nodes))).astype(float)
    return World(points, pairs, pulls, y)
