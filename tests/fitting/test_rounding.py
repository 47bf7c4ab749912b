"""Rounded readings repeat themselves, and are kept. Readings that were held are still found."""

import numpy as np
import pytest
import torch
from scipy import linalg
from torch_geometric.data import Data

import bgrasp_pyg as bg
from bgrasp_pyg.fitting.prepare.faults import find_faults
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.reporting.terminal import terminal_summary
from tests.problems import diffusion, quiet_fit


def calm_and_rounded(seed, steps=2000):
    """A ring with smooth forcing and calm spells, rounded so that half its changes are zero."""
    rng, ends = np.random.default_rng(seed), np.array([range(6), [*range(1, 6), 0]])
    weights, adjacency = 0.06 * np.exp(0.5 * rng.standard_normal(6)), np.zeros((6, 6))
    adjacency[tuple(ends)] = adjacency[tuple(ends[::-1])] = weights
    step, y = linalg.expm((adjacency - np.diag(adjacency.sum(1) + 0.02)) / 4), np.zeros((steps, 6))
    state, force = np.zeros((2, 6))
    for t in range(4 * steps):
        force = 0.9 * force + np.exp(0.7 * np.sin(t / 160)) * rng.standard_normal(6)
        y[t // 4] = state = step @ state + force
    sizes = np.abs(np.diff(y, axis=0))
    unit = min(
        np.quantile(sizes, np.arange(0.5, 1, 0.01)),
        key=lambda q: abs((1 - sizes / q).clip(0).mean() - 0.5),
    )
    y = torch.from_numpy((y.T / unit).round())
    return Data(edge_index=torch.from_numpy(ends), y=y, true_weight=torch.from_numpy(weights))


def test_rounded_readings_are_kept_and_the_intervals_hold():
    data = calm_and_rounded(0)
    assert (data.y.diff() == 0).double().mean() == pytest.approx(0.5, abs=0.03)
    posterior = quiet_fit(data, bg.Model.auto(), bg.Laplace(draws=300))
    assert len(posterior.set_aside()) < 0.005 * data.y.numel()
    assert "rounding" in posterior.summary()["structure"]
    edges = posterior.edges()
    assert ((edges["log_mean"] - np.log(edges["truth"])).abs() < 4 * edges["log_sd"]).all()


@pytest.mark.parametrize("seed", range(4))
def test_no_fault_is_named_in_rounded_readings(seed):
    assert not {"held", "stuck"} & set(find_faults(Problem.of(calm_and_rounded(seed))).sentences)


def test_readings_that_were_filled_forward_are_set_aside_with_the_reason(tmp_path):
    data = diffusion(steps=300)
    data.y = (10 * data.y).round()
    data.y[2] = data.y[2, ::4].repeat_interleave(4)
    posterior = quiet_fit(data, bg.Model(outliers=True), "map")
    aside = posterior.set_aside()
    assert set(aside["node"]) == {"2"} and len(aside) > 0.8 * 225
    printed = " ".join(terminal_summary(posterior, tmp_path).split())
    assert str(len(aside)) in printed and "held" in printed
