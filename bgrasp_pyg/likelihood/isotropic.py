"""The part shared by the likelihoods that need every node read with one noise level."""

import torch
from torch import Tensor

from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.model.parameters import Layout, Parameters
from bgrasp_pyg.model.problem import Problem


class Isotropic(Collapsed):
    """Missing cells are extra unknowns, so that the grid of readings is always whole.

    Args:
        gap_guess: The mean and sd ``[rows, N]`` expected of each reading. They only centre and
            scale the missing cells' coordinates, and do not change the posterior.
    """

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        reference: Tensor | None = None,
        gap_guess: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__(problem, layout, reference)
        gaps, scales = problem.gaps, layout.scales
        mean, sd = gap_guess or (scales.level, torch.full_like(problem.y, scales.change))
        self.gap_cells = gaps.flatten().nonzero()[:, 0]
        self.gap_sd = sd[gaps]
        self.grid = torch.where(gaps, mean, problem.y)
        self.is_noisy = torch.from_numpy(problem.columns >= 0).to(problem.y)[:, None]
        if problem.initial_state is not None:
            self.grid[problem.timeline.starts] = problem.initial_state
        self._add_block("missing", len(self.gap_cells))

    def readings(self, parameters: Parameters, extra: Tensor) -> Tensor:
        """The whole grid less its baseline, with any known first state in its row."""
        grid = self.grid
        if len(extra):
            grid = grid.flatten().index_add(0, self.gap_cells, self.gap_sd * extra).view_as(grid)
        return grid if parameters.baseline is None else grid - self.is_noisy * parameters.baseline
