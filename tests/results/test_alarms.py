"""Alarms on new readings from a simulator that shares no code with the fit."""

import numpy as np
import pandas as pd
import pytest

import bgrasp_pyg as bg
from scripts.worlds import make_world
from tests.problems import quiet_fit

FITTED = 800


@pytest.fixture(scope="module")
def world():
    made = make_world("plain", 0, nodes=6, steps=FITTED + 8000)
    table = pd.DataFrame(made.y).rename(columns=str).rename_axis("time").reset_index()
    edges = pd.DataFrame(made.pairs.T.astype(str), columns=["source", "target"])
    return quiet_fit(bg.read(edges, table[:FITTED]), bg.Model(), bg.Laplace(draws=20)), table


def test_sound_readings_raise_at_most_one_alarm_in_a_thousand_rows(world):
    posterior, table = world
    applied = posterior.apply(table[FITTED:])
    assert len(applied.alarms()) <= 8 and applied.summary()["model_fits"]


def test_a_planted_shift_names_its_node_nine_times_in_ten(world):
    posterior, table = world
    right = 0
    for trial in range(20):
        new, node = table[FITTED + 200 * trial :][:200].copy(), str(trial % 6)
        new.loc[new.index[80:160], node] += 3 * table[node].std()
        alarms = posterior.apply(new).alarms().query(f"end >= {new.index[80]}")
        right += alarms["node"][:1].tolist() == [node]
    assert right >= 18


@pytest.mark.parametrize(("kind", "rows"), [("spike", 1), ("shift", 100), ("stuck", 40)])
def test_an_episode_has_its_kind_start_and_end(world, kind, rows):
    posterior, table = world
    new, faulty = table[FITTED:][:400].copy(), slice(1000, 1000 + rows - 1)
    new.loc[faulty, "3"] = new.loc[999, "3"] if kind == "stuck" else new.loc[faulty, "3"] + 15
    alarm = posterior.apply(new).alarms().nlargest(1, "score").iloc[0]
    assert (alarm["node"], alarm["kind"]) == ("3", kind)
    assert abs(alarm["start"] - 1000) <= 15 and abs(alarm["end"] - faulty.stop) <= 15


def test_a_drifting_level_is_followed_after_its_jump_is_flagged(world):
    _, table = world
    model = bg.Model(levels="drifting")
    posterior = quiet_fit(bg.read(None, table[["time", "0", "1"]][:400]), model, "map")
    new = table[["time", "0", "1"]][400:800].copy()
    new.loc[450:, "1"] += 10 * table["1"].std()
    applied = posterior.apply(new)
    assert 450 in applied.anomalies()["time"].tolist() and len(applied.anomalies()) < 40
    assert applied.alarms()["end"].max() == 799


def test_heavy_tails_do_not_excuse_a_wild_reading(world):
    _, table = world
    rough = table[["time", "0", "1", "2"]][:700].copy()
    rough.iloc[:, 1:] *= np.exp(0.7 * np.sin(np.arange(700) / 20))[:, None]
    posterior = quiet_fit(bg.read(None, rough[:600]), bg.Model(bursts="per_node"), "map")
    rough.loc[680, "1"] += 60
    assert [680, "1"] in posterior.apply(rough[600:]).anomalies()[
        ["time", "node"]
    ].to_numpy().tolist()
