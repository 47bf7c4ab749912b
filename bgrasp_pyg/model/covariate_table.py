"""Known series that shift the readings, checked and laid out by row."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.movable import Movable, on_host
from bgrasp_pyg.errors import DataError


@dataclass(frozen=True)
class Covariates(Movable):
    """``values`` is ``[rows, channels, count]``, or ``[rows, 1, count]`` if all nodes share them.

    ``future`` holds the rows after the last reading, where they are known. ``origin`` is the
    row from which their effects are measured, if that is not the first.
    """

    names: list[str]
    values: Tensor
    future: Tensor | None = None
    origin: Tensor | None = None

    @classmethod
    def of(cls, data: Any, channels: int, times: int, columns: np.ndarray) -> "Covariates | None":
        """``columns`` is as in `Problem`."""
        if getattr(data, "covariates", None) is None:
            return None
        values = by_time(data.covariates, channels, times, "covariates")
        names = getattr(data, "covariate_names", None) or getattr(data.covariates, "columns", None)
        if names is None:
            names = [f"covariate {index}" for index in range(values.size(2))]
        if len(set(names)) != values.size(2):
            raise DataError(
                f"covariate_names must give {values.size(2)} different names; got {list(names)}."
            )
        future = getattr(data, "future_covariates", None)
        if future is not None:
            future = by_time(future, channels, None, "future_covariates", values.size(2))
        # A known first state has no reading, so any value serves in its row.
        return cls([*map(str, names)], values[torch.from_numpy(columns.clip(0))], future)

    def from_origin_of(self, other: "Covariates") -> "Covariates":
        """So that an effect means the same here as there."""
        origin = other.values[0] if other.origin is None else other.origin
        return dataclasses.replace(self, origin=origin)

    def with_columns(self, names: list[str]) -> "Covariates":
        order = [self.names.index(name) for name in names]
        arrays = (None if v is None else v[..., order] for v in (self.future, self.origin))
        return Covariates(names, self.values[..., order], *arrays)

    def with_rows(self, keep: np.ndarray) -> "Covariates":
        return dataclasses.replace(self, values=self.values[keep])


def by_time(
    given: Any, channels: int, times: int | None, name: str, count: int | None = None
) -> Tensor:
    """``[times, channels or 1, count]`` from any of the shapes that a user may give."""
    try:
        values = torch.from_numpy(np.ma.filled(np.ma.array(_array(given), float, True), np.nan))
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers: {error}.") from None
    layouts = []
    if values.dim() == 1:
        layouts = [values[:, None, None]]
    elif values.dim() == 2:
        layouts = [values[:, None]] + [values.T[..., None]] * (len(values) == channels)
    elif values.dim() == 3 and len(values) in (1, channels):
        layouts = [values.transpose(0, 1)]
    fitting = [v for v in layouts if times in (None, len(v)) and count in (None, v.size(2))]
    if len(fitting) != 1 or not values.numel():
        rows, columns = times or "times", count or "covariates"
        raise DataError(
            f"{name} has shape {list(values.shape)}, which is {'ambiguous' if fitting else 'wrong'}"
            f"; give [{rows}, {columns}] if all nodes share them, or else [{channels}, {rows}, "
            f"{columns}]."
        )
    if not values.isfinite().all():
        raise DataError(
            f"{name} has no finite value at {(~values.isfinite()).nonzero()[0].tolist()}; "
            "covariates cannot have gaps, so fill it in."
        )
    return fitting[0].contiguous()


def _array(given: Any) -> np.ndarray:
    return given if isinstance(given, np.ndarray) else on_host(given)
