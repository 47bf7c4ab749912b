"""The Kalman filter of a finished fit, at its posterior median."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bgrasp_pyg._internal.sizes import SPECTRAL_UP_TO
from bgrasp_pyg.errors import LimitError, SettingError
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.surrogate import latest_readings
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.statespace.system import StateSpace


class Period(NamedTuple):
    """The ``rows`` that share their weights, as a mask and as a ``problem`` of their own.

    Heavy tails change no Kalman gain, so ``system`` is that of Gaussian readings. A nonlinear
    reaction is linearized about earlier readings only.
    """

    rows: np.ndarray
    problem: Problem
    parameters: Parameters
    readings: Readings
    system: StateSpace


def obstacle(estimate: Estimate) -> str | None:
    """Why there is no filter for this fit, if there is none."""
    if estimate.problem.is_stationary or estimate.model.clamp:
        return "they need a series in time, and a model with no clamp"
    if estimate.problem.graph.num_nodes > SPECTRAL_UP_TO:
        return f"their filter is dense, and takes up to {SPECTRAL_UP_TO} nodes; fit a subgraph"
    return None


def require_filter(estimate: Estimate, wanted: str) -> None:
    if reason := obstacle(estimate):
        kind = SettingError if estimate.problem.graph.num_nodes <= SPECTRAL_UP_TO else LimitError
        raise kind(f"{wanted} cannot be found for this fit: {reason}.")


def periods(estimate: Estimate, whole: Problem, used: np.ndarray) -> Iterator[Period]:
    """Of the rows ``used`` of ``whole``, which is the result's problem, perhaps with more gaps."""
    structure, model = estimate.structure, dataclasses.replace(estimate.model, bursts=False)
    layout = Layout(estimate.problem, model, estimate.scales)
    # The mean of a poorly known rate lies far out in its tail.
    median = estimate.parameters(None, np.median)
    for number, own in structure.segments(whole).items():
        rows = own & used
        if not (np.diff(whole.series[rows]) == 0).any():
            continue
        problem, parameters = whole.with_rows(rows), structure.in_segment(median, number)
        readings, path = structure.readings(parameters, problem.when), None
        if not model.has_linear_drift:
            path = latest_readings(problem, layout, readings)
        system = General(problem, layout.in_segment(number), path).state_space(parameters)
        yield Period(rows, problem, parameters, readings, system)


def last_rows(estimate: Estimate, among: np.ndarray, count: int) -> np.ndarray:
    """The last ``count`` rows of the mask. A known first state cannot be cut from its series."""
    if estimate.problem.initial_state is not None:
        return among
    return among & (np.cumsum(among[::-1])[::-1] <= count)
