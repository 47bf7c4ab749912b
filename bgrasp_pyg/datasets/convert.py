"""Other libraries' graphs and signals as a PyG ``Data``."""

import copy
from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
import torch
from torch_geometric.data import Batch, Data, Dataset

from bgrasp_pyg.datasets.edge_values import settle_edge_values
from bgrasp_pyg.datasets.graphs import undirected
from bgrasp_pyg.errors import DataError

_OF_THE_GRAPH = ("edge_index", "edge_weight", "edge_attr", "node_names", "pos", "population")


def as_data(source: Any, *, edge_values: str = "auto", directions: str = "error") -> Data:
    """Converts what `fit` accepts.

    - A PyG ``Data`` with ``y [nodes, times]`` is returned as it is, unless it needs a note.
    - A PyG dataset, ``Batch`` or list of ``Data`` on one graph: items with one reading per node
      are the times of one series; items with several are independent series.
    - A PyG Temporal static-graph signal gives its ``targets`` as the series.
    - A NetworkX graph gives each node's attribute ``y`` as its series.

    ``edge_values`` and ``directions`` are as in `read`.

    >>> graph = nx.path_graph("ab")
    >>> nx.set_node_attributes(graph, {"a": [1, 2, 3], "b": [2, 2, 4]}, "y")
    >>> as_data(graph).y.shape
    torch.Size([2, 3])
    """
    given = _converted(source)
    _check_orientation(given)
    data = copy.copy(given)
    notes = settle_edge_values(data, edge_values, directions)
    if hasattr(source, "targets") and data.edge_weight is not None and edge_values == "auto":
        notes.append(
            "The signal's edge weights centre the prior. If they are distances, pass it through "
            'as_data with edge_values="distance" or "ignore".'
        )
    if edge_values != "auto" and "edge_attr" in data:
        del data.edge_attr
    if not notes and data.edge_weight is given.edge_weight and edge_values == "auto":
        return given
    data.notes = list(dict.fromkeys([*getattr(data, "notes", []), *notes]))
    return data


def _check_orientation(data: Data) -> None:
    y, edges = data.y, data.edge_index
    if getattr(y, "ndim", 0) != 2 or "observation_operator" in data or "num_nodes" in data:
        return
    per_node = [data[name] for name in ("x", "pos", "node_names") if name in data]
    is_known = isinstance(edges, torch.Tensor) and edges.numel()
    size = len(per_node[0]) if per_node else int(edges.max()) + 1 if is_known else len(y)
    if y.shape[1] == size != len(y) and (per_node or len(y) < size or len(y) > 1.5 * size):
        raise DataError(
            f"y has shape {list(y.shape)}, but the graph has {size} nodes, so y seems to be "
            "[times, nodes]; pass y.T. If the other nodes are in no edge, set num_nodes."
        )


def _converted(source: Any) -> Data:
    if isinstance(source, Batch):
        source = source.to_data_list()
    if isinstance(source, Data):
        return source
    if isinstance(source, nx.Graph):
        return _from_networkx(source)
    if hasattr(source, "edge_index") and hasattr(source, "targets"):
        return _from_temporal_signal(source)
    if isinstance(source, Dataset | Sequence) and len(source) and isinstance(source[0], Data):
        return source[0] if len(source) == 1 else _join([source[i] for i in range(len(source))])
    raise DataError(
        f"Cannot fit a {type(source).__name__}; give a PyG Data or dataset, a static-graph "
        "temporal signal or a NetworkX graph, or use bgrasp_pyg.read for files and DataFrames."
    )


def _from_networkx(graph: nx.Graph) -> Data:
    series = {node: np.ravel(y).astype(float) for node, y in graph.nodes(data="y") if y is not None}
    lengths = {len(y) for y in series.values()}
    if len(lengths) != 1:
        raise DataError(
            "The NetworkX nodes need an attribute y with series of one length; or pass the graph "
            "and a table to bgrasp_pyg.read."
        )
    blank, number = np.full(lengths.pop(), np.nan), {node: i for i, node in enumerate(graph)}
    edges = list(graph.edges(data="weight"))
    data = undirected([[number[edge[end]] for edge in edges] for end in (0, 1)], len(graph))
    if graph.is_directed():
        data.edge_index = data.edge_index[:, : len(edges)]
    if any(weight is not None for *_, weight in edges):
        weights = [1.0 if weight is None else float(weight) for *_, weight in edges]
        data.edge_weight = torch.tensor(weights, dtype=torch.float64).repeat(
            2 - graph.is_directed()
        )
    data.y = torch.from_numpy(np.stack([series.get(node, blank) for node in graph]))
    data.node_names = [str(node) for node in graph]
    if len(positions := nx.get_node_attributes(graph, "pos")) == len(graph):
        data.pos = torch.from_numpy(np.array(list(positions.values()), dtype=float))
    if "t" in graph.graph:
        data.t = torch.as_tensor(graph.graph["t"], dtype=torch.float64)
    return data


def _from_temporal_signal(signal: Any) -> Data:
    if any(target is None for target in signal.targets):
        raise DataError("The signal has snapshots without a target; fill them with NaN.")
    targets: np.ndarray = np.stack(
        [np.ma.filled(np.ma.array(target, float), np.nan) for target in signal.targets], axis=1
    )
    targets = targets.reshape(*targets.shape[:2], -1)
    data = Data(
        edge_index=torch.as_tensor(np.asarray(signal.edge_index)),
        y=torch.from_numpy(targets[..., 0].copy()),
        num_nodes=len(targets),
    )
    if targets.shape[2] > 1:
        data.notes = [
            f"Each target has {targets.shape[2]} values per node; only the first was used."
        ]
    if getattr(signal, "edge_weight", None) is not None:
        data.edge_weight = torch.as_tensor(np.asarray(signal.edge_weight, dtype=float))
    return data


def _window_stride(readings: list[torch.Tensor]) -> int | None:
    """The steps by which each item runs on from the one before, if they overlap."""
    if len({y.shape for y in readings}) > 1:
        return None
    windows = torch.stack(readings).nan_to_num()
    for stride in range(1, windows.size(2)):
        shared = windows[1:, :, :-stride]
        if torch.equal(windows[:-1, :, stride:], shared) and shared.min() < shared.max():
            return stride
    return None


def _join(items: list[Data]) -> Data:
    first = items[0]
    for number, item in enumerate(items):
        if (
            item.y is None
            or len(item.y) != len(first.y)
            or not torch.equal(item.edge_index, first.edge_index)
        ):
            raise DataError(
                f"Item {number} lacks y or has another graph than item 0; fit each graph by itself."
            )
    readings = [torch.as_tensor(item.y).reshape(len(item.y), -1) for item in items]
    if (stride := _window_stride(readings)) is not None:
        merged = torch.cat([readings[0], *(y[:, -stride:] for y in readings[1:])], dim=1)
        note = f"The {len(items)} items are overlapping windows, and were joined into one series."
        kept = {name: first[name] for name in _OF_THE_GRAPH if name in first}
        return Data(**kept, y=merged, num_nodes=len(merged), notes=[note])
    is_one_series = all(y.size(1) == 1 for y in readings)
    data = copy.copy(first)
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
