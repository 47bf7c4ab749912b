"""The Gaussian that matches the posterior's curvature at its mode."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.checks import check_count
from bgrasp_pyg.inference.curvature import FULL_MATRIX_UP_TO, block_scales, precision_matrix
from bgrasp_pyg.inference.density import Evaluator, LogDensity
from bgrasp_pyg.inference.method import (
    Context,
    Draws,
    Method,
    approximate_draws,
    standard_normal,
)
from bgrasp_pyg.inference.progress import progress_bar

_DIFFERENCE_STEP = 1e-3
_LANCZOS_TOLERANCE = 0.01
_MAX_LANCZOS_STEPS = 200
_TYPICAL_LANCZOS_STEPS = 25


@dataclass(frozen=True, kw_only=True)
class Laplace(Method):
    """Up to 1,500 unknowns it factors the Hessian. Past that it forms no matrix: each pair of
    opposite draws takes a Lanczos run of Hessian-vector products.

    Args:
        draws: By default 2,000, or 100 past 1,500 unknowns.
    """

    name = "laplace"
    draws: int | None = None

    def __post_init__(self) -> None:
        if self.draws is not None:
            check_count("draws", self.draws, least=4)

    def run(self, density: LogDensity, mode: Tensor, context: Context) -> Draws:
        evaluate = Evaluator(density, context.device)
        scales, count = block_scales(evaluate, mode), self._count(density)
        normal = standard_normal(context.stream(0), math.ceil(count / 2), density.dim)
        if density.dim <= FULL_MATRIX_UP_TO:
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
        if density.dim <= FULL_MATRIX_UP_TO:
            return 2 * density.dim + 1000
        return self._count(density) * (_TYPICAL_LANCZOS_STEPS / 2 + 1)

    def bytes_needed(self, density: LogDensity) -> float:
        return 8.0 * (8 * self._count(density) + _MAX_LANCZOS_STEPS) * density.dim

    def _count(self, density: LogDensity) -> int:
        return self.draws or (2000 if density.dim <= FULL_MATRIX_UP_TO else 100)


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
        offset, error, positive = inverse_root_product(product, vector, scales)
        state["offsets"].append(offset)
        state["errors"].append(error)
        state["positive"] &= positive
        if checkpoint.is_due:
            checkpoint.save(state)
    error = max(state["errors"])
    details = {
        "converged": state["positive"] and error <= _LANCZOS_TOLERANCE,
        "lanczos_error": error,
    }
    return torch.stack(state["offsets"]), details


def inverse_root_product(
    product: Callable[[Tensor], Tensor], vector: Tensor, scales: Tensor
) -> tuple[Tensor, float, bool]:
    """``scales * H^(-1/2) vector``, its last relative change, and whether H looked positive."""
    basis = vector.new_empty(min(_MAX_LANCZOS_STEPS, len(vector)), len(vector))
    tridiagonal = np.zeros((len(basis) + 1,) * 2)
    length, direction, history = float(vector.norm()), vector, [0 * vector] * 3
    for k in range(len(basis)):
        basis[k] = direction / direction.norm()
        direction = product(basis[k])
        overlaps = basis[: k + 1] @ direction
        direction = direction - overlaps @ basis[: k + 1]
        tridiagonal[k, k], tridiagonal[k + 1, k] = float(overlaps[k]), float(direction.norm())
        values, vectors = np.linalg.eigh(tridiagonal[: k + 1, : k + 1])
        weights = torch.from_numpy(vectors @ (vectors[0] / np.sqrt(np.abs(values))))
        history.append(length * scales * (weights @ basis[: k + 1]))
        # Convergence is slow and steady, so one step's change would understate the error.
        error = float((history[-1] - history.pop(0)).norm() / history[-1].norm())
        if tridiagonal[k + 1, k] < 1e-9 * abs(tridiagonal[k, k]):
            error = 0.0
        if error <= _LANCZOS_TOLERANCE:
            break
    return history[-1], error, bool(values[0] > 0)
