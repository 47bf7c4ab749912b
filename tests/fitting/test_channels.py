"""Several channels share one set of weights."""

import numpy as np
import pandas as pd
import pytest
import torch

import bgrasp_pyg as bg
from bgrasp_pyg.errors import DataError, SettingError
from scripts import structured
from tests.problems import quiet_fit

LAPLACE = bg.Laplace(draws=1000)


@pytest.fixture(scope="module")
def data():
    """Two independent runs on one graph, the second in another unit."""
    rng = np.random.default_rng(0)
    ends = structured._triangles(rng, 7)
    weights = 0.2 * np.exp(0.5 * rng.standard_normal(ends.shape[1]))
    first, second = (structured._readings(rng, ends, [(weights, 1.0)], 900) for _ in range(2))
    made = bg.datasets.graphs.undirected(ends, 7, channel_names=["heat", "pressure"])
    made.y = torch.from_numpy(np.stack([first, 1000 + 250 * second], axis=2))
    made.true_weight = torch.from_numpy(weights).repeat(2)
    return made


@pytest.fixture(scope="module")
def both(data):
    gappy = data.clone()
    gappy.y[2, 100, 1], gappy.y[4, 300, 0] = torch.nan, gappy.y[4, 300, 0] + 15
    return quiet_fit(gappy, bg.Model(outliers=True), LAPLACE, checks=True)


def test_two_channels_narrow_the_intervals_and_still_cover(data, both):
    one, edges = quiet_fit(bg.as_data(data, channel=0), bg.Model(), LAPLACE).edges(), both.edges()
    assert (edges["log_sd"] / one["log_sd"]).median() <= 0.85
    assert ((edges["log_mean"] - np.log(edges["truth"])).abs() < 4 * edges["log_sd"]).all()


def test_every_table_and_the_report_cover_each_channel(data, both, tmp_path):
    both.save(tmp_path)
    loaded = bg.load(tmp_path)
    assert loaded.forecast(2).equals(both.forecast(2))
    means = loaded.forecast(50).groupby("channel")["mean"].mean()
    assert means["heat"] == pytest.approx(0, abs=1) and means["pressure"] == pytest.approx(
        1000, abs=250
    )
    gaps = loaded.impute().query("not observed and channel == 'pressure'")
    assert gaps["node"].tolist() == ["2"] and abs(gaps["mean"].item() - data.y[2, 100, 1]) < 1000
    assert loaded.anomalies().nsmallest(1, "p")[["node", "channel"]].to_numpy().tolist() == [
        ["4", "heat"]
    ]
    assert bg.write_report(loaded, tmp_path) == []
    assert "Channel pressure" in (tmp_path / "report.html").read_text()


def test_a_long_table_with_a_column_for_the_variable(data):
    index = pd.MultiIndex.from_product(
        [[*"abc"], range(20), data.channel_names], names=["node", "time", "variable"]
    )
    table = pd.Series(data.y[:3, :20].flatten(), index, name="value").reset_index()
    found = bg.read(None, table.sample(frac=1, random_state=0).sort_values(["node", "variable"]))
    assert found.channel_names == data.channel_names and torch.equal(found.y, data.y[:3, :20])
    table.loc[6, "variable"] = table["variable"][6].upper()
    assert torch.equal(bg.read(None, table).y, found.y)
    table.loc[6, "variable"] += "."
    with pytest.raises(DataError, match="only one row has the 'variable'"):
        bg.read(None, table)


def test_what_channels_do_not_support_is_refused(data):
    with pytest.raises(SettingError, match="channel"):
        quiet_fit(data, bg.Model(directed=True, delays=True), "map")
