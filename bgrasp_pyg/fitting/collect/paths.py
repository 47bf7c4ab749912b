"""The paths of a result: the smoothed states, and what goes with them."""

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.sizes import QUICK_FILTER
from bgrasp_pyg.fitting.evaluate.one_step import gaps_filled
from bgrasp_pyg.inference.density import Evaluator
from bgrasp_pyg.inference.method import record_independent_draws, records_for
from bgrasp_pyg.inference.running.recorder import Recorder
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.completed import Completed
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.estimate import FINAL_STATES


def smooth_paths(
    problem: Problem,
    layout: Layout,
    positions: Tensor,
    seed: int,
    solver: str,
    probes: int,
    most: float = np.inf,
) -> tuple[Recorder, np.ndarray]:
    """Paths through any readings of the nodes, and the rows of ``positions`` that they have."""
    is_quick = len(problem.y) * problem.graph.num_nodes**3 <= QUICK_FILTER
    is_exact = is_quick and layout.model.bursts != "per_node"
    density = make_likelihood(problem, layout, "collapsed", solver, probes, is_exact)
    assert isinstance(density, Collapsed)
    centre, rng = positions[len(positions) // 2], np.random.default_rng(seed)
    if isinstance(density, Completed):  # Heavy tails need a first draw to start from.
        density.redraw(centre, rng)
    gaps, widths = gaps_filled(density, centre)
    density = density.relinearized(torch.cat([centre, gaps]))
    chosen = (
        np.linspace(0, len(positions) - 1, int(min(records_for(density), most))).round().astype(int)
    )
    normal = torch.from_numpy(rng.standard_normal((len(chosen), len(gaps))))
    points = torch.cat([positions[chosen], gaps + widths * normal], dim=1)
    recorder = record_independent_draws(Evaluator(density), points, seed, weighted=False)
    return recorder, chosen[np.array(recorder.kept["draw"])]


def path_arrays(
    recorder: Recorder, records: np.ndarray, record_draws: np.ndarray, has_spread: bool
) -> dict[str, np.ndarray]:
    paths = {}
    for name, mean in recorder.means.items():
        paths[f"{name}_mean"] = mean
        paths[f"{name}_sd"] = np.sqrt(recorder.variances[name]) if has_spread else np.nan * mean
    if "scatter" in recorder.means:  # The gaps' variance given the parameters, and that of those.
        paths["filled_sd"] = np.sqrt(paths.pop("scatter_mean") + recorder.variances["filled"])
        del paths["scatter_sd"]
    for part in ("mean", "sd"):
        paths.setdefault(f"fitted_{part}", paths[f"state_{part}"])
    for name in FINAL_STATES:
        if name in recorder.kept:
            paths[name] = np.array(recorder.kept[name])[records]
    if "final_state" in paths:
        paths["final_draw"] = record_draws
    return paths
