"""Coordinates for log-normal sizes whose likelihood is about Gaussian in the size itself.

A node's noise variance and its decay are such sizes. On the log scale each has a wall to its right
and a plateau to its left, and the other unknowns follow it only while it is large. With the size
``rho = exp(level + t z)``, the prior's residual z, and the likelihood's residual r given the sizes
before it, each coordinate is (after Bardsley, Solonen, Haario and Laine 2014)::

    v = (z + k r) / sqrt(1 + k^2)          r = root (rho - 1) - lean
    k^-2 = (t sharpness)^-2 + steepest^-2

That is about standard normal whatever the level and the spread t. The other coordinates are
measured from ``shear (rho - 1)``, their mean given the sizes. A poor fit costs speed only.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg._internal.geometry import Saturating
from bgrasp_pyg._internal.replay import kernel
from bgrasp_pyg.inference.preconditioner import LEAST_CURVATURE
from bgrasp_pyg.inference.transforms.base import replaced

# The least k allows for a wall that the mode does not feel. A large k makes the plateau narrow, so
# k may be large only for a size that is many sds from zero.
_LEAST_TILT, _TILT_PER_SD = 0.7, 0.6
_LEAST_INFORMATION, _LARGEST_LEAN = 1e-4, 3.0
_MOST_NEWTON_STEPS = 50


@dataclass(frozen=True)
class Saturation:
    """For K sizes, each in units of its value at the mode.

    Attributes:
        origin: ``[K]``, the sizes' logarithms at the mode.
        root: ``[K, K]``, lower triangular.
        lean, sharpness, steepest: ``[K]``.
        shear: ``[parameters, K]``, zero in the rows of the sizes, their levels and their spreads.
    """

    of: Sequence[Saturating]
    origin: np.ndarray
    root: np.ndarray
    lean: np.ndarray
    sharpness: np.ndarray
    steepest: np.ndarray
    shear: np.ndarray

    @classmethod
    def at(
        cls,
        of: Sequence[Saturating],
        point: Tensor,
        gradient: np.ndarray,
        precision: np.ndarray,
        is_expected: bool = False,
    ) -> "Saturation":
        """From a log density's derivatives near its mode, in coordinates that leave z as it is.

        A ``precision`` that ``is_expected`` has no term from the slopes, as a Hessian has.
        """
        own = _places(of)
        held = [place for each in of for place in (each.level, each.scale) if place is not None]
        others = np.setdiff1d(np.arange(len(precision)), [*own, *held])
        levels, t = (values.numpy() for values in _levels_and_spreads(of, point))
        z = point.numpy()[own]
        # The likelihood's slope and information in rho, with the others integrated out.
        slopes = (gradient[own] + z) / t
        information = (precision[np.ix_(own, own)] - np.eye(len(t))) / np.outer(t, t)
        across, shear = precision[np.ix_(others, own)] / t, np.zeros((len(precision), len(t)))
        values, vectors = np.linalg.eigh(precision[np.ix_(others, others)])
        shear[others] = -(vectors / np.abs(values).clip(LEAST_CURVATURE)) @ (vectors.T @ across)
        information += np.diag(slopes * (not is_expected)) + across.T @ shear[others]
        values, vectors = np.linalg.eigh(information * np.outer(t, t))
        information = (vectors * values.clip(0)) @ vectors.T / np.outer(t, t)

        root = np.zeros_like(information)
        for i in reversed(range(len(t))):  # Each later size is integrated out under its prior.
            row = information[i, : i + 1].copy()
            row[i] = max(row[i], _LEAST_INFORMATION)
            root[i, : i + 1] = row / math.sqrt(row[i])
            information[:i, :i] -= np.outer(row[:i], row[:i]) / (row[i] + t[i] ** -2)
        sharpness = root.diagonal()
        lean = (slopes / sharpness).clip(-_LARGEST_LEAN, _LARGEST_LEAN)
        steepest = _LEAST_TILT + (_TILT_PER_SD * (sharpness + lean).clip(0)) ** 2 / 2
        return cls(of, levels + t * z, root, lean, np.hypot(sharpness, 2 / t), steepest, shear)

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        levels, t = _levels_and_spreads(self.of, v)
        own = torch.from_numpy(_places(self.of))
        given = (v.index_select(-1, own), levels - torch.from_numpy(self.origin), t, self._tilts(t))
        rows = (values.reshape(-1, len(own)) for values in given)
        z, excess, log_jacobian = kernel(_forward, _backward, *rows, self.root, self.lean)
        head, shifts = slice(0, len(self.shear)), excess @ torch.from_numpy(self.shear).T
        v = replaced(v, head, v[..., head] + shifts.view(*v.shape[:-1], -1))
        return v.index_copy(-1, own, z.view(given[0].shape)), log_jacobian

    def invert(self, position: np.ndarray) -> None:
        levels, t = (x.numpy() for x in _levels_and_spreads(self.of, torch.from_numpy(position)))
        own, tilts = _places(self.of), self._tilts(torch.from_numpy(t)).numpy()
        excess = np.expm1(levels + t * position[..., own] - self.origin)
        residuals = excess @ self.root.T - self.lean
        position[..., : len(self.shear)] -= excess @ self.shear.T
        position[..., own] = (position[..., own] + tilts * residuals) / np.hypot(1, tilts)

    def _tilts(self, t: Tensor) -> Tensor:
        free = t * torch.from_numpy(self.sharpness)
        return free * (1 + (free / torch.from_numpy(self.steepest)).square()).rsqrt()


@dataclass(frozen=True)
class ShortTail:
    """Where there are too many unknowns for `Saturation`: each size meets its wall by itself.

    A log size that is e above its ``knee`` goes to ``knee + log(1 + c e) / c``, so that a draw from
    the plateau does not land far beyond the wall. Below the knee nothing changes.
    """

    of: Sequence[Saturating]
    knees: np.ndarray
    c: np.ndarray

    @classmethod
    def at(cls, of: Sequence[Saturating], position: Tensor, curvature: np.ndarray) -> "ShortTail":
        """A knee is the sd of its size, by the diagonal ``curvature``, but well above the mode."""
        own = _places(of)
        levels, t = (values.numpy() for values in _levels_and_spreads(of, position))
        information = ((curvature[own] - 1) / t**2).clip(_LEAST_INFORMATION)
        above = np.maximum(-np.log(information) / 2, 1.0)
        return cls(of, levels + t * position.numpy()[own] + above, t.clip(1))

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        own, c = torch.from_numpy(_places(self.of)), torch.from_numpy(self.c)
        excess, t = self._excess(v)
        shortened = torch.log1p(c * excess)
        z = v.index_select(-1, own) + (shortened / c - excess) / t
        return v.index_copy(-1, own, z), -shortened.sum()

    def invert(self, position: np.ndarray) -> None:
        excess, t = (values.numpy() for values in self._excess(torch.from_numpy(position)))
        position[..., _places(self.of)] += (np.expm1(self.c * excess) / self.c - excess) / t

    def _excess(self, v: Tensor) -> tuple[Tensor, Tensor]:
        levels, t = _levels_and_spreads(self.of, v)
        logs = levels + t * v.index_select(-1, torch.from_numpy(_places(self.of)))
        above = logs - torch.from_numpy(self.knees)
        return (above + above.square().sqrt()) / 2, t  # A recording has no rule for a clamp.


def _places(of: Sequence[Saturating]) -> np.ndarray:
    return np.concatenate([np.r_[each.block] for each in of])


def _levels_and_spreads(of: Sequence[Saturating], v: Tensor) -> tuple[Tensor, Tensor]:
    levels, spreads = [], []
    for each in of:
        zeros = torch.zeros_like(v[..., each.block])
        level, scale = (
            zeros if place is None else zeros + rate * v[..., place, None]
            for place, rate in ((each.level, each.level_rate), (each.scale, each.rate))
        )
        levels.append(level)
        spreads.append(each.spread * scale.exp())
    return torch.cat(levels, -1), torch.cat(spreads, -1)


def _forward(*given: np.ndarray) -> tuple:
    found = _solve(*given)
    return *found, (given, found)


def _backward(saved: tuple, *grad_found: Any) -> tuple:
    (v, _, spreads, tilts, root, lean), (z, excess, _) = saved
    return tuple(_solve_adjoint(v, spreads, tilts, root, lean, z, excess, *grad_found))


@compiled
def _solve(
    v: np.ndarray,
    levels: np.ndarray,
    spreads: np.ndarray,
    tilts: np.ndarray,
    root: np.ndarray,
    lean: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """z and ``rho - 1``, both ``[rows, K]`` as the first four are, and the log Jacobian."""
    z, excess, log_jacobian = np.empty(v.shape), np.empty(v.shape), 0.0
    for row in range(len(v)):
        for i in range(v.shape[1]):
            t, rest = spreads[row, i], -lean[i] - root[i, i]
            for j in range(i):
                rest += root[i, j] * excess[row, j]
            tilt = tilts[row, i]
            norm, unit = math.sqrt(1 + tilt**2), t * tilt * root[i, i]
            free = norm * v[row, i] - tilt * rest
            # y = unit * rho solves y + log y = target, so it is Wright's omega function.
            target = math.log(unit) + levels[row, i] + t * free
            log_y = math.log(target) if target > 1 else target
            for _ in range(_MOST_NEWTON_STEPS):
                y = math.exp(log_y)
                step = (y + log_y - target) / (1 + y)
                log_y, y = log_y - step, y * (1 - step)
                if not abs(step) > 1e-8:
                    break
            z[row, i], excess[row, i] = free - y / t, y / unit - 1
            log_jacobian += math.log(norm / (1 + y))
    return z, excess, log_jacobian


@compiled
def _solve_adjoint(
    v: np.ndarray,
    spreads: np.ndarray,
    tilts: np.ndarray,
    root: np.ndarray,
    lean: np.ndarray,
    z: np.ndarray,
    excess: np.ndarray,
    grad_z: np.ndarray,
    grad_excess: np.ndarray,
    grad_log_jacobian: float,
) -> np.ndarray:
    """The gradients in v, the levels, the spreads and the tilts, by implicit differentiation."""
    gradients = np.empty((4, *v.shape))
    grad_v, grad_levels, grad_spreads, grad_tilts = (
        gradients[0],
        gradients[1],
        gradients[2],
        gradients[3],
    )
    grad_sizes = grad_excess.copy()
    for row in range(len(v)):
        for i in range(v.shape[1] - 1, -1, -1):
            t, size, residual = spreads[row, i], 1 + excess[row, i], -lean[i]
            for j in range(i + 1):
                residual += root[i, j] * excess[row, j]
            tilt = tilts[row, i]
            norm, y = math.sqrt(1 + tilt**2), t * tilt * root[i, i] * size
            grad_log_y = -grad_log_jacobian * y / (1 + y)
            grad_log = grad_sizes[row, i] * size + grad_log_y
            pull = (grad_z[row, i] + t * grad_log) / (1 + y)
            grad_v[row, i], grad_levels[row, i] = pull * norm, grad_log - pull * y / t
            grad_spreads[row, i] = z[row, i] * grad_levels[row, i] + grad_log_y / t
            grad_norm = grad_log_jacobian / norm + pull * v[row, i]
            grad_tilts[row, i] = grad_norm * tilt / norm + grad_log_y / tilt - pull * residual
            for j in range(i):
                grad_sizes[row, j] -= pull * tilt * root[i, j]
    return gradients
