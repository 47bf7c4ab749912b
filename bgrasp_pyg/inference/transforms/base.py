"""A density in other coordinates.

A transform maps the sampler's vector v to the model's position. It acts on the last dimension, and
on the leading coordinates only. It runs in every leapfrog step, so it is recorded and replayed.
"""

import math
import weakref
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.geometry import Geometry
from bgrasp_pyg._internal.replay import (
    NotReplayableError,
    ValueAndGrad,
    by_autograd,
    kernel,
    record,
)
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.inference.density import (
    LogDensity,
    adjusted_form,
    geometry_of,
    information_kind,
    low_precision_form,
    nominal_seconds,
)


class Transform(Protocol):
    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The image of v, and the log Jacobian."""

    def invert(self, position: np.ndarray) -> None:
        """Maps positions back, in place."""


def replaced(v: Tensor, block: slice, values: Tensor) -> Tensor:
    return torch.cat([v[..., : block.start], values, v[..., block.stop :]], dim=-1)


class Transformed:
    """``density`` in the coordinates that ``transforms``, applied in order, map to its position."""

    def __init__(self, density: LogDensity, transforms: Sequence[Transform] = ()) -> None:
        if isinstance(density, Transformed):
            transforms = [*transforms, *density.transforms]
            density = density.density
        self.density: LogDensity = density
        self.transforms: list[Transform] = list(transforms)
        self.dim, self.num_parameters = density.dim, density.num_parameters
        self.blocks = density.blocks
        self._replay: ValueAndGrad | None = None
        self._device: torch.device | None = None

    @property
    def needs_weights(self) -> bool:
        return self.density.needs_weights

    @property
    def exponential_coordinate(self) -> tuple[int, float] | None:
        found, levels = self.density.exponential_coordinate, self.geometry.saturating
        return None if found and any(of.level == found[0] for of in levels) else found

    @property
    def geometry(self) -> Geometry:
        return geometry_of(self.density)

    @property
    def nominal_seconds(self) -> float:
        return nominal_seconds(self.density)

    @property
    def information_kind(self) -> str | None:
        return information_kind(self.density)

    def position(self, v: Tensor) -> Tensor:
        """The model's position at each of ``v [..., dim]`` or ``[..., num_parameters]``."""
        with torch.no_grad():
            return self.applied(v.cpu())[0].to(v.device, copy=True)

    def coordinates(self, position: Tensor) -> Tensor:
        array = position.numpy().copy()
        for transform in reversed(self.transforms):
            transform.invert(array)
        return torch.from_numpy(array)

    def value_and_grad(self, v: Tensor) -> tuple[float, Tensor]:
        if not self.transforms:
            return self.density.value_and_grad(v)
        if self._replay is None:
            self._replay = self._recorded(v.cpu())
        self._device = None if v.is_cpu else v.device
        with np.errstate(all="ignore"):
            value, gradient = self._replay((v if v.is_cpu else v.cpu()).numpy())
            if not math.isfinite(value + gradient.dot(gradient)):
                raise NumericalError("The log density is not finite; narrow the priors.")
        return value, torch.from_numpy(gradient).to(v.device)

    def _recorded(self, v: Tensor) -> ValueAndGrad:
        """Autograd takes over wherever a recording cannot follow the transforms."""
        try:
            return record(self._log_density, v, is_foreign=True)
        except NotReplayableError:
            this = weakref.proxy(self)

        def by_arrays(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = by_autograd(this._log_density, torch.from_numpy(point))
            return value, gradient.numpy()

        return by_arrays

    def applied(self, v: Tensor) -> tuple[Tensor, Tensor | float]:
        """The position, and the log Jacobian."""
        total: Tensor | float = 0.0
        for transform in self.transforms:
            v, log_jacobian = transform.apply(v)
            total = total + log_jacobian
        return v, total

    def _log_density(self, v: Tensor) -> Tensor:
        # The recording must not hold this object, or only the garbage collector could free the two.
        this, (position, log_jacobian) = weakref.proxy(self), self.applied(v)

        def forward(array: np.ndarray) -> tuple:
            if this._replay is None:  # A recording needs the shapes only.
                return 0.0, [np.zeros_like(array)]
            point = torch.from_numpy(array)
            value, gradient = this.density.value_and_grad(
                point if this._device is None else point.to(this._device)
            )
            return value, [gradient.cpu().numpy()]

        return kernel(forward, lambda saved, by: (by * saved[0],), position) + log_jacobian

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_replay": None}

    def record(self, v: Tensor, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return self.density.record(self.position(v), rng)

    def for_sampling(self, v: Tensor) -> tuple["Transformed", Tensor]:
        density, start = self.density.for_sampling(self.position(v))
        size = self.num_parameters
        return Transformed(density, self.transforms), torch.cat([v[:size], start[size:]])

    def low_precision(self) -> "Transformed | None":
        density = low_precision_form(self.density)
        return None if density is None else Transformed(density, self.transforms)

    def adjusted(self) -> "Transformed | None":
        density = adjusted_form(self.density)
        return None if density is None else Transformed(density, self.transforms)

    def to(self, device: torch.device | str) -> "Transformed":
        return Transformed(self.density.to(device), self.transforms)


def position_of(density: LogDensity, v: Tensor) -> Tensor:
    """The model's own position, whether or not ``density`` has transforms."""
    return density.position(v) if isinstance(density, Transformed) else v
