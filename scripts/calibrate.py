"""Simulation-based calibration: python -m scripts.calibrate

Each data set is drawn from the prior and fitted. If the posterior is right, the truth's rank
among its draws is uniform (Talts et al., 2018).
"""

import argparse
import sys
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats

import bgrasp_pyg as bg
from bgrasp_pyg._internal.machine import available_cores, limited_threads
from bgrasp_pyg.datasets.graphs import undirected
from bgrasp_pyg.fitting.collect.correction import correct
from bgrasp_pyg.fitting.collect.quantities import named_arrays
from bgrasp_pyg.fitting.engine import Engine
from bgrasp_pyg.inference.method import Context
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales
from bgrasp_pyg.model.simulation import draw_path
from bgrasp_pyg.results.diagnostics import hdi
from scripts.measure import pool, show

EDGES = [[0, 1, 2, 3, 0, 1], [1, 2, 3, 4, 4, 3]]
RANKED_DRAWS, BINS = 49, 10
SIGNIFICANCE = 0.01
_SHARED: dict[str, Any] = {"w_scale": 1.0, "reaction": "sis", "beta": 0.3}
_SERIES = {"steps": 12, "dt": 0.1, "initial_state": [0.9, 0.1, 0.6, 0.0, 0.3]}
CASES: dict[str, tuple[bg.Model, dict[str, Any]]] = {
    "collapsed": (
        bg.Model(
            kappa=bg.LogNormal(1, 0.2),
            forcing_scale=0.2,
            noise_std=bg.LogNormal(0.05, 0.3),
            **_SHARED,
        ),
        _SERIES,
    ),
    "latent": (bg.Model(kappa=1, forcing_scale=0.2, noise_std=0.1, clamp=True, **_SHARED), _SERIES),
    "stationary": (
        bg.Model(kappa=1, noise_std=0.05, **_SHARED),
        {"source": [[2, 0], [0, 0], [0, 2], [0, 0], [0, 0]]},
    ),
}
_FIXED: dict[str, Any] = {"kappa": 0.6, "w_scale": 0.3, "forcing_scale": 0.7, "noise_std": 0.3}
# Outliers are left out: that part has no unknowns, and only turns readings into gaps.
_PARTS: dict[str, dict[str, Any]] = {
    "parts": {
        "per_node": ["decay", "forcing", "noise", "gain"],
        "drivers": 1,
        "local_forcing": True,
        "memory": True,
        "periods": [6],
        "harmonics": 1,
        "bursts": True,
        "baseline": True,
    },
    "sparse": {"weights": "sparse"},
    "directed": {"directed": True},
    "counts": {"readings": "counts"},
}
_PART_STEPS = 24


def from_the_prior(case: str, seed: int) -> tuple[Likelihood, dict[str, np.ndarray]]:
    """A data set's density, and the true value of each quantity to rank."""
    if case in CASES:
        model, design = CASES[case]
        data = bg.simulate(undirected(EDGES, 5), model, seed=seed, **design)
        problem = Problem.of(data)
        density = make_likelihood(problem, Layout(problem, model))
        assert density.form == case and problem.true_weight is not None
        scalars = {name: data.true_scalars[name] for name in density.layout.priors}
        return density, {"weight": problem.true_weight.numpy(), **scalars}

    rng, model, data = (
        np.random.default_rng(seed),
        bg.Model(**_FIXED, **_PARTS[case]),
        undirected(EDGES, 5),
    )
    data.y, data.t = torch.zeros(5, _PART_STEPS), torch.arange(1.0, _PART_STEPS + 1)
    data.initial_state, data.initial_time, data.population = (
        torch.zeros(5),
        0.0,
        torch.full((5,), 3.0),
    )
    data.covariates = (
        torch.from_numpy(rng.normal(size=(5, _PART_STEPS, 1))) if case == "parts" else None
    )
    # The priors' scales usually follow the data, and must not here.
    scales = Scales(torch.zeros(5).double(), 1.0, 1.0, 1.0, torch.ones(5).double())
    layout = Layout(Problem.of(data, model.directed), model, scales)
    position = torch.from_numpy(rng.standard_normal(layout.dim))
    for part in layout.structure.parts:
        position[layout.blocks["x"]] = part.draw(layout.unpack(position).values, rng)["x"]
    data.y = draw_path(layout.structure, layout.unpack(position), rng).y.T
    problem, truth = Problem.of(data, model.directed), named_arrays(layout, position)
    ranked = {name: value for name, value in truth.items() if name not in ("x", "loadings")}
    return make_likelihood(problem, Layout(problem, model, scales)), ranked


def calibrate_one(case: str, warmup: int, draws: int, seed: int) -> np.ndarray:
    """For each unknown: the truth's rank, and whether the central interval and the HDI hold it."""
    density, values = from_the_prior(case, seed)
    with limited_threads(1), torch.random.fork_rng(devices=[]):
        method = bg.NUTS(chains=1, warmup=warmup, draws=draws)
        outcome = Engine(method, Context(seed, replaces_paths=True)).run(density)
    named = named_arrays(density.layout, correct(outcome.draws).positions[0])
    samples = np.column_stack([named[name].reshape(draws, -1) for name in values])
    truth = np.concatenate([np.ravel(value) for value in values.values()])

    thinned = samples[np.linspace(0, draws - 1, RANKED_DRAWS).round().astype(int)]
    intervals = (np.quantile(samples, [0.025, 0.975], axis=0, method="weibull"), hdi(samples))
    inside = [(low <= truth) & (truth <= high) for low, high in intervals]
    return np.stack([(thinned < truth).sum(0), *inside], axis=1)


def summarize(results: np.ndarray) -> dict[str, Any]:
    """``results`` is ``[data sets, unknowns, 3]``."""
    ranks = results[..., 0].astype(int)
    # Each unknown is tested, so the least p-value is multiplied by their number.
    counts = [np.bincount(r * BINS // (RANKED_DRAWS + 1), minlength=BINS) for r in ranks.T]
    uniformity = min(1.0, len(counts) * min(stats.chisquare(c).pvalue for c in counts))
    # Too narrow or too wide a posterior shows first in how far the ranks lie from the middle.
    scores = stats.norm.ppf((np.arange(RANKED_DRAWS + 1) + 0.5) / (RANKED_DRAWS + 1)) ** 2
    excess = scores[ranks].mean(1) / scores.mean() - 1
    width = float(stats.ttest_1samp(excess, 0).pvalue)
    return {
        "data sets": len(ranks),
        "uniformity p": uniformity,
        "squared score": 1 + excess.mean(),
        "width p": width,
        "95% interval covers": results[..., 1].mean(),
        "95% HDI covers": results[..., 2].mean(),
        "uniform": bool(min(uniformity, width) > SIGNIFICANCE / 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description="Simulation-based calibration.")
    parser.add_argument("--cases", nargs="+", choices=[*CASES, *_PARTS], default=[*CASES, *_PARTS])
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--warmup", type=int, default=60)
    parser.add_argument("--draws", type=int, default=300)
    options = parser.parse_args()
    passed = True
    with pool(available_cores()) as executor:
        for case in options.cases:
            one = partial(calibrate_one, case, options.warmup, options.draws)
            row = summarize(np.stack(list(executor.map(one, range(options.data_sets)))))
            show(case, [row])
            passed &= row["uniform"] and 0.93 <= row["95% interval covers"] <= 0.97
    sys.exit(0 if passed else "Calibration failed.")


if __name__ == "__main__":
    main()
