"""What an inference method may ask of a model."""

import math
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.errors import NumericalError, UnstableStepError


class LogDensity(Protocol):
    """A log density over a float64 vector whose prior is about standard normal.

    Attributes:
        num_parameters: The leading coordinates, whose draws are kept. The rest may be many, and
            are summarised through `record`.
        blocks: Groups of coordinates with a similar curvature.
    """

    dim: int
    num_parameters: int
    blocks: dict[str, slice]

    @property
    def needs_weights(self) -> bool:
        """Whether every draw must be recorded, for its ``log_weight``."""

    @property
    def exponential_coordinate(self) -> tuple[int, float] | None:
        """``(i, rate)``, if the other parameters trade off against ``exp(rate * position[i])``."""

    def value_and_grad(self, position: Tensor) -> tuple[float, Tensor]:
        """Raises `NumericalError` where the density cannot be computed."""

    def record(self, position: Tensor, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Arrays that go with a draw; see `Recorder`."""

    def for_sampling(self, position: Tensor) -> tuple["LogDensity", Tensor]:
        """A density with the same posterior over the parameters, and a start in it."""

    def to(self, device: torch.device | str) -> Self: ...


class Evaluator:
    """Evaluates a density on its device for callers whose own vectors stay on the CPU."""

    def __init__(self, density: LogDensity, device: torch.device | str = "cpu") -> None:
        self.device, self.unstable_steps = torch.device(device), 0
        self._on_cpu = self.device.type == "cpu"
        self.density = density if self._on_cpu else density.to(self.device)

    def __call__(self, position: Tensor) -> tuple[float, Tensor]:
        if self._on_cpu:
            return self.density.value_and_grad(position)
        value, gradient = self.density.value_and_grad(position.to(self.device))
        return value, gradient.cpu()

    def or_impossible(self, position: Tensor) -> tuple[float, Tensor]:
        """Where the computation fails, the density counts as zero."""
        try:
            return self(position)
        except NumericalError as error:
            self.unstable_steps += isinstance(error, UnstableStepError)
            return -math.inf, torch.zeros_like(position)

    def record(self, position: Tensor, rng: np.random.Generator) -> dict[str, np.ndarray]:
        with torch.no_grad():
            return self.density.record(position.to(self.device), rng)


class WithGradient(torch.autograd.Function):
    """Lets autograd see a value whose gradient has already been computed."""

    @staticmethod
    def forward(ctx: Any, point: Tensor, value: float, gradient: Tensor) -> Tensor:
        ctx.gradient = gradient
        return point.new_tensor(value)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return grad * ctx.gradient, None, None
