"""Large graphs under the default model."""

import time
from typing import Any

import numpy as np
import psutil
import torch
from torch_geometric.data import Data

import bgrasp_pyg as bg
from bgrasp_pyg.datasets import Simulated
from bgrasp_pyg.likelihood.sparse import Sparse
from bgrasp_pyg.model.parameters import Layout
from bgrasp_pyg.model.problem import Problem
from scripts.measure import in_fresh_process, median_seconds, peak_gigabytes, show

TRUTH = {"kappa": 0.4, "w_scale": 0.15, "forcing_scale": 1.0, "noise_std": 0.1}


def simulated(nodes: int, steps: int) -> Data:
    return Simulated(TRUTH, "planar", nodes, steps)[0]


def find_map(nodes: int, steps: int, solver: str) -> tuple[dict[str, Any], np.ndarray]:
    data, started = simulated(nodes, steps), time.perf_counter()
    posterior = bg.fit(data, inference="map", solver=solver, progress=False)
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


def gradient_cost(nodes: int, steps: int) -> dict[str, Any]:
    """At the true weights, whose largest eigenvalue sets the length of the series."""
    before = psutil.Process().memory_info().rss / 1e9
    problem = Problem.of(simulated(nodes, steps))
    density = Sparse(problem, Layout(problem, bg.Model(**TRUTH)))  # type: ignore[arg-type]
    assert problem.true_weight is not None
    point = torch.zeros(density.dim, dtype=torch.float64)
    point[density.blocks["x"]] = (problem.true_weight / TRUTH["w_scale"]).log()
    (seconds,) = median_seconds(lambda: density.value_and_grad(point), calls=1, rounds=5)
    row = {"edges": problem.graph.num_edges, "steps": steps, "seconds": seconds}
    return {**row, "GB above the imports": peak_gigabytes() - before}


def main() -> None:
    sizes = [(500, 200, "dense"), (500, 200, "sparse"), (1000, 200, "auto"), (10_000, 100, "auto")]
    rows, log_weights = zip(*(in_fresh_process(find_map, *size) for size in sizes), strict=True)
    show("MAP (the whole of fit)", rows)
    print(
        "Sparse and dense log-weights on 500 nodes correlate "
        f"{np.corrcoef(*log_weights[:2])[0, 1]:.5f}"
    )

    costs = [
        in_fresh_process(gradient_cost, *size)
        for size in ((2000, 100), (2000, 1000), (20_000, 100))
    ]
    for cost in costs:
        cost["time ratio"] = cost["seconds"] / costs[0]["seconds"]
        cost["memory ratio"] = cost["GB above the imports"] / costs[0]["GB above the imports"]
    show("One sparse gradient", costs)
