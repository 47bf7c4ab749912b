"""The part shared by the likelihoods that need every node read with one noise level."""

from torch import Tensor

from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.gaps import guess_from_neighbours
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Readings


class Isotropic(Collapsed):
    """Missing cells are always unknowns, so that the grid of readings is whole."""

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        reference: Tensor | None = None,
        gap_guess: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__(problem, layout, reference)
        self._impute(problem.gaps, gap_guess or guess_from_neighbours(problem, layout.scales))
        self.is_noisy = self.has_value[:, :1].to(problem.y)

    @classmethod
    def obstacle(cls, problem: Problem, layout: Layout) -> str | None:
        levels = problem.noise_std
        is_even = levels is None or bool((levels == levels[0]).all())
        if levels is not None and "gain" in layout.structure.names:
            is_even = False
        if problem.observation_operator is not None or problem.noise_cov is not None or not is_even:
            return "it needs one noise level for all nodes, and no observation operator"
        return super().obstacle(problem, layout)

    def whole_grid(self, readings: Readings, extra: Tensor) -> Tensor:
        """The readings in the state's units, with any known first state in its row."""
        return self.with_first_state(readings.normalized(self.filled(extra)))

    def with_first_state(self, grid: Tensor) -> Tensor:
        first = self.problem.initial_state
        return grid if first is None else grid.index_copy(0, self.problem.timeline.starts, first)
