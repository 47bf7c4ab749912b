"""The Gaussian that matches the posterior's curvature at its mode (Laplace's method)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.checks import check_count
from bgrasp_pyg.inference.augmentation import augmented_draws
from bgrasp_pyg.inference.curvature import (
    DIFFERENCE_STEP,
    block_scales,
    curvature_at,
    fits_in_matrix,
    precision_matrix,
    uses_information,
)
from bgrasp_pyg.inference.density import (
    Evaluator,
    LogDensity,
    has_modes,
    imputing,
    information_kind,
    nominal_seconds,
)
from bgrasp_pyg.inference.method import (
    Context,
    Draws,
    Method,
    approximate_draws,
    records_for,
    standard_normal,
)
from bgrasp_pyg.inference.preconditioner import Preconditioner
from bgrasp_pyg.inference.running.progress import progress_bar
from bgrasp_pyg.linalg import lanczos
from bgrasp_pyg.linalg.arrowhead import Arrowhead

_TYPICAL_LANCZOS_STEPS = 25
_SECONDS_FOR_A_HESSIAN, _TESTED_DRAWS, _EXCESS_LOSS = 3.0, 10, 1.3
_FEWEST_PAIRS, _MOST_PAIRS = 20, 40
# Of the observed curvature to the expected.
_LEAST_RATIO = 0.7


@dataclass(frozen=True, kw_only=True)
class Laplace(Method):
    """Laplace's method: a Gaussian approximation to the posterior, centred near its mode.

    Its precision is the Fisher information, or else a Hessian of up to 1,500 unknowns. Larger
    problems form no matrix, and draw by Lanczos iterations.

    Args:
        draws: By default 2,000; 1,000 past 1,500 unknowns; and 100 with no matrix.
    """

    name = "laplace"
    stays_at_mode = True
    draws: int | None = None

    def __post_init__(self) -> None:
        if self.draws is not None:
            check_count("draws", self.draws, least=4)

    def run(self, density: LogDensity, mode: Tensor, context: Context) -> Draws:
        evaluate = Evaluator(density, context.device)
        count, kind = self._count(density), _curvature_kind(density)
        normal = standard_normal(context.stream(0), math.ceil(count / 2), density.dim)
        details: dict[str, Any] = {"converged": True, "curvature": kind or "products"}
        if kind == "hessian":
            steps = DIFFERENCE_STEP * block_scales(evaluate, mode)
            matrix = precision_matrix(evaluate, mode, steps).numpy()
            root = Preconditioner.of(Arrowhead(matrix.diagonal(), np.arange(len(mode)), matrix))
            if not root.is_positive and information_kind(density):
                expected = Preconditioner.of(curvature_at(evaluate, mode, is_precise=False))
                root = _observed(evaluate, mode, expected)
        elif kind:
            root = Preconditioner.of(curvature_at(evaluate, mode))
            if _needs_observed_curvature(evaluate, mode, root, normal):
                root, details["curvature"] = _observed(evaluate, mode, root), "hessian"
        else:
            scales = block_scales(evaluate, mode)
        if kind and not root.is_positive:
            # An edge that may be absent or present is centred between its two modes on purpose.
            details |= {"at_saddle": True} if has_modes(density) else {"converged": False}
        if gaps := imputing(density):
            spread = partial(_by_root, root) if kind else partial(_by_products, scales, details)
            skew = torch.zeros_like(mode)
            if kind:
                peak = mode + spread(mode, evaluate, normal[:1])[0]
                offsets = torch.from_numpy(root.apply(normal[:_MOST_PAIRS].numpy()))
                skew = _toward_the_mean(evaluate, peak, root, offsets) - peak
            return augmented_draws(density, gaps, mode, spread, count, details, context, skew)
        if kind:
            offsets = torch.from_numpy(root.apply(normal.numpy()))
            mode = _toward_the_mean(evaluate, mode, root, offsets)
        else:
            offsets = _matrix_free(evaluate, mode, scales, normal, details, context)
        positions = mode + torch.stack([offsets, -offsets], dim=1).flatten(0, 1)[:count]
        log_q = -normal.square().sum(1).repeat_interleave(2)[:count] / 2
        details["sd_monte_carlo_error"] = (2 * len(normal)) ** -0.5
        return approximate_draws(evaluate, positions, log_q, details, context)

    def gradients_needed(self, density: LogDensity) -> float:
        if kind := _curvature_kind(density):
            return 2 * density.dim * (kind == "hessian") + 2 * records_for(density)
        return self._count(density) * (_TYPICAL_LANCZOS_STEPS / 2 + 1)

    def bytes_needed(self, density: LogDensity) -> float:
        steps = 0 if _curvature_kind(density) else lanczos.MAX_STEPS
        return 8.0 * (8 * self._count(density) + steps) * density.dim

    def _count(self, density: LogDensity) -> int:
        usual = 2000 if fits_in_matrix(density, density.dim) else 1000
        return self.draws or (usual if _curvature_kind(density) else 100)


def _curvature_kind(density: LogDensity) -> str | None:
    if uses_information(density, True):
        return information_kind(density)
    return "hessian" if fits_in_matrix(density, density.dim) else None


def _needs_observed_curvature(
    evaluate: Evaluator, mode: Tensor, root: Preconditioner, normal: Tensor
) -> bool:
    """The information is the curvature that the model expects. Data that it misfits can give far
    more, and draws then fall much further below the mode than a Gaussian's would."""
    density = evaluate.on_host
    is_quick = density.dim * nominal_seconds(density) <= _SECONDS_FOR_A_HESSIAN
    if not (is_quick and fits_in_matrix(density, density.dim)):
        return False
    tested, top = normal[:_TESTED_DRAWS], evaluate(mode)[0]
    values = [
        evaluate.or_impossible(mode + torch.from_numpy(root.apply(z.numpy())))[0] for z in tested
    ]
    return float(np.median(top - np.array(values))) > _EXCESS_LOSS * density.dim / 2


def _observed(evaluate: Evaluator, mode: Tensor, root: Preconditioner) -> Preconditioner:
    """The Hessian's root, by differences along the columns of the information's ``root``."""
    columns, gradient = root.apply(np.eye(len(mode))), evaluate(mode)[1]
    moved = [
        evaluate.or_impossible(mode + DIFFERENCE_STEP * torch.from_numpy(c))[1] for c in columns
    ]
    whitened = (gradient - torch.stack(moved)).numpy() @ columns.T / DIFFERENCE_STEP
    values, vectors = np.linalg.eigh((whitened + whitened.T) / 2)
    # The centre is not exactly a mode, so a flat direction there says little.
    factor = columns.T @ (vectors / np.sqrt(np.abs(values).clip(_LEAST_RATIO)))
    return Preconditioner(np.ones(len(mode)), np.arange(len(mode)), factor, np.arange(0))


def _toward_the_mean(
    evaluate: Evaluator, mode: Tensor, root: Preconditioner, offsets: Tensor
) -> Tensor:
    """The centre after one step of variational inference, if that raises the draws' mean density.

    A skewed posterior has its mass to one side of its mode. The step is Newton's, with the mean
    gradient over pairs of opposite draws, in which only that skew survives.
    """
    density = evaluate.on_host
    count = min(
        _MOST_PAIRS, int(_SECONDS_FOR_A_HESSIAN / 4 / nominal_seconds(density)), len(offsets)
    )
    if count < _FEWEST_PAIRS or has_modes(density):
        return mode
    pairs = torch.cat([offsets[:count], -offsets[:count]])
    values, gradients = zip(
        *(evaluate.or_impossible(mode + offset) for offset in pairs), strict=True
    )
    shift = torch.from_numpy(root.newton_step(torch.stack(gradients).mean(0).numpy()))
    after = [evaluate.or_impossible(mode + shift + offset)[0] for offset in pairs]
    return mode + shift if np.mean(after) > np.mean(values) else mode


def _by_root(
    root: Preconditioner, mode: Tensor, evaluate: Evaluator, normal: Tensor
) -> tuple[Tensor, Tensor]:
    shift = root.newton_step(evaluate(mode)[1].numpy())
    return torch.from_numpy(shift), torch.from_numpy(root.apply(normal.numpy()))


def _by_products(
    scales: Tensor, details: dict[str, Any], mode: Tensor, evaluate: Evaluator, normal: Tensor
) -> tuple[Tensor, Tensor]:
    times_root, pull = _inverse_root(evaluate, mode, scales, details), scales * evaluate(mode)[1]
    return times_root(times_root(pull) / scales), torch.stack([times_root(z) for z in normal])


def _inverse_root(
    evaluate: Evaluator, mode: Tensor, scales: Tensor, details: dict[str, Any]
) -> Callable[[Tensor], Tensor]:
    """Products with a root of the Hessian's inverse. Each notes its error in ``details``."""
    _, gradient = evaluate(mode)
    # A unit vector is spread over every coordinate, so the step grows with their number.
    step = DIFFERENCE_STEP * len(mode) ** 0.25

    def product(vector: Tensor) -> Tensor:
        return scales * (gradient - evaluate(mode + step * scales * vector)[1]) / step

    def times(vector: Tensor) -> Tensor:
        found, error, is_positive = lanczos.inverse_root_product(product, vector, scales)
        details["lanczos_error"] = max(error, details.get("lanczos_error", 0.0))
        details["converged"] &= is_positive and error <= lanczos.TOLERANCE
        return found

    return times


def _matrix_free(
    evaluate: Evaluator,
    mode: Tensor,
    scales: Tensor,
    normal: Tensor,
    details: dict[str, Any],
    context: Context,
) -> Tensor:
    checkpoint = context.checkpoint.child("laplace")
    state = checkpoint.load() or {"offsets": [], "details": {}}
    details |= state["details"]
    times_root, offsets = _inverse_root(evaluate, mode, scales, details), state["offsets"]
    for vector in progress_bar("Laplace", "pairs", normal[len(offsets) :], show=context.progress):
        offsets.append(times_root(vector))
        if checkpoint.is_due:
            checkpoint.save({"offsets": offsets, "details": details})
    return torch.stack(offsets)
