"""The rows of one or more series, and the step that leads to each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.movable import Movable

# Up to this many, a product per step beats gathering a matrix per row.
_FEW_STEPS = 12


@dataclass(frozen=True)
class Timeline(Movable):
    """Series laid end to end. Equal steps are grouped, as they share their matrices.

    Attributes:
        steps: The distinct step lengths.
        index: For each row, its place in ``steps``; ``len(steps)`` for a row that starts a series.
        groups: For each distinct step, the rows that it leads to.
        starts: The rows that start a series.
        dt: ``[rows, 1]``, each row's step; 0 where it starts a series.
    """

    steps: tuple[float, ...]
    index: Tensor
    groups: tuple[Tensor, ...]
    starts: Tensor
    dt: Tensor

    @classmethod
    def of(cls, times: np.ndarray, series: np.ndarray | None = None) -> "Timeline":
        moves = np.arange(len(times)) > 0
        if series is not None:
            moves[1:] = series[1:] == series[:-1]
        lengths = np.diff(times, prepend=times[0])[moves]
        steps, labels = _group_equal(lengths, 8 * np.finfo(float).eps * np.abs(times).max())
        index = np.full(len(times), len(steps))
        index[moves] = labels
        rows = [torch.from_numpy(np.flatnonzero(index == k)) for k in range(len(steps) + 1)]
        dt = torch.from_numpy(np.append(steps, 0.0)[index, None])
        return cls(tuple(steps.tolist()), torch.from_numpy(index), tuple(rows[:-1]), rows[-1], dt)

    def __len__(self) -> int:
        return len(self.index)

    def multiply(self, matrices: Tensor, rows: Tensor) -> Tensor:
        """Each row times its own step's matrix; zero in the rows that start a series."""
        if len(self.steps) > _FEW_STEPS:
            chosen = matrices[self.index.clamp(max=len(self.steps) - 1)]
            return (rows[:, None] @ chosen)[:, 0].index_fill(0, self.starts, 0)
        result = rows.new_zeros(len(rows), matrices.size(2))
        for matrix, group in zip(matrices, self.groups, strict=True):
            result = result.index_copy(0, group, rows[group] @ matrix)
        return result

    @property
    def commonest(self) -> int:
        """The place in ``steps`` of the step that leads to the most rows."""
        return int(np.argmax([len(group) for group in self.groups]))

    @cached_property
    def ends(self) -> Tensor:
        """The last row of each series."""
        return torch.cat([self.starts[1:], self.starts.new_tensor([len(self)])]) - 1


def lagged(rows: Tensor) -> Tensor:
    """Each row's predecessor. What lands on the start of a series has no meaning."""
    return rows.roll(1, 0)


def _group_equal(lengths: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    values, labels = np.unique(lengths, return_inverse=True)
    is_new = np.diff(values, prepend=-np.inf) > rounding + 1e-9 * values
    labels = (np.cumsum(is_new) - 1)[labels]
    return np.bincount(labels, lengths) / np.bincount(labels), labels
