"""One data set, written in a random combination of forms, reads back equal."""

import gzip
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import bgrasp_pyg as bg

NAMES = (["north", "east", "south", "west"], ["01001", "01003", "02010", "10500"], [*"abcd"])
PAIRS = [(0, 1), (1, 2), (2, 3), (0, 2)]
# For each step, in pandas's code and in days: ways to write a time over one or more columns.
TIMES = {
    ("D", 1): [
        {"date": "%Y-%m-%d"},
        {"date": "%Y%m%d"},
        {"Date": "%d/%m/%y"},
        {"day": "%d-%b-%Y"},
        {"year": "%Y", "month": "%m", "day": "%d"},
    ],
    ("h", 1 / 24): [
        {"time": "%Y-%m-%dT%H:%M:%S"},
        {"timestamp": "%Y%m%d%H"},
        {"time": "%a %b %d %Y %H:%M:%S GMT+0100"},
        {"Date": "%Y-%m-%d", "Time": "%H:%M"},
        {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"},
    ],
    ("7D", 7): [{"week": "%G-W%V"}, {"year_week": "%G%V"}, {"YEAR": "%G", "WEEK": "%V"}],
    ("MS", 365.25 / 12): [{"month": "%Y-%m"}, {"period": "%YM%m"}, {"year": "%Y", "month": "%m"}],
}


def pick(rng, options):
    options = list(options)
    return options[rng.integers(len(options))]


def write_series(rng, folder, names, y):
    """The file, and its step in days."""
    code, step = pick(rng, TIMES)
    dates = pd.date_range("2020-12-21 00:00", periods=len(y), freq=code)
    stamps = pd.DataFrame({k: dates.strftime(v) for k, v in pick(rng, TIMES[code, step]).items()})
    gap, flag = pick(rng, ["", "NA", ":", "n/a"]), pick(rng, ["", "", " p"])
    cells = pd.DataFrame(y, columns=names).map(lambda v: gap if np.isnan(v) else f"{v:.2f}")
    cells.iloc[1, 1] += flag
    layout = pick(rng, ["wide", "long", *["rows"] * (stamps.shape[1] == 1)])
    if layout == "rows":
        table = cells.set_axis(stamps.iloc[:, 0]).T.rename_axis("place").reset_index()
        table.insert(1, "Unit", "kg")
    else:
        table = pd.concat([stamps, cells[list(rng.permutation(names))]], axis=1)
    if layout == "long":
        table = table.melt(list(stamps), var_name=pick(rng, ["node", "county", "site"]))
        table = table.assign(country="X").sample(frac=1, random_state=rng.integers(99))
    text = table.to_csv(
        index=False, sep=pick(rng, ",;\t"), lineterminator=pick(rng, ["\n", "\r\n"])
    )
    raw = (pick(rng, ["", "# Made up\n# for a test\n"]) + text).encode(
        pick(rng, ["utf-8", "utf-8-sig"])
    )
    file = folder / pick(rng, ["series.csv", "series.csv.gz", "series.zip"])
    if file.suffix == ".zip":
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("series.csv", raw)
    else:
        file.write_bytes(gzip.compress(raw) if file.suffix == ".gz" else raw)
    return file, step


def write_graph(rng, folder, names):
    graph = nx.Graph([(names[i], names[j]) for i, j in PAIRS])
    writers = {
        "edges.csv": lambda f: nx.to_pandas_edgelist(graph).to_csv(f, index=False),
        "bare.csv": lambda f: nx.to_pandas_edgelist(graph).to_csv(f, index=False, header=False),
        "matrix.csv": lambda f: nx.to_pandas_adjacency(graph, dtype=int).to_csv(f),
        "graph.graphml": lambda f: nx.write_graphml(graph, f),
        "graph.gml": lambda f: nx.write_gml(graph, f),
    }
    writers[name := pick(rng, writers)](folder / name)
    return folder / name


@pytest.mark.parametrize("seed", range(150))
def test_any_combination_of_forms(tmp_path, seed):
    rng = np.random.default_rng(seed)
    names, y = pick(rng, NAMES), rng.normal(20, 5, (16, 4)).round(2)
    y[rng.integers(2, 16), rng.integers(4)] = np.nan
    series, step = write_series(rng, tmp_path, names, y)
    data = bg.read(write_graph(rng, tmp_path, names), series)
    order = [data.node_names.index(name) for name in names]
    np.testing.assert_array_equal(data.y[order].T, y)
    assert np.diff(data.t.numpy()) == pytest.approx(step)
    found = {frozenset(map(order.index, pair)) for pair in data.edge_index.T.tolist()}
    assert found == set(map(frozenset, PAIRS))
