"""Simulated physical networks, in NumPy and SciPy alone: a river, a building and a frame.

They share no code with the fit. Each is integrated in steps far shorter than those of its readings.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg, signal, stats
from torch_geometric.data import Data

_SUBSTEPS = 10


def _data(ends: np.ndarray, y: np.ndarray, weights: np.ndarray, **more: object) -> Data:
    return Data(
        edge_index=torch.from_numpy(ends),
        y=torch.from_numpy(y.T.copy()),
        true_weight=torch.from_numpy(weights),
        num_nodes=y.shape[1],
        **more,
    )


def river(seed: int, steps: int = 1500, noise: float = 0.1) -> tuple[Data, np.ndarray]:
    """Three springs that join in a tree of eight gauges, and each reach's mean travel time."""
    rng, dt = np.random.default_rng([33, seed]), 1 / _SUBSTEPS
    ends = np.array([[0, 1, 3, 2, 4, 5, 6], [3, 3, 5, 4, 5, 6, 7]])
    rates = 0.35 * np.exp(rng.uniform(-0.7, 0.7, 8))
    delays, shapes = rng.uniform(3, 14, 7), rng.uniform(8, 40, 7)
    weights = rates[ends[1]] * np.exp(rng.uniform(-0.8, 0.3, 7))
    lags, count = dt * np.arange(60 * _SUBSTEPS), (steps + 200) * _SUBSTEPS
    states = np.zeros((count, 8))
    for node in range(8):
        force = (1.0 if node < 3 else 0.25) * rng.standard_normal(count) / dt**0.5
        for edge in np.flatnonzero(ends[1] == node):
            share = stats.gamma.pdf(lags, shapes[edge], scale=delays[edge] / shapes[edge]) * dt
            force += weights[edge] * signal.lfilter(share, 1, states[:, ends[0, edge]])
        kept = np.exp(-rates[node] * dt)
        states[:, node] = signal.lfilter([(1 - kept) / rates[node] / 2] * 2, [1, -kept], force)
    y = states[200 * _SUBSTEPS :: _SUBSTEPS]
    return _data(ends, y + noise * rng.standard_normal(y.shape), weights), delays + 1 / rates[
        ends[1]
    ]


@dataclass
class Building:
    """Six rooms of unequal capacity. Node 0 is the outdoors, and a heater warms node 3."""

    ends: np.ndarray
    weights: np.ndarray
    capacity: np.ndarray
    outdoors: np.ndarray
    heater: np.ndarray
    shocks: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, seed: int, steps: int = 1000) -> "Building":
        rng = np.random.default_rng([34, seed])
        ends = np.array([[0, 0, 0, 1, 2, 1, 3, 4, 5, 2], [1, 2, 6, 2, 3, 4, 4, 5, 6, 5]])
        logs = 0.5 * rng.standard_normal(6)
        return cls(
            ends,
            0.12 * np.exp(0.7 * rng.standard_normal(ends.shape[1])),
            np.exp(logs - logs.mean()),
            signal.lfilter([1.0], [1, -0.95], rng.standard_normal(steps)),
            (rng.random(steps // 20 + 1) < 0.5).repeat(20)[:steps].astype(float),
            0.15 * rng.standard_normal((steps * _SUBSTEPS, 6)) / _SUBSTEPS**0.5,
            0.04 * rng.standard_normal((steps, 7)),
        )

    def temperatures(self, hold: dict[int, float] | None = None, halved: int = -1) -> np.ndarray:
        """``[steps, 7]``, without noise. Every run has the same shocks."""
        weights = np.where(np.arange(len(self.weights)) == halved, 0.5, 1.0) * self.weights
        adjacency = np.zeros((7, 7))
        adjacency[tuple(self.ends)] = adjacency[tuple(self.ends[::-1])] = weights
        rates = (np.diag(adjacency.sum(1) + 0.02) - adjacency)[1:] / self.capacity[:, None]
        times = np.arange(len(self.shocks)) / _SUBSTEPS
        # The heater's mean is part of the rooms' baselines.
        outdoors, heater = (
            np.interp(times + 0.5 / _SUBSTEPS, np.arange(len(own)), own - own.mean())
            for own in (self.outdoors, self.heater)
        )
        state, states = np.zeros(7), np.empty((len(times), 7))
        for row, shock in enumerate(self.shocks):
            state[0] = outdoors[row]
            state[list(hold or {})] = list((hold or {}).values())
            states[row] = state
            slope = 1.5 * heater[row] * (np.arange(1, 7) == 3) / self.capacity - rates @ state
            slope[[node - 1 for node in hold or {}]] = 0.0
            state[1:] += (slope - rates[:, 1:] @ slope / (2 * _SUBSTEPS)) / _SUBSTEPS + shock
        found = states[::_SUBSTEPS].copy()
        found[:, 0] = self.outdoors - self.outdoors.mean()
        return found

    def data(self) -> Data:
        y = self.temperatures() + self.noise * (np.arange(7) > 0)
        covariates = {
            "covariates": torch.from_numpy(self.heater[:, None]),
            "covariate_names": ["heater"],
        }
        return _data(self.ends, y, self.weights, **covariates)


def springs(seed: int, steps: int = 1500, softer: int | None = None) -> Data:
    """Six unit masses. With ``softer``, that spring has lost 20% in a second series."""
    rng = np.random.default_rng([35, seed])
    ends = np.array([[0, 1, 2, 3, 4, 0, 1, 2], [1, 2, 3, 4, 5, 2, 4, 5]])
    weights, pieces = 0.25 * np.exp(0.6 * rng.standard_normal(ends.shape[1])), []
    for factors in [1.0] if softer is None else [1.0, np.where(np.arange(8) == softer, 0.8, 1.0)]:
        adjacency, one = np.zeros((6, 6)), np.eye(6)
        adjacency[tuple(ends)] = adjacency[tuple(ends[::-1])] = weights * factors
        stiffness = np.diag(adjacency.sum(1) + 0.1) - adjacency
        drift = np.block([[0 * one, one], [-stiffness, -0.05 * one - 0.04 * stiffness]])
        step, state, rows = linalg.expm(drift / _SUBSTEPS / 2), np.zeros(12), []
        for shock in rng.standard_normal(((steps + 200) * _SUBSTEPS, 6)) / _SUBSTEPS**0.5:
            state = step @ (step @ state + np.append(0 * shock, shock))
            rows.append(state[:6])
        pieces.append(np.array(rows)[200 * _SUBSTEPS :: _SUBSTEPS])
    y = np.vstack(pieces)
    series = {
        "series": torch.arange(len(pieces)).repeat_interleave(steps),
        "t": torch.arange(steps).repeat(len(pieces)),
    }
    return _data(ends, y + 0.3 * rng.standard_normal(y.shape), weights, **series)
