"""A prior under which most candidate edges are absent."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales

# An absent edge's log-weight lies this far below a present one's, and varies this much. A narrower
# prior would leave a trough between the two, which NUTS seldom crosses.
GAP, ABSENT_SD = 5.0, 1.6
EXPECTED_DEGREE = 3.0
_ODDS_SIGMA, _CERTAIN = 0.7, 200.0


class SparseWeights(Part):
    """``x ~ p N(0, 1) + (1 - p) N(-GAP, ABSENT_SD^2)``, with the odds ``p / (1 - p)`` inferred.

    This is a continuous spike and slab (George and McCulloch 1993) on the log scale. An absent
    edge keeps about a hundredth of a typical weight, so that NUTS can move between the two. An edge
    with a ``prior_probability`` has that p instead.
    """

    name = "sparse_weights"
    example: ClassVar[dict[str, Any]] = {"weights": "sparse"}
    without = "model.weights=lognormal"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require(model.spread == 1 and model.w_mean == 0, "spread=1 and w_mean=0")

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        is_doubted = problem.graph.is_unknown or problem.graph.prior_probability is not None
        by_default = model.weights == "auto" and is_doubted and model.spread != 0
        return bool(problem.graph.num_edges) and (model.weights == "sparse" or by_default)

    def blocks(self, scales: Scales) -> list[Block]:
        share = expected_share(self.problem)
        return [Block("edge_odds", prior=LogNormal(share / (1 - share), _ODDS_SIGMA))]

    def log_prior(self, values: Values) -> Tensor:
        x, odds = values["x"], values["edge_odds"]
        logs = _log_odds(odds, self.problem.graph.prior_probability)
        return (torch.logaddexp(logs, _log_absent(x)) - logs.exp().log1p()).sum()

    def guess(self, rest: Tensor, blocks: dict[str, Block]) -> tuple[Values, Tensor]:
        """Halfway, from where the data can pull each edge either way."""
        return {"x": rest.new_full((self.problem.graph.num_edges,), -GAP / 2)}, rest

    def draw(self, values: Values, rng: np.random.Generator) -> Values:
        x, stated = values["x"], self.problem.graph.prior_probability
        chance = _log_odds(values["edge_odds"], stated).sigmoid()
        is_absent = torch.from_numpy(rng.random(len(x))) > chance
        return {**values, "x": torch.where(is_absent, ABSENT_SD * x - GAP, x)}


def expected_share(problem: Problem) -> float:
    """Of the candidates that are edges, before the data."""
    graph = problem.graph
    return min(0.5, EXPECTED_DEGREE * graph.num_nodes / (2 * graph.num_edges))


def present_share(problem: Problem) -> float:
    """The same with the probabilities that the user has stated."""
    stated, share = problem.graph.prior_probability, expected_share(problem)
    return share if stated is None else float(stated.nan_to_num(share).mean())


def presence(x: Tensor, odds: Tensor, stated: Tensor | None = None) -> Tensor:
    """The probability that each edge is present, given ``x [..., E]`` and ``odds [...]``."""
    return torch.sigmoid(_log_odds(odds, stated) - _log_absent(x))


def odds_information(x: Tensor, odds: Tensor, stated: Tensor | None = None) -> float:
    """About the coordinate of the odds: the sum of each edge's squared score."""
    scores = _ODDS_SIGMA * (presence(x, odds) - odds / (1 + odds))
    return float((scores if stated is None else scores[stated.isnan()]).square().sum())


def _log_odds(odds: Tensor, stated: Tensor | None) -> Tensor:
    """``[..., E or 1]``. A probability of 1 counts as odds that no data can overcome."""
    logs = odds.log()[..., None]
    if stated is None:
        return logs
    return logs * stated.isnan().to(logs) + stated.logit().nan_to_num(0.0, posinf=_CERTAIN)


def prior_variance(odds: float) -> float:
    """Of x."""
    return (odds + ABSENT_SD**2) / (1 + odds) + GAP**2 * odds / (1 + odds) ** 2


def _log_absent(x: Tensor) -> Tensor:
    """``log N(x | -GAP, ABSENT_SD^2) - log N(x | 0, 1)``."""
    return (x**2 - ((x + GAP) / ABSENT_SD) ** 2) / 2 - math.log(ABSENT_SD)
