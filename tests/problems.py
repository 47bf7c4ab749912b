"""Small problems that several test modules share."""

import warnings
from contextlib import nullcontext
from unittest import mock

import numpy as np

import bgrasp_pyg as bg
from bgrasp_pyg.datasets import planar_graph
from bgrasp_pyg.errors import ConvergenceWarning
from bgrasp_pyg.results.diagnostics import ess_bulk

TRUTH = {"kappa": 0.4, "w_scale": 0.15, "forcing_scale": 1.0, "noise_std": 0.2}
AWKWARD_NAMES = ["<script>alert(1)</script>", "=1+1", "$x_1$", "$\\oops{$", "01001", "NA"]


def diffusion(nodes=6, steps=200, seed=0, **changes):
    model = bg.Model(**{**TRUTH, **changes})
    return bg.simulate(planar_graph(nodes, seed), model, steps=steps, seed=seed)


def short_nuts(draws=100, **settings):
    return bg.NUTS(**{"warmup": 100, "draws": draws, "processes": 1, **settings})


def quiet_fit(*arguments, checks=False, **settings):
    """The predictive checks take most of a small fit's time, so they run only when asked for."""
    without_checks = mock.patch("bgrasp_pyg.fitting.assembly.DENSE_UP_TO", 0)
    with warnings.catch_warnings(), nullcontext() if checks else without_checks:
        warnings.simplefilter("ignore", ConvergenceWarning)
        return bg.fit(*arguments, progress=False, **settings)


def assert_same_posterior(first, second):
    """Means and spreads of ``[chain, draw, variable]`` agree within 4.5 Monte Carlo errors."""
    centre = first.mean((0, 1))
    for pair in ((first, second), (abs(first - centre), abs(second - centre))):
        error = np.sqrt(sum(draws.var((0, 1)) / ess_bulk(draws) for draws in pair))
        assert np.all(abs(pair[0].mean((0, 1)) - pair[1].mean((0, 1))) < 4.5 * error)
