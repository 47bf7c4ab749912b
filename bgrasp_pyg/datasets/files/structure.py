"""The edge list and the node table."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bgrasp_pyg._internal.limits import check_graph_size
from bgrasp_pyg.datasets.files.names import Matcher
from bgrasp_pyg.datasets.files.numbers import is_number, parse_numbers
from bgrasp_pyg.datasets.files.table import Table, header_key
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.nn.validation import SYMMETRY_TOLERANCE


@dataclass
class EdgeList:
    """``edges [2, E]`` lists each pair once. ``places`` says where each node is first named."""

    nodes: Matcher
    places: list[str]
    edges: np.ndarray
    weights: np.ndarray | None


def read_edges(table: Table, names_elsewhere: Matcher) -> EdgeList:
    """``names_elsewhere`` are the series' names, which tell a first edge from a header."""
    if len(table.header) < 2:
        raise DataError(
            f"{table.at(table.header_line)}: an edge list needs two columns, source and target."
        )
    ends = [table.column("source"), table.column("target")]
    weight = table.column("weight")
    if None in ends:
        if table.header_line and names_elsewhere.share_known(table.header[:2]) == 1:
            has_weights = len(table.header) == 3 and is_number(table.header[2])
            table, weight = table.without_header(), 2 if has_weights else None
        named = [column for column, name in enumerate(table.header) if name and column != weight]
        if len(named) < 2:
            raise DataError(
                f"{table.at(table.header_line)}: an edge list needs columns source and target."
            )
        ends = [table.required("source", named[0]), table.required("target", named[1])]
    if "weight" in table.options.columns:
        weight = table.required("weight")
    table.check_has_rows("edges")
    table.note_unused((*ends, weight))

    # Both ends in reading order, so that nodes are numbered as they first appear.
    names = np.stack([table.names(column or 0).to_numpy() for column in ends], axis=1).ravel()
    stacked = dataclasses.replace(table, cells=pd.DataFrame(names, table.cells.index.repeat(2)))
    nodes = Matcher(match_case=table.options.match_case)
    numbers = stacked.node_numbers(0, nodes)
    check_graph_size(len(nodes), len(table.cells))
    places = [
        table.at(line) for line in stacked.cells.index[np.unique(numbers, return_index=True)[1]]
    ]

    rows = pd.DataFrame(numbers.reshape(-1, 2), table.cells.index, ["source", "target"])
    rows["weight"] = 1.0 if weight is None else _weights(table, weight)
    rows = _one_row_per_pair(table, rows)
    weights = None if weight is None else rows["weight"].to_numpy()
    return EdgeList(nodes, places, rows[["source", "target"]].to_numpy().T, weights)


def _weights(table: Table, column: int) -> np.ndarray:
    weights = parse_numbers(table, [column], allow_missing=False)[:, 0]
    if (weights <= 0).any():
        row = int((weights <= 0).argmax())
        raise DataError(
            f"{table.at(table.cells.index[row])}: weight {weights[row]:g} cannot centre a prior; "
            "make it positive, or delete the row."
        )
    return weights


def _one_row_per_pair(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    loops = rows["source"] == rows["target"]
    if loops.any():
        table.options.notes.append(
            f"{table.name}: ignored {loops.sum():,} edges from a node to itself."
        )
    rows = rows[~loops]
    low, high = rows[["source", "target"]].min(axis=1), rows[["source", "target"]].max(axis=1)
    pair = low * (int(high.max() + 1) if len(rows) else 1) + high
    first_weight = rows["weight"].groupby(pair).transform("first")
    differs = (rows["weight"] - first_weight).abs() > SYMMETRY_TOLERANCE * first_weight
    if differs.any():
        line = differs.idxmax()
        raise DataError(
            f"{table.at(line)}: weight {rows.at[line, 'weight']:g} differs from the "
            f"{first_weight[line]:g} that {table.unit} {(pair == pair[line]).idxmax()} gives the "
            "same pair; edges are undirected, so keep one row for the pair."
        )
    if (repeats := pair.duplicated()).any():
        table.options.notes.append(
            f"{table.name}: {repeats.sum():,} rows repeat an edge, and count once."
        )
    return rows[~repeats]


def listed_nodes(table: Table) -> Matcher:
    listed = Matcher(match_case=table.options.match_case)
    for count, (line, node) in enumerate(table.names(table.required("node", 0)).items()):
        if listed.add(node) != count:
            raise DataError(f"{table.at(line)}: node {node!r} is listed twice; delete one row.")
    return listed


def node_attributes(table: Table, nodes: list[str]) -> dict[str, np.ndarray]:
    """Whichever of ``pos``, ``population`` and ``noise_std`` the table has, for ``nodes``."""
    name, listed = table.required("node", 0), listed_nodes(table)
    columns = {
        role: table.required(role) if role in table.options.columns else table.column(role)
        for role in ("x", "y", "population", "noise_std")
    }
    table.note_unused((name, *columns.values()))
    found = {role: column for role, column in columns.items() if column is not None}
    rows = [listed.index(node) for node in nodes]
    if found and None in rows:
        raise DataError(f"{table.name} has no row for node {nodes[rows.index(None)]!r}; add one.")
    if extra := len(listed) - len(set(rows) - {None}):
        table.options.notes.append(
            f"{table.name}: did not use {extra:,} nodes that no other file has."
        )
    table = dataclasses.replace(table, cells=table.cells.iloc[[r for r in rows if r is not None]])
    numbers = parse_numbers(table, list(found.values()), allow_missing=False)
    attributes = dict(zip(found, numbers.T, strict=True))
    if ("x" in found) != ("y" in found):
        raise DataError(
            f"{table.at(table.header_line)}: positions need both x and y, or lon and lat; add the "
            "other."
        )
    if "x" in found:
        x, y = attributes.pop("x"), attributes.pop("y")
        if header_key(table.header[found["y"]]).startswith("lat"):
            x = x * np.cos(np.radians(y.mean()))  # A degree of longitude shrinks toward the poles.
        attributes["pos"] = np.stack([x, y], axis=1)
    return attributes
