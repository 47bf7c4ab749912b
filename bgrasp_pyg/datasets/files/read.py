"""`read`: an edge list and a table of readings as one PyG ``Data``."""

import dataclasses
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

from bgrasp_pyg._internal.sizes import SCREEN_PAIRS_ABOVE
from bgrasp_pyg.datasets.files import matching
from bgrasp_pyg.datasets.files.containers import Content, read_content
from bgrasp_pyg.datasets.files.covariates import set_covariates
from bgrasp_pyg.datasets.files.edge_sources import edge_source, edges_by_rule, is_rule
from bgrasp_pyg.datasets.files.formats import Source, foreign_words_in, oriented, table_of
from bgrasp_pyg.datasets.files.names import Matcher, tidy
from bgrasp_pyg.datasets.files.options import OF_THE_FILE, Options
from bgrasp_pyg.datasets.files.series import Grid, read_grid
from bgrasp_pyg.datasets.files.splitting import (
    by_channel,
    by_time_column,
    on_shared_times,
    with_identifiers,
)
from bgrasp_pyg.datasets.files.structure import EdgeList, NodeTable, read_edges
from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.datasets.graphs import undirected
from bgrasp_pyg.datasets.transforms import transform
from bgrasp_pyg.errors import DataError

_COLUMNS_WITH_NAMES = 16


def read(
    edges: Source | nx.Graph | None,
    series: Source | Sequence[Source],
    nodes: Source | None = None,
    sources: Source | None = None,
    *,
    transforms: str | Sequence[str] = (),
    columns: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Sequence[str | float] = (),
    repeated: str = "error",
    unmatched: str = "error",
    match_case: bool = False,
    covariates: Any = None,
    resample: str | float | None = None,
    weeks: str | None = None,
    timezone: str | None = None,
    century: int | None = None,
    edge_values: str = "auto",
    directions: str = "error",
    key: str | None = None,
    axes: str | Sequence[str] | None = None,
    channel: int | str | None = None,
    edge_features: str | Sequence[str] = (),
    yearfirst: bool | None = None,
    unlisted: str = "absent",
) -> Data:
    """Reads files, DataFrames or arrays. docs/data.md gives the formats and the layouts.

    >>> edges = pd.DataFrame({"source": ["A"], "target": ["B"]})
    >>> series = pd.DataFrame({"week": ["2024-W01", "2024-W02"], "A": [1, 2], "B": [3, 5]})
    >>> read(edges, series).t.tolist()
    [0.0, 7.0]

    Args:
        edges: Columns ``source``, ``target`` and optionally ``weight`` and ``prior_probability``; a
            graph or an adjacency matrix; ``"delaunay"`` or ``"nearest:4"``; or ``None``, which
            makes every pair a candidate.
        series: The readings, wide or long. Several tables are independent series, unless each
            holds other nodes, or one time.
        nodes: A table of node names, with any of ``x`` and ``y`` (or ``lon`` and ``lat``),
            ``population``, ``noise_std`` and ``capacity``.
        sources: Laid out like ``series``, whose rows it turns into stationary snapshots.
        transforms: Steps for `transform`.
        columns: The header of each role that has an unusual one, as in ``{"value": "deaths"}``.
        encoding: The code page of any file that is not Unicode.
        decimal: ``"point"`` or ``"comma"``.
        dayfirst: Whether 01/02/2024 is in February.
        missing: Further marks for a missing value.
        repeated: What a repeated node and time gives: ``"error"``, or its ``"mean"``, ``"sum"``,
            ``"first"`` or ``"last"``.
        unmatched: ``"keep"`` takes a node without readings as unobserved, and one without edges
            as isolated. Listing it in ``nodes`` does the same. ``"drop"`` leaves out the latter.
        match_case: Whether names that differ only in letter case are different nodes.
        covariates: One or more tables of known series that shift the readings, or an array.
        resample: A step, such as ``"15min"``, to whose nearest multiple each time is moved.
        weeks: ``"iso"`` or ``"epi"``, for numbered weeks.
        timezone: Such as ``"Europe/Berlin"``, for times that state no zone.
        century: The first of the hundred years that two-digit years lie in.
        edge_values: Whether an edge's number is a ``"weight"``, a ``"distance"``, or to
            ``"ignore"``.
        directions: For a pair whose weights differ by direction: ``"error"``, ``"average"``,
            ``"ignore"``, or ``"keep"`` for a directed model.
        key: The array or group to take from an npz or HDF5 file.
        axes: Those of an array of readings, in order, from ``run``, ``time``, ``node`` and
            ``channel``.
        channel: The number or name of the one channel to take, or ``"all"``.
        edge_features: Columns of the edge list, for ``edge_attr``. One of words becomes an
            indicator for each category.
        yearfirst: Whether 23/08/30 is in 2023. By default the order that gives even steps is taken.
        unlisted: Whether the pairs that the edge list lacks are ``"absent"`` or ``"candidates"``.
            Listed edges are then required, unless they have a ``prior_probability``.

    Returns:
        A ``Data`` with ``edge_index``, ``y [nodes, times]``, ``t``, ``node_names``, and
        ``notes`` on whatever the reader had to decide. Dates become days.
    """
    options = Options(
        *(columns or {}, encoding, decimal, dayfirst, missing, repeated, unmatched, match_case),
        *(resample, weeks, timezone, century, edge_values, directions, key),
        *(axes, channel, edge_features),
        yearfirst=yearfirst,
        unlisted=unlisted,
    )
    return transform(_read(options, edges, series, nodes, sources, covariates), transforms)


def read_again(series: Any, settings: Mapping[str, Any], names: list[str], covariates: Any) -> Data:
    """New readings of the nodes ``names``. ``settings`` are a ``Data``'s ``read_settings``."""
    settings = dict(settings)
    guide = _Guide(names, settings.pop("order", None) or names)
    return _read(Options(**settings), None, series, None, None, covariates, guide)


class _Guide(NamedTuple):
    """The nodes of an earlier fit, and their order in a table that does not name them."""

    names: list[str]
    order: list[str]


def _read(
    options: Options,
    edges: Any,
    series: Any,
    nodes: Any,
    sources: Any,
    covariates: Any,
    guide: _Guide | None = None,
) -> Data:
    rule = edges if isinstance(edges, str) and is_rule(edges) else None
    graph, node_source = _opened(None if rule else edges), _opened(nodes)
    series_list = [_opened(source) for source in _listed(series)]
    if not series_list:
        raise DataError("series is an empty list; give at least one table of readings.")
    words = foreign_words_in([graph, *series_list, node_source])
    tables = [table_of(source, options, "series", words) for source in series_list]
    node_table = None if nodes is None else table_of(node_source, options, "nodes", words)
    edge_list, channels, known = _graph_and_grids(
        graph, tables, node_table, words, sources is not None, guide
    )
    grids = next(iter(channels.values()))
    everyone = matching.match_nodes(edge_list, grids, known.names if known else Matcher(), options)
    data = _graph(edge_list, everyone, options)
    each = [np.hstack([matching.aligned(g, everyone) for g in own]) for own in channels.values()]
    data.y = torch.from_numpy(np.stack(each, axis=2) if len(each) > 1 else each[0])
    data.channel_names = list(channels) if len(each) > 1 else None
    if sources is None:
        matching.set_times(data, grids, options)
    else:
        source_table = table_of(_opened(sources), options, "sources", words)
        data.source = matching.sources_of(
            read_grid(source_table, everyone, True), grids, everyone, options
        )
    data.update(_node_attributes(known, grids[0], everyone))
    if graph is None:
        _set_edges(data, rule)
    if options.unlisted == "candidates" and edges is not None:
        _add_candidates(data)
    if isinstance(covariates, np.ndarray | torch.Tensor):
        data.covariates = covariates
    elif covariates is not None:
        own = [
            table_of(_opened(each), options, "covariates", words) for each in _listed(covariates)
        ]
        set_covariates(data, own, grids, everyone)
    if gaps := int(data.y.isnan().sum()):
        options.notes.append(
            f"{gaps:,} of {data.y.numel():,} readings are missing, and count as unknown."
        )
    data.notes = list(dict.fromkeys(options.notes))
    if isinstance(series_list[0], Content):
        data.title = Path(series_list[0].name).name
    settings = {name: getattr(options, name) for name in OF_THE_FILE} | {"order": grids[0].nodes}
    data.read_settings = json.dumps(settings, default=_plain)
    return data


def _plain(setting: Any) -> Any:
    if isinstance(setting, Mapping):
        return dict(setting)
    return (
        setting.tolist()
        if hasattr(setting, "tolist")
        else list(setting)
        if isinstance(setting, Iterable)
        else str(setting)
    )


def _graph(edge_list: EdgeList, everyone: Matcher, options: Options) -> Data:
    data = undirected(edge_list.edges, len(everyone), node_names=everyone.names)
    if edge_list.weights is not None:
        data.edge_weight = torch.tensor(edge_list.weights).flatten()
    if edge_list.probabilities is not None:
        data.prior_probability = torch.from_numpy(edge_list.probabilities)
    if options.edge_features:
        if edge_list.features is None or options.unlisted == "candidates":
            raise DataError(
                "edge_features needs an edge list with those columns for every candidate; give one."
            )
        data.edge_attr = torch.from_numpy(edge_list.features.to_numpy(float, copy=True))
        data.edge_attr_names = list(edge_list.features)
    if not edge_list.is_mutual.all():
        data.edge_listed = torch.from_numpy(
            np.append(edge_list.is_mutual | True, edge_list.is_mutual)
        )
    return data


def _add_candidates(data: Data) -> None:
    """Every pair that is not listed. Of many nodes, `fit` adds the likeliest."""
    size, stated = data.num_nodes, getattr(data, "prior_probability", None)
    if stated is None:
        is_listed = getattr(data, "edge_listed", torch.ones(data.num_edges, dtype=torch.bool))
        stated = torch.where(is_listed, 1.0, torch.nan).double()
    is_new = ~torch.eye(size if size <= SCREEN_PAIRS_ABOVE else 0, dtype=torch.bool)
    if len(is_new):
        is_new[tuple(data.edge_index)] = False
    others = is_new.nonzero().T
    blank = stated.new_full((others.size(1),), torch.nan)
    if data.edge_weight is not None:
        typical = data.edge_weight.log().mean().exp()
        data.edge_weight = torch.cat([data.edge_weight, torch.ones_like(blank) * typical])
    data.edge_index, data.prior_probability = (
        torch.cat([data.edge_index, others], dim=1),
        torch.cat([stated, blank]),
    )
    data.candidates, data.edge_listed = True, None


def _listed(sources: Any) -> list[Any]:
    return list(sources) if isinstance(sources, list | tuple) else [sources]


def _opened(source: Any) -> Any:
    return read_content(source) if isinstance(source, str | PathLike) else source


def _graph_and_grids(
    graph: Any,
    tables: list[Table],
    node_table: Table | None,
    words: set[str],
    snapshots: bool,
    earlier: _Guide | None,
) -> tuple[EdgeList, dict[str, list[Grid]], NodeTable | None]:
    """The graph's names show how the series are laid out, unless it has none and takes theirs."""
    options, elsewhere = tables[0].options, _likely_names(tables[0])
    source = None if graph is None else edge_source(graph, elsewhere, options, words)
    edge_list = (
        read_edges(source.table, elsewhere, source.is_undirected)
        if source and source.table
        else None
    )
    names = edge_list.nodes if edge_list else Matcher(match_case=options.match_case)
    if node_table is None and source and source.nodes is not None:
        node_table = table_of(source.nodes, options, "nodes")
    known = NodeTable(node_table, names if len(names) else elsewhere) if node_table else None
    order = known.names.names if known else None
    size = source.matrix.shape[0] if source and source.matrix is not None else None
    if earlier:
        names, order = Matcher(earlier.names, options.match_case), earlier.order
    guide = known.names if known and not len(names) else names
    channels = _grids(
        tables, guide, partial(oriented, graph=names, order=order, size=size), snapshots
    )
    grids = next(iter(channels.values()))
    if source is None:
        return EdgeList.without_edges(grids, options), channels, known
    if edge_list is None:
        origin = known.table.name if known else grids[0].name
        source = source.named(order or grids[0].nodes, origin, options)
        assert source.table is not None and source.nodes is not None
        edge_list = read_edges(source.table, elsewhere, source.is_undirected)
        known = known or NodeTable(table_of(source.nodes, options, "nodes"), edge_list.nodes)
    return edge_list, channels, known


def _grids(
    tables: list[Table], guide: Matcher, orient: Callable[[Table], Table], snapshots: bool
) -> dict[str, list[Grid]]:
    """Each channel's grids, one for each series of tables."""
    options = tables[0].options
    if not snapshots:
        tables = [
            part for table in with_identifiers(tables, guide) for part in by_time_column(table)
        ]
    split = [by_channel(table, guide) for table in tables]
    if any(own.keys() != split[0].keys() for own in split):
        raise DataError(
            "The tables have different channels; give the same ones in each, or one table."
        )
    by_table = [
        on_shared_times(
            [read_grid(orient(own[name]), guide, snapshots) for name in split[0]],
            options.match_case,
        )
        for own in split
    ]
    return {
        name: list(grids) if snapshots else matching.merged(list(grids), guide, options)
        for name, grids in zip(split[0], zip(*by_table, strict=True), strict=True)
    }


def _likely_names(table: Table) -> Matcher:
    """Whatever in a table of readings could be a node's name."""
    names = Matcher(table.header, table.options.match_case)
    for column in range(min(len(table.header), _COLUMNS_WITH_NAMES)):
        cells = table.cells[column].iloc[:: 1 + len(table.cells) // 200_000 * 2]
        distinct = pd.unique(cells)
        if (
            not any("." in str(cell) and str(cell)[-1:].isdigit() for cell in distinct[:20])
            or column == 0
        ):
            for cell in distinct:
                names.add(tidy(cell))
    return names


def _node_attributes(known: NodeTable | None, grid: Grid, everyone: Matcher) -> dict[str, Any]:
    """From the node table, and failing that from the coordinates beside the readings."""
    attributes = known.attributes(everyone.names) if known else {}
    if grid.node_rows is not None and "pos" not in attributes:
        rows = dataclasses.replace(
            grid.node_rows, options=dataclasses.replace(grid.node_rows.options, notes=[])
        )
        with suppress(DataError):  # They were not asked for, so a fault in them stops nothing.
            if "pos" in (beside := NodeTable(rows, everyone).attributes(everyone.names)):
                attributes["pos"] = beside["pos"]
                grid.node_rows.options.notes.append(
                    f"{grid.name}: took the nodes' positions from it."
                )
    return {name: torch.tensor(values) for name, values in attributes.items()}


def _set_edges(data: Data, rule: str | None) -> None:
    size = data.num_nodes
    if rule is None:
        data.candidates = True
        # Of more nodes, `fit` keeps the likeliest pairs.
        pairs = np.stack(np.triu_indices(size if size <= SCREEN_PAIRS_ABOVE else 0, 1))
    elif "pos" in data:
        pairs = edges_by_rule(rule, data.pos.numpy())
    else:
        raise DataError(
            f"edges={rule} needs positions; give a node table with x and y, or lon and lat."
        )
    data.edge_index = undirected(pairs, size).edge_index
