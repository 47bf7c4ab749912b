"""How far each weight moves between the halves of the data, and between competing models.

On real series both matter more than sampling error does. The halves are fitted apart, from the
whole fit's mode and with its parts. The choice of parts has already fitted the competing models.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.fitting.auto import Choice
from bgrasp_pyg.fitting.auto.search import Search, Trial
from bgrasp_pyg.inference.curvature import has_hessian
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.channel_sum import ChannelSum
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.completed import Completed
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.records import Stability

_FEWEST_ROWS = 20
# In nominal seconds, of the gradients for one Hessian by differences.
_SECONDS_FOR_A_HESSIAN = 2.0


class Checked(NamedTuple):
    """``paths`` holds ``weight_halves`` and ``weight_halves_log_sd``, both ``[2, E]``, and any
    ``weight_competing [models, E]``. It is empty if the record says why there was no check."""

    record: Stability
    paths: dict[str, np.ndarray]


def check_stability(density: Likelihood, mode: Tensor, choice: Choice, search: Search) -> Checked:
    if reason := _obstacle(density):
        return Checked({"not_checked": reason, "competing": []}, {})
    is_first = first_half(density)
    whole = Trial(density, mode, 0.0)
    halves = [_fit_half(whole, rows, search) for rows in (is_first, ~is_first)]
    paths = {
        "weight_halves": np.stack([half.weights for half in halves]),
        "weight_halves_log_sd": np.array([np.asarray(half.log_weight_sds) for half in halves]),
    }
    if choice.competing:
        paths["weight_competing"] = np.array([weights for _, weights in choice.competing])
    return Checked(
        {"not_checked": None, "competing": [name for name, _ in choice.competing]}, paths
    )


def first_half(density: Likelihood) -> np.ndarray:
    """The mask of the earlier rows. Under ``weights_by``, each period is halved."""
    is_first = np.zeros(len(density.problem.y), dtype=bool)
    for rows in density.layout.structure.segments(density.problem).values():
        is_first[np.flatnonzero(rows)[: rows.sum() // 2]] = True
    return is_first


def _obstacle(density: Likelihood) -> str | None:
    problem = density.problem
    if density.form != "collapsed":
        return "the halves can be fitted apart only under the collapsed likelihood"
    if "x" not in density.blocks:
        return "the model gives every edge the same weight"
    has_reading, is_first = ~problem.y.isnan().all(1).numpy(), first_half(density)
    if min((has_reading & rows).sum() for rows in (is_first, ~is_first)) < _FEWEST_ROWS:
        return f"each half of the data needs {_FEWEST_ROWS} times"
    is_quick = density.num_parameters * density.nominal_seconds <= _SECONDS_FOR_A_HESSIAN
    if density.solver == "sparse" or not (
        density.information_kind or (has_hessian(density) and is_quick)
    ):
        return "two further fits of this size would take too long"
    return None


def _fit_half(whole: Trial, rows: np.ndarray, search: Search) -> Trial:
    half = _on_rows(whole.density, rows, search)
    start = torch.cat([whole.position, half.start()[whole.layout.dim :]])
    return search.fitted(half, start, 0.0, redraws=True, is_rough=False, with_sds=True)


def _on_rows(density: Likelihood, rows: np.ndarray, search: Search) -> Likelihood:
    if isinstance(density, ChannelSum):
        return ChannelSum.of([_on_rows(own, rows, search) for own in density.channels])
    half = search.make_density(_rows_of(density.problem, rows), density.layout)
    assert isinstance(density, Collapsed) and isinstance(half, Collapsed)
    if density.reference is not None:
        half = half.linearized_about(density.reference[rows])
    if isinstance(half, Completed) and isinstance(density, Completed):
        half.take_readings(density.readings_drawn[rows])
    return half


def _rows_of(problem: Problem, rows: np.ndarray) -> Problem:
    """A series that is cut starts from a state that nobody knows."""
    half, first = problem.with_rows(rows), problem.initial_state
    if first is None:
        return half
    starts = problem.timeline.starts.numpy()
    is_cut = rows[starts].sum() < len(np.unique(half.series))
    return dataclasses.replace(half, initial_state=None if is_cut else first[rows[starts]])
