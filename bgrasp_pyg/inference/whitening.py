"""Coordinates in which the posterior is close to a standard normal."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from bgrasp_pyg.inference.curvature import block_scales, precision_matrix
from bgrasp_pyg.inference.density import Evaluator

DENSE_UP_TO = 1500
# Wide enough to average over a clamp's kinks, in units of each coordinate's width.
_DIFFERENCE_STEP = 0.1
_LEAST_CURVATURE = 0.25
_PSEUDO_DRAWS = 8.0


@dataclass(frozen=True)
class Whitening:
    """``position = centre + [factor @ u_head, scale * u_tail]``; either part may be empty."""

    centre: Tensor
    factor: Tensor
    scale: Tensor

    @classmethod
    def at_mode(cls, evaluate: Evaluator, mode: Tensor) -> "Whitening":
        """The Laplace factor for the parameters, and a diagonal for whatever is too many."""
        scales, size = block_scales(evaluate, mode), evaluate.density.num_parameters
        if not 0 < size <= DENSE_UP_TO:
            return cls(mode, mode.new_zeros(0, 0), scales)
        precision = precision_matrix(evaluate, mode, _DIFFERENCE_STEP * scales[:size])
        factor = _function_of(precision, lambda v: v.abs().clamp_min(_LEAST_CURVATURE).rsqrt())
        return cls(mode, factor, scales[size:])

    def extended(self, start: Tensor) -> "Whitening":
        """With further coordinates of ``start``, which are taken as already whitened."""
        added = start[len(self.centre) :]
        return Whitening(start, self.factor, torch.cat([self.scale, torch.ones_like(added)]))

    def position(self, u: Tensor) -> Tensor:
        if not len(self.scale):
            return torch.addmv(self.centre, self.factor, u)
        return self.centre + self._blockwise(self.factor, u)

    def pull_back(self, gradient: Tensor) -> Tensor:
        """From a gradient in the position to one in u."""
        if not len(self.scale):
            return gradient @ self.factor
        return self._blockwise(self.factor.T, gradient)

    def coordinates(self, position: Tensor) -> Tensor:
        head, tail = (position - self.centre).split([len(self.factor), len(self.scale)])
        return torch.cat([torch.linalg.solve(self.factor, head), tail / self.scale])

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
        return Whitening(self.centre, self.factor @ torch.linalg.solve(root, middle), scale)

    def _blockwise(self, matrix: Tensor, vector: Tensor) -> Tensor:
        size = len(matrix)
        return torch.cat([matrix @ vector[:size], self.scale * vector[size:]])


def _function_of(matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T
