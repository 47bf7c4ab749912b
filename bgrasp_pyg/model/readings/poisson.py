"""Counts: Poisson readings of a log-rate, whose noise makes them overdispersed."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.model.readings.gaussian import Readings
from bgrasp_pyg.statespace.poisson import tilted_moments

# NumPy draws no Poisson count past about exp(43).
_LARGEST_LOG_RATE = 40.0


@dataclass(frozen=True)
class Poisson(Readings):
    """``y ~ Poisson(exp(mean + operator F + N(0, noise^2)))``. ``mean`` holds the log exposure."""

    is_gaussian_given_state: ClassVar[bool] = False

    def expected(self, states: Tensor) -> Tensor:
        return torch.exp(super().expected(states) + self.noise**2 / 2)

    def as_gaussian(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.normalized(torch.log(y + 0.5)), self.noise**2 + 1 / (y + 0.5)

    def log_prob(self, y: Tensor, centre: Tensor, variance: Tensor) -> Tensor:
        return tilted_moments(y, self.restored(centre), variance)[0]

    def row_log_probs(self, squares: Tensor, log_determinants: Tensor, counts: Tensor) -> Tensor:
        """A filter for counts gives -2 times each row's log probability as its ``squares``."""
        return -0.5 * squares

    def sample(self, states: Tensor, rng: np.random.Generator) -> Tensor:
        rates = super().sample(states, rng).clamp(max=_LARGEST_LOG_RATE).exp()
        return states.new_tensor(rng.poisson(rates.cpu().numpy()))
