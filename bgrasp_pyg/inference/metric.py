"""A sampler's metric: coordinates in which the posterior is close to a standard normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.sizes import SPARSE_FULL_MATRIX_UP_TO
from bgrasp_pyg.inference.curvature import (
    block_scales,
    curvature_at,
    fits_in_matrix,
    has_hessian,
    uses_information,
)
from bgrasp_pyg.inference.density import Evaluator
from bgrasp_pyg.inference.preconditioner import LEAST_CURVATURE, Preconditioner
from bgrasp_pyg.linalg.arrowhead import Arrowhead

# Wide enough to average over a clamp's kinks, in units of each coordinate's width.
_DIFFERENCE_STEP = 0.1
_PSEUDO_DRAWS = 8.0
_LARGEST_EXPONENT = 6.0
_BATCH, _LARGEST_STRETCH = 10, 4.0


@dataclass(frozen=True)
class Metric:
    """``position = centre + root u``, then sheared along ``direction``.

    The shear undoes the curved correlation that `LogDensity.exponential_coordinate` describes. It
    adds ``direction * (expm1(rate * d) / rate - d)``, where d is coordinate ``index``'s distance
    from the centre. It leaves that coordinate alone, so its Jacobian is 1.

    It runs in every leapfrog step, on vectors so short that NumPy's lighter calls matter.
    """

    centre: np.ndarray
    root: Preconditioner
    direction: np.ndarray | None = None
    index: int = 0
    rate: float = 1.0

    @classmethod
    def at_mode(cls, evaluate: Evaluator, mode: Tensor) -> "Metric":
        """From the curvature at the mode, or from one width per block where there is none."""
        density, size = evaluate.on_host, evaluate.density.num_parameters
        if not (uses_information(density, True) or (size and has_hessian(density))):
            diagonal = Arrowhead(block_scales(evaluate, mode).numpy() ** -2)
            return cls(mode.numpy(), Preconditioner.of(diagonal))
        curvature = curvature_at(evaluate, mode, step=_DIFFERENCE_STEP)
        root = Preconditioner.of(curvature, LEAST_CURVATURE * fits_in_matrix(density, size))
        if density.exponential_coordinate is None:
            return cls(mode.numpy(), root)
        index, rate = density.exponential_coordinate
        covariances = root.newton_step(1.0 * (np.arange(len(mode)) == index))[:size]
        direction = covariances / covariances[index]
        direction[index] = 0
        return cls(mode.numpy(), root, direction, index, rate)

    def extended(self, start: np.ndarray) -> "Metric":
        """With further coordinates of ``start``, which are taken as already whitened."""
        return replace(self, centre=start, root=self.root.extended(len(start) - len(self.centre)))

    def position(self, u: np.ndarray) -> np.ndarray:
        position = self.centre + self.root.apply(u)
        if self.direction is not None:
            position[: len(self.direction)] += self._shear(position)[0] * self.direction
        return position

    def pull_back(self, gradient: np.ndarray, position: np.ndarray) -> np.ndarray:
        """From the gradient at ``position`` to that in u."""
        if self.direction is not None:
            along = self.direction.dot(gradient[: len(self.direction)])
            gradient = gradient.copy()
            gradient[self.index] += along * self._shear(position)[1]
        return self.root.transposed(gradient)

    def log_density(self, evaluate: Evaluator, u: np.ndarray) -> tuple[float, np.ndarray]:
        """The value at u and the gradient in u; minus infinity where the computation fails."""
        position = self.position(u)
        value, gradient = evaluate.or_impossible(torch.from_numpy(position))
        return value, self.pull_back(gradient.numpy(), position)

    def coordinates(self, position: np.ndarray) -> np.ndarray:
        offset = position - self.centre
        if self.direction is not None:
            offset[: len(self.direction)] -= self._shear(position)[0] * self.direction
        return self.root.solve(offset)

    def refined(
        self, draws: np.ndarray, gradients: np.ndarray, stretches: bool = False
    ) -> "Metric":
        """Rescales so that warm-up's draws and their gradients, both in u, spread alike.

        They do for a standard normal, however few the draws. So this leaves a good metric
        alone, where the covariance of the draws by itself would add noise. With ``stretches``,
        the few directions that mixed slowly follow the draws alone, which lengthens their moves.
        """
        root, parts = self.root, (draws - draws.mean(0), gradients - gradients.mean(0))
        # Each coordinate's own scale first, which few draws tell far better than any matrix.
        spread, slope = ((part**2).sum(0) + _PSEUDO_DRAWS for part in parts)
        own = (spread / slope) ** 0.25
        head, (moves, slopes) = own[root.head], (part[:, root.head] for part in parts)
        factor = root.factor * head
        if 0 < len(head) <= SPARSE_FULL_MATRIX_UP_TO:
            halves = np.array_split(np.stack([moves / head, slopes * head]), 2, axis=1)
            change = (_rescaling(*halves) + _rescaling(*halves[::-1])) / 2
            if stretches:
                change = change @ _stretch(np.linalg.solve(change, (moves / head).T).T)
            factor = factor @ change
        leaves = [leaf._replace(matrix=leaf.matrix * own[leaf.places]) for leaf in root.leaves]
        return replace(
            self, root=replace(root, scale=root.scale * own, factor=factor, leaves=leaves)
        )

    def state_dict(self) -> dict[str, Any]:
        state = {**vars(self), "root": self.root.state_dict()}
        return {
            k: torch.from_numpy(v) if isinstance(v, np.ndarray) else v for k, v in state.items()
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Metric":
        given: Any = {k: v.numpy() if isinstance(v, Tensor) else v for k, v in state.items()}
        return cls(**{**given, "root": Preconditioner.from_state_dict(state["root"])})

    def _shear(self, position: np.ndarray) -> tuple[float, float]:
        """Its size and slope. Far out it goes on straight, where the exponential would overflow."""
        distance = float(position[self.index] - self.centre[self.index])
        curved = min(distance, _LARGEST_EXPONENT / self.rate)
        slope = math.expm1(self.rate * curved)
        return slope / self.rate - curved + slope * (distance - curved), slope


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
