"""Files as loggers, building systems, river gauges and dashboards export them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import bgrasp_pyg as bg
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.problem import Problem

CASES = Path(__file__).parents[1] / "data" / "exports"
ROOMS, GAUGES = "den hall loft", "02000100 02000250 02000400"


def read(case, **settings):
    files = sorted((CASES / case).iterdir())
    return bg.read(None, files if len(files) > 1 else files[0], **settings)


@pytest.mark.parametrize(
    ("case", "nodes", "times"),
    [
        ("annotated-csv-refused", ROOMS, 12),
        ("date-and-clock-with-unusual-headers", None, 30),
        ("header-repeated-per-site", GAUGES, 12),
        ("numbered-nodes-in-long-table", None, 8),
        ("quality-code-taken-as-node", GAUGES, 12),
        ("record-number-taken-as-node", ROOMS, 12),
        ("series-column-holds-nodes", ROOMS, 12),
        ("station-number-taken-as-node", "611 742 905", 12),
        ("time-column-per-node", ROOMS, 16),
        ("units-after-numbers", ROOMS, 12),
    ],
)
def test_the_nodes_and_the_times(case, nodes, times):
    data = read(case)
    assert data.y.shape == (3, times) and Problem.of(data).series.max() == 0
    assert nodes is None or sorted(data.node_names) == nodes.split()


def test_each_sensor_keeps_its_own_times():
    data = read("time-column-per-node")
    firsts = dict(zip(data.node_names, (~data.y.isnan()).int().argmax(1).tolist(), strict=True))
    assert firsts == {"hall": 0, "loft": 2, "den": 4}


@pytest.mark.parametrize(
    ("case", "first", "minutes"),
    [
        ("date-with-bare-hour", "2018-03-19T18:00", 60),
        ("dates-without-year", "-07-21T22:15", 15),
        ("year-first-short-dates", "2023-08-30", 360),
    ],
)
def test_spellings_of_time(case, first, minutes):
    data = read(case)
    assert first in str(data.dates[0]) and np.diff(data.t) * 1440 == pytest.approx(minutes)
    assert "without-year" not in case or "year" in " ".join(data.notes)


def test_a_unit_that_changes_is_converted_or_refused():
    table = pd.DataFrame({"time": [1, 2, 3], "a": ["900 W", "1.1 kW", "950 W"], "b": ["1 W"] * 3})
    assert bg.read(None, table).y[0].tolist() == pytest.approx([900, 1100, 950])
    with pytest.raises(DataError, match="'a'"):
        bg.read(None, table.assign(a=["20 °C", "68 °F", "21 °C"]))


def test_both_directions_of_a_pair_get_no_note_that_they_count_once():
    edges = pd.DataFrame({"source": [*"ab"], "target": [*"ba"]})
    data = bg.read(edges, pd.DataFrame(np.eye(2), columns=[*"ab"]))
    assert "count once" not in " ".join(Problem.of(data, "listed").notes)


def test_joined_windows_keep_their_times_and_their_noise():
    y, hours, graph = (
        torch.randn(3, 30).double(),
        torch.arange(30.0) / 24,
        bg.datasets.path_graph(3),
    )
    windows = [
        graph.clone().update({"y": y[:, k : k + 10], "t": hours[k : k + 10], "noise_std": 0.1})
        for k in range(21)
    ]
    joined = bg.as_data(windows)
    assert torch.allclose(torch.as_tensor(joined.t).float(), hours) and joined.noise_std == 0.1
