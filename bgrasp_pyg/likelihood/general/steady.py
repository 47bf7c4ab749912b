"""The steady-state Kalman filter, for even steps with the same channels read in every row.

With P from the Riccati equation, ``S = H P H' + R``, ``G = A P H' S^-1`` and ``Phi = A - G H``::

    x[t + 1] = Phi x[t] + G y[t] + offsets[t + 1]          e[t] = y[t] - H x[t]

A first state whose covariance is ``P + D`` instead of P adds, exactly (de Jong 1991)::

    (b' (I + D O)^-1 D b - log det(I + D O)) / 2
    b = sum(Phi^t' H' S^-1 e[t])          O = sum(Phi^t' H' S^-1 H Phi^t)

No step of it loops over time in Python.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.likelihood.general.system import Filtered, StateSpace
from bgrasp_pyg.linalg.doubling import accumulate
from bgrasp_pyg.linalg.inverse import invert
from bgrasp_pyg.linalg.recursion import discount, quadratic_forms, recur
from bgrasp_pyg.linalg.riccati import steady_covariance


@dataclass(frozen=True)
class Steady(Movable):
    """The series of each length are filtered together.

    Attributes:
        groups: For each length, the numbers of its series, and their rows ``[series, length]``.
        channels: Those that are read, if not all are.
        skips_first: The row that starts a series has no reading.
    """

    groups: list[tuple[Tensor, Tensor]]
    channels: Tensor | None
    skips_first: bool

    @classmethod
    def of(cls, timeline: Timeline, seen: Tensor) -> "Steady | None":
        """``None`` unless the steps and the mask ``seen [rows, channels]`` allow it."""
        skips_first, channels = not seen[timeline.starts].any(), seen.any(0)
        rows = (timeline.dt[:, 0] > 0) | (not skips_first)
        if len(timeline.steps) != 1 or not channels.any() or not seen[rows][:, channels].all():
            return None
        starts = timeline.starts + skips_first
        lengths = timeline.ends + 1 - starts
        groups = []
        for length in lengths[lengths > 0].unique().tolist():
            series = (lengths == length).nonzero()[:, 0]
            groups.append((series, starts[series, None] + torch.from_numpy(np.arange(length))))
        return cls(groups, None if channels.all() else channels.nonzero()[:, 0], skips_first)

    def filter(self, system: StateSpace, starts_steady: bool, compiled: bool) -> Filtered:
        decay, variance, y = system.decay[0], system.variance[0], system.y
        operator, noise = system.operator, system.noise_covariance
        if self.channels is not None:
            operator, y = operator[self.channels], y.index_select(1, self.channels)
            noise = noise.index_select(0, self.channels).index_select(1, self.channels)
        covariance = steady_covariance(decay, variance, operator, noise, compiled)
        is_direct, spare = system.is_direct and self.channels is None, len(decay) - len(operator)

        def read(rows: Tensor) -> Tensor:  # rows @ H'
            if not is_direct:
                return rows @ operator.T
            return rows[..., : len(operator)] if spare else rows

        def spread(rows: Tensor) -> Tensor:  # rows @ H
            if not is_direct:
                return rows @ operator
            return torch.cat([rows, rows.new_zeros(len(rows), spare)], dim=1) if spare else rows

        cross = read(covariance)
        precision, log_determinant = invert(read(cross.T) + noise, compiled)
        gain = decay @ cross @ precision
        closed = decay - spread(gain)

        first_mean, first_variance = system.first_mean, system.first_variance
        if self.skips_first:
            first_mean = first_mean @ decay.T
            first_variance = decay @ first_variance @ decay.T + variance
        squares, is_scored = y.new_zeros(len(y)), y.new_zeros(len(y))
        rest: Tensor | float = 0.0
        for series, rows in self.groups:
            own = _take(y, rows, self.skips_first)
            inputs = [first_mean.index_select(0, series)[:, None], own[:, :-1] @ gain.T]
            pushes = torch.cat(inputs, dim=1)
            if system.offsets is not None:
                pushes = pushes + _take(system.offsets, rows, self.skips_first)
            states = recur(closed, pushes, compiled)
            errors = own - read(states)
            forms = quadratic_forms(errors.flatten(0, 1), precision, compiled)
            squares = squares.index_copy(0, rows.flatten(), forms)
            is_scored = is_scored.index_fill(0, rows.flatten(), 1.0)
            if not starts_steady:
                weight = spread(precision)
                information = accumulate(closed.T, spread(weight.T), rows.size(1), compiled)
                pulls = discount(closed, errors, weight, compiled)
                rest = rest + _first_state(
                    first_variance - covariance, information, pulls, compiled
                )
        return Filtered(squares, is_scored * log_determinant, rest)


def _first_state(excess: Tensor, information: Tensor, pulls: Tensor, compiled: bool) -> Tensor:
    """The correction above, from D, O and each series' b ``[series, n]``."""
    identity = torch.eye(len(excess), dtype=excess.dtype, device=excess.device)
    inverse, log_determinant = invert(identity + excess @ information, compiled)
    return (((pulls @ inverse) * (pulls @ excess)).sum() - len(pulls) * log_determinant) / 2


def _take(values: Tensor, rows: Tensor, starts_late: bool) -> Tensor:
    """``values[rows]``, with no copy where that is all of them, or all but the first."""
    if len(rows) == 1 and rows.numel() == len(values) - 1 and starts_late:
        values = values[1:]
    elif rows.numel() != len(values):
        values = values.index_select(0, rows.flatten())
    return values.reshape(*rows.shape, -1)
