import datetime

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import bgrasp_pyg as bg
from bgrasp_pyg._internal import limits
from bgrasp_pyg.errors import DataError, LimitError

EDGES = "source,target\nZürich,NA\nNA,01001\n"
WIDE = "date,Zürich,NA,01001\n2020-01-09,1234.5,2,-3\n2020-01-14,0.25,,6\n2020-02-01,7,8,9000\n"
Y = [[1234.5, 0.25, 7], [2, np.nan, 8], [-3, 6, 9000]]
FRAME = pd.DataFrame(
    np.transpose(Y),
    pd.DatetimeIndex(["2020-01-09", "2020-01-14", "2020-02-01"], name="date"),
    ["Zürich", "NA", "01001"],
)
LONG = FRAME.reset_index().melt("date", var_name="node")


def dated(spelling):
    return FRAME.to_csv(date_format=spelling)


SAME_CONTENT = {
    "clean": WIDE,
    "bom": WIDE.encode("utf-8-sig"),
    "utf-16": WIDE.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": WIDE.encode("utf-16-be"),
    "windows": WIDE.replace("\n", "\r\n").encode("cp1252"),
    "old mac": WIDE.replace("\n", "\r").encode("mac_roman"),
    "decomposed": WIDE.replace("ü", "u\u0308"),
    "decimal commas": WIDE.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "declared delimiter": "sep=|\n" + WIDE.replace(",", "|"),
    "thousands": WIDE.replace("1234.5", '"1,234.5"').replace("9000", '"9,000"'),
    "thousands spaces": WIDE.replace("1234.5", "1\u00a0234.5").replace("9000", "9'000"),
    "title": "Cases, by week\n\n" + WIDE,
    "padded title": "Cases,,,\nSource:,the ministry,,\n,,,\n" + WIDE,
    "empty rows": WIDE.replace("\n", "\n\n,,,\n"),
    "spaces": WIDE.replace(",", " , "),
    "case": WIDE.replace("date,Zürich,NA", "DATE,ZÜRICH,na"),
    "unsorted": FRAME.iloc[::-1, ::-1].to_csv(),
    "blank corner": WIDE.removeprefix("date"),
    "remarks": WIDE.replace("\n", ",checked\n"),
    "row numbers": FRAME.reset_index().to_csv(),
    "long": LONG.sample(frac=1, random_state=0).to_csv(index=False),
    "long without its gap": LONG.dropna()
    .rename(columns={"node": "Canton", "value": "n"})
    .to_csv(index=False),
    "a row per node": FRAME.T.rename_axis("node").to_csv(),
    **{mark: WIDE.replace(",,", f",{mark},") for mark in ("NA", "n/a", "-", "#N/A", "NULL", ".")},
    **{
        s: dated(s) for s in ("%m/%d/%Y", "%d/%m/%y", "%d.%m.%Y", "%b %d, %Y", "%d-%b-%y", "%Y%m%d")
    },
    "timestamps": dated("%Y-%m-%dT00:00:00Z"),
    "excel days": FRAME.set_axis(pd.Index([43839, 43844, 43862], name="date")).to_csv(),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(edges=EDGES, series=WIDE, **others):
        given = {"edges": edges, "series": series, **others}
        for role in {"edges", "series", "nodes", "sources"} & set(given):
            if isinstance(content := given[role], str | bytes):
                given[role] = tmp_path / f"{role}.csv"
                given[role].write_bytes(content.encode() if isinstance(content, str) else content)
        return bg.read(**given)

    return write_and_read


def assert_is_the_clean_result(data):
    assert data.node_names == ["Zürich", "NA", "01001"]
    assert data.edge_index.tolist() == [[0, 1, 1, 2], [1, 2, 0, 1]]
    np.testing.assert_array_equal(data.y, Y)
    assert data.t.tolist() == [0, 5, 23] and data.dates[0] == "2020-01-09"


@pytest.mark.parametrize("name", SAME_CONTENT)
def test_series_as_people_save_them(read, name):
    assert_is_the_clean_result(read(series=SAME_CONTENT[name]))


@pytest.mark.parametrize(
    "edges",
    [
        EDGES.encode("cp1252"),
        EDGES.partition("\n")[2],
        EDGES.replace(",", " "),
        "Borders, 2020\n" + EDGES.replace("source,target", "From ; To").replace(",", ";"),
        EDGES.replace("source,target", "a,b") + "na,ZÜRICH\nNA,NA\n",
        "id,target,source\n1,NA,Zürich\n2,01001,NA\n",
        pd.DataFrame({"source": ["Zürich", "NA"], "target": ["NA", "01001"]}),
        nx.path_graph(["Zürich", "NA", "01001"]),
    ],
)
def test_edges_as_people_save_them(read, edges):
    assert_is_the_clean_result(read(edges))


@pytest.mark.parametrize("frame", [FRAME, LONG], ids=["wide", "long"])
def test_dataframes_parquet_and_xlsx(read, tmp_path, frame):
    frame.to_parquet(tmp_path / "series.parquet")
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame([["Zürich", "NA"], ["NA", "01001"]], columns=["from", "to"]).to_excel(
            book, sheet_name="Edges", index=False
        )
        frame.to_excel(book, sheet_name="Cases", startrow=2, startcol=1, index=frame is FRAME)
    for series in (frame, tmp_path / "series.parquet", tmp_path / "book.xlsx#Cases"):
        assert_is_the_clean_result(read(tmp_path / "book.xlsx#Edges", series))
    with pytest.raises(DataError, match="choose one"):
        read(series=tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["São Paulo", "Besançon", "Málaga"]),
        ("cp1251", ["Москва", "Казань", "Новосибирск"]),
        ("cp932", ["東京都", "さいたま市", "神奈川県"]),
        ("cp1250", ["Győr", "Łódź", "Plzeň"]),
    ],
)
def test_code_pages(read, encoding, names):
    edges = "source,target\n{0},{1}\n{1},{2}\n".format(*names)
    series = f"t,{','.join(names)}\n0,1,2,3\n1,4,5,6\n".encode(encoding)
    data = read(edges, series)
    assert data.node_names == names and "not Unicode" in data.notes[0]
    assert read(edges.encode(encoding), series, encoding=encoding).node_names == names
    if encoding != "cp1250":  # Its bytes also spell plausible Western names.
        assert read(edges.encode(encoding), series).node_names == names


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"series": dated("%d/%m/%Y").replace("14/", "12/")},
            r"series.csv, line 2: '09/01/2020'.*dayfirst=true",
        ),
        (
            {"series": WIDE + "2020-01-14,1,1,1\n"},
            "series.csv, line 5 repeats the time of line 3.*repeated=mean",
        ),
        (
            {"series": LONG.iloc[[*range(9), 1]].to_csv(index=False)},
            "line 11 repeats the node and time of line 3",
        ),
        (
            {"edges": EDGES + "NA,Bern\n"},
            "edges.csv, line 4: node 'Bern' has no readings.*unmatched=keep",
        ),
        ({"edges": "source,target\nZürich,NA\n"}, "series.csv, line 1: node '01001' is in no edge"),
        ({"edges": EDGES.replace("01001", "1001")}, "leading zeros"),
        ({"edges": EDGES + "NA,\n"}, "line 4: 'target' is empty"),
        ({"edges": "source,target,weight\nZürich,NA,1\nNA,01001,-2\n"}, "line 3: weight -2"),
        (
            {"edges": "source,target,weight\nZürich,NA,1\nNA,01001,2\nNA,Zürich,3\n"},
            "line 4: weight 3 differs.*line 2",
        ),
        ({"series": WIDE.replace("0.25", "<5")}, "line 3: '<5' under 'Zürich' is not a number"),
        ({"series": WIDE.replace("0.25", '"0,25"')}, "line 3: '0,25'.*decimal mark"),
        ({"series": WIDE.replace("0.25", "-999")}, r"line 3: -999.*missing=\[-999\]"),
        ({"series": WIDE.replace("0.25", "0,25")}, "line 3: '6' has no header"),
        ({"series": WIDE.replace("0.25", '"0.25')}, "never closed"),
        ({"series": WIDE + "Later,1,2,3\n"}, "line 5: 'Later' is not a time"),
        ({"series": WIDE.replace("01001", "na")}, "'na' appears twice"),
        (
            {"series": "t\tZürich\tNA\t01001\n0\t1,234\t2\t3\n1\t1\t2\t3\n"},
            "line 2: '1,234'.*decimal=point",
        ),
        ({"series": "Zürich,NA,01001\n1,2,3\n,,\n4,5,6\n"}, "line 3: without a time column"),
        ({"series": WIDE.partition("\n")[0]}, "no readings"),
        ({"series": ""}, "is empty"),
        ({"series": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\xff"}, "not readable text"),
        ({"series": b"PK\x03\x04 cut off"}, "damaged"),
        ({"nodes": "node,x,y\nNA,1,2\n"}, "no row for node 'Zürich'"),
    ],
)
def test_what_is_ambiguous_or_wrong_names_the_place_and_the_way_out(read, files, message):
    with pytest.raises(DataError, match=message):
        read(**files)


def test_options_settle_ambiguity_and_leave_a_note(read):
    unclear = dated("%d/%m/%Y").replace("14/", "12/")
    assert read(series=unclear, dayfirst=True).dates == ["2020-01-09", "2020-01-12", "2020-02-01"]
    assert read(series=unclear, dayfirst=False).dates == ["2020-01-02", "2020-09-01", "2020-12-01"]
    merged = read(series=WIDE + "2020-01-14,0.75,1,8\n", repeated="mean")
    assert merged.y[:, 1].tolist() == [0.5, 1, 7] and "merged 1" in merged.notes[0]
    assert read(series=WIDE.replace("0.25", "-999"), missing=[-999]).y[0, 1].isnan()
    kept = read("source,target\nZürich,NA\nNA,Bern\n", unmatched="keep")
    assert kept.node_names == ["Zürich", "NA", "Bern", "01001"] and kept.y[2].isnan().all()
    assert {"Taken as unobserved: Bern.", "Taken as isolated: 01001."} <= set(kept.notes)
    cased = read("source,target\na,A\n", "t,A,a\n0,1,2\n1,3,4\n", match_case=True)
    assert cased.y.tolist() == [[2, 4], [1, 3]]


def test_numbered_nodes_and_no_time_column(read):
    data = read("0,1,2.5\n1,2,4\n", "2,0,1\n1,2,3\n4,5,6\n")
    assert data.y.tolist() == [[2, 5], [3, 6], [1, 4]] and data.t.tolist() == [0, 1]
    assert data.edge_weight.tolist() == [2.5, 4, 2.5, 4]


def test_several_series_in_one_table_or_in_many(read):
    together = read(series=pd.concat({"a": FRAME, "b": 2 * FRAME}, names=["series"]).to_csv())
    apart = read(series=[FRAME, 2 * FRAME])
    np.testing.assert_array_equal(together.y, apart.y)
    assert together.series.tolist() == apart.series.tolist() == [0, 0, 0, 1, 1, 1]


def test_snapshots_with_their_sources(read):
    series = "snapshot,Zürich,NA,01001\nnorth,1,2,3\neast,4,5,6\n"
    data = read(series=series, sources="snapshot,node,value\nEast,NA,2\nnorth,Zürich,1\n")
    assert data.y.T.tolist() == [[4, 5, 6], [1, 2, 3]]
    assert data.source.T.tolist() == [[0, 2, 0], [1, 0, 0]]
    with pytest.raises(DataError, match="snapshot 'east', only for 'E', 'north'; add its row"):
        read(series=series, sources="snapshot,node,value\nE,NA,2\nnorth,Zürich,1\n")


def test_node_table_and_transforms(read):
    nodes = "Name,Lon,Lat,Population\nNA,2,60,100\n01001,4,60,1000\nZürich,8,60,10\n"
    data = read(nodes=nodes, transforms=["difference", "per_capita", "clip", "sqrt"])
    assert data.pos.numpy() == pytest.approx(np.array([[4, 60], [1, 60], [2, 60]]))
    np.testing.assert_allclose(data.y**2, [[0, 0.675], [np.nan, np.nan], [0.009, 8.994]])
    assert data.dates == ["2020-01-14", "2020-02-01"]
    assert read(transforms=["clip", "log1p"]).y[0, 2] == pytest.approx(np.log(8))
    with pytest.raises(DataError, match="sqrt of -3 .node '01001', time 2020-01-09"):
        read(transforms="sqrt")


def test_times_of_day_stay_evenly_spaced(read):
    stamps = [datetime.datetime(2024, 3, 1) + datetime.timedelta(minutes=7 * k) for k in range(50)]
    data = read(series=pd.DataFrame(1.0, pd.DatetimeIndex(stamps), FRAME.columns))
    assert np.diff(data.t) == pytest.approx(7 / 1440, rel=1e-12)


def test_absent_and_oversized_files(read, tmp_path, monkeypatch):
    with pytest.raises(DataError, match="nowhere.csv: No such file"):
        read(series=tmp_path / "nowhere.csv")
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10)
    with pytest.raises(LimitError, match="Parquet"):
        read()
