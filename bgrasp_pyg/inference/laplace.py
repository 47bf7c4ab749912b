"""The Gaussian that matches the posterior's curvature at its mode (Laplace's method)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bgrasp_pyg._internal.checks import check_count
from bgrasp_pyg.inference.curvature import block_scales, fits_in_matrix, precision_matrix
from bgrasp_pyg.inference.density import Evaluator, LogDensity
from bgrasp_pyg.inference.method import (
    Context,
    Draws,
    Method,
    approximate_draws,
    standard_normal,
)
from bgrasp_pyg.inference.progress import progress_bar
from bgrasp_pyg.linalg import lanczos

_DIFFERENCE_STEP = 1e-3
_TYPICAL_LANCZOS_STEPS = 25


@dataclass(frozen=True, kw_only=True)
class Laplace(Method):
    """Up to 1,500 unknowns, or 2,500 with sparse weights, it factors the Hessian. Past that it
    forms no matrix: each pair of opposite draws takes a Lanczos run of Hessian-vector products.

    Args:
        draws: By default 2,000, or 100 with no matrix.
    """

    name = "laplace"
    stays_at_mode = True
    draws: int | None = None

    def __post_init__(self) -> None:
        if self.draws is not None:
            check_count("draws", self.draws, least=4)

    def run(self, density: LogDensity, mode: Tensor, context: Context) -> Draws:
        evaluate = Evaluator(density, context.device)
        scales, count = block_scales(evaluate, mode), self._count(density)
        normal = standard_normal(context.stream(0), math.ceil(count / 2), density.dim)
        if fits_in_matrix(density, density.dim):
            values, vectors = torch.linalg.eigh(
                precision_matrix(evaluate, mode, _DIFFERENCE_STEP * scales)
            )
            offsets = (normal * values.abs().rsqrt()) @ vectors.T
            details: dict[str, Any] = {"converged": bool(values[0] > 0)}
        else:
            offsets, details = _matrix_free(evaluate, mode, scales, normal, context)
        positions = mode + torch.stack([offsets, -offsets], dim=1).flatten(0, 1)[:count]
        log_q = -normal.square().sum(1).repeat_interleave(2)[:count] / 2
        details["sd_monte_carlo_error"] = (2 * len(normal)) ** -0.5
        return approximate_draws(evaluate, positions, log_q, details, context)

    def gradients_needed(self, density: LogDensity) -> float:
        if fits_in_matrix(density, density.dim):
            return 2 * density.dim + 1000
        return self._count(density) * (_TYPICAL_LANCZOS_STEPS / 2 + 1)

    def bytes_needed(self, density: LogDensity) -> float:
        return 8.0 * (8 * self._count(density) + lanczos.MAX_STEPS) * density.dim

    def _count(self, density: LogDensity) -> int:
        return self.draws or (2000 if fits_in_matrix(density, density.dim) else 100)


def _matrix_free(
    evaluate: Evaluator, mode: Tensor, scales: Tensor, normal: Tensor, context: Context
) -> tuple[Tensor, dict[str, Any]]:
    _, gradient = evaluate(mode)
    # A unit vector is spread over every coordinate, so the step grows with their number.
    step = _DIFFERENCE_STEP * len(mode) ** 0.25

    def product(vector: Tensor) -> Tensor:
        return scales * (gradient - evaluate(mode + step * scales * vector)[1]) / step

    checkpoint = context.checkpoint.child("laplace")
    state = checkpoint.load() or {"offsets": [], "errors": [], "positive": True}
    remaining = normal[len(state["offsets"]) :]
    for vector in progress_bar("Laplace", "pairs", remaining, show=context.progress):
        offset, error, positive = lanczos.inverse_root_product(product, vector, scales)
        state["offsets"].append(offset)
        state["errors"].append(error)
        state["positive"] &= positive
        if checkpoint.is_due:
            checkpoint.save(state)
    error = max(state["errors"])
    details = {
        "converged": state["positive"] and error <= lanczos.TOLERANCE,
        "lanczos_error": error,
    }
    return torch.stack(state["offsets"]), details
