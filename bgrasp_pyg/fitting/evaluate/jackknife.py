"""How far the weights move with each block of time, which holds whether or not the model fits.

Leaving out the block b moves the mode by about ``H^-1 g[b]``: one Newton step, with the block's own
gradient (Kunsch 1989). That gradient is the difference of those of two beginnings of the data.
"""

import dataclasses
import math

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from bgrasp_pyg.fitting.evaluate.errors import completed
from bgrasp_pyg.inference.curvature import curvature_at, has_hessian
from bgrasp_pyg.inference.density import Evaluator
from bgrasp_pyg.inference.preconditioner import LEAST_CURVATURE, Preconditioner
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.completed import Completed
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem

BLOCKS = 12
_FEWEST_ROWS = 3
_DRAWS, _DRAWS_PER_UNKNOWN = 1000, 5
_STEP = 1e-4


def jackknife(
    density: Likelihood, mode: Tensor, draws: Tensor, is_laplace: bool = False
) -> dict[str, np.ndarray]:
    """For each log-weight, or nothing where there are too few rows or no curvature:

    - ``robust_factor``: by how much the model's own interval must widen, if at all.
    - ``robust_within_halves``: the same from the scatter within each half of the data alone.

    Laplace's Gaussian may be centred some way along a ridge from the ``mode``, and cannot tell how
    wide that ridge is. So the mean shift of the log-weights counts as a further error.
    """
    solver = density.joint if isinstance(density, Completed) else density
    (problem, position), layout = completed(density, mode), density.layout
    if not isinstance(solver, Collapsed) or len(problem.y) < BLOCKS * _FEWEST_ROWS:
        return {}
    if layout.has_segments:  # Too few of the blocks would lie in the first period.
        return {}
    ends = np.linspace(0, len(problem.y), BLOCKS + 1).round().astype(int)[1:]
    whole = _beginning(solver, problem, ends[-1])
    if (root := _root(whole, position, draws)) is None:
        return {}
    totals = [_beginning(solver, problem, end).by_autograd(position)[1] for end in ends]
    prior = layout.geometry().prior_gradient(position)  # type: ignore[misc]
    gradients = torch.stack([prior, *totals]).diff(dim=0).numpy()
    gradients -= gradients.mean(0)

    changes = _log_weight_changes(layout, position, np.stack([*map(root.newton_step, gradients)]))
    # The factor widens the draws' intervals, which may be narrower than this curvature gives.
    logs = layout.unpack(draws[:_DRAWS]).weights.log()
    own_sd = np.minimum(log_weight_sds(layout, position, root), logs.std(0).numpy().clip(1e-300))
    # The blocks are few, so their sd has the tails of Student's t.
    widening = stats.t.ppf(0.975, BLOCKS - 1) / stats.norm.ppf(0.975)
    sd = widening * np.sqrt(np.square(changes).sum(0) * BLOCKS / (BLOCKS - 1))
    factor = (sd / own_sd).clip(1)
    if is_laplace:
        shift = float((logs - layout.unpack(position).weights.log()).mean())
        factor = np.hypot(factor, shift / own_sd)
    halves = changes.reshape(2, BLOCKS // 2, -1)
    within = np.square(halves - halves.mean(1, keepdims=True)).sum((0, 1)) * BLOCKS / (BLOCKS - 2)
    return {"robust_factor": factor, "robust_within_halves": (np.sqrt(within) / own_sd).clip(1)}


def log_weight_sds(layout: Layout, position: Tensor, root: Preconditioner) -> np.ndarray:
    """Under the Gaussian that has this ``root``, to first order."""
    steps = root.apply(np.random.default_rng(0).standard_normal((_DRAWS, len(root.scale))))
    changes = _log_weight_changes(layout, position, steps[:, : layout.dim])
    return np.sqrt(np.square(changes).mean(0)).clip(1e-300)


def _log_weight_changes(layout: Layout, position: Tensor, steps: np.ndarray) -> np.ndarray:
    moved = layout.unpack(position + _STEP * torch.from_numpy(steps)).weights
    return (moved / layout.unpack(position).weights).log().numpy() / _STEP


def _beginning(solver: Collapsed, problem: Problem, rows: int) -> Collapsed:
    own = problem.with_rows(np.arange(len(problem.y)) < rows)
    if own.initial_state is not None:
        own = dataclasses.replace(own, initial_state=own.initial_state[: own.series[-1] + 1])
    found = solver.on(own)
    return found if solver.reference is None else found.linearized_about(solver.reference[:rows])


def _root(density: Collapsed, position: Tensor, draws: Tensor) -> Preconditioner | None:
    """Of the information where that is right, or else of the draws' own covariance."""
    kind, size = density.information_kind, len(position)
    if kind != "fisher" and len(draws) >= _DRAWS_PER_UNKNOWN * size:
        factor = torch.linalg.qr((draws - draws.mean(0))[:, :size], mode="r").R.T.numpy()
        return Preconditioner(
            np.ones(size), np.arange(size), factor / math.sqrt(len(draws)), np.arange(0)
        )
    if kind is None and not has_hessian(density):
        return None
    curvature = curvature_at(Evaluator(density), position, is_precise=False)
    spreads = [of.scale for of in density.geometry.scaled]
    return Preconditioner.of(curvature, 0.0 if kind else LEAST_CURVATURE, spreads)
