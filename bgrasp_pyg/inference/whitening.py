"""Coordinates in which the posterior is close to a standard normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bgrasp_pyg.inference.curvature import block_scales, precision_matrix
from bgrasp_pyg.inference.density import Evaluator

DENSE_UP_TO = 1500
# Wide enough to average over a clamp's kinks, in units of each coordinate's width.
_DIFFERENCE_STEP = 0.1
_LEAST_CURVATURE = 0.25
_PSEUDO_DRAWS = 8.0
_LARGEST_EXPONENT = 6.0


@dataclass(frozen=True)
class Whitening:
    """``position = centre + [factor @ u_head, scale * u_tail]``, then sheared along ``bend``.

    The shear straightens the ridge that `LogDensity.exponential_coordinate` describes. It adds
    ``bend * (expm1(rate * d) / rate - d)``, where d is coordinate ``index``'s distance from the
    centre. It leaves that coordinate alone, so its Jacobian is 1.
    """

    centre: Tensor
    factor: Tensor
    scale: Tensor
    bend: Tensor | None = None
    index: int = 0
    rate: float = 1.0

    @classmethod
    def at_mode(cls, evaluate: Evaluator, mode: Tensor) -> "Whitening":
        """The Laplace factor for the parameters, and a diagonal for whatever is too many."""
        scales, size = block_scales(evaluate, mode), evaluate.density.num_parameters
        if not 0 < size <= DENSE_UP_TO:
            return cls(mode, mode.new_zeros(0, 0), scales)
        precision = precision_matrix(evaluate, mode, _DIFFERENCE_STEP * scales[:size])
        factor = _function_of(precision, lambda v: v.abs().clamp_min(_LEAST_CURVATURE).rsqrt())
        if evaluate.density.exponential_coordinate is None:
            return cls(mode, factor, scales[size:])
        index, rate = evaluate.density.exponential_coordinate
        covariances = factor @ factor[index]
        bend = covariances / covariances[index]
        bend[index] = 0
        return cls(mode, factor, scales[size:], bend, index, rate)

    def extended(self, start: Tensor) -> "Whitening":
        """With further coordinates of ``start``, which are taken as already whitened."""
        added = torch.ones_like(start[len(self.centre) :])
        return replace(self, centre=start, scale=torch.cat([self.scale, added]))

    def position(self, u: Tensor) -> Tensor:
        if len(self.scale):
            position = self.centre + self._blockwise(self.factor, u)
        else:
            position = torch.addmv(self.centre, self.factor, u)
        if self.bend is not None:
            position[: len(self.bend)].add_(self.bend, alpha=self._shear(position)[0])
        return position

    def pull_back(self, gradient: Tensor, position: Tensor) -> Tensor:
        """From the gradient at ``position`` to that in u."""
        if self.bend is not None:
            along = float(self.bend.dot(gradient[: len(self.bend)]))
            gradient = gradient.clone()
            gradient[self.index] += along * self._shear(position)[1]
        return (
            self._blockwise(self.factor.T, gradient) if len(self.scale) else gradient @ self.factor
        )

    def coordinates(self, position: Tensor) -> Tensor:
        head, tail = (position - self.centre).split([len(self.factor), len(self.scale)])
        if self.bend is not None:
            head = head - self._shear(position)[0] * self.bend
        return torch.cat([torch.linalg.solve(self.factor, head), tail / self.scale])

    def _shear(self, position: Tensor) -> tuple[float, float]:
        """Its size and slope. Far out it goes on straight, where the exponential would overflow."""
        distance = float(position[self.index]) - float(self.centre[self.index])
        curved = min(distance, _LARGEST_EXPONENT / self.rate)
        slope = math.expm1(self.rate * curved)
        return slope / self.rate - curved + slope * (distance - curved), slope

    def refined(self, draws: Tensor, gradients: Tensor) -> "Whitening":
        """Rescales so that warm-up's draws and their gradients, both in u, spread alike.

        They do for a standard normal, however few the draws. So this leaves a good whitening
        alone, where the covariance of the draws by itself would add noise.
        """
        size = len(self.factor)
        draws, gradients = draws - draws.mean(0), gradients - gradients.mean(0)
        spread, slope = (
            part[:, size:].square().sum(0) + _PSEUDO_DRAWS for part in (draws, gradients)
        )
        scale = self.scale * (spread / slope) ** 0.25

        ridge = _PSEUDO_DRAWS * torch.eye(size, dtype=draws.dtype, device=draws.device)
        spread, slope = (part[:, :size].T @ part[:, :size] + ridge for part in (draws, gradients))
        root = _function_of(slope, torch.sqrt)
        middle = _function_of(root @ spread @ root, lambda values: values**0.25)
        return replace(self, factor=self.factor @ torch.linalg.solve(root, middle), scale=scale)

    def _blockwise(self, matrix: Tensor, vector: Tensor) -> Tensor:
        size = len(matrix)
        return torch.cat([matrix @ vector[:size], self.scale * vector[size:]])


def _function_of(matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T
