"""A density in other coordinates.

A transform maps the sampler's vector v to the model's position. It acts on the last dimension, and
on the leading coordinates only. It runs in every leapfrog step, so it is recorded and replayed.
"""

import math
from collections.abc import Sequence
from types import SimpleNamespace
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
        self._recording: _Recording | None = None
        if isinstance(density, Transformed):
            transforms = [*transforms, *density.transforms]
            density = density.density
        self.density: LogDensity = density
        self.transforms: list[Transform] = list(transforms)
        self.dim, self.num_parameters = density.dim, density.num_parameters
        self.blocks = density.blocks
        self._constants: np.ndarray | None = None

    def with_transforms(self, transforms: Sequence[Transform]) -> "Transformed":
        """The same density under other transforms, which reuse the recording if they can."""
        other = Transformed(self.density, transforms)
        other._recording = self._recording
        return other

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
        if self._constants is None:
            self._constants = np.concatenate([[], *map(_constants_of, self.transforms)])
            if self._recording is None or not self._recording.serves(self.transforms):
                self._recording = _Recording(self.transforms, v.cpu(), self._constants)
        assert self._recording is not None
        with np.errstate(all="ignore"):
            value, gradient = self._recording(self.density, v, self._constants)
            if not math.isfinite(value + gradient.dot(gradient)):
                raise NumericalError("The log density is not finite; narrow the priors.")
        return value, torch.from_numpy(gradient).to(v.device)

    def applied(self, v: Tensor) -> tuple[Tensor, Tensor | float]:
        """The position, and the log Jacobian."""
        return _applied(self.transforms, v)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_recording": None, "_constants": None}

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


class _Recording:
    """The transforms' operations around a call of the density.

    A search renews its transforms in every round, and recording them takes as long as 50 gradients.
    So a transform's ``constants`` are inputs, and one recording serves all of the same ``form``.
    """

    def __init__(self, transforms: Sequence[Any], v: Tensor, constants: np.ndarray) -> None:
        self.transforms, size = list(transforms), len(v)
        # The closures must not hold this object, or only the garbage collector could free it.
        self.target = target = SimpleNamespace(density=None, device=None)

        def forward(array: np.ndarray) -> tuple:
            if target.density is None:  # A recording needs the shapes only.
                return 0.0, [np.zeros_like(array)]
            point = torch.from_numpy(array).to(target.device)
            value, gradient = target.density.value_and_grad(point)
            return value, [gradient.cpu().numpy()]

        def log_density(inputs: Tensor) -> Tensor:
            rest, renewed = inputs[size:].detach(), []
            for transform in transforms:
                count = len(_constants_of(transform))
                renewed.append(transform.with_constants(rest[:count]) if count else transform)
                rest = rest[count:]
            position, log_jacobian = _applied(renewed, inputs[:size])
            return kernel(forward, lambda saved, by: (by * saved[0],), position) + log_jacobian

        def by_arrays(inputs: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = by_autograd(log_density, torch.from_numpy(inputs))
            return value, gradient.numpy()

        try:
            inputs = torch.cat([v, torch.from_numpy(constants)])
            self.function: ValueAndGrad = record(log_density, inputs, is_foreign=True)
        except NotReplayableError:
            self.function = by_arrays

    def serves(self, transforms: Sequence[Any]) -> bool:
        return len(transforms) == len(self.transforms) and all(
            hasattr(new, "form") and new.form == getattr(old, "form", None)
            for old, new in zip(self.transforms, transforms, strict=True)
        )

    def __call__(
        self, density: LogDensity, v: Tensor, constants: np.ndarray
    ) -> tuple[float, np.ndarray]:
        self.target.density, self.target.device = density, v.device
        value, gradient = self.function(np.concatenate([v.cpu().numpy(), constants]))
        return value, gradient[: len(v)]


def _constants_of(transform: Transform) -> np.ndarray:
    return getattr(transform, "constants", np.zeros(0))


def _applied(transforms: Sequence[Transform], v: Tensor) -> tuple[Tensor, Tensor | float]:
    total: Tensor | float = 0.0
    for transform in transforms:
        v, log_jacobian = transform.apply(v)
        total = total + log_jacobian
    return v, total


def position_of(density: LogDensity, v: Tensor) -> Tensor:
    """The model's own position, whether or not ``density`` has transforms."""
    return density.position(v) if isinstance(density, Transformed) else v
