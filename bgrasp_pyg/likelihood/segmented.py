"""The likelihood under ``weights_by``: a sum over periods, each with a process of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.likelihood.base import Record
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.information import prior_precision
from bgrasp_pyg.linalg.arrowhead import Arrowhead
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.part import SEAMS
from bgrasp_pyg.model.problem import Problem


class Segmented(Collapsed):
    """Each period runs on the general solver, whose filter takes any gaps."""

    solver = "general"
    parts, seams = frozenset({"weights_by"}), frozenset(SEAMS)
    scores_rows = True

    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem, layout)
        self.masks = layout.structure.segments(problem)
        self.solvers = [
            General(problem.with_rows(rows), layout.in_segment(number))
            for number, rows in self.masks.items()
        ]
        self.order = np.argsort(np.concatenate([np.flatnonzero(m) for m in self.masks.values()]))

    @classmethod
    def obstacle(cls, problem: Problem, layout: Layout) -> str | None:
        if problem.initial_state is not None:
            return "weights_by needs a first state that is not known"
        return super().obstacle(problem, layout)

    @classmethod
    def memory_needed(cls, problem: Problem, layout: Layout) -> float:
        return General.memory_needed(problem, layout)

    @property
    def nominal_seconds(self) -> float:
        return sum(solver.nominal_seconds for solver in self.solvers)

    @property
    def loops_over_time(self) -> bool:
        return any(solver.loops_over_time for solver in self.solvers)

    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        own = (self.layout.structure.in_segment(parameters, number) for number in self.masks)
        pairs = zip(self.solvers, own, strict=True)
        return torch.stack([solver.log_likelihood(at, extra) for solver, at in pairs]).sum()

    def value_and_grad(self, position: Tensor) -> tuple[float, Tensor]:
        """Each period's compiled form has the prior, which must count once."""
        if self._distributed():
            return super().value_and_grad(position)
        values, gradients = zip(*(s.value_and_grad(position) for s in self.solvers), strict=True)
        spare, (prior, slope) = len(values) - 1, self.prior_value_and_grad(position)
        return sum(values) - spare * prior, sum(gradients) - spare * slope

    def _with_series(self, rows: np.ndarray) -> tuple["Segmented", None]:
        return Segmented(self.problem.with_series(rows), self.layout), None

    @property
    def information_kind(self) -> str | None:
        kinds = {solver.information_kind for solver in self.solvers}
        return None if None in kinds else "fisher" if kinds == {"fisher"} else "stand_in"

    def information(self, position: Tensor, is_precise: bool = True) -> Arrowhead:
        own = (solver.information_of_data(position, is_precise) for solver in self.solvers)
        total = sum(found.without_leaves().matrix for found in own)
        joined = Arrowhead(np.zeros(self.dim), np.arange(self.dim), np.asarray(total))
        return joined.plus(prior_precision(self.layout, position, joined.entries()))

    def states(self, position: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        return self._by_row(lambda solver: solver.states(position, rng))

    def hidden_readings(self, position: Tensor) -> Tensor:
        return self._by_row(lambda solver: solver.hidden_readings(position))

    def whitened_errors(self, position: Tensor) -> Tensor | None:
        found = [solver.whitened_errors(position) for solver in self.solvers]
        known = [own for own in found if own is not None and own.size(1) == self.grid.size(1)]
        return torch.cat(known) if len(known) == len(found) else None

    def one_step_errors(self, position: Tensor) -> tuple[Tensor, None]:
        return self._by_row(lambda solver: solver.one_step_errors(position)[0]), None

    def one_step_scores(self, position: Tensor) -> tuple[np.ndarray, np.ndarray | None]:
        rows, cells = zip(
            *(solver.one_step_scores(position) for solver in self.solvers), strict=True
        )
        return np.concatenate(rows)[self.order], np.concatenate(cells)[self.order]

    def record(self, position: Tensor, rng: np.random.Generator) -> Record:
        records = [solver.record(position, rng) for solver in self.solvers]
        series = np.concatenate(
            [s.problem.series[s.problem.timeline.ends.cpu().numpy()] for s in self.solvers]
        )
        # A series ends in the last period that has any of it.
        last = len(series) - 1 - np.unique(series[::-1], return_index=True)[1]
        return {
            name: np.concatenate([own[name] for own in records])[
                last if name.startswith("final_") else self.order
            ]
            for name in records[0]
        }

    def approximations(self, position: Tensor) -> list[dict[str, Any]]:
        return self.solvers[0].approximations(position)

    def _by_row(self, function: Callable[[General], Tensor]) -> Tensor:
        return torch.cat([function(solver) for solver in self.solvers])[self.order]
