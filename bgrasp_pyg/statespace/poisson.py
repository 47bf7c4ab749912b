"""A count as a reading of a Gaussian log-rate."""

import torch
from torch import Tensor

from bgrasp_pyg.statespace.update import LOG_TWO_PI

_NEWTON_STEPS = 30
_NODES = 161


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
