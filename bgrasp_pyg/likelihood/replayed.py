"""A likelihood's torch form, recorded once and then run in NumPy."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from bgrasp_pyg._internal.replay import NotReplayableError, ValueAndGrad, record
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.likelihood.base import Likelihood


@dataclass
class Replayed:
    function: ValueAndGrad

    def value_and_grad(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        return self.function(position)


def replayed(likelihood: Likelihood) -> Replayed | None:
    """``None`` unless the recording agrees with autograd at a point other than its own."""
    rng = np.random.default_rng(0)
    first, second = torch.from_numpy(0.1 * rng.standard_normal((2, likelihood.dim)))
    try:
        function = record(likelihood.log_prob, first)
        expected, gradient = likelihood.by_autograd(second)
    except (NotReplayableError, NumericalError, np.linalg.LinAlgError, torch.linalg.LinAlgError):
        return None
    value, replayed_gradient = function(second.numpy())
    error = np.linalg.norm(replayed_gradient - gradient.numpy())
    agrees = math.isclose(value, expected, rel_tol=1e-7) and error <= 1e-6 * float(gradient.norm())
    return Replayed(function) if agrees else None
