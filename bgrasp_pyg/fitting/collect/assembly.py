"""From an inference pass to a `Posterior`."""

import platform
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from typing import Any

import numpy as np
import torch

from bgrasp_pyg import __version__
from bgrasp_pyg._internal.sizes import DENSE_STEPS_UP_TO
from bgrasp_pyg.errors import BgraspError
from bgrasp_pyg.fitting.auto.search import Search, Trial
from bgrasp_pyg.fitting.collect.paths import path_arrays, smooth_paths
from bgrasp_pyg.fitting.collect.quantities import named_arrays
from bgrasp_pyg.fitting.engine import Engine, Outcome
from bgrasp_pyg.fitting.evaluate.coupling import is_established, weigh_coupling
from bgrasp_pyg.fitting.evaluate.errors import Errors, delayed_links, links, one_step_errors
from bgrasp_pyg.fitting.evaluate.jackknife import jackknife
from bgrasp_pyg.fitting.evaluate.stability import check_stability
from bgrasp_pyg.fitting.prepare.preparation import Prepared
from bgrasp_pyg.inference.method import Method
from bgrasp_pyg.inference.running.progress import progress_bar
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.gaps import on_common_grid
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.priors import Prior
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.advice import Advice
from bgrasp_pyg.results.checks import run_checks
from bgrasp_pyg.results.diagnostics import pareto_smooth
from bgrasp_pyg.results.filling import filling_scores
from bgrasp_pyg.results.findings import slow_misfits
from bgrasp_pyg.results.physical import source_noise
from bgrasp_pyg.results.posterior import Posterior
from bgrasp_pyg.results.records import Misfit, RunInfo
from bgrasp_pyg.results.whiteness import check_whiteness

_REPLICATES, _FEWEST_REPLICATES, _REPLICATES_IF_LARGE = 100, 20, 3
_SECONDS_FOR_CHECKS = 20.0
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
    outcome: Outcome, engine: Engine, prepared: Prepared, seed: int, checks_weights: bool = True
) -> Posterior:
    """A failure in any step after the draws becomes a notice: it must not cost the posterior.

    One channel of several leaves the checks of the weights, which they share, to its caller.
    """
    density, layout, corrected = outcome.density, outcome.density.layout, outcome.corrected
    info = _describe(outcome, engine, seed, prepared.notices)
    if prepared.plan:
        info["plan"] = prepared.plan.to_dict()
    if prepared.reason:
        info["inference"]["reason"] = prepared.reason
    has_spread = engine.method.name != "map" or density.form == "collapsed"
    paths = path_arrays(
        outcome.draws.recorder, corrected.records, corrected.record_draws, has_spread
    )
    if selection := prepared.selection():
        info["selection"], info["seconds"]["selection"] = selection, prepared.seconds

    @contextmanager
    def phase(name: str, failure: str) -> Iterator[None]:
        started = time.perf_counter()
        with progress_bar(name.capitalize().replace("_", " "), "", show=engine.context.progress):
            try:
                yield
            except BgraspError as error:
                info["notices"].append(f"{failure}: {error}")
            except Exception as error:
                info["notices"].append(f"{failure}: {error!r}")
                warnings.warn(f"Unexpected {error!r} in {name}", RuntimeWarning, stacklevel=2)
        info["seconds"][name] = time.perf_counter() - started

    null_models: dict[str, Trial] = {}
    solvers = prepared.make_density.comparing(layout.model)
    with phase("coupling", "The test for coupling failed"):
        search = Search(solvers, checkpoint=engine.context.checkpoint.child("coupling"))
        if prepared.earlier and is_established(prepared.earlier.get("coupling")):
            # The earlier rows are still there, and they have settled the question.
            info["coupling"] = {
                **prepared.earlier["coupling"],
                "is_lower_bound": True,
                "model_log_evidence": None,
            }
        elif found := weigh_coupling(outcome, prepared.choice, search, null_models):
            info["coupling"] = found
    problem, set_aside = prepared.whole, prepared.set_aside
    if split := prepared.split:
        problem, set_aside = split.training, None if set_aside is None else set_aside[~split.held]
        with phase("holdout", "The held-out part could not be scored"):
            positions = corrected.positions.flatten(0, 1)
            recorder, draws = split.smooth_whole(layout, positions, engine.context.stream(2, 0))
            problem, set_aside = prepared.whole, prepared.set_aside
            paths = path_arrays(recorder, np.arange(len(draws)), draws, has_spread=True)
            info["holdout"] = split.scores(
                outcome, engine, prepared.choice.rival_parts, null_models
            )
    if set_aside is not None:
        paths["set_aside"], info["spikes_set_aside"] = (
            set_aside.numpy(),
            prepared.choice.with_spikes,
        )
        info["set_aside"] = prepared.causes
    with phase("skipped_times", "The skipped times could not be filled"):
        problem, paths = _with_skipped_times(problem, paths, outcome, engine, prepared)
    del info["seconds"]["skipped_times"]
    if (quantiles := outcome.draws.quantiles) is not None:
        paths["weight_low"], paths["weight_high"] = _shortest(
            layout.unpack(quantiles).weights.numpy()
        )

    named, mode = (
        named_arrays(layout, p) for p in (corrected.positions, outcome.mode[: layout.dim])
    )
    posterior = Posterior(problem, layout.model, named, mode, corrected.stats, paths, info)
    if prepared.network_sds is not None and posterior.has_uncertainty:
        ratios = np.log(posterior.samples("weight")).std(0) / prepared.network_sds
        entry = {"name": "edge_model_at_mode", "sd_ratio": float(np.median(ratios))}
        info["approximations"].append(entry)
    info["stability"] = {"not_checked": "the fits of the halves failed", "competing": []}
    if checks_weights:
        with phase("stability", "The halves of the data could not be fitted"):
            search = Search(solvers, checkpoint=engine.context.checkpoint.child("halves"))
            info["stability"], estimates = check_stability(
                density, outcome.mode, prepared.choice, search
            )
            paths |= estimates
        with phase("robust", "The robust intervals could not be found"):
            if posterior.has_uncertainty:
                given = density, outcome.mode, corrected.positions.flatten(0, 1)
                paths |= jackknife(*given, is_laplace=engine.method.name == "laplace")
    with phase("diagnostics", "The predictive checks could not be run"):
        if scores := filling_scores(posterior):
            info["filling"] = scores
        if known := source_noise(posterior):
            info["approximations"].append(known)
        errors = one_step_errors(density, outcome.mode)
        if layout.model.delays:
            paths["link"], info["link_threshold"] = delayed_links(density, outcome.mode)
        elif errors and (linked := links(density.problem, errors)):
            paths["link"], info["link_threshold"] = linked
        _check(posterior, density, errors)
        posterior.summary()  # Works out R-hat and ESS, so that they count toward this phase.
    return posterior


def _with_skipped_times(
    problem: Problem,
    paths: dict[str, np.ndarray],
    outcome: Outcome,
    engine: Engine,
    prepared: Prepared,
) -> tuple[Problem, dict[str, np.ndarray]]:
    """A small fit steps over the times that an even grid skips. Its result has them as gaps."""
    layout, solvers = outcome.density.layout, prepared.make_density
    gridded = on_common_grid(problem, layout.model, always=True)
    if gridded is problem or outcome.density.form != "collapsed":
        return problem, paths
    kept, set_aside = {}, None
    if "set_aside" in paths:
        kept["set_aside"] = np.zeros(gridded.y.shape, dtype=bool)
        kept["set_aside"][gridded.columns <= problem.columns.max()] = paths["set_aside"]
        set_aside = torch.from_numpy(kept["set_aside"])
    recorder, draws = smooth_paths(
        gridded.without_cells(set_aside),
        layout,
        outcome.corrected.positions.flatten(0, 1),
        engine.context.stream(2, 0),
        solvers.solver,
        solvers.probes,
    )
    return gridded, kept | path_arrays(recorder, np.arange(len(draws)), draws, has_spread=True)


def _check(posterior: Posterior, density: Likelihood, errors: Errors | None) -> None:
    affordable = int(_SECONDS_FOR_CHECKS / density.nominal_seconds)
    affordable *= not callable(posterior.model.reaction)  # Its paths are stepped in Python.
    count = min(max(affordable, _FEWEST_REPLICATES), _REPLICATES)
    is_small = posterior.problem.graph.num_nodes <= DENSE_STEPS_UP_TO
    table, misfits = run_checks(posterior, count if is_small else _REPLICATES_IF_LARGE, 0)
    info, failures = posterior.info, list[Misfit]()
    if not posterior.problem.is_stationary:
        info["whiteness"] = None
    if errors:
        given = density.problem, errors.values, errors.first_lag, Advice.of(posterior)
        info["whiteness"], failures = check_whiteness(*given)
    info["checks"] = table.to_dict("index")
    info["misfits"] = [*slow_misfits(info.get("coupling")), *misfits, *failures]


def _shortest(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the intervals whose lower ends, and then upper ends, are the rows of ``ends``."""
    low, high = np.split(ends, 2)
    best = (high - low).argmin(0)[None]
    return np.take_along_axis(low, best, 0)[0], np.take_along_axis(high, best, 0)[0]


def _describe(outcome: Outcome, engine: Engine, seed: int, notices: list[str]) -> RunInfo:
    density, layout = outcome.density, outcome.density.layout
    versions = {"bgrasp_pyg": __version__, "python": platform.python_version()}
    priors = {name: _described(prior, name, layout) for name, prior in layout.priors.items()}
    priors |= {n: block.prior.to_dict() for n, block in layout.part_blocks.items() if block.prior}
    return {
        "seed": int(seed),
        "notices": notices,
        "likelihood": {"form": density.form, "solver": density.solver},
        "map": {
            "kind": density.map_kind,
            "held": outcome.held,
            "converged": outcome.map_converged,
            "stalled": outcome.map_stalled,
            "losses": outcome.losses,
        },
        "inference": {**engine.method.settings(), **outcome.draws.details},
        "approximations": approximations(outcome, engine.method),
        "fixed": layout.fixed,
        "priors": priors,
        "time_unit": density.problem.text.get("time_unit"),
        "seconds": outcome.seconds,
        "versions": versions | {name: metadata.version(name) for name in _VERSIONED},
    }


def _described(prior: Prior, name: str, layout: Layout) -> dict[str, Any]:
    described = prior.to_dict()
    if name in layout.time_powers:
        described["times"] = f"{layout.scales.time:g}^(-{layout.time_powers[name]}/alpha)"
    return described


def approximations(outcome: Outcome, method: Method) -> list[dict[str, Any]]:
    """Every approximation behind the result, each with a measure of its error."""
    found = outcome.density.approximations(outcome.mode)
    found += [check for check in (outcome.corrected.check, outcome.draws.check) if check]
    if method.stays_at_mode and (gaps := outcome.density.blocks.get("missing")):
        share = (gaps.stop - gaps.start) / outcome.density.problem.y.numel()
        found.append({"name": "gaps_optimized", "missing_share": share})
    if (ratios := outcome.draws.log_ratios) is not None:
        finite = ratios[np.isfinite(ratios)]
        # A shift of d sds in each of n unknowns gives the log ratio a variance of n d^2.
        # Its quartiles give the sd of the bulk; Pareto k speaks for the tails.
        sd = (
            float(np.ptp(np.quantile(finite, [0.25, 0.75]))) / 1.349
            if len(finite) > len(ratios) / 2
            else np.inf
        )
        error = sd / outcome.density.dim**0.5
        entry = {
            "name": method.name,
            "error_per_unknown": error,
            "pareto_k": pareto_smooth(ratios)[1],
        }
        found.append({**entry, "impossible_draws": 1 - len(finite) / len(ratios)})
    return found
