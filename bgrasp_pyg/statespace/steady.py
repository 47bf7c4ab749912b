"""`Innovations` on series with even steps and the same channels read in every row.

No step of it loops over time in Python.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.linalg.recursion import discount, quadratic_forms
from bgrasp_pyg.statespace.innovations import Innovations
from bgrasp_pyg.statespace.system import Filtered, StateSpace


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

    def innovations(self, system: StateSpace, compiled: bool) -> Innovations:
        operator, noise = system.operator, system.noise_covariance
        if self.channels is not None:
            operator = operator[self.channels]
            noise = noise.index_select(0, self.channels).index_select(1, self.channels)
        is_direct = system.is_direct and self.channels is None
        step = system.decay[0], system.variance[0]
        return Innovations.of(*step, operator, noise, is_direct, compiled)

    def filter(
        self,
        system: StateSpace,
        starts_steady: bool,
        compiled: bool,
        form: Innovations | None = None,
    ) -> Filtered:
        """``form`` is the system's `innovations`, if they are known already."""
        form, y = form or self.innovations(system, compiled), system.y
        first_variance = system.first_variance
        if self.skips_first and not starts_steady:
            first_variance = system.decay[0] @ first_variance @ system.decay[0].T
            first_variance = first_variance + system.variance[0]
        squares = y.new_zeros((len(y), len(form.operator)) if system.by_cell else len(y))
        is_scored = y.new_zeros(len(y))
        rest: Tensor | float = 0.0
        for rows, errors in self._errors(system, form):
            if system.by_cell:
                own = (errors.flatten(0, 1) @ form.whitener.T) ** 2
            else:
                own = quadratic_forms(errors.flatten(0, 1), form.update.precision, compiled)
            squares = squares.index_copy(0, rows.flatten(), own)
            is_scored = is_scored.index_fill(0, rows.flatten(), 1.0)
            if not starts_steady:
                pulls = discount(form.closed, errors, form.weight, compiled)
                observability = form.observability(rows.size(1))
                rest = rest + form.first_state_term(first_variance, observability, pulls)
        return Filtered(squares, is_scored * form.update.log_determinant, rest)

    def errors(self, system: StateSpace, form: Innovations) -> Tensor:
        """``[rows, channels that are read]``; zero in the rows that have no reading."""
        found = system.y.new_zeros(len(system.y), len(form.operator))
        for rows, errors in self._errors(system, form):
            found = found.index_copy(0, rows.flatten(), errors.flatten(0, 1))
        return found

    def _errors(self, system: StateSpace, form: Innovations) -> Iterator[tuple[Tensor, Tensor]]:
        """For each group, its rows and their one-step errors."""
        y = system.y if self.channels is None else system.y.index_select(1, self.channels)
        first = system.first_mean @ system.decay[0].T if self.skips_first else system.first_mean
        for series, rows in self.groups:
            own, offsets = _take(y, rows, self.skips_first), system.offsets
            if offsets is not None:
                offsets = _take(offsets, rows, self.skips_first)
            yield rows, form.errors(first.index_select(0, series), own, offsets)


def _take(values: Tensor, rows: Tensor, starts_late: bool) -> Tensor:
    """``values[rows]``, with no copy where that is all of them, or all but the first."""
    if len(rows) == 1 and rows.numel() == len(values) - 1 and starts_late:
        values = values[1:]
    elif rows.numel() != len(values):
        values = values.index_select(0, rows.flatten())
    return values.reshape(*rows.shape, -1)
