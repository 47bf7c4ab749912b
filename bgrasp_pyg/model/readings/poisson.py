"""Counts: Poisson readings of a log-rate, whose noise makes them overdispersed."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.model.readings.gaussian import LOG_TWO_PI, Readings

_NEWTON_STEPS = 30
_NODES = 161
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


def tilted_moments(y: Tensor, centre: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of ``Poisson(y | exp(u)) N(u | centre, variance)``: its log integral, mean and variance.

    All have one shape. The trapezoid rule runs over the range that holds the integrand's mass.
    """
    y, centre, variance = torch.broadcast_tensors(y, centre, variance)
    with torch.no_grad():
        # The slope is concave, so from above the mode Newton's method never overshoots.
        mode = torch.minimum(centre + y * variance, torch.maximum(centre, (y + 0.5).log()))
        mode = torch.minimum(mode, (y + 1 + centre.clamp_min(0) / variance).log())
        for _ in range(_NEWTON_STEPS):
            slope = y - mode.exp() - (mode - centre) / variance
            mode = mode + slope / (mode.exp() + 1 / variance)
        sd = (mode.exp() + 1 / variance).rsqrt()
        # To the left, only the prior and y u make the integrand fall.
        left = torch.minimum(7 * variance.sqrt(), 7 * sd + 24 / (mode.exp() + 1e-9))
        spacing = (left + 7 * sd) / (_NODES - 1)
        steps = torch.arange(_NODES, dtype=y.dtype, device=y.device)
        u = (mode - left)[..., None] + spacing[..., None] * steps
    logs = y[..., None] * u - u.exp() - (u - centre[..., None]) ** 2 / (2 * variance[..., None])
    weights = logs.softmax(-1)
    mean = (weights * u).sum(-1)
    constant = spacing.log() - (y + 1).lgamma() - (variance.log() + LOG_TWO_PI) / 2
    return logs.logsumexp(-1) + constant, mean, (weights * (u - mean[..., None]) ** 2).sum(-1)
