"""Missing cells as unknowns: when that pays, and where to centre them."""

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales

FEW_GAPS = 0.02
"""Up to this share of the cells, optimising the gaps hardly biases the noise."""
# Past these, sampling the missing cells mixes too slowly to beat the filter.
MOST_GAPS_TO_SAMPLE = 0.25
LONGEST_GAP_TO_SAMPLE = 12


def are_scattered(gaps: Tensor) -> bool:
    mask = gaps.cpu().numpy()
    counts = mask.cumsum(0)
    longest = (counts - np.maximum.accumulate(np.where(mask, 0, counts))).max()
    return bool(mask.mean() <= MOST_GAPS_TO_SAMPLE and longest <= LONGEST_GAP_TO_SAMPLE)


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
