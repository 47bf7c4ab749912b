"""A likelihood's torch form, recorded once and then replayed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.replay import NotReplayableError, ValueAndGrad, by_autograd, record
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.likelihood.base import Likelihood


@dataclass
class Replayed:
    function: ValueAndGrad

    def value_and_grad(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        return self.function(position)


def replayed(likelihood: Likelihood) -> Replayed | None:
    model = likelihood.layout.model
    is_foreign = bool(model.parts) or callable(model.reaction) or callable(model.edge_model)
    function = _checked_recording(likelihood.log_prob, likelihood.dim, is_foreign)
    return None if function is None else Replayed(function)


def value_and_grad_of(function: Callable[[Tensor], Tensor], dim: int) -> ValueAndGrad:
    """By a recording where that works, and otherwise by autograd."""
    return _checked_recording(function, dim) or partial(_on_arrays, function)


def _checked_recording(
    function: Callable[[Tensor], Tensor], dim: int, is_foreign: bool = False
) -> ValueAndGrad | None:
    """``None`` unless the recording agrees with autograd at a point other than its own."""
    first, second = 0.1 * np.random.default_rng(0).standard_normal((2, dim))
    try:
        recording = record(function, torch.from_numpy(first), is_foreign)
        expected, gradient = _on_arrays(function, second)
    except (NotReplayableError, NumericalError, np.linalg.LinAlgError, torch.linalg.LinAlgError):
        return None
    value, replayed_gradient = recording(second)
    error = np.linalg.norm(replayed_gradient - gradient) / (np.linalg.norm(gradient) or 1.0)
    return recording if math.isclose(value, expected, rel_tol=1e-7) and error <= 1e-6 else None


def _on_arrays(function: Callable[[Tensor], Tensor], at: np.ndarray) -> tuple[float, np.ndarray]:
    value, gradient = by_autograd(function, torch.from_numpy(at))
    return value, gradient.numpy()
