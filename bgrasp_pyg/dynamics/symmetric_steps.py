"""Exact steps of a symmetric, stable drift ``M = V diag(m) V'``, in its eigenbasis.

There, Lyapunov's identity ``M Q + Q M' = A S A' - S`` gives each entry of a step's variance Q by
one division. It takes a quarter of the products that doubling takes, and a tenth with memory.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg._internal.replay import kernel
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.linalg.doubling_kernels import check_rates
from bgrasp_pyg.linalg.eigen_kernels import eigh

# Repeated eigenvalues are moved this far apart, in units of their size plus one per step. The
# gradient through the eigenvectors then exists, and keeps seven digits.
_LEAST_GAP = 2e-9
# Per step. The rates divide, and with memory they divide a difference that cancels.
_LEAST_RATE, _LEAST_RATE_WITH_MEMORY = 1e-11, 1e-8


def symmetric_steps(
    drift: Tensor, intensity: Tensor, steps: Sequence[float], memory: Sequence[Tensor] | None
) -> tuple[Tensor, Tensor]:
    """A and Q, ``[steps, n, n]``, from M and S, ``[N, N]``, and the fields of any `Memory`."""
    m, rows = kernel(
        _forward,
        _backward,
        drift,
        max(steps),
        _LEAST_RATE if memory is None else _LEAST_RATE_WITH_MEMORY,
    )
    dt, pairs = drift.new_tensor(steps).view(-1, 1), m[:, None] + m
    rotated, lost = rows @ intensity @ rows.T, torch.expm1(dt * m)

    def function(values: Tensor) -> Tensor:
        return (rows.T * values[:, None]) @ rows

    def variance(numerators: Tensor) -> Tensor:
        return rows.T @ (rotated * numerators / pairs) @ rows

    # a_i a_j - 1, for a = exp(m dt), without its cancellation.
    changes = lost[:, :, None] * (1 + lost)[:, None] + lost[:, None]
    if memory is None:
        return function(1 + lost), variance(changes)
    time, scale, direct = memory
    rate, power = 1 / time, scale**2
    kept, settled = torch.exp(-rate * dt), -power / 2 * torch.expm1(-2 * rate * dt)
    # A unit of U leaves `carried` in F after the step, and `shared` is their covariance over S.
    net = m + rate + 1e-30
    carried = rate * kept * torch.expm1(dt * net) / net
    shared = (power * carried * kept - settled) / (m - rate)
    changes = direct**2 * changes + power * carried[:, :, None] * carried[:, None]
    own = variance(changes - rate * (shared[:, :, None] + shared[:, None]))
    across, identity = function(shared) @ intensity, torch.eye(len(m)).to(drift).expand_as(own)
    decay = function(1 + lost), function(carried), 0 * identity, kept[:, None] * identity
    return blocks(*decay), blocks(own, across, across.mT, (time * settled)[:, None] * intensity)


def blocks(upper_left: Tensor, upper_right: Tensor, *lower: Tensor) -> Tensor:
    return torch.cat([torch.cat([upper_left, upper_right], dim=-1), torch.cat(lower, dim=-1)], -2)


def _forward(drift: np.ndarray, longest: float, least: float) -> tuple:
    try:
        values, rows = _distinct_eigenpairs(drift, 1 / longest, least)
    except ValueError as error:
        raise NumericalError("The eigendecomposition failed; narrow the priors.") from error
    check_rates(-values[0] * longest)
    return values, rows, (values, rows)


def _backward(saved: tuple, grad_values: np.ndarray, grad_rows: np.ndarray) -> tuple:
    values, rows = saved
    return (_adjoint(values, rows, grad_values, grad_rows),)


@compiled
def _distinct_eigenpairs(
    drift: np.ndarray, unit: float, least: float
) -> tuple[np.ndarray, np.ndarray]:
    (values, rows), ceiling = eigh(drift), -least * unit
    for i in range(len(values) - 1, -1, -1):
        values[i] = min(values[i], ceiling)
        ceiling = values[i] - _LEAST_GAP * (unit - values[i])
    return values, rows


@compiled
def _adjoint(
    values: np.ndarray, rows: np.ndarray, grad_values: np.ndarray, grad_rows: np.ndarray
) -> np.ndarray:
    turns, middle = np.dot(grad_rows, rows.T), np.empty(rows.shape)
    for i in range(len(rows)):
        for j in range(len(rows)):
            middle[i, j] = (turns[i, j] - turns[j, i]) / (2 * (values[i] - values[j]))
        middle[i, i] = grad_values[i]
    return np.dot(rows.T, np.dot(middle, rows))
