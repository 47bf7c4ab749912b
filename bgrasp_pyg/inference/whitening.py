"""Coordinates in which the posterior is close to a standard normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.inference.curvature import block_scales, fits_in_matrix, precision_matrix
from bgrasp_pyg.inference.density import Evaluator

# Wide enough to average over a clamp's kinks, in units of each coordinate's width.
_DIFFERENCE_STEP = 0.1
_LEAST_CURVATURE = 0.25
_PSEUDO_DRAWS = 8.0
_LARGEST_EXPONENT = 6.0
_BATCH, _LARGEST_STRETCH = 10, 4.0


@dataclass(frozen=True)
class Whitening:
    """``position = centre + [factor @ u_head, scale * u_tail]``, then sheared along ``bend``.

    The shear straightens the ridge that `LogDensity.exponential_coordinate` describes. It adds
    ``bend * (expm1(rate * d) / rate - d)``, where d is coordinate ``index``'s distance from the
    centre. It leaves that coordinate alone, so its Jacobian is 1.

    It runs in every leapfrog step, on vectors so short that NumPy's lighter calls matter.
    """

    centre: np.ndarray
    factor: np.ndarray
    scale: np.ndarray
    bend: np.ndarray | None = None
    index: int = 0
    rate: float = 1.0

    @classmethod
    def at_mode(cls, evaluate: Evaluator, mode: Tensor) -> "Whitening":
        """The Laplace factor for the parameters, and a diagonal for whatever is too many."""
        scales, size = block_scales(evaluate, mode), evaluate.density.num_parameters
        if not (size and fits_in_matrix(evaluate.density, size)):
            return cls(mode.numpy(), np.zeros((0, 0)), scales.numpy())
        precision = precision_matrix(evaluate, mode, _DIFFERENCE_STEP * scales[:size]).numpy()
        factor = _function_of(precision, lambda values: abs(values).clip(_LEAST_CURVATURE) ** -0.5)
        straight = cls(mode.numpy(), factor, scales[size:].numpy())
        if evaluate.density.exponential_coordinate is None:
            return straight
        index, rate = evaluate.density.exponential_coordinate
        covariances = factor @ factor[index]
        bend = covariances / covariances[index]
        bend[index] = 0
        return replace(straight, bend=bend, index=index, rate=rate)

    def extended(self, start: np.ndarray) -> "Whitening":
        """With further coordinates of ``start``, which are taken as already whitened."""
        added = np.ones(len(start) - len(self.centre))
        return replace(self, centre=start, scale=np.concatenate([self.scale, added]))

    def position(self, u: np.ndarray) -> np.ndarray:
        position = self.centre + self._blockwise(self.factor, u)
        if self.bend is not None:
            position[: len(self.bend)] += self._shear(position)[0] * self.bend
        return position

    def pull_back(self, gradient: np.ndarray, position: np.ndarray) -> np.ndarray:
        """From the gradient at ``position`` to that in u."""
        if self.bend is not None:
            along = self.bend.dot(gradient[: len(self.bend)])
            gradient = gradient.copy()
            gradient[self.index] += along * self._shear(position)[1]
        return self._blockwise(self.factor.T, gradient)

    def log_density(self, evaluate: Evaluator, u: np.ndarray) -> tuple[float, np.ndarray]:
        """The value at u and the gradient in u; minus infinity where the computation fails."""
        position = self.position(u)
        value, gradient = evaluate.or_impossible(torch.from_numpy(position))
        return value, self.pull_back(gradient.numpy(), position)

    def coordinates(self, position: np.ndarray) -> np.ndarray:
        head, tail = np.split(position - self.centre, [len(self.factor)])
        if self.bend is not None:
            head = head - self._shear(position)[0] * self.bend
        return np.concatenate([np.linalg.solve(self.factor, head), tail / self.scale])

    def refined(
        self, draws: np.ndarray, gradients: np.ndarray, stretches: bool = False
    ) -> "Whitening":
        """Rescales so that warm-up's draws and their gradients, both in u, spread alike.

        They do for a standard normal, however few the draws. So this leaves a good whitening
        alone, where the covariance of the draws by itself would add noise. With ``stretches``,
        the few directions that mixed slowly follow the draws alone, which lengthens their moves.
        """
        size = len(self.factor)
        parts = (draws - draws.mean(0), gradients - gradients.mean(0))
        # Each coordinate's own scale first, which few draws tell far better than any matrix.
        spread, slope = ((part**2).sum(0) + _PSEUDO_DRAWS for part in parts)
        head, tail = np.split((spread / slope) ** 0.25, [size])
        scaled = np.stack([parts[0][:, :size] / head, parts[1][:, :size] * head])
        halves, scale = np.array_split(scaled, 2, axis=1), self.scale * tail
        change = head[:, None] * (_rescaling(*halves) + _rescaling(*halves[::-1])) / 2
        if stretches and size:
            change = change @ _stretch(np.linalg.solve(change, parts[0][:, :size].T).T)
        return replace(self, factor=self.factor @ change, scale=scale)

    def state_dict(self) -> dict[str, Any]:
        return {
            name: torch.from_numpy(value) if isinstance(value, np.ndarray) else value
            for name, value in vars(self).items()
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Whitening":
        values: dict[str, Any] = {
            name: value.numpy() if isinstance(value, Tensor) else value
            for name, value in state.items()
        }
        return cls(**values)

    def _shear(self, position: np.ndarray) -> tuple[float, float]:
        """Its size and slope. Far out it goes on straight, where the exponential would overflow."""
        distance = float(position[self.index] - self.centre[self.index])
        curved = min(distance, _LARGEST_EXPONENT / self.rate)
        slope = math.expm1(self.rate * curved)
        return slope / self.rate - curved + slope * (distance - curved), slope

    def _blockwise(self, matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if not len(self.scale):
            return matrix.dot(vector)
        size = len(matrix)
        return np.concatenate([matrix.dot(vector[:size]), self.scale * vector[size:]])


def _rescaling(finding: np.ndarray, sizing: np.ndarray) -> np.ndarray:
    """Both are ``[draws or gradients, count, size]``. The first gives the axes, and the second
    their lengths, so that an axis found by chance keeps its own (Lam 2016).

    The axes are those of the M with ``M cov(gradients) M = cov(draws)``.
    """
    ridge = _PSEUDO_DRAWS / 2
    spread, slope = (part.T @ part + ridge * np.eye(part.shape[1]) for part in finding)
    values, vectors = np.linalg.eigh(slope)
    root, inverse = vectors * values**0.5, vectors * values**-0.5
    axes = np.linalg.eigh(inverse @ _function_of(root.T @ spread @ root, np.sqrt) @ inverse.T)[1]
    spread, slope = ((sizing @ axes) ** 2).sum(1) + ridge
    return (axes * (spread / slope) ** 0.25) @ axes.T


def _stretch(draws: np.ndarray) -> np.ndarray:
    """A matrix that widens the slow directions of the centred ``draws [count, size]`` to their sd.

    Means of a few draws keep the variance of a slow direction only. One counts as slow if that
    variance passes the largest that noise would give (Marchenko and Pastur 1967).
    """
    count, size = max(len(draws) // _BATCH, 1), draws.shape[1]
    means = np.stack([batch.mean(0) for batch in np.array_split(draws, count)])
    _, sizes, directions = np.linalg.svd(means, full_matrices=False)
    slow = directions[sizes**2 > (means**2).mean() * (count**0.5 + size**0.5) ** 2]
    sds = (draws @ slow.T).std(0).clip(1, _LARGEST_STRETCH)
    return np.eye(size) + (slow.T * (sds - 1)) @ slow


def _function_of(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T
