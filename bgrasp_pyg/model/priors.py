"""Priors for non-negative scalars. Each maps a standard normal variable to a value."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributions

from bgrasp_pyg._internal.checks import check_choice, check_number
from bgrasp_pyg.errors import SettingError


class Prior(ABC):
    @abstractmethod
    def value(self, normal: Tensor) -> Tensor:
        """The value at the same quantile as ``normal`` has in N(0, 1)."""

    def normal(self, value: Tensor) -> Tensor:
        """The inverse of `value`, by bisection."""
        normal, step = torch.zeros_like(value), 32.0
        while step > 1e-15:
            normal, step = normal + step * torch.sign(value - self.value(normal)), step / 2
        return normal

    def value_and_slope(self, normal: float) -> tuple[float, float]:
        with torch.enable_grad():
            point = torch.tensor(normal, dtype=torch.float64, device="cpu", requires_grad=True)
            value = self.value(point)
            return value.item(), torch.autograd.grad(value, point)[0].item()

    def to_dict(self) -> dict[str, Any]:
        return {"prior": type(self).__name__.lower(), **vars(self)}


@dataclass(frozen=True)
class LogNormal(Prior):
    """A prior for a positive scalar: ``log(value) ~ N(log(median), sigma^2)``.

    Args:
        median: In the scalar's own unit.
        sigma: The sd of the logarithm.
    """

    median: float
    sigma: float = 1.0

    def __post_init__(self) -> None:
        check_number("A log-normal prior's median", self.median, above=0)
        check_number("A log-normal prior's sigma", self.sigma, above=0)

    def value(self, normal: Tensor) -> Tensor:
        return self.median * torch.exp(self.sigma * normal)

    def value_and_slope(self, normal: float) -> tuple[float, float]:
        value = self.median * math.exp(self.sigma * normal)
        return value, self.sigma * value


@dataclass(frozen=True)
class HalfNormal(Prior):
    """A prior for a scalar that may be near zero: the absolute value of ``N(0, scale^2)``.

    Args:
        scale: In the scalar's own unit.
    """

    scale: float

    def __post_init__(self) -> None:
        check_number("A half-normal prior's scale", self.scale, above=0)

    def value(self, normal: Tensor) -> Tensor:
        return -self.scale * torch.special.ndtri(torch.special.erfc(normal / math.sqrt(2)) / 4)


@dataclass(frozen=True)
class Uniform(Prior):
    """A flat prior between two bounds.

    Args:
        low: The lower bound, in the scalar's own unit.
        high: The upper bound.
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        check_number("A uniform prior's low", self.low, least=0)
        check_number("A uniform prior's high", self.high, above=self.low)

    def value(self, normal: Tensor) -> Tensor:
        return self.low + (self.high - self.low) * torch.special.ndtr(normal)


_BY_NAME = {kind.__name__.lower(): kind for kind in (LogNormal, HalfNormal, Uniform)}


def as_prior(name: str, given: Mapping[str, Any] | distributions.Distribution) -> Prior:
    """A prior from its config form, or from the torch (or Pyro) distribution of that name."""
    if isinstance(given, distributions.LogNormal):
        return LogNormal(math.exp(given.loc), float(given.scale))
    if isinstance(given, distributions.HalfNormal):
        return HalfNormal(float(given.scale))
    if isinstance(given, distributions.Uniform):
        return Uniform(float(given.low), float(given.high))
    arguments = dict(given) if isinstance(given, Mapping) else {"prior": type(given).__name__}
    family = str(arguments.pop("prior", None))
    check_choice(f"The prior of {name}", family, _BY_NAME)
    try:
        return _BY_NAME[family](**arguments)
    except TypeError:
        wanted = " and ".join(field.name for field in dataclasses.fields(_BY_NAME[family]))
        raise SettingError(
            f"The {family} prior of {name} takes {wanted}; got {', '.join(arguments) or 'nothing'}."
        ) from None
