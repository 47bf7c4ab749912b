"""The posterior of the parameters given one draw of the gaps, which `redraw` renews.

Alternating the two is stochastic EM (Celeux and Diebolt 1985) if the parameters go to their mode,
and data augmentation (Tanner and Wong 1987) if they are drawn.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.likelihood.base import Record
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.linalg.arrowhead import Arrowhead
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.statespace.impute import GapSolver

# A draw of the gaps takes about this many passes over the rows.
_PASSES = 60


class Completed(Collapsed):
    """``joint`` has the gaps as unknowns, and ``gaps`` holds their coordinates in it.

    Attributes:
        error: The largest that `GapSolver` has left.
    """

    def __init__(self, joint: Collapsed) -> None:
        self.joint, self.problem, self.layout = joint, joint.problem, joint.layout
        self.solver, self.reference, self.has_value = joint.solver, None, joint.has_value
        self.blocks = dict(self.layout.blocks)
        self.dim = self.num_parameters = self.layout.dim
        self.gaps = self.problem.y.new_zeros(joint.dim - self.dim)
        self.missing_share, self.error = len(self.gaps) / int(joint.has_value.sum()), 0.0

    @property
    def readings_drawn(self) -> Tensor:
        """``[rows, channels]``: the readings, with the present draw in their gaps."""
        return self.joint.filled(self.gaps)

    def take_gaps(self, other: "Completed") -> None:
        """Wherever both have a gap, it gets the other's draw."""
        self.take_readings(other.readings_drawn)

    def take_readings(self, y: Tensor) -> None:
        """The gaps get their values in ``y [rows, channels]``."""
        joint = self.joint
        self.gaps = (y - joint.grid).flatten()[joint.gap_cells] / joint.gap_sd

    def redraw(self, position: Tensor, rng: np.random.Generator) -> None:
        self._redraw(position, rng, with_mean=False)

    def record(self, position: Tensor, rng: np.random.Generator) -> Record:
        """It draws the gaps anew. Their mean is recorded, as it has less Monte Carlo error."""
        mean = self._redraw(position, rng, with_mean=True)
        record = self.joint.record(self.whole(position), rng)
        return record | {
            "filled": mean.numpy(),
            "scatter": (self.readings_drawn.cpu() - mean).numpy() ** 2,
        }

    def _redraw(self, position: Tensor, rng: np.random.Generator, with_mean: bool) -> Tensor:
        joint, y = self.joint, self.readings_drawn.cpu()
        host = joint if position.is_cpu else joint.to("cpu")
        with torch.no_grad():
            given = host.given_parameters(self.whole(position).cpu(), rng, bool(self.gaps.any()))
            cells = (host.problem.gaps & host.has_value).cpu()
            solver = GapSolver(given.slope, y, cells, given.weights, given.precisions)
            drawn, mean = solver.solve(given.perturbation), solver.solve() if with_mean else y
        self.error, shift = max(self.error, solver.error), drawn.to(joint.grid) - joint.grid
        self.gaps = shift.flatten()[joint.gap_cells] / joint.gap_sd
        return mean

    def whole(self, position: Tensor) -> Tensor:
        """The position in ``joint``."""
        return torch.cat([position, self.gaps])

    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        return self.joint.log_likelihood(parameters, self.gaps)

    def value_and_grad(self, position: Tensor) -> tuple[float, Tensor]:
        value, gradient = self.joint.value_and_grad(self.whole(position))
        return value, gradient[: self.dim].clone()

    def split_obstacle(self, count: int) -> str | None:
        return self.joint.split_obstacle(count)

    def states(self, position: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        return self.joint.states(self.whole(position), rng)

    @property
    def information_kind(self) -> str | None:
        return self.joint.information_kind

    def information(self, position: Tensor, is_precise: bool = True) -> Arrowhead:
        found = self.joint.information(self.whole(position), is_precise)
        return replace(found, diagonal=found.diagonal[: self.dim])

    def whitened_errors(self, position: Tensor) -> Tensor | None:
        return self.joint.whitened_errors(self.whole(position))

    def approximations(self, position: Tensor) -> list[dict[str, Any]]:
        own = {
            "name": "imputation",
            "missing_share": self.missing_share,
            "solver_error": self.error,
        }
        return [*self.joint.approximations(self.whole(position)), own]

    @property
    def nominal_seconds(self) -> float:
        return self.joint.nominal_seconds

    @property
    def redraw_seconds(self) -> float:
        return _PASSES * self.joint.seconds_per_pass

    def memory_needed(self, *given: Any) -> float:  # type: ignore[override]
        return self.joint.memory_needed(*given)
