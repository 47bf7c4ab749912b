"""The edge list and the node table."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bgrasp_pyg._internal.limits import check_graph_size
from bgrasp_pyg.datasets.edge_values import from_distances
from bgrasp_pyg.datasets.files.containers import check_table
from bgrasp_pyg.datasets.files.names import Matcher
from bgrasp_pyg.datasets.files.numbers import is_number, parse_numbers
from bgrasp_pyg.datasets.files.options import Options
from bgrasp_pyg.datasets.files.roles import is_numeric, node_column
from bgrasp_pyg.datasets.files.series import Grid
from bgrasp_pyg.datasets.files.table import Table, header_key
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.nn.validation import SYMMETRY_TOLERANCE

_MOST_COLUMNS = 8


@dataclass
class EdgeList:
    """``edges [2, E]`` lists each pair once. ``places`` says where each node is first named.

    Attributes:
        weights: ``[2, E]``, in the direction of ``edges`` and in the other.
        is_mutual: Whether the other direction was listed too.
        features: ``[2 E, F]``, in the direction of ``edges`` and then in the other.
        probabilities: ``[2 E]``, in that order; NaN where none is stated.
    """

    nodes: Matcher
    places: list[str]
    edges: np.ndarray
    weights: np.ndarray | None
    is_mutual: np.ndarray
    features: pd.DataFrame | None = None
    probabilities: np.ndarray | None = None

    @classmethod
    def without_edges(cls, grids: list[Grid], options: Options) -> "EdgeList":
        nodes = Matcher((name for grid in grids for name in grid.nodes), options.match_case)
        return cls(
            nodes, [grids[0].name] * len(nodes), np.zeros((2, 0)), None, np.zeros(0, dtype=bool)
        )


def read_edges(table: Table, names_elsewhere: Matcher, is_undirected: bool = False) -> EdgeList:
    """``names_elsewhere`` are the series' names, which tell a first edge from a header."""
    table, ends, value = _edge_columns(table, names_elsewhere)
    table.check_has_rows("edges")
    of_features = _feature_columns(table)
    stated = table.column("prior_probability")
    table.note_unused((*ends, value, stated, *of_features))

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
    loops = (rows["source"] == rows["target"]).to_numpy()
    if loops.any():
        table.options.notes.append(
            f"{table.name}: ignored {loops.sum():,} edges from a node to itself."
        )
    is_left_out = loops
    if value is not None and (absent := _marked_absent(table, value, loops)) is not None:
        is_left_out, value = loops | absent, None
    weights = None if value is None else _weights(table, value, loops)
    rows = rows[~is_left_out].assign(weight=1.0 if weights is None else weights)
    edges, both_ways, is_mutual = _one_row_per_pair(table, rows)
    features = _features(table.with_rows(~is_left_out), of_features, rows, edges)
    both_ways = None if weights is None else both_ways
    found = EdgeList(nodes, places, edges, both_ways, is_mutual | is_undirected, features)
    if stated is not None:
        found.probabilities = _probabilities(table.with_rows(~is_left_out), stated, rows, edges)
    return found


def _probabilities(table: Table, column: int, rows: pd.DataFrame, edges: np.ndarray) -> np.ndarray:
    values = parse_numbers(table, [column])[:, 0]
    groups = pd.Series(values).groupby([rows[end].to_numpy() for end in ("source", "target")])
    is_bad = (values < 0) | (values > 1) | (groups.transform("nunique") > 1).to_numpy()
    if is_bad.any():
        raise DataError(
            f"{table.at(table.cells.index[is_bad.argmax()])}: each edge takes one prior "
            f"probability, from 0 to 1, or a blank; got {values[is_bad.argmax()]:g}."
        )
    both = np.concatenate([edges, edges[::-1]], axis=1)
    return groups.first().reindex(pd.MultiIndex.from_arrays(both)).to_numpy(float, copy=True)


def _marked_absent(table: Table, column: int, loops: np.ndarray) -> np.ndarray | None:
    """The rows marked 0, in a list that marks pairs with 0 and 1."""
    marks = table.text(column)[~loops].str.replace(r"\.0*$", "", regex=True)
    if set(marks.unique()) != {"0", "1"} or table.options.edge_values == "distance":
        return None
    table.options.notes.append(f"{table.name}: only the pairs marked 1 were taken as edges.")
    return (table.text(column).str[:1] == "0").to_numpy(bool)


def _feature_columns(table: Table) -> list[int]:
    keys = [header_key(name) for name in table.header]
    if absent := [
        name for name in table.options.edge_features if header_key(str(name)) not in keys
    ]:
        raise DataError(
            f"{table.at(table.header_line)}: no {absent[0]!r} column among "
            f"{', '.join(table.header[:8])}; correct edge_features."
        )
    return [keys.index(header_key(str(name))) for name in table.options.edge_features]


def _features(
    table: Table, columns: list[int], rows: pd.DataFrame, edges: np.ndarray
) -> pd.DataFrame | None:
    """A direction that is not listed takes the other's."""
    if not columns:
        return None
    found = {}
    for column in columns:
        name = table.header[column]
        if is_numeric(table, column):
            found[name] = parse_numbers(table, [column], allow_missing=False)[:, 0]
        else:
            words = table.names(column).to_numpy()
            check_table(len(words) * len(kinds := sorted(set(words))), f"{table.name}'s {name!r}")
            found |= {f"{name}={kind}": 1.0 * (words == kind) for kind in kinds}
    listed = (
        pd.DataFrame(found).groupby([rows[end].to_numpy() for end in ("source", "target")]).mean()
    )
    both = np.concatenate([edges, edges[::-1]], axis=1)
    own, other = (listed.reindex(pd.MultiIndex.from_arrays(ends)) for ends in (both, both[::-1]))
    return pd.DataFrame(np.where(own.isna(), other, own), columns=listed.columns)


def _edge_columns(table: Table, elsewhere: Matcher) -> tuple[Table, list[int], int | None]:
    """The table with any first edge restored, its ends' columns, and that of its values."""
    options, is_bare = table.options, False
    if len(table.header) < 2:
        raise DataError(
            f"{table.at(table.header_line)}: an edge list needs two columns, source and target."
        )
    ends = [table.column("source"), table.column("target")]
    # Nodes may be called u and v, or i and j.
    if None in ends or (sorted(ends) == [0, 1] and table.text(0).isin(table.header).any()):  # type: ignore[type-var]
        if table.header_line and _starts_with_an_edge(table, elsewhere):
            options.notes.append(f"{table.name} has no header, so its first row is an edge.")
            is_bare = len(table.header) == 3 and is_number(table.header[2])
            table = table.without_header()
        named = [
            c
            for c, name in enumerate(table.header[:_MOST_COLUMNS])
            if name and c != table.column("weight")
        ]
        if len(named) < 2:
            raise DataError(
                f"{table.at(table.header_line)}: an edge list needs columns source and target."
            )
        shares = {column: elsewhere.share_known(table.text(column).unique()) for column in named}
        best = max(shares.values())
        holding = [column for column in named if shares[column] >= 0.8 * best > 0]
        if (
            len(holding) > 1
            and holding[:2] != named[:2]
            and min(shares[c] for c in named[:2]) < 0.5 * best
        ):
            named = holding
            options.notes.append(
                f"{table.name}: took {table.header[named[0]]!r} and {table.header[named[1]]!r} as "
                "the ends."
            )
        ends = [table.required("source", named[0]), table.required("target", named[1])]
    value = 2 if is_bare else table.column("weight")
    for role in ("weight", "distance"):
        value = table.required(role) if role in options.columns else value
    distance = table.column("distance")
    if options.edge_values == "distance" or (options.edge_values == "weight" and value is None):
        spare = [column for column in range(len(table.header)) if column not in ends]
        value = next(
            (c for c in (distance, value) if c is not None), spare[0] if len(spare) == 1 else None
        )
        value = table.required(options.edge_values) if value is None else value
    elif value is None and distance is not None and options.edge_values == "auto":
        options.notes.append(
            f"{table.name}: edge_values=distance would centre the prior by "
            f"{table.header[distance]!r}."
        )
    return table, [end or 0 for end in ends], None if options.edge_values == "ignore" else value


def _starts_with_an_edge(table: Table, elsewhere: Matcher) -> bool:
    """Whether the first row's cells are names, here or elsewhere, or are written as those are."""
    below = Matcher([*table.text(0).unique(), *table.text(1).unique()], table.options.match_case)
    is_named = [
        elsewhere.index(c) is not None or below.index(c) is not None for c in table.header[:2]
    ]
    are_numbers = all(map(is_number, table.header))
    is_a_header = any(header_key(cell) in ("node", "name", "id") for cell in table.header[:2])
    return are_numbers or (
        all(is_named)
        or (any(is_named) and not is_a_header and below.count_known(table.header[:2]) > 0)
    )


def _weights(table: Table, column: int, loops: np.ndarray) -> np.ndarray:
    """Of the rows that are no loops."""
    options, others = table.options, table.with_rows(~loops)
    are_distances = options.edge_values == "distance" or "distance" in options.columns
    is_nameless = table.header[column].startswith("column ") and options.edge_values == "auto"
    if is_nameless and loops.any() and not parse_numbers(table.with_rows(loops), [column]).any():
        options.notes.append(
            f"{table.name}: each node is 0 from itself, so the numbers were taken as distances; "
            "set edge_values to change that."
        )
        are_distances = True
    values = parse_numbers(others, [column], allow_missing=False)[:, 0]
    if (values <= 0).any():
        row = int((values <= 0).argmax())
        raise DataError(
            f"{table.at(others.cells.index[row])}: {'distance' if are_distances else 'weight'} "
            f"{values[row]:g} cannot centre a prior; make it positive, delete the row, or set "
            "edge_values=ignore."
        )
    if table.is_matrix and options.edge_values == "auto":
        options.notes.append(
            f"{table.name}: its entries centre the prior as weights; if they are distances, set "
            "edge_values=distance."
        )
    return from_distances(values) if are_distances else values


def _one_row_per_pair(
    table: Table, rows: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The fields of `EdgeList`."""
    rule, notes = table.options.directions, table.options.notes
    source, target, weight = (rows[name].to_numpy() for name in ("source", "target", "weight"))
    pair = pd.factorize(
        np.minimum(source, target) * (2 * len(table.cells) + 1) + np.maximum(source, target)
    )[0]
    first = np.unique(pair, return_index=True)[1]
    slot = 2 * pair + (source != source[first][pair])
    own_first = pd.Series(np.arange(len(slot))).groupby(slot).transform("first").to_numpy()
    for earlier, is_across in ((own_first, False), (first[pair], True)):
        differs = np.abs(weight - weight[earlier]) > SYMMETRY_TOLERANCE * weight[earlier]
        if differs.any() and not (is_across and rule != "error"):
            row = int(differs.argmax())
            fix = "keep one row for the pair"
            if is_across:
                fix = "set directions=average or ignore, or directions=keep with model.directed"
            raise DataError(
                f"{table.at(rows.index[row])}: weight {weight[row]:g} differs from the "
                f"{weight[earlier[row]]:g} that {table.unit} {rows.index[earlier[row]]} gives the "
                f"same pair; {fix}."
            )
    weights = np.full((len(first), 2), np.nan)
    weights.flat[slot] = weight
    is_mutual = ~np.isnan(weights[:, 1])
    weights[~is_mutual, 1] = weights[~is_mutual, 0]
    if (repeats := len(rows) - len(set(slot))) and not table.is_matrix:
        notes.append(f"{table.name}: {repeats:,} rows repeat an edge, and count once.")
    edges = np.stack([source[first], target[first]])
    if differs.any() and rule != "keep":
        done = "averaged" if rule == "average" else "all ignored"
        notes.append(f"{table.name}: the weights differ by direction, and were {done}.")
        return edges, np.tile(weights.mean(1), (2, 1)) if rule == "average" else None, is_mutual
    return edges, weights.T if differs.any() else np.tile(weights[:, 0], (2, 1)), is_mutual


class NodeTable:
    """A row per node. ``names_elsewhere`` show which column names them."""

    def __init__(self, table: Table, names_elsewhere: Matcher) -> None:
        if (
            table.header_line
            and len(table.header) == 1
            and names_elsewhere.index(table.header[0]) is not None
        ):
            table = table.without_header()
        table.check_has_rows("nodes")
        self.table, found = table, node_column(table, names_elsewhere, is_list=True)
        self.column = table.required("node", 0) if found is None else found
        self.names = Matcher(match_case=table.options.match_case)
        for count, (line, node) in enumerate(table.names(self.column).items()):
            if self.names.add(node) != count:
                raise DataError(f"{table.at(line)}: node {node!r} is listed twice; delete one row.")

    def attributes(self, nodes: list[str]) -> dict[str, np.ndarray]:
        """Any ``pos``, ``population``, ``noise_std`` and ``capacity`` of the ``nodes``."""
        table, name, listed = self.table, self.column, self.names
        columns = {
            role: table.required(role) if role in table.options.columns else table.column(role)
            for role in ("x", "y", "population", "noise_std", "capacity")
        }
        table.note_unused((name, *columns.values()))
        found = {role: column for role, column in columns.items() if column is not None}
        rows = [listed.index(node) for node in nodes]
        if found and None in rows:
            raise DataError(
                f"{table.name} has no row for node {nodes[rows.index(None)]!r}; add one."
            )
        if extra := len(listed) - len(set(rows) - {None}):
            table.options.notes.append(
                f"{table.name}: did not use {extra:,} nodes that no other file has."
            )
        table = dataclasses.replace(
            table, cells=table.cells.iloc[[r for r in rows if r is not None]]
        )
        numbers = parse_numbers(table, list(found.values()), allow_missing=False)
        attributes = dict(zip(found, numbers.T, strict=True))
        if ("x" in found) != ("y" in found):
            raise DataError(
                f"{table.at(table.header_line)}: positions need both x and y, or lon and lat; add "
                "the other."
            )
        if "x" in found:
            x, y = attributes.pop("x"), attributes.pop("y")
            if header_key(table.header[found["y"]]).startswith("lat"):
                x = x * np.cos(
                    np.radians(y.mean())
                )  # A degree of longitude shrinks toward the poles.
            attributes["pos"] = np.stack([x, y], axis=1)
        return attributes
