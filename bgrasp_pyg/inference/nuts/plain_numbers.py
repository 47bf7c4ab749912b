"""Pyro's own tree code, run on plain numbers.

Pyro makes a torch distribution for each coin that it flips, and a tensor for each weight. That
costs as much as the gradients of a 50-node graph. Here the same code meets lighter objects under
the same names. They take the same random numbers, so a test can demand the same draws.
"""

import math
from collections.abc import Callable
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np
import pyro
import torch

_LARGEST_EXPONENT = 700.0


class LogWeight(float):
    """With as much of a tensor's interface as the trees use."""

    def __sub__(self, other: float) -> "LogWeight":
        return LogWeight(float(self) - float(other))

    def exp(self) -> float:
        return math.exp(min(self, _LARGEST_EXPONENT))


def _uniform(low: float, high: float) -> float:
    return float(low) + (high - low) * torch.rand((), dtype=torch.float64).item()


_LIGHTER = {
    "dist": SimpleNamespace(
        Uniform=_uniform, Bernoulli=lambda probs: np.int64(_uniform(0.0, 1.0) < probs)
    ),
    "pyro": SimpleNamespace(
        sample=lambda _name, value: value, validation_enabled=pyro.validation_enabled
    ),
    "scalar_like": lambda _like, value: LogWeight(value),
    "_logaddexp": lambda one, other: LogWeight(np.logaddexp(one, other)),
}


def on_plain_numbers(method: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of a method of Pyro's ``NUTS``. Pyro itself stays as it is."""
    return FunctionType(method.__code__, method.__globals__ | _LIGHTER)
