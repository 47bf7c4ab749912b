"""Items on one graph as one data set: times, independent series, or windows of one series."""

import copy

import numpy as np
import torch
from torch_geometric.data import Data

from bgrasp_pyg.errors import DataError

_OF_THE_GRAPH = (
    *("edge_index", "edge_weight", "edge_attr", "edge_attr_names", "edge_listed", "candidates"),
    *("node_names", "pos", "population"),
)


def joined(items: list[Data]) -> Data:
    first = items[0]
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
        data = Data(**{name: first[name] for name in _OF_THE_GRAPH if name in first})
        data.y, data.num_nodes, data.notes = (
            torch.cat(stretches, dim=1),
            len(first.y),
            [*notes, note],
        )
        if len(stretches) > 1:
            data.t = torch.cat([torch.arange(y.size(1)) for y in stretches])
            data.series = torch.cat([torch.full((y.size(1),), k) for k, y in enumerate(stretches)])
        return data
    data = _end_to_end(items, readings)
    data.notes = notes or None
    return data


def _stretches(readings: list[torch.Tensor]) -> list[torch.Tensor] | None:
    """If windows of one length overlap, in any order: each unbroken stretch that they cover.

    A window follows the one whose end is its own start, by the longest such overlap.
    """
    if len({y.shape for y in readings}) > 1 or (length := readings[0].size(1)) < 2:
        return None
    distinct = list({y.numpy().tobytes(): y for y in (y.detach().cpu() for y in readings)}.values())
    rows = [np.ascontiguousarray(np.nan_to_num(y.numpy().T)) for y in distinct]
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
        pieces = [distinct[k]]
        while k in following:
            k, stride = following[k]
            pieces.append(distinct[k][:, -stride:])
        found.append(torch.cat(pieces, dim=1))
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
    data.series, data.t = labels, torch.cat(times)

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
