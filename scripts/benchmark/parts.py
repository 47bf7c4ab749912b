"""The cost of a gradient with parts: on one CPU thread, and in operations on a second device."""

from functools import partial
from typing import Any

import bgrasp_pyg as bg
from bgrasp_pyg._internal.machine import limited_threads
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from scripts.measure import median_seconds, show
from scripts.second_device import count_per_gradient
from scripts.worlds import make_world

UNEVEN: dict[str, Any] = {"per_node": ["decay", "forcing", "noise", "gain"], "drivers": 2}
MODELS = {
    "plain": bg.Model(),
    "per_node, 2 drivers": bg.Model(**UNEVEN),
    "and memory": bg.Model(**UNEVEN, memory=True),
}


def main() -> None:
    data = {steps: make_world("plain", 0, nodes=50, steps=steps).data() for steps in (600, 6000)}
    problem = Problem.of(data[600])
    densities = {name: make_likelihood(problem, Layout(problem, m)) for name, m in MODELS.items()}
    densities["plain, by the general solver"] = General(problem, Layout(problem, bg.Model()))
    with limited_threads(1):
        calls = [partial(d.value_and_grad, d.start()) for d in densities.values()]
        seconds = median_seconds(*calls, calls=30)
    rows = [
        {"model": name, "solver": density.solver, "ms": 1e3 * each, "ratio": each / seconds[0]}
        for (name, density), each in zip(densities.items(), seconds, strict=True)
    ]
    show("One gradient on 50 nodes and 600 steps", rows)
    counts = [
        {"model": name, "steps": steps, **count_per_gradient(series, model)}
        for name, model in MODELS.items()
        for steps, series in data.items()
    ]
    show("One gradient on an emulated second device", counts)
