"""From an inference pass to a `Posterior`."""

import platform
import time
from importlib import metadata
from typing import Any

import numpy as np
import torch
from scipy.stats import iqr
from torch import Tensor

from bgrasp_pyg import __version__
from bgrasp_pyg.dynamics.paths import DENSE_UP_TO
from bgrasp_pyg.errors import BgraspError
from bgrasp_pyg.fitting.engine import Engine, Outcome
from bgrasp_pyg.fitting.holdout import Holdout
from bgrasp_pyg.inference.recorder import Recorder
from bgrasp_pyg.model.parameters import Layout
from bgrasp_pyg.model.priors import Prior
from bgrasp_pyg.results.diagnostics import pareto_smooth
from bgrasp_pyg.results.posterior import Posterior

_VERSIONED = (
    "torch",
    "torch-geometric",
    "pyro-ppl",
    "lightning",
    "numpy",
    "scipy",
    "numba",
    "arviz",
)


def assemble(
    outcome: Outcome, engine: Engine, split: Holdout | None, seed: int, notices: list[str]
) -> Posterior:
    density, layout, corrected = outcome.density, outcome.density.layout, outcome.corrected
    info = {"seed": int(seed), "notices": notices, **_describe(outcome, engine)}
    has_spread = engine.method.name != "map" or density.form == "collapsed"
    paths = _path_arrays(
        outcome.draws.recorder, corrected.records, corrected.record_draws, has_spread
    )
    problem, started = density.problem, time.perf_counter()
    if split:
        positions = corrected.positions.flatten(0, 1)
        try:
            recorder, draws = split.smooth_whole(layout, positions, engine.context.stream(2, 0))
            problem = split.problem
            paths = _path_arrays(recorder, np.arange(len(draws)), draws, has_spread=True)
            info["holdout"] = split.scores(layout, positions, engine)
        except BgraspError as error:  # It must not cost the posterior.
            notices.append(f"The held-out part could not be scored: {error}")
        info["seconds"]["holdout"] = time.perf_counter() - started
        started = time.perf_counter()

    named, mode = (
        named_arrays(layout, p) for p in (corrected.positions, outcome.mode[: layout.dim])
    )
    posterior = Posterior(problem, layout.model, named, mode, corrected.stats, paths, info)
    if layout.graph.num_nodes <= DENSE_UP_TO:
        try:
            info["checks"] = posterior.check().to_dict("index")
        except BgraspError as error:
            notices.append(f"The predictive checks could not be run: {error}")
    posterior.summary()  # Works out the diagnostics, so that they count toward this phase.
    info["seconds"]["diagnostics"] = time.perf_counter() - started
    return posterior


def _describe(outcome: Outcome, engine: Engine) -> dict[str, Any]:
    density, layout = outcome.density, outcome.density.layout
    versions = {"bgrasp_pyg": __version__, "python": platform.python_version()}
    return {
        "likelihood": {"form": density.form, "solver": density.solver},
        "map": {
            "kind": density.map_kind,
            "held": outcome.held,
            "converged": outcome.map_converged,
            "losses": outcome.losses,
        },
        "inference": {**engine.method.settings(), **outcome.draws.details},
        "approximations": _approximations(outcome, engine.method.name),
        "fixed": layout.fixed,
        "priors": {name: _described(prior, name, layout) for name, prior in layout.priors.items()},
        "time_unit": density.problem.text.get("time_unit"),
        "seconds": outcome.seconds,
        "versions": versions | {name: metadata.version(name) for name in _VERSIONED},
    }


def _described(prior: Prior, name: str, layout: Layout) -> dict[str, Any]:
    described = prior.to_dict()
    if name in layout.time_powers:
        described["times"] = f"{layout.scales.time:g}^(-{layout.time_powers[name]}/alpha)"
    return described


def named_arrays(layout: Layout, positions: Tensor) -> dict[str, np.ndarray]:
    parameters = layout.unpack(positions)
    named = {
        "weight": parameters.weights,
        "x": positions[..., layout.blocks["x"]] if "x" in layout.blocks else None,
        **{name: parameters.scalars[name] for name in layout.priors},
        "baseline": parameters.baseline,
        "noise_factor": parameters.noise_factor,
    }
    return {name: v.numpy().copy() for name, v in named.items() if isinstance(v, torch.Tensor)}


def _path_arrays(
    recorder: Recorder, records: np.ndarray, record_draws: np.ndarray, has_spread: bool
) -> dict[str, np.ndarray]:
    paths = {}
    for name, mean in recorder.means.items():
        paths[f"{name}_mean"] = mean
        paths[f"{name}_sd"] = np.sqrt(recorder.variances[name]) if has_spread else np.nan * mean
    for part in ("mean", "sd"):
        paths.setdefault(f"fitted_{part}", paths[f"state_{part}"])
    if "final_state" in recorder.kept:
        paths["final_state"] = np.array(recorder.kept["final_state"])[records]
        paths["final_draw"] = record_draws
    return paths


def _approximations(outcome: Outcome, method: str) -> list[dict[str, Any]]:
    """Every approximation behind the result, each with a measure of its error."""
    found = outcome.density.approximations(outcome.mode)
    if check := outcome.corrected.check:
        found.append(check)
    if method == "map" and "missing" in outcome.density.blocks:
        share = float(outcome.density.problem.gaps.double().mean())
        found.append({"name": "gaps_optimized", "missing_share": share})
    if (ratios := outcome.draws.log_ratios) is not None:
        finite = ratios[np.isfinite(ratios)]
        # A shift of d sds in each of n unknowns gives the log ratio a variance of n d^2.
        # Its quartiles give the sd of the bulk; Pareto k speaks for the tails.
        sd = float(iqr(finite, scale="normal")) if len(finite) > len(ratios) / 2 else np.inf
        error = sd / outcome.density.dim**0.5
        entry = {"name": method, "error_per_unknown": error, "pareto_k": pareto_smooth(ratios)[1]}
        found.append({**entry, "impossible_draws": 1 - len(finite) / len(ratios)})
    return found
