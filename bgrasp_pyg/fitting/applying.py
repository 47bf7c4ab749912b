"""A finished fit on other readings of the same nodes: their score, or a scenario over them."""

import copy
import dataclasses
import math
import time
from typing import Any

import numpy as np
import torch

from bgrasp_pyg._internal.checks import check_count
from bgrasp_pyg._internal.machine import limited_threads, threads_for
from bgrasp_pyg.errors import DataError, SettingError
from bgrasp_pyg.fitting.collect.paths import path_arrays, smooth_paths
from bgrasp_pyg.fitting.evaluate.holdout import Holdout
from bgrasp_pyg.fitting.joining import Joined, with_lead_in
from bgrasp_pyg.fitting.new_readings import as_new_data, new_channels, new_readings, read_table
from bgrasp_pyg.fitting.prepare.faults import find_faults
from bgrasp_pyg.fitting.updating import update
from bgrasp_pyg.likelihood.sparse import PROBES
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.structure import Structure
from bgrasp_pyg.results import filtering
from bgrasp_pyg.results.agreement import measure_agreement
from bgrasp_pyg.results.filling import filling_scores
from bgrasp_pyg.results.healthy import healthy_of
from bgrasp_pyg.results.posterior import Posterior
from bgrasp_pyg.results.wording import first_few

__all__ = ["apply", "as_new_data", "new_channels", "prepared_for", "read_table", "update"]

# Of the fit's own readings, and so of no others.
_NOT_CARRIED = (
    "holdout",
    "filling",
    "backtest",
    "applied",
    "set_aside",
    "anomalies",
    "alarms",
    "update",
)
_MOST_DRAWS = 500
# A few new rows need few smoothed paths, which take most of the time.
_PATHS_PER_ROW, _FEWEST_PATHS = 10, 20


def apply(fitted: Posterior, data: Any, seed: int = 0) -> Posterior:
    check_count("seed", seed, least=0)
    started = time.perf_counter()
    with limited_threads(threads_for(fitted.problem.graph.num_nodes)), torch.enable_grad():
        adapted, (problem, stored, _) = prepared_for(fitted, data)
        is_new, info = problem.columns >= 0, copy.deepcopy(fitted.info)
        for key in _NOT_CARRIED:
            info.pop(key, None)  # type: ignore[misc]
        paths = {
            n: v for n, v in fitted.paths.items() if n.startswith(("weight_", "robust_", "link"))
        }
        is_constant = torch.zeros(problem.y.size(1), dtype=torch.bool)
        if not filtering.obstacle(fitted):
            paths |= healthy_of(fitted).as_paths()
            is_constant = torch.from_numpy(~np.isnan(healthy_of(fitted).constant))
        faults = find_faults(problem.with_rows(is_new), fitted.model.readings == "counts")
        set_aside = None
        if fitted.model.outliers:
            set_aside = is_constant.repeat(len(is_new), 1)
            set_aside[is_new] |= faults.cells(info.get("spikes_set_aside", True))
            if "set_aside" in fitted.paths:
                set_aside[stored >= 0] |= torch.from_numpy(
                    fitted.paths["set_aside"][stored[stored >= 0]]
                )
            set_aside &= ~problem.y.isnan()
            paths["set_aside"] = set_aside.numpy()
        paths |= _smoothed(adapted, problem.without_cells(set_aside), seed)
        info["applied"] = _score(
            adapted, problem.without_cells(is_constant & bool(fitted.model.outliers))
        )
        info["notices"] = [f"{sentence}." for sentence in faults.sentences.values()]
        applied = Posterior(
            problem, fitted.model, adapted.draws, adapted.mode, fitted.sample_stats, paths, info
        )
        info["applied"] |= measure_agreement(applied)
    if scores := filling_scores(applied):
        info["filling"] = scores
    info["seconds"] = {"apply": time.perf_counter() - started}
    return applied


def prepared_for(fitted: Posterior, data: Any) -> tuple[Posterior, Joined]:
    """The new readings after their lead-in, and the fit with the levels that they need."""
    if fitted.model.weights_by == "series":
        raise SettingError("Each series of this fit has its own weights, so a new one needs a fit.")
    joined = with_lead_in(fitted, new_readings(fitted, data))
    problem = joined.problem
    for rows in fitted.structure.segments(problem).values():
        if not (np.diff(problem.series[rows]) == 0).any():
            raise DataError(
                f"The row at {problem.time_label(int(rows.argmax()))} is alone in its period "
                "of weights_by, so nothing predicts it; give a further row, or leave it out."
            )
    adapted = copy.copy(fitted)
    adapted.draws, adapted.mode = dict(fitted.draws), dict(fitted.mode)
    return adapted, joined._replace(problem=_with_inferred_levels(adapted, joined))


def _with_inferred_levels(adapted: Posterior, joined: Joined) -> Problem:
    """Gives ``adapted`` the levels that the fit could not know, from the new readings' means.

    Those are a new series' own levels, a new sum's start, and the level of a node never read.
    """
    (problem, _, continued), old, notes = joined, adapted.problem, []
    is_fresh = np.array([source is None for source in continued])
    if "level" in adapted.draws:
        sources = [source or 0 for source in continued]
        for values in (adapted.draws, adapted.mode):
            values["level"] = values["level"][..., sources, :] * ~is_fresh[:, None]
    is_unread = (old.shown_y.isnan().all(0) & ~problem.y.isnan().all(0)).numpy()
    is_unread &= "baseline" in adapted.draws and problem.observation_operator is None
    has_sums = bool(problem.units and "cumsum" in problem.units.steps) and is_fresh.any()
    if not (is_unread.any() or has_sums or ("level" in adapted.draws and is_fresh.any())):
        return problem
    structure = Structure(problem, adapted.model)
    mean = structure.readings(adapted.parameters(None), problem.when).mean
    rest = structure.signal() - (0 if mean is None else mean)
    parts = rest.tensor_split(problem.timeline.starts[1:].tolist())
    offsets = torch.stack([part.nanmean(0) for part in parts]).nan_to_num().numpy()
    if is_unread.any():
        shift = rest.nanmean(0).nan_to_num().numpy() * is_unread
        inferred = adapted.samples("baseline").mean(0) + shift
        for values in (adapted.draws, adapted.mode):
            values["baseline"] = np.where(is_unread, inferred, values["baseline"])
        offsets = offsets - shift
        names = [repr(problem.channel_names[node]) for node in np.flatnonzero(is_unread)]
        notes.append(
            f"The fit never saw {first_few(names)}, whose level is that of the new readings."
        )
    offsets = offsets * is_fresh[:, None]
    if "level" in adapted.draws and is_fresh.any():
        for values in (adapted.draws, adapted.mode):
            values["level"] = values["level"] + offsets
        notes.append("Each new series got the levels that its own mean suggests.")
    elif has_sums:
        problem = problem.with_readings(problem.y - torch.from_numpy(offsets[problem.series]))
        notes.append("The new sums do not go on from the fit's, so their levels were inferred.")
    return dataclasses.replace(problem, notes=[*problem.notes, *notes])


def _solver(fitted: Posterior) -> str:
    return "sparse" if fitted.info["likelihood"]["solver"] == "sparse" else "dense"


def _smoothed(fitted: Posterior, problem: Problem, seed: int) -> dict[str, np.ndarray]:
    chosen = np.linspace(0, fitted.num_samples - 1, min(fitted.num_samples, _MOST_DRAWS))
    chosen, layout = chosen.round().astype(int), fitted.layout_on(problem)
    values = {name: torch.from_numpy(fitted.samples(name)[chosen]) for name in fitted.draws}
    most = max(_PATHS_PER_ROW * int((problem.columns >= 0).sum()), _FEWEST_PATHS)
    recorder, draws = smooth_paths(
        problem, layout, layout.pack(values), seed, _solver(fitted), PROBES, most
    )
    return path_arrays(recorder, np.arange(len(draws)), chosen[draws], has_spread=True)


def _score(fitted: Posterior, problem: Problem) -> dict[str, Any]:
    """At the fit's mode, and in the fit's unit, which the result keeps with the fit's scales."""
    layout = fitted.layout_on(problem)
    # The first row of a series has nothing to be predicted from.
    is_scored = (problem.timeline.dt[:, 0].numpy() > 0) & (problem.columns >= 0)
    mode = layout.pack({name: torch.tensor(value) for name, value in fitted.mode.items()})
    score = Holdout(problem, is_scored, _solver(fitted), PROBES).own_score(layout, mode)
    score["log_score"] += 0.0 if fitted.model.readings == "counts" else math.log(fitted.signal_sd)
    earlier = fitted.info.get("applied", {}).get("held_out_log_score")
    return score | {
        "held_out_log_score": fitted.info.get("holdout", {}).get("learned", earlier),
        "signal_sd": fitted.signal_sd,
        "scales": fitted.scales.to_dict(),
    }
