"""Second derivatives of a log density, by differences of its gradient."""

import torch
from torch import Tensor

from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.inference.density import Evaluator

# Past this many unknowns, no method forms a square matrix of them.
FULL_MATRIX_UP_TO = 1500


def block_scales(evaluate: Evaluator, position: Tensor) -> Tensor:
    """A typical width for every coordinate, from one curvature per block; never above 1."""
    generator = torch.Generator().manual_seed(0)
    scales, (_, gradient) = torch.ones_like(position), evaluate(position)
    for block in evaluate.density.blocks.values():
        step = torch.zeros_like(position)
        step[block] = 1e-3 * step[block].normal_(generator=generator).sign()
        _, moved = evaluate.or_impossible(position + step)
        curvature = float((gradient - moved) @ step / (step @ step))
        scales[block] = max(abs(curvature), 1.0) ** -0.5
    return scales


def precision_matrix(evaluate: Evaluator, position: Tensor, steps: Tensor) -> Tensor:
    """Minus the Hessian in the first ``len(steps)`` coordinates, by central differences."""
    rows = []
    for index, size in enumerate(steps.tolist()):
        step = torch.zeros_like(position)
        step[index] = size
        try:
            difference = evaluate(position - step)[1] - evaluate(position + step)[1]
            rows.append(difference[: len(steps)] / (2 * size))
        except NumericalError:  # At the edge of the valid region, the prior's curvature stands in.
            rows.append(step[: len(steps)] / size)
    matrix = torch.stack(rows)
    return (matrix + matrix.T) / 2
