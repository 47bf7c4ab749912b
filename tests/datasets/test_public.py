import http.server
import os
import threading
from pathlib import Path

import pandas as pd
import pytest
import torch

from bgrasp_pyg.datasets import AirQuality, Chickenpox, Covid, Traffic, us_graph
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.problem import Problem


def needs(file_name):
    present = (Path(os.environ.get("BGRASP_DATA", "absent")) / file_name).is_file()
    return pytest.mark.skipif(not present, reason=f"BGRASP_DATA does not hold {file_name}")


def made_up_cases():
    days = pd.date_range("2023-02-01", "2023-03-23").strftime("%Y-%m-%d")
    states = [*us_graph().node_names, "Guam"]
    rows = [
        (day, state, 0, 1000 * n + 7, 0) for n, day in enumerate(days) for state in sorted(states)
    ]
    return (
        pd.DataFrame(rows, columns=["date", "state", "fips", "cases", "deaths"])
        .to_csv(index=False)
        .encode()
    )


@pytest.fixture
def server(monkeypatch):
    """Serves ``body`` on loopback, under a Content-Length of ``length`` if that is set."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            self.send_response(self.server.status)
            if self.server.length:
                self.send_header("Content-Length", self.server.length)
            self.end_headers()
            self.wfile.write(self.server.body)

        def log_message(self, *_):
            pass

    monkeypatch.delenv("BGRASP_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as served:
        vars(served).update(body=made_up_cases(), status=200, length=None, requests=0)
        served.url = f"http://127.0.0.1:{served.server_port}/us-states.csv"
        threading.Thread(target=served.serve_forever, args=(0.02,), daemon=True).start()
        yield served
        served.shutdown()


def test_the_us_graph():
    graph = us_graph()
    assert (graph.num_nodes, graph.num_edges) == (51, 220) and graph.is_undirected()
    isolated = set(range(51)) - set(graph.edge_index.flatten().tolist())
    assert {graph.node_names[node] for node in isolated} == {"Alaska", "Hawaii"}


def test_the_file_is_downloaded_once(server, tmp_path):
    first, second = (Covid(tmp_path, url=server.url)[0] for _ in range(2))
    assert server.requests == 1 and torch.equal(first.y, second.y)
    assert first.y[0, -1] == 50_007 / 4_903_185


def test_bgrasp_data_comes_first(server, tmp_path, monkeypatch):
    (tmp_path / "us-states.csv").write_bytes(server.body)
    monkeypatch.setenv("BGRASP_DATA", str(tmp_path))
    assert len(Covid(tmp_path / "cache", url=server.url)) == 1 and server.requests == 0


@pytest.mark.parametrize(
    "fault", ["refused", "short of its length", "cut at a row", "cut in a number", "a web page"]
)
def test_a_bad_download_is_not_cached(server, tmp_path, fault):
    whole = server.body
    changes = {
        "refused": {"status": 404},
        "short of its length": {"length": len(whole) + 1},
        "cut at a row": {"body": whole[: whole.rindex(b"\n", 0, -1)]},
        "cut in a number": {"body": whole[:-5]},
        "a web page": {"body": b"<html>Please sign in</html>"},
    }
    vars(server).update(changes[fault])
    with pytest.raises(DataError) as caught:
        Covid(tmp_path, url=server.url)
    assert all(part in str(caught.value) for part in (server.url, str(tmp_path), "BGRASP_DATA"))
    assert not list((tmp_path / "raw").iterdir())


@needs("us-states.csv")
def test_the_covid_series():
    data = Covid()[0]
    y = torch.cat([data.initial_state[:, None], data.y], dim=1)
    assert y.shape == (51, 166) and (data.dates[0], data.dates[-1]) == ("2020-02-03", "2023-03-27")
    assert (y.norm().item(), y.sum().item()) == pytest.approx((17.171292, 1236.949638), abs=1e-6)
    new_york = data.y[data.node_names.index("New York"), data.dates.index("2021-03-22")]
    assert new_york == pytest.approx(0.0919078, abs=1e-7)
    assert (data.noise_std, data.t[0].item()) == pytest.approx((0.17171292, 5 / 165))
    rates = Covid(series="new_cases")[0].y
    assert torch.allclose(rates**2, 1e5 * y.diff()[:, :-1].clamp_min(0))


@needs("us-states.csv")
def test_the_covid_file_as_excel_saves_it(tmp_path, monkeypatch):
    original = Covid()
    table = pd.read_csv(original.raw_paths[0], parse_dates=["date"]).sort_values("cases")
    table["date"] = [f"{day.month}/{day.day}/{day.year}" for day in table["date"]]
    table["cases"] = table["cases"].map("{:,}".format)
    table.to_csv(
        tmp_path / "us-states.csv", index=False, encoding="utf-8-sig", lineterminator="\r\n"
    )
    monkeypatch.setenv("BGRASP_DATA", str(tmp_path))
    assert torch.equal(Covid()[0].y, original[0].y)


@needs("chickenpox.json")
def test_the_chickenpox_series():
    data = Chickenpox()[0]
    assert data.y.shape == (20, 521) and data.node_names[4] == "BUDAPEST"


@needs("pm25_ground.txt")
def test_air_quality_has_the_benchmarks_cells():
    data = AirQuality()[0]
    assert data.y.shape == (36, 8759) and int((~data.true_readings.isnan()).sum()) == 20_434
    assert data.y[~data.true_readings.isnan()].isnan().all()


@needs("los_speed.csv")
def test_traffic_has_a_week_on_its_roads():
    problem = Problem.of(Traffic()[0])
    assert problem.y.shape == (2016, 207) and problem.graph.num_edges == 726


@pytest.mark.parametrize("kind", [AirQuality, Traffic])
def test_a_wrong_download_of_sensors_is_not_kept(server, tmp_path, kind):
    with pytest.raises(DataError, match="incomplete or wrong"):
        kind(tmp_path, url=server.url)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
