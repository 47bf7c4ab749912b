"""Optional transforms of the readings."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from bgrasp_pyg._internal.checks import check_choice
from bgrasp_pyg.datasets.channels import has_channels, split_channels, stack_channels
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.covariate_table import by_time
from bgrasp_pyg.model.units import applied

TRANSFORMS = ("difference", "cumsum", "per_capita", "per_100k", "clip", "sqrt", "log1p")


def transform(data: Data, steps: str | Sequence[str]) -> Data:
    """Transforms the readings, in a way that results can later undo.

    ``difference`` takes each reading less the one before, and loses each series' first time.
    ``cumsum`` sums each series' readings so far, and so undoes that.
    ``per_capita`` and ``per_100k`` need ``population``. ``clip`` raises negative readings to 0.
    Missing readings stay missing, and a given noise level stays as it is.

    >>> transform(Data(y=torch.tensor([[1.0, 5.0, 14.0]])), ["difference", "sqrt"]).y.tolist()
    [[2.0, 3.0]]

    Args:
        data: A graph with readings ``y [nodes, times]``.
        steps: Applied in order. Each is one of the above, ``sqrt`` or ``log1p``.

    Returns:
        A copy of ``data``, whose ``notes`` record each step.
    """
    if has_channels(data):
        return stack_channels({n: transform(own, steps) for n, own in split_channels(data).items()})
    data = copy.copy(data)
    y = np.ma.filled(data.y.astype(float), np.nan) if np.ma.isMaskedArray(data.y) else data.y
    data.y = torch.as_tensor(y, dtype=torch.float64)
    notes, steps = list(getattr(data, "notes", [])), [steps] if isinstance(steps, str) else steps
    if steps:
        if getattr(getattr(data, "original_y", None), "shape", None) != data.y.shape:
            data.original_y, data.transforms_applied = data.y, []
        data.transforms_applied = [*data.transforms_applied, *steps]
    for step in steps:
        check_choice("A transform", step, TRANSFORMS)
        for name in ("initial_state", "source"):
            if name in data:
                raise DataError(
                    f"{step} would leave {name} in other units; transform both yourself."
                )
        note = f"Applied {step} to the readings"
        if step == "difference":
            note += _difference(data)
        elif step == "cumsum":
            _cumsum(data)
        elif step in ("per_capita", "per_100k"):
            data.y = applied(step, data.y.T, _population(data)).T
        elif step == "clip":
            note += f": {int((data.y < 0).sum()):,} negative values became 0"
            data.y = applied(step, data.y, None)
        else:
            _check_domain(data, step, data.y < 0 if step == "sqrt" else data.y <= -1)
            data.y = applied(step, data.y, None)
        notes.append(note + ".")
        # A simulation's true path belongs to the readings as they were.
        data.true_state = data.true_forcing = None
    if steps and (given := [name for name in ("noise_std", "noise_cov") if name in data]):
        notes.append(f"{given[0]} was not transformed, and is taken as that of the new readings.")
    data.notes = notes
    return data


def _times_and_series(data: Data) -> tuple[np.ndarray, np.ndarray]:
    count = data.y.size(1)
    times = np.asarray(getattr(data, "t", np.arange(count)))
    return times, np.asarray(getattr(data, "series", np.zeros(count)))


def _cumsum(data: Data) -> None:
    if (gaps := data.y.isnan()).any():
        raise DataError(
            f"cumsum cannot pass the gap at node {_name(data, int(gaps.nonzero()[0, 0]))!r}, after "
            "which every sum is unknown; give the levels themselves, or fill the gaps first."
        )
    (times, series), data.y = _times_and_series(data), data.y.clone()
    for label in np.unique(series):
        columns = np.flatnonzero(series == label)
        columns = columns[np.argsort(times[columns])]
        data.y[:, columns] = data.y[:, columns].cumsum(1)


def _difference(data: Data) -> str:
    count, (times, series) = data.y.size(1), _times_and_series(data)
    order = np.lexsort((times, series))
    continues = series[order[1:]] == series[order[:-1]]
    later, earlier = order[1:][continues], order[:-1][continues]
    data.y = data.y[:, later] - data.y[:, earlier]
    for name in ("original_y", "true_readings"):
        if name in data:
            data[name] = data[name][:, later]
    if "covariates" in data:
        by_row = by_time(data.covariates, len(data.y), count, "covariates")
        data.covariates = by_row[later].transpose(0, 1)
    for name in ("t", "series", "dates"):
        if name in data:
            values = data[name]
            data[name] = values[later] if isinstance(values, Tensor) else [values[i] for i in later]
    gaps = times[later] - times[earlier]
    if not len(gaps) or np.ptp(gaps) <= 1e-6 * gaps.max():
        return ""
    multiples = gaps / np.median(gaps)
    if np.abs(multiples - multiples.round()).max() > 1e-6:
        return "; the times are uneven, so some differences span longer periods than others"
    data.y[:, multiples > 1.5] = torch.nan  # As after a blank row.
    return "; a change across skipped times counts as a gap"


def _population(data: Data) -> Tensor:
    if "population" not in data:
        raise DataError(
            "A per-capita transform needs populations; add that column to the node table."
        )
    population = torch.as_tensor(data.population, dtype=torch.float64)
    if population.shape != (len(data.y),):
        raise DataError(
            f"population must have shape [{len(data.y)}]; got {list(population.shape)}."
        )
    if not (population > 0).all():
        node = int((~(population > 0)).nonzero()[0])
        raise DataError(
            f"Node {_name(data, node)!r} has population {population[node]:g}; it must be positive."
        )
    return population


def _check_domain(data: Data, step: str, outside: Tensor) -> None:
    if outside.any():
        node, column = outside.nonzero()[0].tolist()
        time = (
            data.dates[column]
            if "dates" in data
            else f"{float(data.t[column]) if 't' in data else column:g}"
        )
        raise DataError(
            f"Cannot take {step} of {data.y[node, column]:g} (node {_name(data, node)!r}, time "
            f"{time}); put the transform clip before it, or correct the reading."
        )


def _name(data: Data, node: int) -> str:
    return str(data.node_names[node] if "node_names" in data else node)
