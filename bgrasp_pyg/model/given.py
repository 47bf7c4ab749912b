"""The readings that drive a model, where it has a boundary, inputs or delays."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.movable import Movable, on_host


@dataclass(frozen=True)
class Given(Movable):
    """A boundary node's readings are held here, and are NaN among those that the model explains.

    Attributes:
        readings: ``[rows, N]``, of every node, with NaN for a gap.
        centre: ``[N]``, each node's mean in the fitted rows. Only departures from it drive others.
        is_boundary: ``[N]``.
        input_centre, input_sd: ``[1 or N, covariates]``, of any covariates in those rows.
        sizes: ``[N]``, each node's sd in those rows, over that of a typical node.
        lags: ``[N, N]``, by source and target: the steps at which the search for a delay starts.
        window: The longest delay that the model can express, in steps.
        warm_up: The first rows of a series depend on readings from before it, so the likelihood is
            conditional on this many.
    """

    readings: Tensor
    centre: Tensor
    is_boundary: Tensor
    input_centre: Tensor | None = None
    input_sd: Tensor | None = None
    sizes: Tensor | None = None
    lags: Tensor | None = None
    window: int = 0
    warm_up: int = 0

    def with_readings(self, readings: Tensor) -> "Given":
        return dataclasses.replace(self, readings=readings)

    def filled(self, times: np.ndarray, series: np.ndarray) -> Tensor:
        """The readings with straight lines across their gaps, and the centre where a series has
        no reading of a node."""
        if not self.readings.isnan().any():
            return self.readings
        values, centre = on_host(self.readings).copy(), on_host(self.centre)
        for label in np.unique(series):
            rows = np.flatnonzero(series == label)
            for node in np.flatnonzero(np.isnan(values[rows]).any(0)):
                known = rows[~np.isnan(values[rows, node])]
                points = (
                    (times[known], values[known, node]) if len(known) else ([0], [centre[node]])
                )
                values[rows, node] = np.interp(times[rows], *points)
        return torch.from_numpy(values).to(self.readings)


def series_lengths(series: Tensor | np.ndarray) -> list[int]:
    """The rows of each series, from each row's label."""
    labels = on_host(series)
    return np.diff(np.flatnonzero(np.diff(labels, prepend=np.nan, append=np.nan) != 0)).tolist()
