"""A start for sparse weights, whose prior gives the density a mode for each set of edges.

A search from a blind start leaves true edges in the mode that calls them absent. So the weights
are first fitted under a wide log-normal prior, which has one mode.
"""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from bgrasp_pyg._internal.devices import using
from bgrasp_pyg.fitting.collect.quantities import carried_over
from bgrasp_pyg.inference.method import Context
from bgrasp_pyg.inference.optimize import mode_of
from bgrasp_pyg.inference.running.progress import progress_bar
from bgrasp_pyg.likelihood.base import Likelihood, MakeDensity
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parts.sparse_weights import present_share
from bgrasp_pyg.model.priors import LogNormal

WIDE_PRIOR: dict[str, Any] = {"weights": "lognormal", "spread": 2.0}
# In the prior's sds. Where nothing is coupled, the largest weights are no guide to an edge's size.
_LOWEST_SCALE = -2.0


def sparse_start(
    density: Likelihood, guess: Tensor | None, make_density: MakeDensity, context: Context
) -> Tensor | None:
    """``guess``, with better weights where they are sparse and the density is cheap to maximise."""
    problem, layout = density.problem, density.layout
    if "edge_odds" not in layout.blocks or density.form != "collapsed" or density.needs_weights:
        return guess
    checkpoint = context.checkpoint.child("sparse-start")
    if saved := checkpoint.load():
        return saved["start"]
    wide = Layout(problem, replace(layout.model, **WIDE_PRIOR))
    under_wide_prior = make_density(problem, wide)
    point = under_wide_prior.start()
    if guess is not None:
        point[: wide.dim] = carried_over(layout, guess, wide)
        point[wide.blocks["x"]] = 0.0
    bar = progress_bar("Finding a start", "", show=context.progress)
    with bar, using(context.device) as device:
        found = mode_of(under_wide_prior, point, device).position[: wide.dim]
    start = from_wide_prior(wide, found, layout)
    checkpoint.save({"start": start})
    return start


def from_wide_prior(wide: Layout, position: Tensor, layout: Layout) -> Tensor:
    """The position in ``layout``, under sparse weights, that has the same weights."""
    start, weights = carried_over(wide, position, layout), wide.unpack(position).weights

    def needed_x() -> Tensor:
        start[layout.blocks["x"]] = 0.0
        return (weights / layout.unpack(start).weights).log()

    if isinstance(prior := layout.priors.get("w_scale"), LogNormal):
        largest = (
            needed_x()
            .topk(math.ceil(present_share(layout.structure.problem) * len(weights)))
            .values
        )
        scale = start[layout.blocks["w_scale"]]
        scale.add_(largest.mean() / prior.sigma).clamp_(min=_LOWEST_SCALE)
    start[layout.blocks["x"]] = needed_x()
    return start
