"""What the choice of parts does first for a model that is, or may be, driven by known values."""

import dataclasses
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.fitting.auto import screening
from bgrasp_pyg.fitting.auto.elimination import first_parts
from bgrasp_pyg.fitting.auto.periods import Period, candidate_periods
from bgrasp_pyg.fitting.auto.search import CLEAR_GAIN, Search, Trial
from bgrasp_pyg.fitting.prepare.sparse_start import WIDE_PRIOR
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parts.sparse_weights import SparseWeights
from bgrasp_pyg.model.problem import Problem


def gain_from_delays(problem: Problem, model: Model, search: Search) -> float | None:
    """The nats by which delays beat instant edges, if that is clear.

    Both models get the parts that could otherwise pass for a delay, where the user leaves those
    to ``"auto"``. ``problem`` has its `Given`, so both are scored on the same rows.
    """
    periods = candidate_periods(problem, problem.y) if model.periods == "auto" else []
    delayed = replace(_pilot_model(problem, model, periods), delays=True)
    per_node = [*delayed.per_node, *["decay"] * (model.per_node == "auto")]
    try:
        first = search.first(problem, delayed)
    except NumericalError:
        return None

    def fresh(density: Likelihood) -> Tensor:
        first.start_in(density)  # It hands on any draw of the gaps.
        return density.start()

    changes: dict[str, Any] = {"delays": False, "per_node": per_node}
    instant = search.beside(first, "no delays", start=fresh, is_rough=True, **changes)
    gain = first.evidence - instant.evidence if instant else 0.0
    return gain if gain > max(CLEAR_GAIN, first.margin) else None


def undriven_signal(problem: Problem, model: Model, search: Search) -> tuple[Trial | None, Tensor]:
    """A rough fit, and the readings less its driven response, in which to look for other parts."""
    try:
        pilot = search.first(problem, _pilot_model(problem, model, []))
    except NumericalError:
        return None, problem.y
    parameters = pilot.layout.unpack(pilot.position)
    return pilot, problem.y - pilot.layout.structure.driven_response(parameters, problem.when)


def without_carried(periods: list[Period], problem: Problem, model: Model) -> list[Period]:
    """Those that no boundary or input has. Fitted again at every node, such a cycle would absorb
    the very response that reveals the weights."""
    assert problem.given is not None and problem.when.given is not None
    columns = [problem.when.given[:, problem.given.is_boundary]]
    if model.inputs and problem.covariates:
        columns.append(problem.covariates.with_columns(list(model.inputs)).values.flatten(1))
    drivers = torch.cat(columns, dim=1)
    if not drivers.numel():
        return periods
    own = candidate_periods(dataclasses.replace(problem, y=drivers, given=None), drivers)
    carried = [period.length for period in own if screening.clear_harmonics(period)]
    return [
        period
        for period in periods
        if not any(_is_harmonic(period.length, length) for length in carried)
    ]


def _is_harmonic(period: float, fundamental: float) -> bool:
    order = fundamental / period
    return round(order) >= 1 and abs(order - round(order)) < 0.02


def _pilot_model(problem: Problem, model: Model, periods: list[Period]) -> Model:
    base = model.with_parts_off()
    parts = ["bursts"] * (model.bursts == "auto")
    if model.per_node == "auto":
        has_noise = problem.noise_std is None and problem.noise_cov is None
        parts += ["forcing", *["noise"] * (has_noise and not model.noise_per_node)]
        parts += ["gain"] * bool(screening.gain_evidence(problem, problem.y))
    if model.drivers == "auto" and screening.driver_evidence(problem, problem.y):
        parts.append("drivers")  # Without them, instant edges would win by imitating shared shocks.
    changes = first_parts(base, parts, problem, problem.y, periods)
    changes |= {"memory": True} if model.memory == "auto" else {}
    return replace(base, **changes, **(WIDE_PRIOR if SparseWeights.is_in(problem, base) else {}))
