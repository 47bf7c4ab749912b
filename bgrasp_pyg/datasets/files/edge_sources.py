"""Whatever is given as the graph, as a table of edges and any table of nodes that comes with it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from bgrasp_pyg.datasets.files import graph_formats
from bgrasp_pyg.datasets.files.containers import Content
from bgrasp_pyg.datasets.files.formats import table_of
from bgrasp_pyg.datasets.files.names import Matcher
from bgrasp_pyg.datasets.files.options import Options
from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.errors import DataError

_RULE = re.compile(r"delaunay|(?:nearest|knn)(?:[:_-]?([1-9]\d*))?", re.IGNORECASE)
_NEAREST = 4


@dataclass
class EdgeSource:
    """It has a ``table`` of edges, or else a ``matrix`` whose nodes the other files must name."""

    name: str
    table: Table | None = None
    matrix: sparse.coo_array | None = None
    nodes: pd.DataFrame | None = None
    is_undirected: bool = False

    def named(self, names: list[str], origin: str, options: Options) -> "EdgeSource":
        """The matrix's rows are the nodes numbered 0, 1, ... or 1, 2, ..., or else ``names``."""
        assert self.matrix is not None
        if len(names) != (size := self.matrix.shape[0]):
            raise DataError(
                f"{self.name} is an adjacency matrix of {size:,} unnamed nodes, but {origin} has "
                f"{len(names):,}; list the matrix's nodes, in its order, in a node table."
            )
        for numbers in ([str(n + first) for n in range(size)] for first in (0, 1)):
            if set(names) == set(numbers):
                return _from_matrix(self.matrix, numbers, self.name, options)
        options.notes.append(
            f"{self.name} names no nodes, so they were taken in the order of {origin}."
        )
        return _from_matrix(self.matrix, names, self.name, options)


def is_rule(source: Any) -> bool:
    return isinstance(source, str) and bool(_RULE.fullmatch(source)) and not Path(source).exists()


def edge_source(source: Any, elsewhere: Matcher, options: Options, words: set[str]) -> EdgeSource:
    """``source`` is a file's `Content`, a DataFrame, a NetworkX graph or a matrix."""
    was_file = isinstance(source, Content)
    name = source.name if was_file else "The graph"
    if isinstance(source, Content):
        converted = graph_formats.read_graph_format(source, options)
        source = source if converted is None else converted
    if isinstance(source, nx.Graph):
        table = table_of(graph_formats.edge_frame(source, options), options, "edges").renamed(name)
        return EdgeSource(
            name, table, None, graph_formats.node_frame(source), not source.is_directed()
        )
    if sparse.issparse(source):
        return EdgeSource(name, matrix=sparse.coo_array(source))
    table = table_of(source, options, "edges", words)
    if isinstance(source, pd.DataFrame) and was_file:
        table = table.renamed(name)
    if table.is_unnamed:
        array = table.cells.to_numpy()
        is_list = array.dtype.kind in "iu" and 2 in array.shape and array.shape != (2, 2)
        if not is_list and not (array.shape[1] == 3 != len(array)):
            return EdgeSource(table.name, matrix=sparse.coo_array(np.nan_to_num(array)))
        rows = array.T if len(array) == 2 and is_list else array
        frame = pd.DataFrame(rows, columns=["source", "target", "weight"][: rows.shape[1]])
        return EdgeSource(table.name, table_of(frame, options, "edges").renamed(table.name))
    if (found := graph_formats.adjacency_matrix(table, elsewhere)) is None:
        return EdgeSource(table.name, table)
    options.notes.append(f"{table.name} was read as an adjacency matrix, with a row per source.")
    matrix, names = found
    return (
        _from_matrix(matrix, names, table.name, options)
        if names
        else EdgeSource(table.name, matrix=matrix)
    )


def edges_by_rule(rule: str, positions: np.ndarray) -> np.ndarray:
    """``[2, E]``: the Delaunay triangulation, or each node with its nearest."""
    if rule.lower() == "delaunay":
        try:
            mesh = Delaunay(positions)
        except QhullError:
            raise DataError(
                "The nodes lie on one line, so they have no triangles; use nearest:2."
            ) from None
        # A node at another's place is left out of the triangles, and is joined to that one.
        sides = np.vstack(
            [mesh.simplices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2), mesh.coplanar[:, ::2]]
        )
    else:
        match = _RULE.fullmatch(rule)
        count = min(int((match and match[1]) or _NEAREST) + 1, len(positions))
        nearest = KDTree(positions).query(positions, count)[1]
        sides = np.stack([np.arange(len(positions)).repeat(count), nearest.ravel()], axis=1)
    return np.unique(np.sort(sides[sides[:, 0] != sides[:, 1]]), axis=0).T


def _from_matrix(
    matrix: sparse.coo_array, names: list[str], name: str, options: Options
) -> EdgeSource:
    table = table_of(graph_formats.matrix_frame(matrix, names, name), options, "edges").renamed(
        name
    )
    table.unit, table.is_matrix = "entry", True
    return EdgeSource(name, table, nodes=pd.DataFrame({"node": names}))
