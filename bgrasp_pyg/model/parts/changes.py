"""Weights that differ by period or by series: ``log w[s] = log w + weight_change[s]``."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.model.blocks import Block
from bgrasp_pyg.model.calendar import parse_dates
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales

CHANGE_SD = 1.5
"""Wide, so that the ratios are the data's own. `results.changes` asks which are zero."""


class WeightChanges(Part):
    """Each later period also has its own level of forcing, so that a calmer or a stormier time is
    not taken for a change of the weights. A period's first state is unknown, as a series' is."""

    name = "weights_by"
    example: ClassVar[dict[str, Any]] = {"weights_by": [0.17]}
    without = "model.weights_by=null"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_series()
        is_linear = model.has_linear_drift and not model.clamp and not model.cycle_sources
        self.require(is_linear, "a linear drift, no clamp and no cycle_sources")
        self.starts = None if model.weights_by == "series" else list(model.weights_by or ())
        count = int(problem.series.max()) + 1 if self.starts is None else len(self.starts) + 1
        self.require(count > 1, "several series, or the times at which a new period starts")
        self.labels = [str(number) for number in range(1, count)]

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.weights_by)

    def numbers(self, problem: Problem) -> np.ndarray:
        """Each row's period."""
        if self.starts is None:
            return problem.series
        if not any(isinstance(start, str) for start in self.starts):
            return np.searchsorted(np.sort(self.starts), problem.times, side="right")
        self.require(problem.dates is not None, "numbers, as the data have no dates")
        try:
            starts = parse_dates(map(_iso_date, self.starts), problem.zone)
        except ValueError:
            raise SettingError(
                f"weights_by needs all numbers, or all dates such as 2024-01-31; got {self.starts}."
            ) from None
        return np.searchsorted(np.sort(starts), np.asarray(problem.dates), side="right")

    def period_name(self, number: int) -> str:
        """Such as "series p03", "from 2024-03-01" or "before 2024-03-01"."""
        if self.starts is None:
            return f"series {(self.problem.series_names or range(number + 1))[number]}"
        starts = [s if isinstance(s, str) else f"{s:g}" for s in sorted(self.starts)]
        return f"from {starts[number - 1]}" if number else f"before {starts[0]}"

    def blocks(self, scales: Scales) -> list[Block]:
        graph, periods = self.problem.graph, {"period": self.labels}
        change = Block("weight_change", periods | {"edge": graph.edge_names()}, scale=CHANGE_SD)
        return [Block("period_forcing", periods, positive=True), *[change] * bool(graph.num_edges)]

    def applied(self, parameters: Parameters, number: int) -> Parameters:
        """Those of one period. Leading dimensions carry through."""
        if not number:
            return parameters
        values, weights = dict(parameters.values), parameters.weights
        factor = values["period_forcing"][..., number - 1]
        if "weight_change" in values:
            weights = weights * values["weight_change"][..., number - 1, :].exp()
        if "loadings" in values:
            values["loadings"] = values["loadings"] * factor[..., None, None]
        scalars = parameters.scalars | {
            "forcing_scale": parameters.scalars["forcing_scale"] * factor
        }
        return Parameters(weights, scalars, values)


def _iso_date(start: float | str) -> pd.Timestamp:
    return pd.to_datetime(str(start), format="ISO8601")
