"""Large graphs under the default model."""

import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from torch_geometric.data import Data

import bgrasp_pyg as bg
from bgrasp_pyg.datasets import Simulated
from bgrasp_pyg.likelihood.sparse import Sparse
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from scripts.measure import (
    BGRASP,
    agreement,
    in_fresh_process,
    median_seconds,
    peak_gigabytes,
    run_command,
    show,
)

TRUTH = {"kappa": 0.4, "w_scale": 0.15, "forcing_scale": 1.0, "noise_std": 0.1}
GROWN = {
    "6,000 edges, 100 steps": (2000, 100),
    "10 x the steps": (2000, 1000),
    "10 x the edges": (20_000, 100),
}


def simulated(nodes: int, steps: int, seed: int = 0) -> Data:
    return Simulated(TRUTH, "planar", nodes, steps, seed=seed)[0]


def find_map(nodes: int, steps: int, solver: str) -> tuple[dict[str, Any], np.ndarray]:
    data, started = simulated(nodes, steps), time.perf_counter()
    posterior = bg.fit(data, bg.Model(), "map", solver=solver, progress=False)
    seconds, summary = time.perf_counter() - started, posterior.summary()
    row = {
        "nodes": nodes,
        "edges": summary["edges"],
        "steps": steps,
        "solver": summary["likelihood"]["solver"],
    }
    row |= {
        "seconds": seconds,
        "GB": peak_gigabytes(),
        "converged": summary["converged"],
        **summary["recovery"],
    }
    row["gradient error"] = max(
        (entry["gradient_error"] for entry in summary["approximations"]), default=None
    )
    return row, np.log(posterior.mode["weight"])


def gradient_at_truth(nodes: int, steps: int, seed: int) -> Callable[[], object]:
    """The true weights' largest eigenvalue sets the length of the series."""
    problem = Problem.of(simulated(nodes, steps, seed))
    density = Sparse(problem, Layout(problem, bg.Model(**TRUTH)))  # type: ignore[arg-type]
    assert problem.true_weight is not None
    point = torch.zeros(density.dim, dtype=torch.float64)
    point[density.blocks["x"]] = (problem.true_weight / TRUTH["w_scale"]).log()
    return partial(density.value_and_grad, point)


def gradient_gigabytes(nodes: int, steps: int) -> float:
    """The data and one gradient, above what the imports and the compiled kernels take."""
    gradient_at_truth(400, 5, seed=0)()
    before = psutil.Process().memory_info().rss / 1e9
    gradient_at_truth(nodes, steps, seed=0)()
    return peak_gigabytes() - before


def growth(seeds: int) -> None:
    rows: dict[str, list[float]] = {}
    for seed in range(seeds):
        gradients = [gradient_at_truth(*size, seed) for size in GROWN.values()]
        rows[f"seconds, seed {seed}"] = median_seconds(*gradients, calls=1)
    rows["seconds, mean"] = list(np.mean(list(rows.values()), axis=0))
    rows["GB"] = [in_fresh_process(gradient_gigabytes, *size) for size in GROWN.values()]
    base, *others = GROWN
    table = [
        {"": name, base: row[0]} | dict(zip(others, np.divide(row[1:], row[0]), strict=True))
        for name, row in rows.items()
    ]
    show("One sparse gradient, and the factor by which it grows", table)


def describe(posterior: bg.Posterior) -> dict[str, Any]:
    summary, edges = posterior.summary(), posterior.edges()
    row = dict(summary["recovery"])
    row["mean log error"] = (edges["log_mean"] - np.log(edges["truth"])).mean()
    for name, found in summary["scalars"].items():
        row[f"{name}, sds off"] = (found["mean"] - TRUTH[name]) / found["sd"]
    own = next(entry for entry in summary["approximations"] if entry["name"] == "langevin")
    return row | {"converged": summary["converged"]} | {k: v for k, v in own.items() if k != "name"}


def sample(nodes: int, seed: int) -> dict[str, Any]:
    data, started = simulated(nodes, 100, seed), time.perf_counter()
    posterior = bg.fit(data, bg.Model(), "langevin", progress=False)
    row = {"nodes": nodes, "seed": seed, "seconds": time.perf_counter() - started}
    return row | {"GB": peak_gigabytes()} | describe(posterior)


def langevin(sizes: list[int], seeds: int) -> None:
    for nodes, seed in itertools.product(sizes, range(seeds)):
        show("Langevin on 100 steps (the whole of fit)", [in_fresh_process(sample, nodes, seed)])


def largest(nodes: int = 100_000) -> None:
    """A whole command, with its report. The result stays in ``outputs/``."""
    folder = Path("outputs") / f"langevin-{nodes}"
    data = ["data.graph=planar", f"+data.num_nodes={nodes}", "data.steps=100"]
    data += [f"data.model.{name}={value}" for name, value in TRUTH.items()]
    command = [*BGRASP, *data, "inference=langevin", f"output_dir={folder}", "overwrite=true"]
    seconds, gigabytes, code = run_command(command)
    row = {"nodes": nodes, "seconds": seconds, "GB": gigabytes, "exit": code}
    show("Langevin as a whole command", [row if code else row | describe(bg.load(folder))])


def against_nuts(nodes: int = 300) -> dict[str, Any]:
    """Langevin's differences from NUTS in Monte Carlo errors, whose rms is 1 by chance alone."""
    data = simulated(nodes, 100)
    fits = [
        bg.fit(data, bg.Model(), method, solver="sparse", progress=False)
        for method in (bg.Langevin(), bg.NUTS(draws=500))
    ]
    logs = [np.log(fit.draws["weight"]) for fit in fits]
    row = {"nodes": nodes, "Langevin converged": fits[0].converged, **agreement(*logs)}
    row["NUTS's R-hat"] = fits[1].summary()["max_r_hat"]
    row["median sd ratio"] = np.median(logs[0].std((0, 1)) / logs[1].std((0, 1)))
    for name in TRUTH:
        ours, exact = (fit.draws[name] for fit in fits)
        row[f"{name}, sds apart"] = (ours.mean() - exact.mean()) / exact.std()
    return row


def main() -> None:
    sizes = [(500, 200, "dense"), (500, 200, "sparse"), (1000, 200, "auto"), (10_000, 100, "auto")]
    rows, log_weights = zip(*(in_fresh_process(find_map, *size) for size in sizes), strict=True)
    show("MAP (the whole of fit)", rows)
    print(
        "Sparse and dense log-weights on 500 nodes correlate "
        f"{np.corrcoef(*log_weights[:2])[0, 1]:.5f}"
    )
