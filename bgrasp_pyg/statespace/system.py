"""The linear state-space model that the general solver filters."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.timeline import Timeline


@dataclass(frozen=True)
class StateSpace:
    """With k the step that leads to row t::

        x[t] = decay[k] x[t - 1] + offsets[t] + N(0, variance[k])
        y[t] = operator x[t] + N(0, noise)

    Attributes:
        decay, variance: ``[steps, n, n]``.
        offsets: ``[rows, n]``, if there are any; zero in the rows that start a series.
        first_mean, first_variance: ``[series, n]`` and ``[n, n]``, of each series' first state.
        operator: ``[channels, n]``.
        noise: Variances ``[1 or rows, channels]``, with their ``correlation`` if they have one.
        y: ``[rows, channels]``, finite even where it is not ``seen``.
        is_direct: The operator is the identity, or its first rows.
        counts: If given, y is instead ``-mean``, and these are Poisson in ``exp(mean + ...)``.
        by_cell: Whether a filter gives each cell's squared error under `symmetric_whitener`.
    """

    timeline: Timeline
    decay: Tensor
    variance: Tensor
    offsets: Tensor | None
    first_mean: Tensor
    first_variance: Tensor
    operator: Tensor
    noise: Tensor
    correlation: Tensor | None
    y: Tensor
    seen: Tensor
    counts: Tensor | None = None
    is_direct: bool = False
    by_cell: bool = False

    @property
    def noise_covariance(self) -> Tensor:
        if self.correlation is None:
            return torch.diag(self.noise[0])
        sd = self.noise[0].sqrt()
        return self.correlation * torch.outer(sd, sd)

    @property
    def pushes(self) -> Tensor:
        """``[rows, n]``: the offsets, with the first means in the rows that start a series."""
        offsets = self.offsets
        if offsets is None:
            offsets = self.first_mean.new_zeros(len(self.y), self.first_mean.size(1))
        return offsets.index_copy(0, self.timeline.starts, self.first_mean)

    def with_independent_noise(self) -> "StateSpace":
        """Correlated noise becomes further states, which last for one row."""
        if self.correlation is None:
            return self
        channels, noise = len(self.operator), self.noise_covariance
        identity = torch.eye(channels, dtype=noise.dtype, device=noise.device)

        def padded(rows: Tensor) -> Tensor:
            return torch.cat([rows, rows.new_zeros(len(rows), channels)], dim=1)

        def with_corner(matrix: Tensor, corner: Tensor) -> Tensor:
            lower = torch.cat([corner.new_zeros(channels, len(matrix)), corner], dim=1)
            return torch.cat([padded(matrix), lower])

        return replace(
            self,
            decay=torch.stack([with_corner(a, torch.zeros_like(noise)) for a in _each(self.decay)]),
            variance=torch.stack([with_corner(q, noise) for q in _each(self.variance)]),
            offsets=None if self.offsets is None else padded(self.offsets),
            first_mean=padded(self.first_mean),
            first_variance=with_corner(self.first_variance, noise),
            operator=torch.cat([self.operator, identity], dim=1),
            noise=torch.zeros_like(self.noise),
            correlation=None,
            is_direct=False,
        )


class Filtered(NamedTuple):
    """Each row's ``e' S^-1 e`` and ``log det S``, for its one-step error e with covariance S.

    ``rest`` is the part of the Gaussian log likelihood that those leave out. For a
    system that is filtered ``by_cell``, ``squares`` is ``[rows, channels]``.
    """

    squares: Tensor
    log_determinants: Tensor
    rest: Tensor | float = 0.0


def _each(matrices: Tensor) -> list[Tensor]:
    return [matrices[k] for k in range(len(matrices))]
