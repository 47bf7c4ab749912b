"""`doubling` and its adjoints in numba. Every matrix is ``[n, n]``, and Q is symmetric."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg.errors import NumericalError

# With |M dt| at most an eighth, eight Taylor terms leave a relative error of 1e-12.
ORDER, _LARGEST_NORM = 8, 0.125
# A power this small adds its square to a sum, which is about rounding.
NEGLIGIBLE = 1e-7
# Each halving doubles the rounding error in the slow modes.
_MOST_HALVINGS = 40


def check_rates(norm: float) -> None:
    """``norm`` is ``|M dt|``."""
    if not norm < 2.0**_MOST_HALVINGS:
        raise NumericalError("The rates overflow; narrow the priors on the weights and on kappa.")


def halvings(norm: float) -> int:
    """How often a step must be halved for the Taylor series."""
    check_rates(norm)
    return math.ceil(math.log2(max(norm / _LARGEST_NORM, 1.0)))


def steps_forward(drift: np.ndarray, intensity: np.ndarray, steps: list[float]) -> tuple:
    norm, saved = float(np.abs(drift).sum(1).max()), []
    decays, variances = np.empty((2, len(steps), *drift.shape))
    for k, dt in enumerate(steps):
        count = halvings(norm * dt)
        short = dt / 2**count
        m = short * drift
        series = _taylor(m, short * intensity)
        doubled = _repeat(series[0][0], series[1][0], 2**count)
        decays[k], variances[k] = doubled[0][-1], doubled[1][-1]
        saved.append((short, m, series, doubled))
    return decays, variances, saved


def steps_backward(saved: list[Any], grad_decays: np.ndarray, grad_variances: np.ndarray) -> tuple:
    grad_drift = grad_intensity = 0.0
    for (short, m, series, doubled), *given in zip(saved, grad_decays, grad_variances, strict=True):
        grad_a, grad_q = _repeat_adjoint(*doubled, *given)
        grad_m, grad_s = _taylor_adjoint(m, series[0], series[1], grad_a, grad_q)
        grad_drift, grad_intensity = grad_drift + short * grad_m, grad_intensity + short * grad_s
    return grad_drift, grad_intensity


def sum_forward(decay: np.ndarray, variance: np.ndarray, count: int) -> tuple:
    powers, has_faded = squarings(decay, count)
    if has_faded:
        total = _endless_sum(powers, variance)
        return total, partial(endless_sum_adjoint, powers, total)
    stages = _repeat(decay, variance, count)
    return stages[1][-1], partial(_repeat_adjoint, *stages, np.zeros_like(decay))


def sum_backward(adjoint: Callable[[np.ndarray], tuple], grad_total: np.ndarray) -> tuple:
    return adjoint(grad_total)


@compiled
def exceeds(matrix: np.ndarray, limit: float) -> bool:
    count = 0
    for value in matrix.ravel():
        count += abs(value) > limit
    return count > 0


@compiled
def squarings(matrix: np.ndarray, count: int) -> tuple[np.ndarray, bool]:
    """``A, A^2, A^4, ...`` before the first negligible one, and if that is within ``count``."""
    powers, found = np.empty((_MOST_HALVINGS + 2, *matrix.shape)), 1
    powers[0] = 0.0
    add_scaled(powers[0], matrix, 1.0)
    while 2**found <= count and found < len(powers):
        if not exceeds(np.dot(powers[found - 1], powers[found - 1], powers[found]), NEGLIGIBLE):
            return powers[:found], True
        found += 1
    return powers[:found], False


@compiled
def _endless_sum(powers: np.ndarray, variance: np.ndarray) -> np.ndarray:
    total, work = variance.copy(), np.empty((2, *variance.shape))
    for k in range(len(powers)):
        add_scaled(total, np.dot(np.dot(powers[k], total, work[0]), powers[k].T, work[1]), 1.0)
    return total


@compiled
def endless_sum_adjoint(
    powers: np.ndarray, total: np.ndarray, grad_total: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in A and Q of the X with ``X = A X A' + Q``. That in Q is such a sum in A'."""
    grad_variance, work = np.empty(total.shape), np.empty((2, *total.shape))
    store_symmetric(grad_variance, grad_total, 0.5)
    for k in range(len(powers)):
        np.dot(powers[k].T, grad_variance, work[0])
        add_scaled(grad_variance, np.dot(work[0], powers[k], work[1]), 1.0)
    grad_decay = np.dot(np.dot(grad_variance, powers[0], work[0]), total)
    add_scaled(grad_decay, grad_decay, 1.0)
    return grad_decay, grad_variance


@compiled
def add_scaled(target: np.ndarray, matrix: np.ndarray, weight: float) -> None:
    for i in range(len(target)):
        for j in range(target.shape[1]):
            target[i, j] += weight * matrix[i, j]


@compiled
def store_symmetric(target: np.ndarray, matrix: np.ndarray, weight: float) -> None:
    """``target = weight * (matrix + matrix')``."""
    for i in range(len(target)):
        for j in range(len(target)):
            target[i, j] = weight * (matrix[i, j] + matrix[j, i])


@compiled
def _taylor(m: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every stage of Horner's rule, ``[ORDER + 1, n, n]``. The results are at index 0."""
    size = len(m)
    decays, variances = np.zeros((ORDER + 1, size, size)), np.zeros((ORDER + 1, size, size))
    work = np.empty((size, size))
    for k in range(ORDER, -1, -1):
        if k < ORDER:
            add_scaled(decays[k], np.dot(m, decays[k + 1], work), 1 / (k + 1))
            store_symmetric(variances[k], np.dot(m, variances[k + 1], work), 1 / (k + 2))
        add_scaled(variances[k], s, 1.0)
        for i in range(size):
            decays[k, i, i] += 1.0
    return decays, variances


@compiled
def _taylor_adjoint(
    m: np.ndarray, decays: np.ndarray, variances: np.ndarray, grad_a: np.ndarray, grad_q: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in M and S. It overwrites ``grad_a`` and the symmetric ``grad_q``."""
    grad_m, grad_s, work, factor = np.zeros(m.shape), grad_q.copy(), np.empty(m.shape), 1.0
    for k in range(ORDER):
        factor /= k + 1
        add_scaled(grad_m, np.dot(grad_a, decays[k + 1].T, work), factor)
        grad_a, work = np.dot(m.T, grad_a, work), grad_a
        add_scaled(grad_m, np.dot(grad_q, variances[k + 1], work), 2 / (k + 2))
        store_symmetric(grad_q, np.dot(grad_q, m, work), 1 / (k + 2))
        add_scaled(grad_s, grad_q, 1.0)
    return grad_m, grad_s


@compiled
def _repeat(
    decay: np.ndarray, variance: np.ndarray, count: int
) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray], list[int]]:
    """``count`` steps, by the bits of ``count``. Each stage puts an earlier one on top of the last:
    ``A <- A_j A`` and ``Q <- Q_j + A_j Q A_j'``. Gives every A, Q, ``A_j Q`` and j."""
    powers, totals, pushed, outer = [decay], [variance], [variance], [0]
    bit = 1
    while bit <= count // 2:
        bit *= 2
    while bit > 1:
        bit //= 2
        for stage in range(2 if count & bit else 1):
            j = 0 if stage else len(powers) - 1
            pushed.append(np.dot(powers[j], totals[-1]))
            totals.append(np.dot(pushed[-1], powers[j].T))
            add_scaled(totals[-1], totals[j], 1.0)
            powers.append(np.dot(powers[j], powers[-1]))
            outer.append(j)
    return powers, totals, pushed, outer


def _repeat_adjoint(
    powers: list[np.ndarray],
    totals: list[np.ndarray],
    pushed: list[np.ndarray],
    outer: list[int],
    grad_power: np.ndarray,
    grad_total: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    grad_first_power: np.ndarray | float = 0.0
    grad_first_total: np.ndarray | float = 0.0
    grad_total = (grad_total + grad_total.T) / 2
    for stage in range(len(powers) - 1, 0, -1):
        top = powers[outer[stage]]
        grad_top = grad_power.dot(powers[stage - 1].T) + 2 * grad_total.dot(pushed[stage])
        grad_power, through = top.T.dot(grad_power), top.T.dot(grad_total).dot(top)
        if outer[stage] == stage - 1:
            grad_power, grad_total = grad_power + grad_top, grad_total + through
        else:
            grad_first_power, grad_first_total = (
                grad_first_power + grad_top,
                grad_first_total + grad_total,
            )
            grad_total = through
    return grad_power + grad_first_power, grad_total + grad_first_total
