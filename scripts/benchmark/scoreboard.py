"""Recovery on simulated worlds, and prediction on real series, with nothing configured."""

import logging
import os
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch_geometric.data import Data

import bgrasp_pyg as bg
from bgrasp_pyg._internal.machine import available_cores, limited_threads
from scripts import worlds
from scripts.benchmark import peers
from scripts.measure import peak_gigabytes, pool, show

Row = dict[str, Any]
# In steps. Only the peers are told them.
PERIODS = {
    **dict.fromkeys(("house", "molene", "canyon"), 24.0),
    **dict.fromkeys(("wind", "danube"), 365.25),
    "chickenpox": 52.18,
}
COUNT_HOLDOUTS = {"measles": 0.1667, "influenza": 0.25}
_SETTINGS: dict[str, Row] = {
    "directed": {"directed": True},
    "canyon": {"directed": "listed"},
    "counts": {"readings": "counts"},
}


def timed_fit(
    data: Data, inference: str, holdout: float = 0, **settings: Any
) -> tuple[bg.Posterior, Row]:
    """On one core, as the fits run side by side."""
    logging.getLogger("bgrasp_pyg").setLevel(logging.ERROR)
    method = bg.NUTS(processes=1) if inference == "nuts" else inference
    started = time.perf_counter()
    with warnings.catch_warnings(), limited_threads(1):
        warnings.simplefilter("ignore")
        posterior = bg.fit(data, bg.Model.auto(**settings), method, holdout=holdout, progress=False)
    summary = posterior.summary()
    row = {key: summary[key] for key in ("converged", "coupled")}
    row["by NUTS"] = summary["inference"]["method"] == "nuts"
    return posterior, row | {
        "parts": "+".join(summary["structure"]),
        "seconds": time.perf_counter() - started,
    }


def tabulate(
    title: str, function: Callable[..., Row], cases: Iterable[tuple], by: str = ""
) -> None:
    with pool(available_cores()) as executor:
        rows = []
        for row in executor.map(function, *zip(*cases, strict=True)):
            rows.append(row)
            print(row, flush=True)
    table = pd.DataFrame(rows)
    if by:
        numbers = table.drop(columns=["seed", "parts"]).set_index(by).astype(float)
        table = numbers.groupby(by, sort=False).mean().reset_index()
    show(title, table.to_dict("records"))


def recover(label: str, seed: int, inference: str) -> Row:
    name, _, variant = label.partition("+")
    world = worlds.make_world(name, seed)
    data = world.data(positions=variant == "positions")
    posterior, row = timed_fit(data, inference, **_SETTINGS.get(name, {}))
    row |= {"no part": not row["parts"], **posterior.summary()["recovery"]}
    if name == "directed":
        edges = posterior.edges()
        row["directions right"] = (edges["direction"][edges["truth"] > 0] > 0.5).mean()
    return {"world": label, "seed": seed, **row}


def null(name: str, seed: int, inference: str) -> Row:
    data = worlds.make_world(name, seed, coupled=False).data()
    posterior, row = timed_fit(data, inference, holdout=0.25)
    is_false = bool(row.pop("coupled") or posterior.summary()["graph_helps"])
    return {"world": name, "seed": seed, **row, "false alarm": is_false}


def discover(label: str, seed: int, inference: str) -> Row:
    name, _, variant = label.partition("+")
    world = worlds.make_world(name, seed, coupled=variant != "null")
    posterior, row = timed_fit(world.data(edges=False), inference, **_SETTINGS.get(name, {}))
    edges = posterior.edges()
    likely = edges[edges["probability"] >= 0.9]
    row |= {
        "share likely": len(likely) / len(edges),
        "likely and true": (likely["truth"] > 0).mean(),
    }
    if variant != "null":
        row |= precisions(posterior, world.y, world.pulls.T > 0, name == "directed")
    return {"world": label, "seed": seed, **row}


def precisions(posterior: bg.Posterior, y: np.ndarray, truth: np.ndarray, ordered: bool) -> Row:
    """Average precision over pairs, or ordered pairs. Each peer counts at its best variant."""
    from sklearn.metrics import average_precision_score

    ours, size = {name: np.zeros(truth.shape) for name in ("link", "share")}, len(truth)
    for name, scores in ours.items():
        scores[tuple(posterior.problem.graph.edges.numpy())] = posterior.edges()[name].fillna(0)
    cells = ~np.eye(size, dtype=bool) if ordered else np.tri(size, k=-1, dtype=bool)
    truth, found = truth if ordered else truth | truth.T, {}
    for name, scores in {**ours, **peers.edge_scores(y)}.items():
        found[name] = average_precision_score(
            truth[cells], (scores if ordered else scores + scores.T)[cells]
        )
    return pd.Series(found).groupby(lambda name: name.partition(":")[0], sort=False).max().to_dict()


def real_folder(name: str) -> Path:
    return Path(os.environ.get("BGRASP_DATA", "data")) / "real" / name


def read_real(name: str, with_edges: bool = True, series: Any = None) -> Data:
    edges, nodes, own = (real_folder(name) / f"{part}.csv" for part in ("edges", "nodes", "series"))
    series = own if series is None else series
    return bg.read(edges if with_edges else None, series, nodes if nodes.exists() else None)


def predict(label: str, inference: str) -> Row:
    name, _, variant = label.partition("+")
    data, settings = (
        read_real(name),
        _SETTINGS.get("counts" if name in COUNT_HOLDOUTS else variant or name, {}),
    )
    posterior, row = timed_fit(data, inference, COUNT_HOLDOUTS.get(name, 0.25), **settings)
    summary = posterior.summary()
    row |= {key: summary[key] for key in ("max_r_hat", "min_ess_bulk", "divergences", "model_fits")}
    row |= {key: summary["holdout"][key] for key in ("learned", "no_graph", "marginal")}
    for peer in ("AR", "VAR") if name in PERIODS else ():
        seasons = [[PERIODS[name], PERIODS[name] / 2], _sinusoids(posterior)]
        complete = pd.DataFrame(data.y.numpy().T).interpolate().to_numpy()  # They take no gaps.
        row[peer] = peers.autoregression_score(complete, seasons, peer == "VAR")
    return {"series": label, **row, "GB": peak_gigabytes()}


def _sinusoids(posterior: bg.Posterior) -> list[float]:
    """The period of each harmonic that the fit took, in steps."""
    periods = np.array(posterior.model.periods, dtype=float) / posterior.step
    counts = np.broadcast_to(posterior.model.harmonics or 2, periods.shape)
    return [p / k for p, count in zip(periods, counts, strict=True) for k in range(1, count + 1)]


def find_network(label: str, inference: str) -> Row:
    name, _, subject = label.partition("+")
    series = None
    if subject:
        every = pd.read_csv(real_folder(name) / "series.csv")
        series = every[every["series"] == int(subject)].drop(columns="series")
    data = read_real(name, False, series)
    posterior, row = timed_fit(data, inference, directed=not subject)
    known = pd.read_csv(real_folder(name) / "edges.csv")
    truth = np.zeros((data.num_nodes,) * 2, dtype=bool)
    truth[tuple(known[end].map(data.node_names.index) for end in ("source", "target"))] = True
    row |= precisions(posterior, data.y.numpy().T, truth, ordered=False)
    if not subject:
        likely = posterior.edges().query("probability >= 0.9")
        row |= {"likely": len(likely), "likely and true": len(likely.merge(known))}
        row["downstream"] = int((posterior.edges().merge(known)["direction"] > 0.5).sum())
        posterior.save(Path("outputs") / f"{name}-network", overwrite=True)
    return {"series": label, **row, "GB": peak_gigabytes()}


WORLDS = {
    "worlds": (recover, (*worlds.GAUSSIAN, "local+positions", "directed", "counts")),
    "nulls": (null, worlds.NULL),
    "discovery": (
        discover,
        ("plain", "common", "uneven", "directed", *(f"{name}+null" for name in worlds.NULL)),
    ),
}
SERIES = {
    "real": (predict, (*PERIODS, "danube+directed", *COUNT_HOLDOUTS)),
    "networks": (find_network, ("danube", *(f"netsim+{subject}" for subject in range(1, 6)))),
}


def main(
    part: str, study: Any, is_simulated: bool, seeds: int, inference: str, only: list[str] | None
) -> None:
    """``study`` is a function and its rows, of which ``only`` names those to run. The nulls take
    twice the seeds."""
    function, labels = study
    chosen = [label for label in labels if not only or label in only]
    if is_simulated:
        count = seeds * (2 if part == "nulls" else 1)
        cases = [(label, seed, inference) for seed in range(count) for label in chosen]
        tabulate(f"{part}: means over {count} seeds, by {inference}", function, cases, by="world")
    elif present := [label for label in chosen if real_folder(label.partition("+")[0]).is_dir()]:
        tabulate(f"{part}, by {inference}", function, [(label, inference) for label in present])
    else:
        print(f"\n{part}: skipped, as {real_folder('')} holds none of the series.")
