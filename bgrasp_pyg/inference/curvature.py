"""Second derivatives of a log density, by differences of its gradient."""

import torch
from torch import Tensor

from bgrasp_pyg._internal.sizes import FULL_MATRIX_UP_TO, SPARSE_FULL_MATRIX_UP_TO
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.inference.charts import has_modes
from bgrasp_pyg.inference.density import Evaluator, LogDensity

_DIAGONAL_PROBES = 4


def fits_in_matrix(density: LogDensity, size: int) -> bool:
    """Whether a square matrix of ``size`` of the density's unknowns is worth its cost."""
    return size <= (SPARSE_FULL_MATRIX_UP_TO if has_modes(density) else FULL_MATRIX_UP_TO)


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


def diagonal_curvature(evaluate: Evaluator, position: Tensor, scales: Tensor) -> Tensor:
    """Minus the Hessian's diagonal, from random signs (Bekas, Kokiopoulou and Saad 2007).

    Blocks of one coordinate are left out of the probes, and keep the curvature of ``scales``.
    """
    generator, gradient = torch.Generator().manual_seed(0), evaluate(position)[1]
    is_probed, total = torch.zeros_like(position), torch.zeros_like(position)
    for block in evaluate.density.blocks.values():
        is_probed[block] = block.stop - block.start > 1
    for _ in range(_DIAGONAL_PROBES):
        step = 1e-3 * scales * torch.empty_like(scales).normal_(generator=generator).sign()
        total += (gradient - evaluate.or_impossible(position + is_probed * step)[1]) / step
    return torch.where(is_probed > 0, total / _DIAGONAL_PROBES, scales**-2)


def precision_matrix(
    evaluate: Evaluator, position: Tensor, steps: Tensor, central: bool = True
) -> Tensor:
    """Minus the Hessian in the first ``len(steps)`` coordinates, by differences."""
    rows, gradient = [], evaluate(position)[1]
    for index, size in enumerate(steps.tolist()):
        step = torch.zeros_like(position)
        step[index] = size
        try:
            before = evaluate(position - step)[1] if central else gradient
            difference = before - evaluate(position + step)[1]
            rows.append(difference[: len(steps)] / (size * (1 + central)))
        except NumericalError:  # At the edge of the valid region, the prior's curvature stands in.
            rows.append(step[: len(steps)] / size)
    matrix = torch.stack(rows) if rows else steps.new_zeros(0, 0)
    return (matrix + matrix.T) / 2
