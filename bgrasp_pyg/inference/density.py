"""What an inference method may ask of a model."""

import math
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.geometry import Geometry
from bgrasp_pyg._internal.sizes import SLOW_GRADIENT
from bgrasp_pyg.errors import NumericalError, UnstableStepError
from bgrasp_pyg.linalg.arrowhead import Arrowhead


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


class StructuredDensity(LogDensity, Protocol):
    """What a density may offer besides. Each member is optional, and has a function below.

    Attributes:
        nominal_seconds: Of one gradient.
        information_kind: ``"fisher"`` if `information` is close enough to minus the Hessian for
            intervals, ``"stand_in"`` if it only suits a search, and ``None`` if there is none.
    """

    geometry: Geometry
    nominal_seconds: float
    information_kind: str | None

    def information(self, position: Tensor, is_precise: bool = True) -> Arrowhead:
        """The expected curvature, the prior's included."""

    def low_precision(self) -> LogDensity | None:
        """A cheaper form with fewer digits."""

    def adjusted(self) -> LogDensity | None:
        """A form whose gradient has less bias, but is not the gradient of its value."""


class Imputing(LogDensity, Protocol):
    """A density given one draw of the data's ``gaps``. Its `record` draws them anew too."""

    gaps: Tensor
    missing_share: float

    @property
    def redraw_seconds(self) -> float: ...

    def redraw(self, position: Tensor, rng: np.random.Generator) -> None: ...


def imputing(density: Any) -> Imputing | None:
    """The density itself, or the one that it transforms, if it imputes."""
    model = getattr(density, "density", density)
    return model if hasattr(model, "redraw") else None


def geometry_of(density: LogDensity) -> Geometry:
    return getattr(density, "geometry", None) or Geometry()


def has_modes(density: LogDensity) -> bool:
    """Whether the weights have a sparse prior, which gives each of them two modes."""
    return any(of.has_modes for of in geometry_of(density).exponential)


def nominal_seconds(density: LogDensity) -> float:
    return getattr(density, "nominal_seconds", 1e-4)


def is_slow(density: LogDensity) -> bool:
    """Whether a search can afford only hundreds of gradients."""
    return nominal_seconds(density) > SLOW_GRADIENT


def information_kind(density: LogDensity) -> str | None:
    return getattr(density, "information_kind", None)


def low_precision_form(density: LogDensity) -> LogDensity | None:
    """``rough`` is the member's released name."""
    make = getattr(density, "low_precision", None) or getattr(density, "rough", None)
    return make() if make else None


def adjusted_form(density: LogDensity) -> LogDensity | None:
    return density.adjusted() if hasattr(density, "adjusted") else None


class Evaluator:
    """Evaluates a density on its device for callers whose own vectors stay on the CPU."""

    def __init__(self, density: LogDensity, device: torch.device | str = "cpu") -> None:
        self.device, self.unstable_steps = torch.device(device), 0
        self._on_cpu, self.on_host = self.device.type == "cpu", density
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
