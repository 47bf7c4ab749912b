"""A nonlinear reaction, linearized at each node and time, as in the extended Kalman smoother.

With s the reaction's slopes on the reference path, the implicit step is::

    (I + dt (K - diag(s[t]))) F[t] = F[t - 1] + dt offset[t] + process noise

That is far closer to the truth than one slope for all, so its importance weights stay even while
the reaction's own parameters move. It costs a matrix inverse for each row.
"""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from bgrasp_pyg._internal import sizes
from bgrasp_pyg.dynamics.process import Process, Transition
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.likelihood.general.solver import General
from bgrasp_pyg.likelihood.surrogate import linearize_pointwise
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem


class Pointwise(General):
    """For a user's reaction whose parameters, or whose ``beta``, are inferred."""

    linearizes_pointwise = True

    def __init__(self, problem: Problem, layout: Layout, reference: Tensor | None = None) -> None:
        super().__init__(problem, layout, reference)
        self.steady, own = None, problem.timeline
        self.moving = (own.dt[:, 0] > 0).nonzero()[:, 0]
        count = len(self.moving)
        index = torch.full_like(own.index, count).index_copy(0, self.moving, torch.arange(count))
        steps = tuple(own.dt[self.moving, 0].tolist())
        self.each_row = replace(own, steps=steps, index=index, groups=self.moving.split(1))

    @classmethod
    def suits(cls, problem: Problem, layout: Layout) -> bool:
        model = layout.model
        is_inferred = "beta" in layout.priors or "reaction" in layout.structure.names
        is_small = len(problem.y) * problem.graph.num_nodes**3 <= sizes.QUICK_FILTER
        return callable(model.reaction) and is_inferred and is_small and not model.bursts

    @property
    def nominal_seconds(self) -> float:
        """Most of it is autograd's own cost, as a user's code cannot be recorded."""
        return 3e-3 + 3 * super().nominal_seconds

    @cached_property
    def numpy_form(self) -> None:
        return None

    def can_impute(self) -> bool:
        return False

    def _steps(self, process: Process) -> tuple[Timeline, Transition, Tensor | None]:
        assert self.reference is not None
        slopes, offsets = linearize_pointwise(process, self.reference)
        process.check_stable(max(self.problem.timeline.steps), slopes.detach().min())
        dt, one = self.problem.timeline.dt[self.moving, :, None], process.identity
        reacted, drained = dt * torch.diag_embed(slopes[self.moving]), dt * process.operator
        if process.scheme == "explicit":
            damping, decay = one.expand_as(drained), one - drained + reacted
        elif process.scheme == "implicit":
            decay = damping = torch.linalg.inv(one + drained - reacted)
        else:
            damping = torch.linalg.inv(one + drained)
            decay = damping @ (one + reacted)
        inputs = (dt * damping @ offsets[self.moving, :, None])[..., 0]
        transition = Transition(decay, dt * damping @ process.intensity @ damping.mT)
        return (
            self.each_row,
            transition,
            torch.zeros_like(offsets).index_copy(0, self.moving, inputs),
        )
