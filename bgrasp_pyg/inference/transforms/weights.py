"""Coordinates for weights with a log-normal prior."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.geometry import Exponential
from bgrasp_pyg.inference.transforms.base import replaced


@dataclass(frozen=True)
class Softplus:
    """``exp(spread * x + rate * scale) = knee * softplus(v)``.

    Below its knee, v is a weight's logarithm, where the prior rules and is Gaussian. Above it, v
    is the weight itself, where the likelihood rules and is nearly Gaussian.
    """

    of: Exponential
    log_knees: np.ndarray
    power: float = 1.0
    """On the Jacobian. Any other than 1 changes the density, and serves only to move its mode."""

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        own = v[..., self.of.block]
        soft = torch.logaddexp(own, v.new_zeros(()))
        logs = soft.log()
        v = with_log_sizes(self.of, v, logs + torch.from_numpy(self.log_knees))
        return v, self.power * (own - soft - logs).sum()

    def invert(self, position: np.ndarray) -> None:
        soft = np.exp(log_sizes(self.of, position) - self.log_knees)
        position[..., self.of.block] = soft + np.log(-np.expm1(-soft))


def with_log_sizes(of: Exponential, v: Tensor, logs: Tensor) -> Tensor:
    own = logs if of.scale is None else logs - of.rate * v[..., of.scale, None]
    return replaced(v, of.block, own / of.spread)


def log_sizes(of: Exponential, position: np.ndarray) -> np.ndarray:
    shared = 0 if of.scale is None else of.rate * position[..., of.scale, None]
    return of.spread * position[..., of.block] + shared
