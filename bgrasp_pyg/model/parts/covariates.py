"""The effect of known series on each node's readings."""

import torch
from torch import Tensor

from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parts.baseline import Baseline
from bgrasp_pyg.model.parts.regression import LinearMean, least_squares
from bgrasp_pyg.model.problem import Problem, When
from bgrasp_pyg.model.scales import Scales


class CovariateEffects(LinearMean):
    """``mean[t, i] = (covariates[t, i] - their first values) . effect[i]``, per unit of each.

    Without a baseline, which takes up the shift, nothing is subtracted. Covariates that are
    ``inputs`` act through the dynamics instead.
    """

    name = "covariates"
    without = "data.covariates=null"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        assert problem.covariates is not None
        names = [name for name in problem.covariates.names if name not in model.inputs]
        self.columns = torch.tensor([problem.covariates.names.index(name) for name in names])
        self.table = problem.covariates.with_columns(names)
        # The first row belongs to every training part, so all of them share this origin.
        first = self.table.values[0] if self.table.origin is None else self.table.origin
        self.origin = first * Baseline.is_in(problem, model)

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return problem.covariates is not None and bool(
            {*problem.covariates.names} - {*model.inputs}
        )

    def blocks(self, scales: Scales) -> list[Block]:
        spread = self.table.values.std(0, correction=0)
        spread = torch.where(spread > 1e-12 * self.table.values.abs().amax(0), spread, 1.0)
        scale = scales.signal * scales.sizes[:, None] / spread
        kind = "other_covariate" if self.model.inputs else "covariate"
        return [Block("effect", {**self.channels, kind: self.table.names}, scale=scale)]

    def design(self, when: When) -> Tensor:
        assert when.covariates is not None
        return when.covariates[..., self.columns] - self.origin

    def coefficients(self, values: Values) -> Tensor:
        return values["effect"]

    def guess(self, rest: Tensor, blocks: dict[str, Block]) -> tuple[Values, Tensor]:
        scale = torch.as_tensor(blocks["effect"].scale)
        terms = (self.table.values - self.table.values.mean(0)) * scale
        size = rest.nan_to_num().square().mean().sqrt() + 1e-300
        normal, rest = least_squares(terms / size, rest / size, torch.ones_like(scale))
        return {"effect": normal}, rest * size
