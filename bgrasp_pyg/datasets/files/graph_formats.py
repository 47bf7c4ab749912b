"""Graphs that are not saved as a table of edges, each turned into one."""

import io
import re
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import mminfo, mmread

from bgrasp_pyg._internal.limits import check_graph_size
from bgrasp_pyg.datasets.files import arrays
from bgrasp_pyg.datasets.files.containers import ZIP, Content
from bgrasp_pyg.datasets.files.encoding import decode
from bgrasp_pyg.datasets.files.names import Matcher
from bgrasp_pyg.datasets.files.numbers import is_number, parse_numbers
from bgrasp_pyg.datasets.files.options import Options
from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.errors import DataError

_HEAD = 4000
_NEWLINE = re.compile(r"\r\n?")
_GML = re.compile(r"^\s*graph\s*\[", re.MULTILINE)
_GAL = re.compile(r"\s*(\d+|0\s+\d+\s+\S.*)[ \t]*\r?\n\s*\S+[ \t]+\d+[ \t]*\r?\n")
_CENSUS = re.compile(r'"[^"\n]*"\t\w+\t"[^"\n]*"\t\w+\r?\n(.*\n)?\t\t"')


def read_graph_format(
    content: Content, options: Options
) -> nx.Graph | sparse.coo_array | pd.DataFrame | None:
    """``None`` unless the file is GraphML, GML, GAL, Matrix Market, SciPy's or the Census's."""
    raw, name = content.raw, content.name
    head = raw[:_HEAD].replace(b"\0", b"").decode("latin-1").lstrip("\xef\xbb\xbf\xff\xfe")
    head = _NEWLINE.sub("\n", head)
    try:
        if raw.startswith(ZIP):
            return arrays.read_sparse(content)
        if head.lstrip().startswith("<") and "<graphml" in head:
            if b"<!ENTITY" in raw.replace(b"\0", b""):
                raise DataError(
                    f"{name} declares XML entities, which are not expanded; remove them."
                )
            return _by_label(nx.read_graphml(io.BytesIO(raw)))
        readers = {
            head.startswith("%%MatrixMarket"): _from_matrix_market,
            bool(_GML.search(head)): _from_gml,
            bool(_GAL.match(head)): _from_gal,
            bool(_CENSUS.match(head)): _from_census,
        }
        if True not in readers:
            return None
        return readers[True](_NEWLINE.sub("\n", decode(raw, name, options.encoding)[0]))
    except (
        nx.NetworkXException,
        SyntaxError,
        ValueError,
        KeyError,
        IndexError,
        TypeError,
    ) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(f"{name} is a damaged graph file ({error}); save it again.") from None


def adjacency_matrix(
    table: Table, elsewhere: Matcher
) -> tuple[sparse.coo_array, list[str] | None] | None:
    """The table as a matrix with any names of its nodes, unless it is a list of edges."""
    header, (rows, columns), case = table.header, table.cells.shape, table.options.match_case
    if (
        table.column("source") is not None
        and table.column("target") is not None
        and rows != columns - 1
    ):
        return None
    names, first = None, 0
    if (
        rows == columns - 1 > 1
        and (labels := Matcher(header[1:], case)).share_known(table.text(0)) == 1
    ):
        if len(labels) == rows == table.text(0).nunique() and not (
            is_number(header[0]) and is_number(header[1])
        ):
            names, first = header[1:], 1
    elif rows == columns > 2 and not is_number(header[0]) and elsewhere.share_known(header) > 0.5:
        names = header
    if (
        names is None
        and elsewhere.count_known(header) > 2
        and not any(c and is_number(c) for c in header)
    ):
        raise DataError(
            f"{table.name} looks like an adjacency matrix, but its rows are not its columns' "
            "nodes; name each row in the first column, and remove any other row or column."
        )
    if names is None:
        if rows != columns - 1 or columns < 3 or not all(map(is_number, header)):
            return None
        table = table.without_header()
    if not all(is_number(cell) or not cell for cell in table.text(columns - 1).head(20)):
        return None
    values = np.nan_to_num(parse_numbers(table, range(first, columns)))
    # Three numbered edges with their weights are a square of numbers too.
    if (
        names is None
        and columns == 3
        and (values[:, 2] > 0).all()
        and (values[:, 0] != values[:, 1]).all()
    ):
        return None
    if first:
        values = values[np.argsort([labels.index(name) or 0 for name in table.text(0)])]
    return sparse.coo_array(values), names


def matrix_frame(matrix: sparse.coo_array, names: list[str], name: str) -> pd.DataFrame:
    """A row per entry, from its row's node to its column's. Entries all 1 give no weight."""
    if matrix.shape[0] != matrix.shape[1]:
        raise DataError(
            f"{name} is {matrix.shape[0]} by {matrix.shape[1]}; an adjacency matrix is square."
        )
    matrix = matrix.copy()
    matrix.sum_duplicates()
    kept, nodes = (matrix.data != 0) & (matrix.row != matrix.col), np.array(names, dtype=object)
    frame = pd.DataFrame({"source": nodes[matrix.row[kept]], "target": nodes[matrix.col[kept]]})
    return frame if (matrix.data[kept] == 1).all() else frame.assign(weight=matrix.data[kept].real)


def edge_frame(graph: nx.Graph, options: Options | None = None) -> pd.DataFrame:
    """GraphML keeps its defaults with the graph, and not on the edges."""
    defaults, features = (
        graph.graph.get("edge_default", {}),
        options.edge_features if options else (),
    )
    names = list(dict.fromkeys(["weight", "distance", *features]))
    rows = [
        (str(a), str(b), *(data.get(name, defaults.get(name)) for name in names))
        for a, b, data in graph.edges(data=True)
    ]
    frame = pd.DataFrame(rows, columns=["source", "target", *names]).dropna(axis=1, how="all")
    if options and options.edge_values == "distance":
        column = "distance" if "distance" in frame else "weight"
        if column in frame and frame[column].isna().any():
            source, target = frame[frame[column].isna()].iloc[0, :2]
            raise DataError(
                f"The edge {source!r} - {target!r} has no {column}; give it one, or set "
                "edge_values=ignore."
            )
    return frame.fillna({"weight": 1.0})


def node_frame(graph: nx.Graph) -> pd.DataFrame:
    frame = pd.DataFrame({"node": [str(node) for node in graph]})
    for name in ("pos", "x", "y", "lon", "lat", "longitude", "latitude", "population", "noise_std"):
        default = graph.graph.get("node_default", {}).get(name)
        if len(values := nx.get_node_attributes(graph, name, default)) == len(graph):
            frame[["x", "y"] if name == "pos" else name] = np.array(
                list(values.values()), dtype=float
            )
    return frame


def _by_label(graph: nx.Graph) -> nx.Graph:
    """Some programs number the nodes n0, n1, ..., and keep their names apart."""
    for key in ("name", "label"):
        names = nx.get_node_attributes(graph, key)
        are_numbers = all(re.fullmatch(r"n\d+", str(node)) for node in graph)
        if are_numbers and len(set(names.values())) == len(graph):
            return nx.relabel_nodes(graph, names)
    return graph


def _from_gml(text: str) -> nx.Graph:
    graph = nx.parse_gml(text.splitlines(), label="id")
    for key in ("label", "name"):
        if len(set((names := nx.get_node_attributes(graph, key)).values())) == len(graph):
            return nx.relabel_nodes(graph, names)
    return graph


def _from_matrix_market(text: str) -> sparse.coo_array:
    raw = text.encode() + b"\n"
    rows, columns, entries, *_ = mminfo(io.BytesIO(raw))
    check_graph_size(max(rows, columns), entries // 2)
    return sparse.coo_array(mmread(io.BytesIO(raw)))


def _from_gal(text: str) -> nx.Graph:
    """After the first line, each node gives its name, its count of neighbours, and those."""
    first, _, rest = text.strip().partition("\n")
    words, graph, at = rest.split(), nx.Graph(), 0
    while at < len(words):
        node, count = words[at], int(words[at + 1])
        neighbours, at = words[at + 2 : at + 2 + count], at + 2 + max(count, 0)
        if len(neighbours) != count:
            raise ValueError(f"node {node} lacks some of its neighbours")
        graph.add_node(node)
        graph.add_edges_from((node, neighbour) for neighbour in neighbours)
    if len(graph) != (stated := int(first.split()[len(first.split()) > 1])):
        raise ValueError(f"it states {stated} nodes and has {len(graph)}")
    return graph


def _from_census(text: str) -> pd.DataFrame:
    """A county is named on the first of its rows only."""
    names = ["county name", "county code", "neighbour name", "neighbour code"]
    settings: dict[str, Any] = {"dtype": str, "keep_default_na": False, "na_values": [""]}
    return pd.read_csv(io.StringIO(text), sep="\t", names=names, **settings).ffill()
