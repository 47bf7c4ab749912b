"""Small files in the forms that publishers use, each with the one right way to read it."""

import gzip
import io
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bgrasp_pyg as bg
from bgrasp_pyg.errors import DataError

CASES = Path(__file__).parents[1] / "data" / "cases"
HOUR, MONTH = 1 / 24, 365.25 / 12
EDGES = pd.DataFrame({"source": ["A", "B"], "target": ["B", "C"]})


def read(case, series="series.csv", edges="edges.csv", nodes=None, **settings):
    folder = next(CASES.glob(f"{case}*"))
    return bg.read(folder / edges, folder / series, nodes and folder / nodes, **settings)


def pairs(data):
    return {
        "".join(sorted(data.node_names[i] for i in pair)) for pair in data.edge_index.T.tolist()
    }


@pytest.mark.parametrize(
    ("case", "series", "steps"),
    [
        *(("compressed", f"series.csv.{kind}", [1, 1]) for kind in ("gz", "zip")),
        ("eurostat", "series.tsv", [7, 7]),
        *(("gmt", f"{name}.csv", [HOUR] * 2) for name in ("iso", "javascript", "utc_plus")),
        ("node-column", "counties.csv", [1]),
        *(("packed", f"{name}.csv", [7] * 3) for name in ("yyyyww", "year_dash_week")),
        ("packed", "yyyymm.csv", [MONTH] * 3),
        ("packed", "yyyymmddhh.csv", [HOUR] * 3),
        *(("rdb", f"{name}.rdb", [1]) for name in ("short", "long_preamble")),
        *(("row-per-node", f"{name}.csv", [1, 1]) for name in ("one_code_column", "lat_long")),
        ("time-in", "year_week.csv", [7] * 3),
        ("time-in", "year_month_day.csv", [1] * 3),
        ("time-in", "two_years.csv", [7, 357, 7]),
        ("time-in", "date_and_clock.csv", [HOUR] * 3),
        ("time-in", "date_hhmm.csv", [22.75 * HOUR, 26.75 * HOUR, 20 * HOUR]),
        *(("time-spell", f"{n}.csv", [HOUR]) for n in ("zone_names", "hour_24", "dotted_clock")),
        *(("time-spell", f"{name}.csv", [MONTH]) for name in ("month_M", "excel_month")),
        ("time-spell", "year_dash_week.csv", [7]),
        ("time-spell", "two_kilohertz.csv", [HOUR / 3600 / 2000]),
        *(("two-digit", f"{name}.csv", [1] * 3) for name in ("slashes", "month_names")),
    ],
)
def test_readings_come_in_order_at_the_right_steps(case, series, steps):
    data = read(case, series)
    assert data.node_names == ["A", "B", "C"] and pairs(data) == {"AB", "BC"}
    assert data.y[0].tolist() == list(range(1, len(steps) + 2))
    assert np.diff(data.t.numpy()) == pytest.approx(steps)


@pytest.mark.parametrize(
    ("case", "edges", "series", "expected"),
    [
        ("adjacency", "bare.csv", "numbered.csv", "01 12 23 03"),
        ("adjacency", "labelled.csv", "series.csv", "AB BC"),
        *(
            ("compressed", name, "series.csv", "AB BC")
            for name in ("g.gal", "g.mtx", "grouped.txt")
        ),
        *(("compressed", name, "series.csv", "AB") for name in ("g.gml", "g.graphml")),
        *(
            ("headerless", "triangle.csv", f"{name}.csv", "AB BC AC")
            for name in ("long_node", "long_station", "row_per_node")
        ),
        ("self-loop", "distances.csv", "series.csv", "AB BC"),
    ],
)
def test_graphs(case, edges, series, expected):
    unmatched = "drop" if expected == "AB" else "error"
    assert pairs(read(case, series, edges, unmatched=unmatched)) == set(expected.split())


@pytest.mark.parametrize(
    ("case", "series", "message"),
    [
        ("first-column", "series.csv", r"'Z' is in no edge.*columns=\{time"),
        ("other-missing", "series.csv", r"missing=\[-999.9,-200,9999\]"),
        ("row-per-node", "more_rows_than_graph.csv", "unmatched=drop"),
    ],
)
def test_what_is_ambiguous_names_the_setting(case, series, message):
    with pytest.raises(DataError, match=message) as raised:
        read(case, series)
    assert "repeated=" not in str(raised.value) and "unmatched=keep" not in str(raised.value)


def test_following_the_advice_gives_the_right_data():
    assert read("first-column", unmatched="drop").y[0].tolist() == [1, 2, 3, 4]
    assert read("other-missing", missing=[-999.9, -200, 9999]).y.nan_to_num().abs().max() < 100
    assert read("row-per-node", "more_rows_than_graph.csv", unmatched="drop").y.shape == (3, 3)


def test_columns_are_known_by_what_they_hold():
    assert read("y-coordinate").y[0].tolist() == [20.1, 20.2, 20.3]
    assert read("node-column", nodes="nodes.csv").node_names == ["A", "B", "C"]
    assert read("time-spell", "clock_only.csv").y[0].tolist() == [1, 2]
    assert read("two-digit", "slashes.csv").dates[0] == "1968-12-30"
    assert any("flag" in note for note in read("eurostat", "series.tsv").notes)


def test_unaligned_stamps_are_resampled():
    stamps = ["00:00:10", "00:00:40", "00:14:50", "00:15:20", "00:30:05", "00:29:55"]
    long = pd.DataFrame({"time": [f"2024-01-01 {s}" for s in stamps], "node": [*"AB"] * 3})
    data = bg.read(EDGES[:1], long.assign(value=range(6)), resample="15min")
    assert data.y.tolist() == [[0, 2, 4], [1, 3, 5]]
    assert np.diff(data.t.numpy()) == pytest.approx([HOUR / 4] * 2)


def test_a_named_zone_keeps_hours_even_across_a_change_of_clocks():
    times = [f"2021-03-28 0{hour}:00" for hour in (0, 1, 3, 4)]
    data = bg.read(
        EDGES[:1], pd.DataFrame({"time": times, "A": 1, "B": 2}), timezone="Europe/Berlin"
    )
    assert np.diff(data.t.numpy()) == pytest.approx([HOUR] * 3)


@pytest.mark.parametrize(
    ("rule", "expected"), [("nearest:1", "AB CD"), ("delaunay", "AB AC BC BD CD")]
)
def test_edges_from_coordinates(rule, expected):
    nodes = pd.DataFrame({"node": [*"ABCD"], "x": [0, 1, 0.2, 1.3], "y": [0, 0.4, 3, 3.4]})
    series = pd.DataFrame(np.arange(8).reshape(2, 4), columns=[*"ABCD"])
    assert pairs(bg.read(rule, series, nodes)) == set(expected.split())


def test_distances_and_weights_that_differ_by_direction():
    series = pd.DataFrame({"A": [1, 2], "B": [2, 3], "C": [0, 1]})
    near, far = bg.read(EDGES.assign(weight=[1, 9]), series, edge_values="distance").edge_weight[:2]
    assert near > far
    both = pd.DataFrame({"source": [*"ABB"], "target": [*"BAC"], "weight": [1, 3, 5]})
    with pytest.raises(ValueError, match="directions"):
        bg.read(both, series)
    assert bg.read(both, series, directions="average").edge_weight[:2].tolist() == [2, 5]
    assert bg.read(both, series, directions="ignore").edge_weight is None


@pytest.mark.parametrize("kind", ["npy", "npz", "h5"])
def test_arrays(tmp_path, kind):
    y, file = np.arange(15.0).reshape(5, 3), tmp_path / f"series.{kind}"
    if kind == "h5":
        with h5py.File(file, "w") as store:
            store["speed"] = y
    else:
        (np.save if kind == "npy" else np.savez_compressed)(file, y)
    sparse.save_npz(tmp_path / "graph.npz", sparse.csr_array(np.eye(3, k=1) + np.eye(3, k=-1)))
    data = bg.read(tmp_path / "graph.npz", file)
    assert data.y.T.tolist() == y.tolist() and pairs(data) == {"01", "12"}


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "series.npy", np.array([[{}, 1]], dtype=object))
    with pytest.raises(DataError, match="pickled"):
        bg.read(EDGES, tmp_path / "series.npy")


def bomb(kind, file):
    """A file of a few MB at most that declares or unpacks to 3 GiB."""
    if kind == "gz":
        file.write_bytes(gzip.compress(bytes(2**24)) * 192)
    elif kind == "h5":
        with h5py.File(file, "w") as store:
            store.create_dataset("y", (2**27, 3), float, compression="gzip")
    elif kind == "npy":
        with file.open("wb") as stream:
            header = {"descr": "<f8", "fortran_order": False, "shape": (2**27, 3)}
            np.lib.format.write_array_header_1_0(stream, header)
    else:
        with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("series.csv", bytes(2**20))
            archive.infolist()[0].file_size = 3 * 2**30
        file.write_bytes(buffer.getvalue())
    return str(file)


CAPPED = """
import resource, sys, psutil, bgrasp_pyg as bg
from bgrasp_pyg.errors import LimitError
read, cap = bg.read, psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for file in sys.argv[1:]:
    try:
        read(None, file)
    except LimitError:
        print("refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_what_unpacks_past_the_limit_is_refused_within_half_a_gigabyte(tmp_path):
    files = [bomb(kind, tmp_path / f"series.{kind}") for kind in ("gz", "zip", "npy", "h5")]
    printed = subprocess.check_output([sys.executable, "-c", CAPPED, *files], text=True)
    assert printed.split() == ["refused"] * 4


WIDE = "date,A,B,C\n2024-01-01,1,2,3\n2024-01-02,2,3,5\n"


def written(folder, **texts):
    for name, text in texts.items():
        (folder / name).write_text(text, newline="")
    return {"edges": EDGES} | {name: folder / name for name in texts}


def test_a_row_of_dashes_old_line_ends_and_day_numbers(tmp_path):
    files = written(
        tmp_path, edges="3\rA 1\rB\rB 2\rA C\rC 1\rB\r", series=WIDE.replace("C\n", "C\n,-,-,-\n")
    )
    assert pairs(data := bg.read(**files)) == {"AB", "BC"} and data.y[0].tolist() == [1, 2]
    files = written(tmp_path, series="node,45301,45302\nA,1,2\nB,2,3\nC,3,5\n")
    assert "day numbers" in bg.read(**files).notes[-1]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({"nodes": "node,x,y\n"}, "no nodes"),
        ({"edges": ",A,B,C\nA,0,1,0\nB,1,0,1\nD,0,1,0\n"}, "adjacency"),
    ],
)
def test_broken_tables_are_named(tmp_path, texts, message):
    with pytest.raises(DataError, match=message):
        bg.read(**written(tmp_path, series=WIDE, **texts))
