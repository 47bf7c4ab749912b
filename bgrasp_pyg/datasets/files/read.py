"""`read`: an edge list and a table of readings as one PyG ``Data``."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

from bgrasp_pyg.datasets.files.encoding import decode_unicode, foreign_words
from bgrasp_pyg.datasets.files.formats import (
    BINARY_SIGNATURES,
    Source,
    read_bytes,
    read_table,
    split_sheet,
)
from bgrasp_pyg.datasets.files.names import Matcher
from bgrasp_pyg.datasets.files.options import Options
from bgrasp_pyg.datasets.files.series import Grid, read_grid
from bgrasp_pyg.datasets.files.structure import EdgeList, listed_nodes, node_attributes, read_edges
from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.datasets.graphs import undirected
from bgrasp_pyg.datasets.transforms import transform
from bgrasp_pyg.errors import DataError


def read(
    edges: Source | nx.Graph,
    series: Source | Sequence[Source],
    nodes: Source | None = None,
    sources: Source | None = None,
    *,
    transforms: str | Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Sequence[str | float] = (),
    repeated: str = "error",
    unmatched: str = "error",
    match_case: bool = False,
) -> Data:
    """Reads CSV, TSV, xlsx or Parquet files, or DataFrames. docs/data.md gives the layouts.

    Args:
        edges: Columns ``source``, ``target`` and optionally ``weight``; or a NetworkX graph.
        series: The readings, wide or long. Several tables are independent series.
        nodes: A table of node names, with any of ``x`` and ``y`` (or ``lon`` and ``lat``),
            ``population`` and ``noise_std``.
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
            as isolated. Listing it in ``nodes`` does the same.
        match_case: Whether names that differ only in letter case are different nodes.

    Returns:
        A ``Data`` with ``edge_index``, ``y [nodes, times]``, ``t``, ``node_names``, and
        ``notes`` on whatever the reader had to decide. Dates become days.
    """
    options = Options(
        columns or {}, encoding, decimal, dayfirst, missing, repeated, unmatched, match_case
    )
    if isinstance(edges, nx.Graph):
        edges, nodes = _edge_frame(edges), _node_frame(edges) if nodes is None else nodes
    series_list = list(series) if isinstance(series, list | tuple) else [series]
    words = _known_words([edges, *series_list, nodes])
    tables = [read_table(source, options, "series", words) for source in series_list]
    if not tables:
        raise DataError("series is an empty list; give at least one table of readings.")
    edge_list = read_edges(read_table(edges, options, "edges", words), _likely_names(tables[0]))
    grids = [read_grid(table, edge_list.nodes, snapshots=sources is not None) for table in tables]
    node_table = None if nodes is None else read_table(nodes, options, "nodes", words)
    listed = listed_nodes(node_table) if node_table else Matcher()
    everyone = _match_nodes(edge_list, grids, listed, options)

    data = undirected(edge_list.edges, len(everyone), node_names=everyone.names)
    if edge_list.weights is not None:
        data.edge_weight = torch.tensor(edge_list.weights).repeat(2)
    data.y = torch.from_numpy(np.concatenate([_aligned(grid, everyone) for grid in grids], axis=1))
    if sources is None:
        _set_times(data, grids)
    else:
        source_grid = read_grid(
            read_table(sources, options, "sources", words), everyone, snapshots=True
        )
        data.source = _sources(source_grid, grids, everyone, options)
    if node_table:
        for name, values in node_attributes(node_table, everyone.names).items():
            data[name] = torch.tensor(values)
    if gaps := int(data.y.isnan().sum()):
        options.notes.append(
            f"{gaps:,} of {data.y.numel():,} readings are missing, and count as unknown."
        )
    data.notes = options.notes
    if not isinstance(series_list[0], pd.DataFrame):
        data.title = Path(str(series_list[0])).name
    return transform(data, transforms)


def _edge_frame(graph: nx.Graph) -> pd.DataFrame:
    rows = [
        (str(source), str(target), weight) for source, target, weight in graph.edges(data="weight")
    ]
    frame = pd.DataFrame(rows, columns=["source", "target", "weight"])
    return frame.dropna(axis=1, how="all").fillna(1.0)


def _node_frame(graph: nx.Graph) -> pd.DataFrame:
    frame = pd.DataFrame({"node": [str(node) for node in graph]})
    for name in ("pos", "population", "noise_std"):
        if len(values := nx.get_node_attributes(graph, name)) == len(graph):
            frame[["x", "y"] if name == "pos" else name] = np.array(
                list(values.values()), dtype=float
            )
    return frame


def _known_words(sources: Sequence[Source | None]) -> set[str]:
    """The non-ASCII words of the Unicode files, against which a code page can be tested."""
    words: set[str] = set()
    for source in sources:
        if source is not None and not isinstance(source, pd.DataFrame):
            raw = read_bytes(split_sheet(source)[0])
            if not raw.isascii() and not raw.startswith(BINARY_SIGNATURES):
                words |= foreign_words(decode_unicode(raw, str(source)) or "")
    return words


def _likely_names(table: Table) -> Matcher:
    named = table.column("node") if len(table.header) <= 8 else None
    return Matcher([*table.header, *([] if named is None else table.text(named).unique())])


def _match_nodes(
    edge_list: EdgeList, grids: list[Grid], listed: Matcher, options: Options
) -> Matcher:
    """The edge list's nodes, then the isolated ones."""
    everyone = Matcher(edge_list.nodes.names, options.match_case)
    observed = Matcher((name for grid in grids for name in grid.nodes), options.match_case)
    sides = [
        (
            edge_list.nodes.names,
            edge_list.places,
            observed,
            f"has no readings in {grids[0].name}",
            "unobserved",
        )
    ]
    sides += [
        (grid.nodes, grid.places, edge_list.nodes, "is in no edge", "isolated") for grid in grids
    ]
    for names, places, other, lack, role in sides:
        lonely = [
            (name, place)
            for name, place in zip(names, places, strict=True)
            if other.index(name) is None
        ]
        for name, place in lonely:
            if options.unmatched == "error" and listed.index(name) is None:
                twins = [known for known in other.names if known.lstrip("0") == name.lstrip("0")]
                fix = (
                    f"restore the leading zeros that tell it from {twins[0]!r}"
                    if twins
                    else "correct the name"
                )
                raise DataError(
                    f"{place}: node {name!r} {lack}; {fix}, or set unmatched=keep to take it as "
                    f"{role}."
                )
        if lonely:
            shown = _first_few([name for name, _ in lonely], 10)
            options.notes.append(f"Taken as {role}: {shown}.")
    for name in sorted(observed.names):
        everyone.add(name, count=0 if everyone.index(name) is not None else 1)
    return everyone


def _first_few(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + ", ..." * (len(names) > most)


def _aligned(grid: Grid, everyone: Matcher) -> np.ndarray:
    values = np.full((len(everyone), len(grid.times)), np.nan)
    for name, place, row in zip(grid.nodes, grid.places, grid.values, strict=True):
        if (number := everyone.index(name)) is None:
            raise DataError(f"{place}: node {name!r} is in no other file; correct the name.")
        values[number] = row
    return values


def _set_times(data: Data, grids: list[Grid]) -> None:
    if len({grid.are_dates for grid in grids}) > 1:
        raise DataError("Some series have dates and others plain times; use one kind in all.")
    times = np.concatenate([grid.times for grid in grids])
    if grids[0].are_dates:
        dates = np.concatenate([grid.dates for grid in grids if grid.dates is not None])
        data.dates = np.datetime_as_string(dates, unit="auto").tolist()
        # From whole milliseconds, so that even steps stay even to the last digit.
        times, data.time_unit = (dates - dates.min()) / np.timedelta64(1, "D"), "day"
    data.t = torch.from_numpy(times)
    labels = [f"{number}/{label}" for number, grid in enumerate(grids) for label in grid.series]
    if len(set(labels)) > 1:
        data.series = torch.from_numpy(pd.factorize(np.array(labels))[0])


def _sources(source: Grid, grids: list[Grid], everyone: Matcher, options: Options) -> torch.Tensor:
    labels, wanted = Matcher(source.series), [label for grid in grids for label in grid.series]
    if absent := [label for label in wanted if labels.index(label) is None]:
        present = _first_few([repr(name) for name in labels.names], 5)
        raise DataError(
            f"{source.name} has no sources for snapshot {absent[0]!r}, only for {present}; add "
            "its row, or spell its label the same in both files."
        )
    values = _aligned(source, everyone)[:, [labels.index(label) or 0 for label in wanted]]
    if np.isnan(values).any():
        options.notes.append(f"{source.name}: nodes without a value have no source.")
    return torch.from_numpy(np.nan_to_num(values))
