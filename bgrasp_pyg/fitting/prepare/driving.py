"""Takes the readings that drive a model out of its data, and checks them."""

import dataclasses

import numpy as np
import torch

from bgrasp_pyg.errors import DataError, SettingError
from bgrasp_pyg.model.given import Given, series_lengths
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import relative_sizes
from bgrasp_pyg.results.wording import first_few

# A straight line across a boundary's gap must stay this close to the truth, in its sds.
_LARGEST_FILLING_ERROR = 0.3
_ALWAYS_FILLED = 3


def with_given(problem: Problem, model: Model, fitted_rows: np.ndarray) -> Problem:
    """The problem with its `Given`, whose centres are those of the mask ``fitted_rows``."""
    _check_names(problem, model)
    names, fitted = problem.graph.node_names, torch.from_numpy(fitted_rows)
    if problem.observation_operator is not None or problem.is_stationary:
        return problem  # The parts refuse these by name.
    is_boundary = torch.tensor([name in model.boundary for name in names])
    centre = problem.y[fitted].nanmean(0).nan_to_num()
    sizes = relative_sizes(problem.y[fitted] - centre)[1]
    given = Given(problem.y, centre, is_boundary, sizes=sizes)
    if problem.covariates:
        values = problem.covariates.values[fitted]
        sd = values.std(0, correction=0)
        given = dataclasses.replace(
            given, input_centre=values.mean(0), input_sd=torch.where(sd > 0, sd, 1.0)
        )
    return driven_by(problem, given)


def driven_by(problem: Problem, given: Given) -> Problem:
    """The problem with its own readings in ``given``, and none of a boundary left to explain."""
    notes = [_gap_note(problem, int(node)) for node in given.is_boundary.nonzero()[:, 0]]
    return dataclasses.replace(
        problem,
        y=problem.y.masked_fill(given.is_boundary, torch.nan),
        given=given.with_readings(problem.y),
        notes=[*problem.notes, *filter(None, notes)],
    )


def _check_names(problem: Problem, model: Model) -> None:
    names = problem.graph.node_names
    forced = [node for nodes in model.inputs.values() for node in nodes]
    for setting, wanted in (("boundary", model.boundary), ("inputs", forced)):
        if unknown := [repr(name) for name in wanted if name not in names]:
            raise SettingError(
                f"model.{setting} names {first_few(unknown)}, which is no node; the nodes are "
                f"{first_few([repr(name) for name in names], most=8)}."
            )
    if set(names) <= set(model.boundary):
        raise SettingError(
            "model.boundary names every node, which leaves nothing to explain; leave one out."
        )
    if both := [repr(node) for node in forced if node in model.boundary]:
        raise SettingError(
            f"model.inputs forces {first_few(both)}, whose readings model.boundary takes as given; "
            "name it in only one of them."
        )
    known = problem.covariates.names if problem.covariates else []
    if unknown := [repr(name) for name in model.inputs if name not in known]:
        have = f"the covariates are {first_few(known)}" if known else "give it in data.covariates"
        raise SettingError(
            f"model.inputs names {first_few(unknown)}, which is no covariate; {have}."
        )


def _gap_note(problem: Problem, node: int) -> str | None:
    """Refuses a gap that is long for this node: one across which a line would be a poor guess.

    That is measured on the node's own readings, at the middle of stretches as long as the gap.
    """
    y, name = problem.y[:, node].numpy(), problem.graph.node_names[node]
    is_gap = np.isnan(y) & (problem.columns >= 0)
    if not is_gap.any():
        return None
    lengths = np.array(series_lengths(problem.series * 2 + is_gap))
    starts = np.cumsum(lengths) - lengths
    longest = int(np.argmax(lengths * is_gap[starts]))
    count, reach = int(lengths[longest]), int(lengths[longest]) // 2 + 1
    errors = y[reach:-reach] - (y[: -2 * reach] + y[2 * reach :]) / 2
    errors = errors[~np.isnan(errors)]
    is_close = len(errors) > count and errors.std() <= _LARGEST_FILLING_ERROR * np.nanstd(y)
    if is_gap.all() or not (is_close or count <= _ALWAYS_FILLED):
        raise DataError(
            f"The boundary {name!r} has no reading for {count:,} steps from "
            f"{problem.time_label(starts[longest])}, too long to fill with a line. Give the rows "
            "before and after as separate series, or take the node out of model.boundary."
        )
    return (
        f"The boundary {name!r} lacks {int(is_gap.sum()):,} readings, at most {count:,} in a row. "
        "They were filled with straight lines."
    )
