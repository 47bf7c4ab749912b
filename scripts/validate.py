"""Checks of the plain model on simulated data: python -m scripts.validate"""

import argparse
import copy
import time
from typing import Any

import numpy as np
import pandas as pd
import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf
from torch_geometric.data import Data

import bgrasp_pyg as bg
from bgrasp_pyg.cli.main import CONFIG_FOLDER
from bgrasp_pyg.datasets import planar_graph
from scripts.measure import show

NODES, STEPS, AHEAD = 25, 800, 8


def problem(seed: int, blank: float = 0.0, coupled: bool = True) -> tuple[Data, np.ndarray]:
    """Data in arbitrary units and baselines, and the readings that come after them."""
    rng = np.random.default_rng([seed, 1])
    dt, size = 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(-3, 4)
    model = bg.Model(
        kappa=0.4 / dt**0.5,
        w_scale=(0.1 if coupled else 1e-9) / dt,
        forcing_scale=size / dt**0.5,
        noise_std=0.2 * size,
    )
    whole = bg.simulate(planar_graph(NODES, seed), model, steps=STEPS + AHEAD, dt=dt, seed=seed)
    y = whole.y.numpy() + size * rng.normal(50, 20, (NODES, 1))
    seen = np.where(rng.random((NODES, STEPS)) < blank, np.nan, y[:, :STEPS])
    data = Data(edge_index=whole.edge_index, y=torch.from_numpy(seen), t=whole.t[:STEPS])
    data.true_weight = whole.true_weight
    return data, y[:, STEPS:]


def timed_fit(data: Data, **settings: Any) -> tuple[bg.Posterior, dict[str, Any]]:
    started = time.perf_counter()
    posterior = bg.fit(data, bg.Model(), progress=False, **settings)
    summary = posterior.summary()
    row = {key: summary[key] for key in ("converged", "min_ess_bulk", "divergences")}
    return posterior, {**row, **summary["recovery"], "seconds": time.perf_counter() - started}


def recovery(repeats: int, blank: float) -> None:
    rows = []
    for seed in range(repeats):
        data, future = problem(seed, blank)
        posterior, row = timed_fit(data)
        forecast = posterior.forecast(AHEAD)
        covered = pd.Series(future.T.ravel()).between(forecast["low"], forecast["high"]).mean()
        rows.append({"seed": seed, **row, "90% forecast covers": covered})
    show(f"Recovery with {blank:.0%} blank", [*rows, {**pd.DataFrame(rows).mean(), "seed": "mean"}])


def difference(edges: pd.DataFrame, other: pd.DataFrame) -> dict[str, float]:
    """Differences of mean log-weights, in Monte Carlo errors: an rms of 1 is pure chance."""
    variance = sum(table["log_sd"] ** 2 / table["ess_bulk"] for table in (edges, other))
    scores = (edges["log_mean"] - other["log_mean"]) / variance**0.5
    return {"rms": float((scores**2).mean() ** 0.5), "largest": float(scores.abs().max())}


def invariance() -> None:
    data, _ = problem(0)
    base, rows = timed_fit(data)[0].edges(), []
    nodes, times = (
        torch.from_numpy(np.random.default_rng(0).permutation(n)) for n in (NODES, STEPS)
    )
    changes: dict[str, dict[str, Any]] = {
        "times 1,000": {"y": data.y * 1000},
        "plus a constant": {"y": data.y + 1000 * data.y.std()},
        "reordered": {
            "y": data.y[nodes][:, times],
            "t": data.t[times],
            "edge_index": nodes.argsort()[data.edge_index],
        },
    }
    for name, change in changes.items():
        changed = copy.copy(data).update(change)
        rows.append({"change": name, **difference(base, timed_fit(changed)[0].edges())})
    show("Invariance", rows)


def no_coupling() -> None:
    posterior, row = timed_fit(problem(0, coupled=False)[0], holdout=0.25)
    show(
        "No coupling",
        [{"converged": row["converged"], "graph helps": posterior.summary()["graph_helps"]}],
    )
    print(posterior.summary()["verdict"]["prediction"])


def methods() -> None:
    data = instantiate(OmegaConf.load(CONFIG_FOLDER / "data" / "demo.yaml"), _convert_="all")[0]
    fits = {method: timed_fit(data, inference=method) for method in ("nuts", "laplace", "svi")}
    exact, rows, scalars = fits["nuts"][0].edges(), [], []
    for method, (posterior, row) in fits.items():
        edges, summary = posterior.edges(), posterior.summary()
        shift = (edges["log_mean"] - exact["log_mean"]) / exact["log_sd"]
        ratio = edges["log_sd"] / exact["log_sd"]
        own = [entry for entry in summary["approximations"] if entry["name"] == method]
        row |= {
            "rms shift": (shift**2).mean() ** 0.5,
            "largest": shift.abs().max(),
            "own estimate": own[0]["error_per_unknown"] if own else None,
            "sd ratio from": ratio.min(),
            "median": ratio.median(),
            "to": ratio.max(),
            "least edge ESS": edges["ess_bulk"].min(),
        }
        rows.append({"method": method, **row})
        scalars += [
            {"scalar": name, "method": method, "truth": data.true_scalars.get(name)}
            | {key: values[key] for key in ("mean", "sd", "r_hat", "ess_bulk")}
            for name, values in summary["scalars"].items()
        ]
    show("Against NUTS on the demo, in its sds of log w", rows)
    show("The scalars", sorted(scalars, key=lambda row: row["scalar"]))


def main() -> None:
    parser = argparse.ArgumentParser(description="Checks the plain model on simulated data.")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--gap-repeats", type=int, default=3)
    checks = {
        "recovery": lambda: recovery(options.repeats, 0.0),
        "gaps": lambda: recovery(options.gap_repeats, 0.05),
        "invariance": invariance,
        "no_coupling": no_coupling,
        "methods": methods,
    }
    parser.add_argument("--only", nargs="+", choices=checks, default=list(checks))
    options: argparse.Namespace = parser.parse_args()
    for name in options.only:
        checks[name]()


if __name__ == "__main__":
    main()
