"""Minus a log density's second derivatives: in closed form, or else by differences."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal import sizes
from bgrasp_pyg._internal.sizes import FULL_MATRIX_UP_TO, SPARSE_FULL_MATRIX_UP_TO
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.inference.density import (
    Evaluator,
    LogDensity,
    has_modes,
    information_kind,
    nominal_seconds,
)
from bgrasp_pyg.inference.transforms.base import Transformed
from bgrasp_pyg.linalg.arrowhead import Arrowhead

# In each coordinate's own width.
DIFFERENCE_STEP = 1e-3
_DIAGONAL_PROBES = 4


def fits_in_matrix(density: LogDensity, size: int) -> bool:
    """Whether a square matrix of ``size`` of the density's unknowns is worth its cost."""
    return size <= (SPARSE_FULL_MATRIX_UP_TO if has_modes(density) else FULL_MATRIX_UP_TO)


def uses_information(density: LogDensity, is_precise: bool) -> bool:
    """Approximate information is enough for optimisation, or where a Hessian costs too much."""
    kind = information_kind(density)
    return kind == "fisher" or (kind is not None and not (is_precise and has_hessian(density)))


def has_hessian(density: LogDensity) -> bool:
    """Whether one by differences takes a minute or two at most."""
    size = density.num_parameters
    is_quick = size * nominal_seconds(density) <= sizes.HESSIAN_SECONDS
    return is_quick and fits_in_matrix(density, size)


def curvature_at(
    evaluate: Evaluator, point: Tensor, is_precise: bool = True, step: float = DIFFERENCE_STEP
) -> Arrowhead:
    """If it ``is_precise``, it is meant for draws, and it has no leaves wherever that fits.

    By differences it is dense in the parameters, or diagonal if they are too many.
    """
    density = evaluate.on_host
    if uses_information(density, is_precise):
        return _information(evaluate, point, is_precise)
    if density.num_parameters and has_hessian(density):
        return hessian_at(evaluate, point, is_precise, step)
    scales = block_scales(evaluate, point)
    diagonal = diagonal_curvature(evaluate, point, scales).clamp_min(1)
    return Arrowhead(torch.maximum(diagonal, (3 * scales) ** -2).numpy())


def hessian_at(
    evaluate: Evaluator, point: Tensor, central: bool = True, step: float = DIFFERENCE_STEP
) -> Arrowhead:
    """By differences: dense in the parameters, and diagonal in any further unknowns."""
    size, scales = evaluate.density.num_parameters, block_scales(evaluate, point)
    matrix = precision_matrix(evaluate, point, step * scales[:size], central)
    return Arrowhead(scales.numpy() ** -2, np.arange(size), matrix.numpy())


def in_coordinates(
    curvature: Arrowhead, old: Transformed, new: Transformed, point: Tensor
) -> Arrowhead:
    """From ``old``'s coordinates to those of ``new`` at its ``point``, to first order."""
    size = old.num_parameters
    if not len(curvature.head) and not curvature.leaves:
        return curvature

    def mapped(points: np.ndarray) -> np.ndarray:
        return old.coordinates(new.position(torch.from_numpy(points))).numpy()

    groups = [leaf.places for leaf in curvature.leaves]
    pulled = curvature.pulled_back(mapped, point[:size].numpy(), curvature.head, groups)
    pulled = replace(pulled, diagonal=curvature.diagonal)
    # A coordinate that moves nothing is standard normal.
    return pulled.plus(1.0 * (pulled.entries() < 1e-9))


def _information(evaluate: Evaluator, point: Tensor, is_precise: bool) -> Arrowhead:
    density = Transformed(evaluate.on_host)
    model: Any = density.density
    found = model.information(density.position(point), is_precise)
    if is_precise and fits_in_matrix(density, density.num_parameters):
        found = found.without_leaves()
    if density.transforms:
        found = in_coordinates(found, Transformed(model), density, point)
    return found.plus(_second_order(density, point, evaluate.device)) if is_precise else found


def _second_order(density: Transformed, point: Tensor, device: torch.device) -> np.ndarray:
    """What a Jacobian leaves out of each weight's curvature.

    The likelihood is nearly quadratic in w, so the rest is minus the second derivative of
    ``slope . w + log prior + log Jacobian``, with the likelihood's slope in w held.
    """
    geometry, size, added = density.geometry, density.num_parameters, np.zeros(len(point))
    for of in geometry.exponential:
        assert geometry.prior_gradient is not None
        position = density.position(point)
        pull = Evaluator(density.density, device)(position)[1][of.block]
        pull = pull - geometry.prior_gradient(position[:size])[of.block]
        slopes = []
        for step in (0.0, DIFFERENCE_STEP):
            v = point[:size].clone()
            v[of.block] += step
            with torch.enable_grad():
                moved, log_jacobian = density.applied(v.requires_grad_())
                shift = moved[of.block].detach() - position[of.block]
                slope = (
                    pull * torch.exp(of.spread * shift) + geometry.prior_gradient(moved)[of.block]
                )
                total = moved[of.block] @ slope + log_jacobian
                slopes.append(torch.autograd.grad(total, v)[0][of.block])
        held = of.precision * (shift / DIFFERENCE_STEP) ** 2
        rest = (slopes[0] - slopes[1]) / DIFFERENCE_STEP - held
        # Under one mode, a negative part only marks a skewed tail, which no Gaussian can follow.
        is_exact = of.has_modes or not density.transforms
        added[of.block] = (rest if is_exact else rest.clamp_min(0)).numpy()
    return added


def block_scales(evaluate: Evaluator, position: Tensor) -> Tensor:
    """A typical width for every coordinate, from one curvature per block; never above 1."""
    generator = torch.Generator().manual_seed(0)
    scales, (_, gradient) = torch.ones_like(position), evaluate(position)
    for block in evaluate.density.blocks.values():
        step = torch.zeros_like(position)
        step[block] = DIFFERENCE_STEP * step[block].normal_(generator=generator).sign()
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
        signs = torch.empty_like(scales).normal_(generator=generator).sign()
        step = DIFFERENCE_STEP * scales * signs
        total += (gradient - evaluate.or_impossible(position + is_probed * step)[1]) / step
    return torch.where(is_probed > 0, total / _DIAGONAL_PROBES, scales**-2)


def difference_rows(
    evaluate: Evaluator,
    position: Tensor,
    places: Sequence[int],
    steps: Tensor,
    gradient: Tensor | None = None,
) -> np.ndarray:
    """Minus the Hessian's rows at ``places``: central differences, or from this ``gradient``."""
    rows = np.zeros((len(places), len(position)))
    for row, place in zip(rows, places, strict=True):
        step = torch.zeros_like(position)
        step[place] = steps[place]
        try:
            before = evaluate(position - step)[1] if gradient is None else gradient
            difference = (before - evaluate(position + step)[1]) / steps[place]
            row[:] = difference.numpy() / (2 if gradient is None else 1)
        except NumericalError:  # At the edge of the valid region, use the prior's curvature.
            row[place] = 1.0
    return rows


def precision_matrix(
    evaluate: Evaluator, position: Tensor, steps: Tensor, central: bool = True
) -> Tensor:
    """Minus the Hessian in the first ``len(steps)`` coordinates, by differences."""
    gradient, size = None if central else evaluate(position)[1], len(steps)
    rows = [
        difference_rows(evaluate, position, [place], steps, gradient)[0, :size].copy()
        for place in range(size)
    ]
    matrix = torch.from_numpy(np.reshape(rows, (size, size)))
    return (matrix + matrix.T) / 2
