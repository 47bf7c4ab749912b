"""Ordinary files that invite a wrong reading, and small ones that would fill the memory."""

import io
import zipfile
from decimal import Decimal
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from pyarrow import parquet
from scipy import sparse

import bgrasp_pyg as bg
from bgrasp_pyg.errors import BgraspError, DataError, LimitError
from tests.problems import quiet_fit

CASES = Path(__file__).parents[1] / "data" / "ordinary"
SHEDS, REGIONS, SIDES = "roof shed yard", "centre north south", "left mid right"
THREE = pd.DataFrame(np.arange(12.0).reshape(4, 3) ** 2, columns=[*"abc"])


def case(name):
    folder, _, files = name.partition("/")
    paths = sorted(next(CASES.glob(f"{folder}*")).glob(files))
    return paths[0] if len(paths) == 1 else paths


@pytest.mark.parametrize(
    ("name", "settings", "nodes", "times", "series"),
    [
        *((f"date-and/{file}.csv", {}, SHEDS, 8, 1) for file in ("clock", "packed", "footer")),
        ("east/gbk.csv", {}, None, None, 1),
        ("east/cp949.csv", {"encoding": "cp949"}, None, None, 1),
        ("header-of/prices.csv", {}, "AAA BBB CCC", 8, 1),
        ("header-of/logger.dat", {}, "soil1 soil2 soil3", 8, 1),
        ("header-shorter/series.txt", {}, "middle north south", 10, 1),
        ("header-shorter/counts.txt", {}, "101 102 103", 10, 1),
        *((f"node-named-T/{file}.csv", {}, "P RH T", None, 1) for file in ("indexed", "no_time")),
        ("node-named-like/run.csv", {}, "bike run swim", None, 1),
        ("node-named-like/all.csv", {}, "ALL BET COR", None, 1),
        ("node-named-like/id.csv", {}, "CA ID NV", None, 1),
        ("numbered/series.csv", {}, "1 2 3", 8, 1),
        ("one-file/well*", {}, "well_a well_b well_c", 10, 1),
        ("one-file/day*", {}, None, 3, 1),
        ("percent/percent.csv", {}, REGIONS, 8, 1),
        ("remark/series.csv", {"columns": {"value": "warmth"}}, "Eastby Weston", 12, 1),
        ("series-without/series.txt", {}, "0 1 2 3", 10, 1),
        ("series-without/counts.csv", {}, "0 1 2", 10, 1),
        ("subjects/no_time.csv", {}, SIDES, None, 4),
        ("subjects/numbered.csv", {}, SIDES, None, 3),
        ("subjects/timed.csv", {}, SIDES, None, 4),
        ("subjects/timed.csv", {"columns": {"series": ["subject", "run"]}}, SIDES, None, 4),
        ("gap-codes/series.csv", {"missing": [99, 9999]}, "period pressure wave", None, 1),
        ("year-dot/series.csv", {}, "dividend earnings price", 24, 1),
    ],
)
def test_nodes_times_and_series(name, settings, nodes, times, series):
    data = bg.read(None, case(name), **settings)
    assert sorted(data.node_names) == nodes.split() if nodes else len(data.node_names) == 3
    assert (
        len(data.t) == (times or len(data.t))
        and len(set(getattr(data, "series", data.t * 0).tolist())) == series
    )
    assert np.ptp(data.t.diff().numpy()[data.t.diff() > 0]) < 1e-9
    assert data.y.isnan().any() == ("gap" in name)


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        (
            "day-and-slot/series.csv",
            {"columns": {"series": "id", "time": ["day", "beep"]}},
            "'beep'",
        ),
        ("east/cp949.csv", {}, "encoding=cp949"),
        ("gap-codes/series.csv", {}, r"missing=\[99,9999\]"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_setting(name, settings, words):
    with pytest.raises(DataError, match=words):
        bg.read(None, case(name), **settings)


def test_the_readings_themselves():
    assert "\u5317\u4eac" in bg.read(None, case("east/gbk.csv")).node_names
    assert bg.read(None, case("percent/percent.csv")).y[0, :2].tolist() == [3.98, 4.91]
    assert bg.read(None, case("series-without/counts.csv")).y[:, 0].tolist() == [3, 10, 25]
    frame = pd.read_csv(case("node-named-T/indexed.csv"), index_col=0, parse_dates=True)
    assert (bg.read(None, frame).y.numpy() == frame.to_numpy().T).all()
    frame = pd.read_csv(case("elapsed/series.csv"), index_col=0)
    frame.index = pd.to_timedelta(frame.index.to_numpy(), unit="s")
    assert bg.read(None, frame).t.diff().tolist() == [2, 2, 2, 54, 2, 2, 2]
    assert 24 * bg.read(None, case("time-interval/series.csv")).t.diff().max() > 5.9
    assert bg.read(case("zero-one/edges.tsv"), case("zero-one/series.csv")).num_edges == 6


@pytest.mark.parametrize(
    "text",
    [
        "No,year,month,day,hour,a,b\n1,2010,1,1,22,4.5,1\n2,2010,1,1,23,2.5,7\n3,2010,1,2,0,3.5,2",
        "Date;Time;a;b\n13/03/2004;22.00.00;4,5;1\n13/03/2004;23.00.00;2,5;7\n14/03/2004;00.00.00;3,5;2",
        "2004-03-13 22:00,4.5,1\n2004-03-13 23:00,2.5,7\n2004-03-14 00:00,3.5,2",
    ],
)
def test_counters_dotted_clocks_and_dates_without_a_header(tmp_path, text):
    (tmp_path / "series.csv").write_text(text)
    data = bg.read(None, tmp_path / "series.csv")
    assert data.y.tolist() == [[4.5, 2.5, 3.5], [1, 7, 2]] and (24 * data.t).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("name", "dates"),
    [
        ("month_end", ["01-31", "02-29", "03-31", "04-30"]),
        ("weekdays", ["02-26", "02-27", "02-28", "02-29"]),
    ],
)
def test_forecasts_keep_to_the_calendar(name, dates):
    table = quiet_fit(bg.read(None, case(f"forecast/{name}.csv")), inference="map").forecast(4)
    assert table["date"].unique().tolist() == [pd.Timestamp(f"2024-{date}") for date in dates]


@pytest.mark.parametrize("user_block", [False, True])
def test_netcdf_is_read_with_its_attributes_and_coordinates(tmp_path, user_block):
    values, path = (
        np.array([[10.13, 1, 2], [np.nan, 3, 4], [5, 6, 7], [8, 9, 0]]),
        tmp_path / "y.nc",
    )
    if user_block:
        with h5py.File(path, "w", userblock_size=512) as file:
            file["y"] = values
        return np.testing.assert_array_equal(bg.read(None, path).y, values.T)
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 10.0, "_FillValue": -1}
    array = xr.DataArray(values.T, {"node": [2, 1, 0], "time": [0, 1, 5, 9]}, name="y")
    array.to_netcdf(path, engine="h5netcdf", encoding={"y": packing})
    data = bg.read(None, path)
    assert data.node_names == ["2", "1", "0"] and data.t.tolist() == [0, 1, 5, 9]
    return np.testing.assert_allclose(data.y, values.T)


@pytest.mark.parametrize("decimal", [None, "comma"])
@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_typed_numbers_stay_numbers(tmp_path, kind, decimal):
    frame = pd.DataFrame({"time": [0.5, 1, 1.5], "a": [1.125, 2.125, 3.125], "b": [1, 2, 5]})
    if kind == "xlsx":
        frame.to_excel(path := tmp_path / "y.xlsx", index=False)
    else:
        frame.assign(a=frame["a"].map(Decimal)).to_parquet(path := tmp_path / "y.parquet")
    data = bg.read(None, path, decimal=decimal)
    assert data.y[0].tolist() == [1.125, 2.125, 3.125] and data.t.tolist() == [0.5, 1, 1.5]


def test_graphs_keep_their_defaults_and_repeats(tmp_path):
    graph = nx.Graph([("a", "b", {"weight": 2.0, "distance": 200.0}), ("b", "c")])
    graph.graph |= {"edge_default": {"weight": 5.0}, "node_default": {"population": 7}}
    graph.nodes["a"]["population"] = 3
    nx.write_graphml(graph, tmp_path / "g.graphml")
    data = bg.read(tmp_path / "g.graphml", THREE)
    assert data.edge_weight[:2].tolist() == [2, 5] and data.population.tolist() == [3, 7, 7]
    with pytest.raises(DataError, match="'b' - 'c' has no distance"):
        bg.read(graph, THREE, edge_values="distance")
    matrix = sparse.coo_array((np.ones(3), ([0, 0, 1], [1, 1, 2])), (3, 3))
    sparse.save_npz(tmp_path / "g.npz", matrix)
    assert bg.read(tmp_path / "g.npz", THREE).edge_weight[:2].tolist() == [2, 1]
    unsigned = np.array([[0, 1], [1, 2], [0, 2]], np.uint32)
    assert {bg.read(edges, THREE.to_numpy()).num_edges for edges in (unsigned, unsigned.T)} == {6}


def stray_cell(path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD100000"] = "time", 1
    book.save(path)


def long_line(path):
    path.write_text("time,a\n" + "1,2\n" * 8000 + "," * 8000)


def long_lists(path):
    parquet.write_table(pa.table({"a": [[0] * 100] * 100}), path)


def wide_texts(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("y", (90, 90), "S1000000")


def unwritten_blocks(path):
    with h5py.File(path, "w") as file:
        file["y/axis0"], file["y/axis1"] = np.arange(2), np.arange(2)
        for block in range(12):
            file[f"y/block{block}_items"] = np.arange(2)
            file.create_dataset(f"y/block{block}_values", (5000, 10_000), "f8")


def many_booleans(path):
    header = {"descr": "|b1", "fortran_order": False, "shape": (20_000, 20_000)}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("y.npy", stream.getvalue())


@pytest.mark.parametrize(
    "write", [stray_cell, long_line, long_lists, wide_texts, unwritten_blocks, many_booleans]
)
def test_a_small_file_that_would_be_huge_is_refused_first(tmp_path, write):
    write(tmp_path / "y")
    with pytest.raises(
        DataError if write is long_lists else LimitError, match="flat table|cells|GiB"
    ):
        bg.read(None, tmp_path / "y")


@pytest.mark.parametrize(("rows", "said"), [(400, "repeats"), (40_000, "unpack")])
def test_a_repeated_text_is_held_once_and_counts_toward_the_limit(tmp_path, rows, said):
    names = pa.DictionaryArray.from_arrays(np.zeros(rows, "i4"), ["x" * 100_000])
    table = pa.table({"node": names, "time": np.zeros(rows), "value": np.zeros(rows)})
    parquet.write_table(table, tmp_path / "y", store_schema=False)
    with pytest.raises(BgraspError, match=said):
        bg.read(None, tmp_path / "y")


def test_a_zip_that_has_lost_bytes_is_called_damaged(tmp_path):
    with zipfile.ZipFile(file := tmp_path / "y.zip", "w") as archive:
        archive.writestr("y.csv", THREE.to_csv())
    file.write_bytes(file.read_bytes()[:40] + file.read_bytes()[60:])
    with pytest.raises(DataError, match="damaged"):
        bg.read(None, file)


def test_a_piece_of_a_time_that_is_too_long_is_named(tmp_path):
    rows = [f"2024-01-0{day},{'9' * 25 if day == 2 else 930},1,2" for day in range(1, 6)]
    (tmp_path / "y.csv").write_text("\n".join(["date,time,a,b", *rows]))
    with pytest.raises(DataError, match="line 3"):
        bg.read(None, tmp_path / "y.csv")
