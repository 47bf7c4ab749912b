"""Gaussian readings, and what the other distributions share with them."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.dynamics.paths import make_stepper
from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.statespace.update import gaussian_log_density


class Path(NamedTuple):
    """A simulated series: ``y [rows, channels]``, and the ``[rows, n]`` states and their z."""

    y: Tensor
    states: Tensor
    forcing: Tensor | None


@dataclass(frozen=True)
class Readings:
    """``y = mean + gain * (operator F + N(0, noise^2))``.

    Attributes:
        noise: ``[channels]``, sds in the state's units. ``correlation`` is that of the noise.
        operator: ``[channels, N]``, unless the nodes are read directly.
        mean: ``[channels]`` or ``[rows, channels]``.
        gain: ``[channels]``.
        is_modelled: ``[channels]``, 0 at a boundary node, whose readings are its mean.
    """

    noise: Tensor
    correlation: Tensor | None = None
    operator: Tensor | None = None
    mean: Tensor | None = None
    gain: Tensor | None = None
    is_modelled: Tensor | None = None

    is_gaussian_given_state: ClassVar[bool] = True
    """If not, filters match moments cell by cell."""
    starts_steady: ClassVar[bool] = False
    """Whether a filter starts at the first reading, with its covariance already steady."""
    by_cell: ClassVar[bool] = False
    """Whether `row_log_probs` takes each cell's square, as a `StateSpace` can give them."""

    @classmethod
    def like(cls, other: "Readings", **more: Any) -> Self:
        return cls(**{field.name: getattr(other, field.name) for field in fields(Readings)}, **more)

    @property
    def noise_covariance(self) -> Tensor:
        if self.correlation is None:
            return torch.diag(self.noise**2)
        return self.correlation * torch.outer(self.noise, self.noise)

    @property
    def inflation(self) -> float:
        """The variance of the shocks and the noise, over what their scales alone would give."""
        return 1.0

    def read(self, states: Tensor) -> Tensor:
        """``operator F``, for each row of ``states [rows, n]``."""
        if self.operator is not None:
            return states[:, : self.operator.size(1)] @ self.operator.T
        return states if states.size(1) == len(self.noise) else states[:, : len(self.noise)]

    def expected(self, states: Tensor) -> Tensor:
        """The readings without their noise."""
        return self.restored(self.read(states))

    def normalized(self, y: Tensor) -> Tensor:
        """``(y - mean) / gain``, which is in the state's units."""
        y = y if self.mean is None else y - self.mean
        return y if self.gain is None else y / self.gain

    def restored(self, values: Tensor) -> Tensor:
        """The inverse of `normalized`."""
        values = values if self.gain is None else values * self.gain
        values = values if self.is_modelled is None else values * self.is_modelled
        return values if self.mean is None else values + self.mean

    def as_gaussian(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """A reading of ``operator F`` that stands for each cell, and its error's variance."""
        return self.normalized(y), self.noise**2

    def log_jacobian(self, seen: Tensor) -> Tensor | float:
        """Of `normalized`, where ``seen [..., channels]`` counts each channel's readings."""
        return 0.0 if self.gain is None else -(seen @ self.gain.log())

    def log_prob(self, y: Tensor, centre: Tensor, variance: Tensor) -> Tensor:
        """A cell's log density if ``operator F + noise`` has this ``centre`` and ``variance``."""
        squares = (self.normalized(y) - centre) ** 2 / variance
        cells = self.row_log_probs(squares, variance.log(), torch.ones_like(squares))
        return cells if self.gain is None else cells - self.gain.log()

    def row_log_probs(self, squares: Tensor, log_determinants: Tensor, counts: Tensor) -> Tensor:
        """From each row's ``e' S^-1 e``, ``log det S`` and number of readings."""
        return gaussian_log_density(squares, log_determinants, counts)

    def errors(self, rows: int, rng: np.random.Generator) -> Tensor:
        """``[rows, channels]`` draws of the noise."""
        normal = self.noise.new_tensor(rng.standard_normal((rows, len(self.noise))))
        if self.correlation is not None:
            normal = normal @ torch.linalg.cholesky(self.correlation).T
        return normal * self.noise

    def sample(self, states: Tensor, rng: np.random.Generator) -> Tensor:
        return self.restored(self.read(states) + self.errors(len(states), rng))

    def simulate(
        self, process: Process, timeline: Timeline, first: Tensor, rng: np.random.Generator
    ) -> Path:
        """A series from the states ``first [series, n]``."""
        forcing = first.new_tensor(rng.standard_normal((len(timeline), process.state_size)))
        states = make_stepper(process, timeline).run(first, forcing, rng)
        # The row at time 0 takes the last draws of noise, so dropping it changes no other row.
        rolled = (
            self
            if self.mean is None or self.mean.dim() < 2
            else replace(self, mean=self.mean.roll(-1, 0))
        )
        return Path(rolled.sample(states.roll(-1, 0), rng).roll(1, 0), states, forcing)
