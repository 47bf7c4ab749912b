"""Driven, delayed and oscillating networks: real ones with a known answer, and simulated ones."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

import bgrasp_pyg as bg
from bgrasp_pyg.results.tables import clear_links
from scripts import physical, worlds
from scripts.benchmark.scoreboard import Row, read_real, real_folder, timed_fit
from scripts.measure import peak_gigabytes

_DRIVEN: dict[str, Row] = {
    "brass": {"boundary": ["t0"]},
    "canyon": {"directed": "listed"},
    "rhine": {"directed": "listed"},
}
_SIMULATED: dict[str, Row] = {
    "river": {"directed": "listed"},
    "building": {"boundary": ["0"], "inputs": {"heater": ["3"]}, "per_node": ["capacity"]},
    "springs": {"inertia": True},
}
BRASS_RATE = 1.35
_HEALTHY_ROWS = 400


def _listed(values: pd.Series) -> str:
    return " ".join(f"{value:.3g}" for value in values)


def known_answer(label: str, inference: str) -> Row:
    """The rod's weights against the handbook's, or a river's travel times against measured lags."""
    posterior, row = timed_fit(read_real(label), inference, **_DRIVEN[label])
    posterior.save(Path("outputs") / label, overwrite=True)
    edges = posterior.edges().merge(pd.read_csv(real_folder(label) / "edges.csv"))
    row["stable"] = int(edges["stable"].sum())
    if label == "brass":
        worst = (edges["mean"] / BRASS_RATE - 1).abs().max()
        return {"series": label, **row, "weights": _listed(edges["mean"]), "worst error": worst}
    hours = 24 * edges["travel_time"]
    errors = (hours / edges["xcorr_lag_hours"] - 1).abs()
    row |= {"hours": _listed(hours), "lags": _listed(edges["xcorr_lag_hours"])}
    row |= {"gains": _listed(edges["steady_gain"]), "within 30%": int((errors <= 0.3).sum())}
    return {"series": label, **row}


def from_the_boundary(label: str, inference: str) -> Row:
    """Each node's Nash-Sutcliffe efficiency on the last quarter, which the fit has not seen."""
    table = pd.read_csv(real_folder(label) / "series.csv")
    split, boundary = 3 * len(table) // 4, table.columns[1]
    settings = _DRIVEN[label] | {"boundary": [boundary]}
    posterior, row = timed_fit(read_real(label, series=table[:split]), inference, **settings)
    run = posterior.simulate(table[split:]).query("node != @boundary")
    errors = ((run["mean"] - run["reading"]) ** 2).groupby(run["node"], sort=False).mean()
    efficiency = 1 - errors / run.groupby("node", sort=False)["reading"].var()
    return {"series": label, **row, "efficiency": " ".join(f"{e:.4f}" for e in efficiency)}


def directed_f1(label: str, inference: str) -> Row:
    """With no edge list. The edges are those that the report draws: the pairs with a clear link."""
    table = pd.read_csv(real_folder(label) / "series.csv")
    if label == "elbe":
        table.iloc[:, 1:] = np.log(table.iloc[:, 1:])
    posterior, row = timed_fit(read_real(label, False, table), inference, directed=True)
    edges, known = posterior.edges(), pd.read_csv(real_folder(label) / "edges.csv")
    found = edges.loc[clear_links(posterior, edges), ["source", "target"]]
    known = known[known["source"] != known["target"]]
    row |= {"named": len(found), "true": len(known), "right": len(found.merge(known))}
    row["F1"] = 2 * row["right"] / (len(found) + len(known))
    return {"series": label, **row, "GB": peak_gigabytes()}


def alarms(label: str, inference: str) -> Row:
    """Each run is fitted on its first rows, and its other rows are pooled. Only this scoring sees
    the labels."""
    table, labels = (pd.read_csv(real_folder(label) / f"{n}.csv") for n in ("series", "labels"))
    raised = pd.Series(False, table.index[table.groupby("series").cumcount() >= _HEALTHY_ROWS])
    for _, run in table.groupby("series", sort=False):
        healthy, later = (
            rows.drop(columns="series") for rows in (run[:_HEALTHY_ROWS], run[_HEALTHY_ROWS:])
        )
        for alarm in (
            timed_fit(bg.read(None, healthy), inference)[0].apply(later).alarms().itertuples()
        ):
            raised[later.index[later["time"].between(alarm.start, alarm.end)]] = True
    is_fault = labels["anomaly"][raised.index] > 0
    f1 = 2 * (raised & is_fault).sum() / (raised.sum() + is_fault.sum())
    return {"series": label, "F1": f1, "false alarms": raised[~is_fault].mean()}


def recovery(label: str, seed: int, inference: str) -> Row:
    if label == "river":
        data, times = physical.river(seed)
    else:
        data = physical.springs(seed) if label == "springs" else physical.Building.of(seed).data()
    posterior, row = timed_fit(data, inference, **_SIMULATED[label])
    row |= posterior.summary()["recovery"]
    if label == "river":
        low, high = (posterior.edges()[f"travel_time_{end}"] for end in ("low", "high"))
        row["travel times cover"] = ((low <= times) & (times <= high)).mean()
    return {"world": label, "seed": seed, **row}


def what_if(label: str, seed: int, inference: str) -> Row:
    """How often the 90% intervals of ``change`` hold the true effect, over nodes and times."""
    building = physical.Building.of(seed)
    posterior, row = timed_fit(building.data(), inference, **_SIMULATED[label])
    return {"world": label, "seed": seed, **row, **scenario_coverage(posterior, building, seed)}


def scenario_coverage(posterior: bg.Posterior, building: physical.Building, choice: int) -> Row:
    node, edge = 1 + choice % 6, choice % len(building.weights)
    ends, before, shares = tuple(building.ends[:, edge]), building.temperatures(), {}
    for name, asked, truth in (
        ("hold", {"hold": {str(node): 2.0}}, building.temperatures(hold={node: 2.0})),
        ("halve", {"scale": {ends: 0.5}}, building.temperatures(halved=edge)),
    ):
        run, change = posterior.simulate(**asked), (truth - before).ravel()
        is_covered = (run["change_low"] <= change) & (change <= run["change_high"])
        shares[name] = is_covered[run["change_high"] > run["change_low"]].mean()
    return shares


def update(label: str, seed: int, inference: str) -> Row:
    """A tenth more rows, against a fit of all the rows with the same parts."""
    world = worlds.make_world(label, seed, nodes=12, steps=880)
    table = pd.DataFrame(world.y).rename(columns=str).rename_axis("time").reset_index()
    edges = pd.DataFrame(world.pairs.T.astype(str), columns=["source", "target"])
    first, row = timed_fit(bg.read(edges, table[:800]), inference)
    started = time.perf_counter()
    updated = first.update(table[800:]).edges()
    row["time ratio"] = (time.perf_counter() - started) / row["seconds"]
    refit = bg.fit(bg.read(edges, table), first.model, "laplace", progress=False).edges()
    shifts = (updated["log_mean"] - refit["log_mean"]).abs() / refit["log_sd"]
    first.apply(table[800:801])
    started = time.perf_counter()
    first.apply(table[800:801])
    row |= {"largest shift": shifts.max(), "one row, s": time.perf_counter() - started}
    return {"world": label, "seed": seed, **row}


WORLDS = {
    "simulators": (recovery, tuple(_SIMULATED)),
    "what_if": (what_if, ("building",)),
    "update": (update, ("plain", "all")),
}
SERIES = {
    "physical": (known_answer, tuple(_DRIVEN)),
    "boundary": (from_the_boundary, ("brass", "canyon")),
    "directions": (directed_f1, ("elbe", "it_web", "finance")),
    "alarms": (alarms, ("skab",)),
}
