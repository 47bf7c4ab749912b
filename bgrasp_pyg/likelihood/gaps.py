"""How gaps are treated, and where a gap that is an unknown starts.

- ``filter``: the univariate filter integrates them out. It is exact, and costs ``n^3`` a row.
- ``unknowns``: each is a coordinate, which a sampler draws and a search optimises.
- ``impute``: they are drawn in turn with the parameters; see `Completed`.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal import sizes
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales

FEW_GAPS = 0.02
"""Up to this share of the cells, optimising short gaps hardly biases the noise."""
_SHORT_GAP, _FEW_IN_A_CHANNEL = 3, 0.1
# Past these, sampling the missing cells mixes too slowly to beat the filter.
MOST_GAPS_TO_SAMPLE = 0.25
LONGEST_GAP_TO_SAMPLE = 12
# A grid for uneven times may have this many times their rows.
_MOST_ROWS_ON_A_GRID = 4


def choose_treatment(
    problem: Problem,
    layout: Layout,
    samples: bool = False,
    is_exact: bool = False,
    states_per_node: int | None = None,
) -> str | None:
    """For the general solver. ``None`` if its steady filter serves as it is.

    Args:
        samples: The method draws every unknown, where others stay near the mode.
        is_exact: The filter is wanted wherever the sizes allow it.
        states_per_node: For the filter's cost, in place of the model's own count.
    """
    model, gaps = layout.model, problem.gaps[:, ~problem.y.isnan().all(0)]
    if len(problem.timeline.steps) != 1 or model.readings == "counts":
        return "filter"
    if not gaps.any():
        return None
    work = len(problem.y) * problem.graph.num_nodes**3
    has_parts = any(
        part.seams() - {"log_prior"} for part in layout.structure.parts if part.name != "baseline"
    )
    if is_exact or not (can_impute(problem, layout) or are_few(gaps)):
        return "filter"
    if are_few(gaps) and (has_parts or work > sizes.FILTER_BUDGET):
        return "unknowns"
    # Cell by cell, heavy tails need a matrix root in every row.
    is_quick = work * (states_per_node or model.states_per_node) ** 3 <= sizes.QUICK_FILTER
    if model.bursts != "per_node" and (work <= sizes.FILTER_BUDGET if samples else is_quick):
        return "filter"
    return "unknowns" if samples or not can_impute(problem, layout) else "impute"


def can_impute(problem: Problem, layout: Layout) -> bool:
    """Given the parameters, the readings must be Gaussian and have a steady filter."""
    model = layout.model
    is_read = problem.observation_operator is None and not problem.y.isnan().all(0).any()
    return model.has_linear_drift and (is_read or model.kappa != 0)


def are_few(gaps: Tensor) -> bool:
    shares = gaps.double().mean(0)
    is_few = float(shares.mean()) <= FEW_GAPS and float(shares.max()) <= _FEW_IN_A_CHANNEL
    return is_few and _longest(gaps) <= _SHORT_GAP


def are_scattered(gaps: Tensor) -> bool:
    share = float(gaps.double().mean())
    return share <= MOST_GAPS_TO_SAMPLE and _longest(gaps) <= LONGEST_GAP_TO_SAMPLE


def _longest(gaps: Tensor) -> int:
    mask = gaps.cpu().numpy()
    counts = mask.cumsum(0)
    return int((counts - np.maximum.accumulate(np.where(mask, 0, counts))).max())


def on_common_grid(problem: Problem, model: Model, always: bool = False) -> Problem:
    """With a blank row at each time that an even grid skips, where the filter would be slow.

    Only exact steps do not depend on their length, so only they give the same model on the grid.
    """
    if problem.is_stationary or len(steps := np.array(problem.timeline.steps)) < 2:
        return problem
    is_linear = (
        model.effective_scheme == "exact" and model.readings == "gaussian" and not model.clamp
    )
    is_slow = (
        always
        or model.is_driven
        or len(problem.y) * problem.graph.num_nodes**3 > sizes.QUICK_FILTER
    )
    multiples = problem.timeline.dt[:, 0].numpy() / steps.min()
    counts = multiples.round().clip(1)
    if not (is_linear and is_slow) or np.abs(multiples - multiples.round()).max() > 1e-6:
        return problem
    if counts.sum() > _MOST_ROWS_ON_A_GRID * len(counts) or problem.initial_state is not None:
        return problem
    note = f"The times skip {int(counts.sum()) - len(counts):,} steps, which count as blank rows."
    return replace(problem.with_blank_rows(counts.astype(int) - 1), notes=[*problem.notes, note])


def guess_from_neighbours(problem: Problem, scales: Scales) -> tuple[Tensor, Tensor]:
    """A mean and an sd ``[rows, channels]`` for each reading, from those before and after it."""
    y = problem.y
    sd = (0.7 * scales.change * scales.sizes).expand_as(y)
    if not problem.gaps.any():
        return y, sd
    import pandas as pd  # Here, so that a chain's worker starts without it.

    between = pd.DataFrame(y.cpu().numpy()).interpolate(limit_direction="both").to_numpy()
    mean = y.new_tensor(between.copy())
    return torch.where(mean.isnan(), scales.level, mean), sd
