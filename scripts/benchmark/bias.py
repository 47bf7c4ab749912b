"""What the priors of each node's baseline and first state do to the scalars.

The bias, in sds, grows as the root of the nodes over the steps, so short series show it on a small
graph. Every row has the same readings, so their own chance cancels between rows.
"""

from contextlib import ExitStack
from typing import Any
from unittest import mock

import bgrasp_pyg as bg
from bgrasp_pyg.likelihood.sparse import Sparse
from bgrasp_pyg.model import automatic
from bgrasp_pyg.model.parts import baseline
from scripts.benchmark.scale import describe, simulated
from scripts.measure import show

# The factor on both priors' sds, and whether the score is adjusted.
SETTINGS = {"half as wide": (0.5, False), "as they are": (1.0, False), "adjusted": (1.0, True)}


def sample(factor: float, is_adjusted: bool, nodes: int, steps: int) -> dict[str, Any]:
    data = simulated(nodes, steps)
    with ExitStack() as patches:
        for module, name in ((automatic, "FIRST_STATE_SD"), (baseline, "BASELINE_SD")):
            patches.enter_context(mock.patch.object(module, name, getattr(module, name) * factor))
        if not is_adjusted:
            patches.enter_context(mock.patch.object(Sparse, "adjusted", return_value=None))
        found = describe(bg.fit(data, bg.Model(), "langevin", progress=False))
    return {k: v for k, v in found.items() if k.endswith(("off", "coverage", "converged"))}


def main(nodes: int = 4000, steps: int = 20) -> None:
    rows = [{"priors": name, **sample(*own, nodes, steps)} for name, own in SETTINGS.items()]
    show(f"Langevin on {nodes:,} nodes and {steps} steps", rows)
