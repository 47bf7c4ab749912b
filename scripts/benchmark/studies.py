"""Whole fits that each answer one question of the scoreboard."""

import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import bgrasp_pyg as bg
from bgrasp_pyg.model.model import OPTIONAL
from scripts import nuisances, structured, worlds
from scripts.benchmark.scoreboard import Row, read_real, real_folder, timed_fit
from scripts.measure import peak_gigabytes

_RUN_OF_GAPS, _SHARE_OF_GAPS = 50, 0.3


def nuisance(label: str, seed: int, inference: str) -> Row:
    """The verdict does not depend on the method, so the uncoupled sets take the MAP."""
    kind, _, variant = label.partition("+")
    data = nuisances.make_data(kind, seed, coupled=not variant)
    posterior, row = timed_fit(data, "map" if variant else inference)
    row["coupled"] = row["coupled"] is True
    return {"world": label, "seed": seed, **row, **(posterior.summary()["recovery"] or {})}


def gaps(label: str, seed: int, inference: str) -> Row:
    data, rng = worlds.make_world(label, seed).data(), np.random.default_rng(seed)
    truth, runs = data.y.T.numpy().ravel().copy(), (len(data.y), data.y.size(1) // _RUN_OF_GAPS)
    data.y[
        torch.from_numpy(rng.random(runs) < _SHARE_OF_GAPS).repeat_interleave(_RUN_OF_GAPS, 1)
    ] = np.nan
    posterior, row = timed_fit(data, inference)
    filled = posterior.impute()
    row["filled cover"] = ((filled["low"] < truth) & (truth < filled["high"]))[
        ~filled["observed"]
    ].mean()
    return {"world": label, "seed": seed, **row, **posterior.summary()["recovery"]}


def large(label: str, seed: int, inference: str) -> Row:
    nodes, steps = map(int, label.split("x"))
    posterior, row = timed_fit(worlds.make_world("all", seed, True, nodes, steps).data(), inference)
    return {
        "world": label,
        "seed": seed,
        **row,
        **posterior.summary()["recovery"],
        "GB": peak_gigabytes(),
    }


def features(label: str, seed: int, inference: str) -> Row:
    settings: dict[str, Any] = {"edge_model": "linear"} if label == "linear" else {}
    posterior, row = timed_fit(structured.with_features(seed), inference, **settings)
    if settings:
        low, high = (posterior.effects()[end] for end in ("hdi_low", "hdi_high"))
        row["effects covered"] = ((low < structured.EFFECTS) & (high > structured.EFFECTS)).sum()
    return {"world": label, "seed": seed, **row, **posterior.summary()["recovery"]}


def changes(label: str, seed: int, inference: str) -> Row:
    data, changed = structured.with_changes(seed, *((0, 2.0) if label == "forcing" else ()))
    posterior, row = timed_fit(data, inference, weights_by=[data.y.size(1) // 2])
    flagged = set(np.flatnonzero(posterior.changes()["probability"] >= 0.9))
    row |= {"found": len(flagged & set(changed)), "false": len(flagged - set(changed))}
    return {"world": label, "seed": seed, **row}


def stability(label: str, inference: str) -> Row:
    """Do the stable weights stay put when a part that was not in doubt is switched off?"""
    data = read_real(label)
    posterior, row = timed_fit(data, inference)
    edges, chosen = posterior.edges(), posterior.model
    row |= {"stable": int(edges["stable"].sum()), "edges": len(edges)}
    in_doubt = " ".join(posterior.info["stability"]["competing"])
    for name, off in OPTIONAL.items():
        if getattr(chosen, name) != off and name not in in_doubt:
            cycles: Row = {"harmonics": None, "cycle_sources": ()} if name == "periods" else {}
            model = replace(chosen, **{name: off}, **cycles)
            ratios = bg.fit(data, model, "map", progress=False).edges()["map"] / edges["map"]
            row[f"without {name}"] = ratios[edges["stable"]].between(0.5, 2).mean()
    return {"series": label, **row}


def coverage(label: str, seed: int, inference: str) -> Row:
    """Small worlds, so that many seeds are affordable."""
    if label in nuisances.KINDS:
        data = nuisances.make_data(label, seed, coupled=True)
    else:
        data = worlds.make_world(label, seed, nodes=12, steps=600).data()
    posterior, row = timed_fit(data, inference)
    return {"world": label, "seed": seed, **row, **posterior.summary()["recovery"]}


def soil(label: str, inference: str) -> Row:
    """A weight per day, times its link's length and its target's thickness, is a diffusivity."""
    posterior, row = timed_fit(read_real(label), inference, directed=True)
    links, nodes = (pd.read_csv(real_folder(label) / f"{name}.csv") for name in ("edges", "nodes"))
    weights, thickness = (
        posterior.edges().set_index(["source", "target"])["mean"],
        nodes.set_index("node")["thickness"],
    )
    for name, ends in {"down": ["source", "target"], "up": ["target", "source"]}.items():
        own = weights[pd.MultiIndex.from_frame(links[ends])].to_numpy()
        per_day = own * links["distance"] * thickness[links[ends[1]]].to_numpy()
        row[f"{name}, mm2/s"] = " ".join(f"{v:.2f}" for v in per_day * 1e6 / 86_400)
    return {"series": label, **row}


def sensor_peers() -> list[Row]:
    """Linear interpolation of the air's gaps, and an autoregression at each detector."""
    air = bg.datasets.AirQuality()[0]
    between = pd.DataFrame(air.y.T.numpy()).interpolate(limit_direction="both").to_numpy()
    rows = [
        {"peer": "interpolation", "mae": np.nanmean(np.abs(between - air.true_readings.T.numpy()))}
    ]
    errors, order, fitted, ahead = [], 12, 1612, 3
    for y in bg.datasets.Traffic()[0].y.numpy():
        windows = np.lib.stride_tricks.sliding_window_view(y, order + ahead)
        past, future = np.c_[windows[:, :order], np.ones(len(windows))], windows[:, order:]
        known = slice(fitted - order - ahead + 1)
        errors.append(
            (past @ np.linalg.lstsq(past[known], future[known])[0] - future)[fitted - order :]
        )
    return [
        *rows,
        {"peer": "AR(12)", "mae": np.abs(errors).mean(), "rmse": np.square(errors).mean() ** 0.5},
    ]


def without_edges(run: Path) -> Row:
    """The run's own parts, with weights so small that the edges do nothing."""
    stored = bg.load(run)
    settings = stored.info["selection"]["settings"] | {"w_scale": 1e-9, "spread": 0.0}
    if "filling" in stored.info:
        data = bg.datasets.AirQuality(transforms=["sqrt"])[0]
        return bg.fit(data, bg.Model(**settings), "map", progress=False).info["filling"]
    posterior = bg.fit(
        bg.datasets.Traffic()[0], bg.Model(**settings), "map", holdout=0.2004, progress=False
    )
    errors = posterior.backtest(3)
    return {"rmse": (errors["rmse"] ** 2).mean() ** 0.5, "mae": errors["mae"].mean()}


WORLDS = {
    "nuisances": (nuisance, tuple(map("".join, itertools.product(nuisances.KINDS, ("", "+null"))))),
    "coverage": (coverage, ("plain", "common", "all", "slow_driver")),
    "gaps": (gaps, ("plain",)),
    "large": (large, ("200x2000", "20x2000", "20x20000")),
    "features": (features, ("linear", "none")),
    "changes": (changes, ("weights", "forcing")),
}
SERIES = {
    "stability": (stability, ("house", "molene", "danube")),
    "soil": (soil, ("soil",)),
}
