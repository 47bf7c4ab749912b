"""Other libraries' graphs and signals as a PyG ``Data``."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Batch, Data

from bgrasp_pyg.datasets import axes as by_axes
from bgrasp_pyg.datasets.edge_values import settle_edge_values
from bgrasp_pyg.datasets.files.zones import zone_of
from bgrasp_pyg.datasets.graphs import undirected
from bgrasp_pyg.datasets.windows import joined
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.calendar import evenest_count, places


def as_data(
    source: Any,
    *,
    edge_values: str = "auto",
    directions: str = "error",
    axes: by_axes.Axes = None,
    channel: int | str | None = None,
    edge_features: bool = False,
) -> Data:
    """Converts another library's graph and readings into the ``Data`` that `fit` works on.

    - A PyG ``Data`` with ``y [nodes, times]`` is returned as it is, unless it needs a note.
      A ``mask`` is true where ``y`` holds a reading. ``adj_t`` serves as ``edge_index``, and
      ``time`` as ``t``.
    - Any dataset, ``Batch`` or list of ``Data`` on one graph: items with one reading per node
      are the times of one series. Items with several are independent series, unless they are
      windows that overlap, in any order.
    - ``y [nodes, times, channels]`` is kept whole, with any ``channel_names``.
    - A tsl ``SpatioTemporalDataset`` gives its ``target``. A PyG Temporal static-graph signal
      gives the first channel of its ``targets``, or all of them with ``channel="all"``.
    - A NetworkX graph gives each node's attribute ``y`` as its series.

    >>> graph = nx.path_graph("ab")
    >>> nx.set_node_attributes(graph, {"a": [1, 2, 3], "b": [2, 2, 4]}, "y")
    >>> as_data(graph).y.shape
    torch.Size([2, 3])

    Args:
        source: Any of the above.
        edge_values: As for `read`.
        directions: As for `read`.
        axes: As for `read`.
        channel: As for `read`.
        edge_features: Whether the model will use ``edge_attr``. If not, a note says so.

    Returns:
        A ``Data`` with ``edge_index`` and ``y [nodes, times]``, or ``[nodes, times, channels]``.
    """
    given = _converted(source, partial(_standard, axes=axes, channel=channel))
    _check_orientation(given)
    data = copy.copy(given)
    notes = settle_edge_values(data, edge_values, directions, edge_features)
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


def _converted(source: Any, standard: Callable[..., Data]) -> Data:
    if isinstance(source, Batch):
        source = source.to_data_list()
    if isinstance(source, Data):
        return standard(source)
    if isinstance(source, nx.Graph):
        return _from_networkx(source)
    if hasattr(source, "target") and hasattr(source, "edge_index"):
        return standard(_from_tsl(source), usual="time,node,channel")
    if hasattr(source, "edge_index") and hasattr(source, "targets"):
        return standard(_from_temporal_signal(source), usual="node,time,channel", is_lenient=True)
    if hasattr(source, "target") and hasattr(source, "get_connectivity"):
        raise DataError(
            f"{type(source).__name__} has no edges yet; wrap it in tsl's SpatioTemporalDataset, "
            "with connectivity=dataset.get_connectivity(threshold=0.1, layout='edge_index')."
        )
    items = []
    if isinstance(source, torch.utils.data.IterableDataset):
        items = list(source)
    elif isinstance(source, torch.utils.data.Dataset | Sequence) and not isinstance(source, str):
        items = [source[number] for number in range(len(source))]  # type: ignore[arg-type]
    if items and all(isinstance(item, Data) for item in items):
        return standard(items[0]) if len(items) == 1 else joined([*map(standard, items)])
    raise DataError(
        f"Cannot fit a {type(source).__name__}; give a PyG Data or a dataset of those, a "
        "static-graph temporal signal, a tsl SpatioTemporalDataset or a NetworkX graph, or use "
        "bgrasp_pyg.read for files, arrays and DataFrames."
    )


def _standard(
    given: Data,
    axes: by_axes.Axes,
    channel: int | str | None,
    usual: str | None = None,
    is_lenient: bool = False,
) -> Data:
    """With ``edge_index``, ``t`` and ``y [nodes, times]``; ``given`` itself if it has all that.

    ``usual`` are its library's own axes. One that ``is_lenient`` gives its first channel unasked.
    """
    data = copy.copy(given)
    notes: list[str] = []
    if "edge_index" not in data and "adj_t" in data:
        _from_adjacency(data)
    if data.y is not None and (np.ndim(data.y) > 2 or axes or "mask" in data):
        y = _masked(by_axes.as_array(data.y), getattr(data, "mask", None), notes)
        data.mask = None
        if axes or usual:
            names = by_axes.named_axes(axes or usual, y.shape, "y")
        elif y.ndim > 2:
            names = by_axes.guessed_axes(y.shape, _graph_size(data, y.shape), channel, "y")
        else:
            names = ["node", "time"][: y.ndim]
        runs = _wanted_channels(data, by_axes.by_run(y, names), channel, is_lenient, notes)
        data.y = torch.from_numpy(np.concatenate(list(runs), axis=1))
        if y.ndim > 2 or axes:
            data.num_nodes = None if "observation_operator" in data else runs.shape[1]
        if len(runs) > 1:
            times = torch.as_tensor(getattr(data, "t", torch.arange(runs.shape[2])))
            data.t = times.repeat(len(runs)) if len(times) == runs.shape[2] else times
            data.series = torch.arange(len(runs)).repeat_interleave(runs.shape[2])
    if "time" in data and "t" not in data and data.y is not None:
        times, count = torch.as_tensor(data.time).flatten(), (*np.shape(data.y[0].tolist()), 1)[0]
        if len(times) == count or (count == 1 and (times == times[0]).all()):
            data.t = times[:count]
        else:
            notes.append(
                f"time has {len(times)} values for {count} times, and was not used; give t."
            )
    if notes:
        data.notes = [*getattr(data, "notes", []), *notes]
    is_same = data.keys() == given.keys() and data.y is given.y
    return given if is_same and not notes else data


def _wanted_channels(
    data: Data, runs: np.ndarray, channel: int | str | None, is_lenient: bool, notes: list[str]
) -> np.ndarray:
    """``runs`` without its last axis, unless several channels are left."""
    count = runs.shape[3]
    names = [*map(str, getattr(data, "channel_names", None) or range(count))]
    if len(names) != count:
        raise DataError(f"channel_names must give {count} different names; got {names}.")
    wanted = by_axes.picked(names, 0 if is_lenient and channel is None else channel)
    if len(wanted) > 1:
        return runs
    if count > 1:
        advice = ' With channel="all", as_data keeps them all.' * (channel is None)
        notes.append(
            f"y has {count} values per node and time; only channel {wanted[0]} was used.{advice}"
        )
    data.channel_names = None
    return runs[..., names.index(wanted[0])]


def _masked(y: np.ndarray, mask: Any, notes: list[str]) -> np.ndarray:
    if mask is None:
        return y
    mask = by_axes.as_array(mask) != 0
    is_alike = mask.shape in (y.shape[: mask.ndim], (*y.shape[:-1], 1))
    if not is_alike or mask.ndim < min(y.ndim, 2):
        notes.append(
            f"mask has shape {list(mask.shape)}, unlike y, and was not used; put NaN in y."
        )
        return y
    if not mask.all():
        notes.append("The cells of y where mask is false count as gaps.")
    mask = mask.reshape(*mask.shape, *[1] * (y.ndim - mask.ndim))
    return np.where(mask, y if y.dtype.kind == "f" else y.astype(float), np.nan)


def _graph_size(data: Data, shape: Sequence[int]) -> int | None:
    """PyG's own guess goes by ``x``, whose first axis may be the time's."""
    if "num_nodes" in data:
        return int(data.num_nodes)
    for name in ("node_names", "pos"):
        if name in data:
            return len(data[name])
    if isinstance(data.edge_index, torch.Tensor) and data.edge_index.numel():
        return int(data.edge_index.max()) + 1
    return shape[0] if shape[2] == 1 and shape[0] < shape[1] else None


def _from_adjacency(data: Data) -> None:
    """``adj_t`` has a row per target, as a torch sparse tensor or a ``SparseTensor``."""
    matrix = data.adj_t
    if isinstance(matrix, torch.Tensor):
        entries = matrix.to_sparse_coo().coalesce()
        (target, source), values = entries.indices(), entries.values()
    else:
        target, source, values = matrix.coo()
    data.edge_index, data.num_nodes, data.adj_t = (
        torch.stack([source, target]),
        matrix.size(0),
        None,
    )
    if values is not None and values.dim() == 1 and (values != 1).any():
        data.edge_weight = values


def _from_tsl(dataset: Any) -> Data:
    data = Data(
        y=dataset.target, mask=getattr(dataset, "mask", None), candidates=dataset.edge_index is None
    )
    if (
        isinstance(edges := dataset.edge_index, torch.Tensor)
        and edges.layout == torch.strided
        and len(edges) == 2
    ):
        data.edge_index, data.edge_weight = edges, getattr(dataset, "edge_weight", None)
    elif edges is not None:
        data.adj_t = edges
    if isinstance(index := getattr(dataset, "index", None), pd.DatetimeIndex):
        dates = (index.tz_convert(None) if index.tz else index).to_numpy().astype("datetime64[us]")
        hours = (index.tz_localize(None).to_numpy() - dates) / np.timedelta64(1, "h")
        data.timezone, data.time_unit = zone_of(dates, hours) if index.tz else None, "day"
        zone = getattr(data, "timezone", None)
        data.t = torch.from_numpy(places(dates, zone, evenest_count(dates, zone)))
        data.dates = np.datetime_as_string(dates, unit="auto").tolist()
    return data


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
    data = Data(edge_index=torch.as_tensor(np.asarray(signal.edge_index)), num_nodes=len(targets))
    data.y = targets.reshape(*targets.shape[:2], -1)
    if (masks := getattr(signal, "mask", None)) is not None:
        data.mask = np.stack(list(masks), axis=1).reshape(*targets.shape[:2], -1)
    if getattr(signal, "edge_weight", None) is not None:
        data.edge_weight = torch.as_tensor(np.asarray(signal.edge_weight, dtype=float))
    return data
