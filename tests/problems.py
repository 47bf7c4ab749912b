"""Small problems that several test modules share."""

import warnings
from contextlib import ExitStack
from unittest import mock

import numpy as np
import torch

import bgrasp_pyg as bg
from bgrasp_pyg.datasets import planar_graph
from bgrasp_pyg.errors import ConvergenceWarning
from bgrasp_pyg.results.diagnostics import ess_bulk

TRUTH = {"kappa": 0.4, "w_scale": 0.15, "forcing_scale": 1.0, "noise_std": 0.2}
PLAIN = bg.Model()
AWKWARD_NAMES = ["<script>alert(1)</script>", "=1+1", "$x_1$", "$\\oops{$", "01001", "NA"]


class Logistic(torch.nn.Module):
    def __init__(self, rate=0.5):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(rate))

    def forward(self, state):
        return self.rate * state * (1 - state)


def diffusion(nodes=6, steps=200, seed=0, **changes):
    model = bg.Model(**{**TRUTH, **changes})
    return bg.simulate(planar_graph(nodes, seed), model, steps=steps, seed=seed)


def short_nuts(draws=100, **settings):
    return bg.NUTS(**{"warmup": 100, "draws": draws, "processes": 1, **settings})


def quiet_fit(data, model=PLAIN, *arguments, checks=False, **settings):
    """The checks and the further fits take most of a small fit's time, so they are opt-in."""
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore", ConvergenceWarning)
        for name in () if checks else ("_check", "weigh_coupling"):
            stack.enter_context(
                mock.patch(f"bgrasp_pyg.fitting.collect.assembly.{name}", return_value=None)
            )
        if not checks:
            skipped = ({"not_checked": "the test skipped it", "competing": []}, {})
            target = "bgrasp_pyg.fitting.collect.assembly.check_stability"
            stack.enter_context(mock.patch(target, return_value=skipped))
        return bg.fit(data, model, *arguments, progress=False, **settings)


def assert_same_posterior(first, second):
    """Means and spreads of ``[chain, draw, variable]`` agree within 4.5 Monte Carlo errors."""
    centre = first.mean((0, 1))
    for pair in ((first, second), (abs(first - centre), abs(second - centre))):
        error = np.sqrt(sum(draws.var((0, 1)) / ess_bulk(draws) for draws in pair))
        assert np.all(abs(pair[0].mean((0, 1)) - pair[1].mean((0, 1))) < 4.5 * error)
