"""Items on one graph as one data set: times, independent series, or windows of one series."""

import copy

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

from bgrasp_pyg.datasets.axes import as_array
from bgrasp_pyg.datasets.channels import has_channels, split_channels, stack_channels
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.covariate_table import by_time

# Their last axis is the time's.
_BY_TIME = ("y", "t", "dates", "original_y", "true_readings", "true_state", "true_forcing")
_OF_ONE_WINDOW = (
    "series",
    "series_names",
    "time",
    "initial_state",
    "initial_time",
    "future_covariates",
)

Stretch = list[tuple[int, int]]
"""Windows in their order, each with the number of its times that are new."""


def joined(items: list[Data]) -> Data:
    first = items[0]
    if first.y is not None and has_channels(first):
        each = [split_channels(item) for item in items]
        return stack_channels({name: joined([own[name] for own in each]) for name in each[0]})
    for number, item in enumerate(items):
        edges = [each.edge_index for each in (item, first)]
        is_same = edges[0] is edges[1] or (None not in edges and torch.equal(*edges))
        if item.y is None or len(item.y) != len(first.y) or not is_same:
            raise DataError(
                f"Item {number} lacks y or has another graph than item 0; fit each graph by itself."
            )
    readings = [torch.as_tensor(item.y).reshape(len(item.y), -1) for item in items]
    notes = list(dict.fromkeys(note for item in items for note in getattr(item, "notes", [])))
    if (stretches := _stretches(readings)) is not None:
        count = "one series" if len(stretches) == 1 else f"{len(stretches)} series"
        note = f"The {len(items)} items are overlapping windows, and were joined into {count}."
        data = _without_overlaps(items, stretches, readings[0].size(1))
        data.notes = [*notes, note]
        return data
    data = _end_to_end(items, readings)
    data.notes = notes or None
    return data


def _without_overlaps(items: list[Data], stretches: list[Stretch], length: int) -> Data:
    data, pieces = copy.copy(items[0]), [piece for stretch in stretches for piece in stretch]
    sizes = [sum(count for _, count in stretch) for stretch in stretches]
    for name in _OF_ONE_WINDOW:
        data[name] = None
    for name in (name for name in _BY_TIME if name in data):
        whole = np.concatenate([as_array(items[k][name])[..., -n:] for k, n in pieces], axis=-1)
        data[name] = whole.tolist() if name == "dates" else torch.from_numpy(whole)
    if "covariates" in data:
        each = [
            by_time(items[k].covariates, len(data.y), length, "covariates")[-n:] for k, n in pieces
        ]
        data.covariates = torch.cat(each).transpose(0, 1)
    series = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    if "t" not in data or (data.t.diff()[series.diff() == 0] <= 0).any():
        # Each window counts its times from its own start, so only their step is known.
        step = data.t[:length].double().diff().median() if "t" in data else 1
        data.t = step * torch.cat([torch.arange(size) for size in sizes])
    data.series, data.num_nodes = series if len(sizes) > 1 else None, len(data.y)
    return data


def _stretches(readings: list[torch.Tensor]) -> list[Stretch] | None:
    """If windows of one length overlap, in any order: each unbroken stretch that they cover.

    A window follows the one whose end is its own start, by the longest such overlap.
    """
    if len({y.shape for y in readings}) > 1 or (length := readings[0].size(1)) < 2:
        return None
    arrays = [as_array(y) for y in readings]
    distinct = list({y.tobytes(): number for number, y in enumerate(arrays)}.values())
    rows = [np.ascontiguousarray(np.nan_to_num(arrays[number].T)) for number in distinct]
    following: dict[int, tuple[int, int]] = {}
    is_first = np.ones(len(rows), dtype=bool)
    for stride in range(1, length):
        starts = {rows[k][:-stride].tobytes(): int(k) for k in np.flatnonzero(is_first)}
        for k in (k for k in range(len(rows)) if k not in following):
            shared = rows[k][stride:]
            other = starts.get(shared.tobytes(), k)
            if other != k and is_first[other] and shared.min() < shared.max():
                following[k], is_first[other] = (other, stride), False
        if is_first.sum() <= 1:
            break
    # Coarse readings can match by chance, but not those of most items.
    if 2 * len(following) < len(rows) or not is_first.any():
        return None
    found = []
    for k in np.flatnonzero(is_first).tolist():
        pieces = [(distinct[k], length)]
        while k in following:
            k, stride = following[k]
            pieces.append((distinct[k], stride))
        found.append(pieces)
    return found


def _end_to_end(items: list[Data], readings: list[torch.Tensor]) -> Data:
    is_one_series = all(y.size(1) == 1 for y in readings)
    data = copy.copy(items[0])
    data.y = torch.cat(readings, dim=1)
    labels, times = [], []
    for number, (item, y) in enumerate(zip(items, readings, strict=True)):
        own = torch.as_tensor(getattr(item, "series", torch.zeros(y.size(1))))
        labels += [f"{0 if is_one_series else number}/{label}" for label in own.tolist()]
        default = torch.arange(y.size(1)) + number * is_one_series
        times.append(torch.as_tensor(getattr(item, "t", default)).reshape(-1))
    data.series, data.t = torch.from_numpy(pd.factorize(np.array(labels))[0]), torch.cat(times)
    data.series_names = None

    stacked = (
        "source",
        "true_state",
        "true_forcing",
        *(() if is_one_series else ("initial_state",)),
    )
    for name in (*stacked, "dates", *(() if is_one_series else ("initial_time",))):
        given = [item[name] for item in items if name in item]
        if given and len(given) < len(items):
            raise DataError(f"Only some items have {name}; give it for all of them or for none.")
        if given and name in stacked:
            data[name] = torch.cat([torch.as_tensor(v).reshape(len(v), -1) for v in given], dim=1)
        elif given:
            data[name] = [value for values in given for value in np.ravel(values).tolist()]
    return data
