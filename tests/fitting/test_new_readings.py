"""New readings go on from a fit's last row, and are answered in the file's units and dates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import bgrasp_pyg as bg
from bgrasp_pyg.errors import BgraspError, DataError
from scripts.worlds import make_world
from tests.problems import quiet_fit

CASES = Path(__file__).parents[1] / "data" / "new_readings"
LAPLACE = bg.Laplace(draws=100)
NAMES = [*"abcd"]


def case(name, model=None, **settings):
    """The fit of a case, and its file of new readings."""
    (folder,) = CASES.glob(f"{name}*")
    settings |= {"covariates": next(folder.glob("covariates.csv"), None)}
    data = bg.read(folder / "edges.csv", folder / "series.csv", **settings)
    return quiet_fit(data, bg.Model(**model or {}), LAPLACE), folder / "new.csv"


def test_rows_that_a_logger_skipped_are_filled():
    filled = case("absent-rows")[0].impute()
    assert filled["time"].nunique() == 160 and (~filled["observed"]).sum() == 48


def test_readings_in_another_unit_do_not_inherit_the_verdict():
    posterior, new = case("applied-verdict")
    applied = posterior.apply(new)
    assert applied.summary()["model_fits"] is False and "stored readings" in str(applied)
    assert "The model fits" not in str(applied)


def test_the_readers_settings_are_stored(tmp_path):
    posterior, new = case("apply-forgets", {"periods": [1]}, timezone="America/Denver", missing=[0])
    posterior.save(tmp_path)
    applied = bg.load(tmp_path).apply(new)
    assert applied.summary()["applied"]["log_score"] == pytest.approx(-0.12, abs=0.02)
    assert applied.anomalies().empty and (~applied.impute()["observed"]).sum() == 2


@pytest.mark.parametrize(("name", "rows"), [("apply-refuses", 50), ("monthly", 20)])
def test_a_stray_stamp_and_months_are_even_steps(name, rows):
    posterior, new = case(name)
    assert posterior.apply(new).impute()["time"].nunique() == rows


def test_a_constant_node_is_flagged_only_once_it_moves():
    posterior, new = case("constant-node", {"outliers": True})
    flagged = posterior.apply(new).anomalies().query("node == 'porch'")
    assert set(flagged["reading"]) == {7.0} and set(flagged["expected"]) == {5.0}


@pytest.mark.parametrize(("name", "node"), [("first-new-row", "loft"), ("one-new-row", "hall")])
def test_the_first_new_row_is_checked(name, node):
    posterior, new = case(name)
    flagged = posterior.apply(new).anomalies()
    assert flagged["node"].tolist() == [node]
    assert node == "hall" or flagged["expected"].item() == pytest.approx(21.7, abs=0.2)


def test_a_total_is_forecast_from_its_filled_level():
    forecast = case("forecast-after", transforms=["difference"])[0].forecast(1, units="original")
    loft = forecast.set_index("node").loc["loft"]
    assert loft["mean"] == pytest.approx(1979, abs=5) and loft["sd"] > 2


def test_future_covariates_are_matched_by_time_and_name():
    posterior, new = case("future-covariates")
    future = pd.read_csv(new.with_name("future.csv"), parse_dates=["time"])
    hall = posterior.forecast(4, covariates=future).query("node == 'hall'")["mean"]
    assert hall.tolist() == pytest.approx([18.1, 25.5, 17.8, 24.5], abs=0.3)
    with pytest.raises(DataError):
        posterior.forecast(4, covariates=future.assign(time=future["time"] + pd.Timedelta(days=30)))


def test_a_spike_in_a_total_is_flagged_once():
    flagged = case("spike-in-total", {"outliers": True}, transforms=["difference"])[0].anomalies()
    assert flagged["node"].tolist() == ["den"] and flagged["date"].item().hour == 4


def test_a_stuck_sensor_does_not_get_its_neighbours_flagged():
    posterior, new = case("stuck-sensor", {"outliers": True})
    applied = posterior.apply(new)
    assert set(applied.anomalies()["node"]) <= {"loft"} == set(applied.alarms()["node"])


def test_dates_keep_their_zone():
    posterior = case("zoned-dates")[0]
    assert (
        str(posterior.impute().query("not observed")["date"].iloc[0]) == "2024-01-08 10:00:00-06:00"
    )
    assert str(posterior.forecast(1)["date"].iloc[0]) == "2024-01-14 06:00:00-06:00"


def world(seed=0, rows=330):
    made = make_world("plain", seed, nodes=4, steps=rows)
    edges = pd.DataFrame(np.array(NAMES)[made.pairs.T], columns=["source", "target"])
    return edges, pd.DataFrame(made.y, columns=NAMES).rename_axis("time").reset_index()


@pytest.fixture(scope="module")
def stored():
    edges, table = world()
    return quiet_fit(bg.read(edges, table[:300]), bg.Model(), bg.Laplace(draws=2000)), edges, table


def score(posterior):
    return posterior.summary()["applied"]["log_score"]


def test_rows_one_at_a_time_score_as_all_at_once(stored):
    posterior, _, table = stored
    running, scores = posterior, []
    for row in range(300, 306):
        scores.append(score(running := running.apply(table[row : row + 1])))
    assert np.mean(scores) == pytest.approx(score(posterior.apply(table[300:306])), abs=1e-6)


def test_an_update_is_a_refit_and_leaves_the_old_result_alone(stored):
    posterior, edges, table = stored
    before, updated = posterior.edges(), posterior.update(table[290:])
    refit, after = (
        quiet_fit(bg.read(edges, table), bg.Model(), bg.Laplace()).edges(),
        updated.edges(),
    )
    assert ((after["log_mean"] - refit["log_mean"]).abs() < 0.3 * refit["log_sd"]).all()
    assert updated.summary()["update"]["rows_added"] == 30 and len(updated.problem.y) == 330
    assert after["previous_mean"].equals(before["mean"]) and posterior.edges().equals(before)


def test_an_update_says_which_weights_moved(stored):
    posterior, _, _ = stored
    other = world(rows=2000)[1].assign(time=lambda table: table["time"] + 300)
    other["a"] = other["a"].to_numpy()[::-1]  # The node is cut off from its neighbours.
    assert posterior.update(other, LAPLACE).summary()["update"]["moved"]


def test_rows_that_contradict_the_stored_ones_or_add_nothing_are_refused(stored):
    posterior, _, table = stored
    with pytest.raises(DataError, match="'b'"):
        posterior.update(table[290:].assign(b=1.0))
    with pytest.raises(DataError, match="already"):
        posterior.update(table[100:200])


CALENDARS = [
    ("h", None),
    ("D", "Europe/Berlin"),
    ("MS", None),
    ("15min", "America/New_York"),
    ("QE", None),
    ("h", "Australia/Sydney"),
    ("W", "Asia/Tokyo"),
    ("B", None),
]


@pytest.mark.parametrize("seed", range(8))
def test_forecast_backtest_impute_and_apply_agree(seed):
    """Under a random transform and random gaps, on each calendar. At the MAP, all four use the same
    parameters, so each gives the same prediction of the row after the fit's last."""
    rng, (edges, table), (step, zone) = (
        np.random.default_rng(seed),
        world(seed, 122),
        CALENDARS[seed],
    )
    transforms = [[], ["log1p"], ["difference"], ["sqrt"]][(seed + seed // 4) % 4]
    values = 40 + table[NAMES]
    values = values.cumsum() if transforms == ["difference"] else values
    values[2:116] = values[2:116].mask(rng.random((114, 4)) < rng.choice([0.0, 0.03, 0.1]))
    dates = pd.date_range("1995-03-24", periods=122, freq=step, tz=zone)
    table = values.assign(date=dates.astype(str))
    data = bg.read(edges, table[:120], transforms=transforms, timezone=zone)
    posterior = quiet_fit(data, bg.Model(), "map")

    forecast = posterior.forecast(1, units="original")
    assert list(forecast["date"]) == [dates[120]] * 4
    blank = table[120:121].assign(
        **dict.fromkeys(NAMES[1:], np.nan), a=forecast["mean"][forecast["node"] == "a"].item()
    )
    filled = posterior.apply(blank).impute()
    assert list(filled["date"]) == [dates[120]] * 4
    assert ((filled["mean"] - forecast["mean"]).abs() < 0.5 * forecast["sd"]).all()

    applied = posterior.apply(table[120:121])
    errors = table.loc[120, forecast["node"]].to_numpy(float) - forecast["mean"]
    assert applied.backtest(1)["mae"].item() == pytest.approx(
        errors.abs().mean(), abs=0.15 * forecast["sd"].mean()
    )
    assert list(applied.forecast(1)["date"]) == [dates[121]] * 4
    read = posterior.impute().query("observed").pivot(index="date", columns="node", values="mean")
    assert np.allclose(read, values.set_axis(dates).loc[read.index, read.columns], equal_nan=True)


def test_a_skipped_row_gives_what_a_blank_row_gives():
    edges, table = world(rows=200)
    table[NAMES] = (5 + table[NAMES]).cumsum()
    posterior = quiet_fit(bg.read(edges, table[:170], transforms=["difference"]), bg.Model(), "map")
    blank = table[170:].copy()
    blank.loc[[180, 181], NAMES] = np.nan
    first, second = posterior.apply(blank), posterior.apply(blank.dropna())
    assert first.impute()["mean"].to_numpy() == pytest.approx(second.impute()["mean"].to_numpy())
    assert (
        second.anomalies().equals(first.anomalies())
        and 182 not in second.anomalies()["time"].tolist()
    )


def test_rows_with_no_times_keep_the_phase():
    edges, table = world()
    table[NAMES] += 5 * np.sin(2 * np.pi * table[["time"]].to_numpy() / 7)
    posterior = quiet_fit(bg.read(edges, table[NAMES][:300]), bg.Model(periods=[7]), "map")
    applied = posterior.apply(table[NAMES][300:])
    assert score(applied) == pytest.approx(score(posterior.apply(table[300:])))
    assert "follow the fit's last row" in " ".join(applied.summary()["notes"])


def test_new_sums_go_on_from_the_stored_ones():
    edges, table = world()
    changes = table.assign(**table[NAMES].diff().fillna(table[NAMES]))
    summed, plain = (
        quiet_fit(bg.read(edges, own[:300], transforms=steps), bg.Model(), "map").apply(own[300:])
        for own, steps in ((changes, ["cumsum"]), (table, []))
    )
    assert score(summed) == pytest.approx(score(plain), abs=1e-3)


def test_a_node_that_the_fit_never_saw_gets_its_level_and_a_note():
    edges, table = world()
    data = bg.read(edges, table[:300].drop(columns="d"), unmatched="keep")
    applied = quiet_fit(data, bg.Model(), "map").apply(table[300:].assign(d=table["d"] + 500))
    assert len(applied.anomalies()) < 10 and "never saw 'd'" in str(applied.summary()["notes"])


def test_a_list_of_tables_and_another_graph(stored):
    posterior, _, table = stored
    assert posterior.apply([table[300:315], table[315:]]).impute()["series"].nunique() == 2
    other = bg.datasets.path_graph(4)
    other.y = torch.tensor(table[NAMES][300:].to_numpy().T)
    assert "another graph" in str(posterior.apply(other).summary()["notes"])


def test_a_huge_forecast_is_refused_before_it_takes_the_memory(stored):
    with pytest.raises(BgraspError, match="ask for fewer"):
        stored[0].forecast(100_000_000)


def test_series_keep_their_labels():
    edges, table = world(rows=120)
    table["series"], table.loc[70, "a"] = ["p07"] * 60 + ["p03"] * 60, np.nan
    filled = quiet_fit(bg.read(edges, table), bg.Model(), "map").impute()
    assert filled.query("not observed")["series"].tolist() == ["p03"]


@pytest.mark.parametrize("start", ["2023-02-01", "2023-02-01T00:00+01:00"])
def test_segments_start_in_the_datas_zone_and_are_named_and_all_scored(start):
    edges, table = world(rows=120)
    table["time"] = pd.date_range("2022-12-01", periods=120).astype(str)
    data = bg.read(edges, table, timezone="Europe/Berlin")
    posterior = quiet_fit(data, bg.Model(weights_by=[start]), LAPLACE)
    assert posterior.structure.segments(posterior.problem)[0].sum() == 62
    assert "2023-02-01" in posterior.changes()["period_name"][0] and "2023-02-01" in str(posterior)
    assert posterior.backtest(1)["readings"].item() >= 4 * 116


def test_the_backtest_of_counts_scores_the_forecasts_mean():
    data = make_world("counts", 0, nodes=4, steps=101).data()
    last, data.y = data.clone().update({"y": data.y[:, 100:]}), data.y[:, :100]
    posterior = quiet_fit(data, bg.Model(readings="counts"), "map")
    last.y = last.y * 0 + 1000
    mean = 1000 - posterior.apply(last).backtest(1)["mae"].item()
    assert mean == pytest.approx(posterior.forecast(1)["mean"].mean(), rel=0.1)


def test_the_backtest_of_a_nonlinear_reaction_sees_no_later_reading():
    edges, table = world(rows=60)
    model = bg.Model(reaction=torch.sin, beta=0.5)
    posterior = quiet_fit(bg.read(edges, table[:58]), model, "map")
    high, higher = (
        posterior.apply(table[58:59].assign(**dict.fromkeys(NAMES, level)))
        .backtest(1)["mae"]
        .item()
        for level in (20.0, 22.0)
    )
    assert higher - high == pytest.approx(2, abs=1e-6)
