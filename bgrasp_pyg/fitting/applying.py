"""A finished fit on other readings of the same nodes."""

import copy
import dataclasses
import math
import time
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

from bgrasp_pyg._internal.checks import check_count
from bgrasp_pyg._internal.machine import limited_threads, threads_for
from bgrasp_pyg.datasets.convert import as_data
from bgrasp_pyg.datasets.files.read import read
from bgrasp_pyg.datasets.transforms import transform
from bgrasp_pyg.errors import DataError, SettingError
from bgrasp_pyg.fitting.collect.paths import path_arrays, smooth_paths
from bgrasp_pyg.fitting.evaluate.holdout import Holdout
from bgrasp_pyg.fitting.prepare.driving import driven_by
from bgrasp_pyg.fitting.prepare.faults import find_faults
from bgrasp_pyg.likelihood.gaps import on_common_grid
from bgrasp_pyg.likelihood.sparse import PROBES
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parts.levels import SeriesLevels
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.filling import filling_scores
from bgrasp_pyg.results.posterior import Posterior
from bgrasp_pyg.results.wording import first_few

# Of the fit's own readings, and so of no others.
_NOT_CARRIED = ("holdout", "filling", "backtest", "applied", "set_aside")
_OF_THE_GRAPH = (
    "edge_weight",
    "edge_listed",
    "candidates",
    "pos",
    "true_weight",
    "capacity",
    "prior_probability",
)
_BY_NODE = ("y", "original_y", "true_readings", "initial_state", "covariates", "future_covariates")
_MOST_DRAWS = 500


def apply(fitted: Posterior, data: Any, seed: int = 0) -> Posterior:
    check_count("seed", seed, least=0)
    if fitted.problem.is_stationary or fitted.model.clamp:
        what = "stationary snapshots" if fitted.problem.is_stationary else "a clamped process"
        raise SettingError(f"A fit of {what} cannot be applied to other readings; fit them anew.")
    if fitted.model.weights_by == "series":
        raise SettingError("Each series of this fit has its own weights, so a new one needs a fit.")
    started = time.perf_counter()
    is_table = isinstance(data, str | PathLike | pd.DataFrame)
    problem = _problem(fitted, read(None, data) if is_table else as_data(data))
    chosen = np.linspace(0, fitted.num_samples - 1, min(fitted.num_samples, _MOST_DRAWS))
    chosen, info = chosen.round().astype(int), copy.deepcopy(fitted.info)
    faults, set_aside = find_faults(problem, fitted.model.readings == "counts"), None
    if fitted.model.outliers:
        set_aside = faults.cells(info.get("spikes_set_aside", True)) & ~problem.y.isnan()
    solver = "sparse" if info["likelihood"]["solver"] == "sparse" else "dense"
    with limited_threads(threads_for(problem.graph.num_nodes)), torch.enable_grad():
        clean = problem.without_cells(set_aside)
        layout = fitted.layout_on(clean)
        if fitted.model.levels == "per_series":
            fitted = _with_own_levels(fitted, layout)
            note = "Each new series got the levels that its own mean suggests."
            problem = dataclasses.replace(problem, notes=[*problem.notes, note])
        values = {name: torch.from_numpy(fitted.samples(name)[chosen]) for name in fitted.draws}
        positions = layout.pack(values)
        recorder, draws = smooth_paths(clean, layout, positions, seed, solver, PROBES)
        paths = path_arrays(recorder, np.arange(len(draws)), chosen[draws], has_spread=True)
        # The first row of a series has nothing to be predicted from.
        scored = Holdout(problem, problem.timeline.dt[:, 0].numpy() > 0, solver, PROBES)
        mode = layout.pack({name: torch.tensor(value) for name, value in fitted.mode.items()})
        score = scored.own_score(layout, positions, mode)
    if set_aside is not None:
        paths["set_aside"] = set_aside.numpy()
    of_edges = ("weight_", "robust_", "link")
    paths |= {name: values for name, values in fitted.paths.items() if name.startswith(of_edges)}
    for key in _NOT_CARRIED:
        info.pop(key, None)  # type: ignore[misc]
    unit = 0.0 if fitted.model.readings == "counts" else math.log(fitted.signal_sd)
    info["applied"] = {**score, "log_score": score["log_score"] + unit}
    info["applied"]["held_out_log_score"] = fitted.info.get("holdout", {}).get("learned")
    info["notices"] = [f"{sentence}." for sentence in faults.sentences.values()]
    info["seconds"] = {"apply": time.perf_counter() - started}
    applied = Posterior(
        problem, fitted.model, fitted.draws, fitted.mode, fitted.sample_stats, paths, info
    )
    if scores := filling_scores(applied):
        info["filling"] = scores
    return applied


def _with_own_levels(fitted: Posterior, layout: Layout) -> Posterior:
    """New series have levels of their own, which the fit cannot know."""
    structure, parameters = layout.structure, fitted.parameters(None)
    part = next(part for part in structure.parts if isinstance(part, SeriesLevels))
    parameters.values["level"] = torch.zeros_like(part.means_of(structure.problem.y))
    mean = structure.readings(parameters, structure.problem.when).mean
    levels = part.means_of(structure.signal() - (0 if mean is None else mean)).numpy()
    every = np.broadcast_to(levels, (*fitted.draws["weight"].shape[:2], *levels.shape)).copy()
    other = copy.copy(fitted)
    other.draws, other.mode = fitted.draws | {"level": every}, fitted.mode | {"level": levels}
    return other


def _problem(fitted: Posterior, given: Data) -> Problem:
    """The new readings on the fit's graph, in its units and on its clock."""
    old, data = fitted.problem, copy.copy(given)
    notes = _align_nodes(data, old)
    data.edge_index, data.num_nodes = old.graph.edge_index, old.graph.num_nodes
    data.node_names, data.observation_operator = old.graph.node_names, old.observation_operator
    for name in (*_OF_THE_GRAPH, "true_state", "true_forcing", "noise_std", "noise_cov"):
        data[name] = None
    data.population = old.population
    wanted = list(old.units.steps if old.units else ())
    done = list(getattr(data, "transforms_applied", []))
    if done != wanted[: len(done)]:
        raise DataError(
            f"The new readings have the transforms {done}, and the fit had {wanted}; give them as "
            "they came, and the fit's are applied."
        )
    new = Problem.of(transform(data, wanted[len(done) :]))
    if new.is_stationary:
        raise DataError("The fit is of a series in time; give the new readings without sources.")
    new = on_common_grid(dataclasses.replace(new, times=_times(fitted, new)), fitted.model, True)
    text = {**old.text, **{key: value for key, value in new.text.items() if key == "title"}}
    same: dict[str, Any] = {
        "graph": old.graph,
        "noise_std": old.noise_std,
        "noise_cov": old.noise_cov,
        "text": text,
        "resolution": old.resolution,
        "capacity": old.capacity,
    }
    new = dataclasses.replace(
        new, **same, covariates=_covariates(old, new), notes=[*new.notes, *notes]
    )
    return driven_by(new, old.given) if old.given else new


def read_table(fitted: Posterior, file: str | PathLike[str]) -> pd.DataFrame:
    """A file of readings, with a column per node and the dates or times as its index."""
    data = read(None, file)
    index = pd.to_datetime(data.dates, format="ISO8601") if "dates" in data else data.t.numpy()
    table = pd.DataFrame(data.y.T.numpy(), index, data.node_names)
    return table[[name for name in table if name in fitted.problem.graph.node_names]]


def _align_nodes(data: Data, old: Problem) -> list[str]:
    """Puts the rows of each array in the fit's order. It gives a note on any absent node."""
    names, count = old.channel_names, len(data.y)
    if "node_names" not in data or old.observation_operator is not None:
        if count != len(names):
            raise DataError(
                f"The new readings have {count:,} nodes and the fit {len(names):,}; give them "
                "node_names, by which they can be matched."
            )
        return []
    exact, folded = ({key(name): k for k, name in enumerate(names)} for key in (str, str.casefold))
    places = [exact.get(str(name), folded.get(str(name).casefold())) for name in data.node_names]
    if unknown := [
        repr(str(n)) for n, place in zip(data.node_names, places, strict=True) if place is None
    ]:
        raise DataError(
            f"The fit has no node {first_few(unknown)}; leave it out, or correct its name. "
            f"The fit's nodes are {first_few([repr(name) for name in names])}."
        )
    if len(set(places)) < count:
        raise DataError("Two of the new nodes have the name of one of the fit's; rename one.")
    for key in (key for key in _BY_NODE if key in data):
        if "covariates" not in key or (np.ndim(data[key]) == 3 and len(data[key]) == count > 1):
            values = torch.as_tensor(data[key], dtype=torch.float64)
            blank = 0.0 if "covariates" in key else math.nan
            data[key] = values.new_full((len(names), *values.shape[1:]), blank)
            data[key][places] = values
    absent = [repr(name) for k, name in enumerate(names) if k not in set(places)]
    return [f"The new readings lack {first_few(absent)}, which counts as a gap."] if absent else []


def _times(fitted: Posterior, new: Problem) -> np.ndarray:
    """Counted from the fit's own origin where both have dates, so that cycles keep their phase."""
    old, times = fitted.problem, new.times
    if (old.dates is None) != (new.dates is None) and fitted.model.periods:
        kind = "numbers" if old.dates is None else "dates"
        raise DataError(
            f"The fit's times were {kind}, which set its cycles' phase; give {kind} again."
        )
    if old.dates is not None and new.dates is not None:
        rows = np.flatnonzero((old.series == old.series[0]) & ~np.isnat(old.dates))[[0, -1]]
        (start, end), (first, last) = old.dates[rows], old.times[rows]
        is_monthly = old.text.get("time_unit") in ("month", "year")
        unit = "datetime64[M]" if is_monthly else "datetime64[ms]"
        elapsed = (np.append(new.dates, end).astype(unit) - start.astype(unit)).astype(float)
        found = first + elapsed[:-1] * (last - first) / elapsed[-1]
        dated = np.flatnonzero(~np.isnat(new.dates))
        times = np.where(np.isnat(new.dates), times + (found - times)[dated[0]], found)
    steps = np.diff(times)[np.diff(new.series) == 0]
    multiples = np.array(old.timeline.steps) / min(old.timeline.steps)
    is_on_a_grid = np.allclose(multiples, multiples.round(), atol=1e-6)
    if is_on_a_grid and not math.isclose(steps.min(), min(old.timeline.steps), rel_tol=1e-5):
        unit = f" {old.text['time_unit']}s" if "time_unit" in old.text else ""
        raise DataError(
            f"The new readings have a time step of {steps.min():g}{unit}, and the fit "
            f"{min(old.timeline.steps):g}; resample them to that step, or fit them anew."
        )
    return times


def _covariates(old: Problem, new: Problem) -> Any:
    if old.covariates is None:
        return None
    if new.covariates is None or set(old.covariates.names) - set(new.covariates.names):
        raise DataError(
            f"The fit has the covariates {first_few(old.covariates.names)}; give them with the new "
            "readings too."
        )
    return new.covariates.with_columns(old.covariates.names).from_origin_of(old.covariates)
