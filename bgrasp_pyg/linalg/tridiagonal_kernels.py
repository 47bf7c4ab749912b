"""Each mode's tridiagonal covariance C in numba: its LDL' factor, solves and log-determinant.

Arrays are ``[rows, modes]``, or ``[step, modes]`` for ``decay`` and ``variance``, whose last step
is the one that starts a series. Rows whose pivots have stopped changing share one slot.
"""

import math

import numpy as np

from bgrasp_pyg._internal.compiled import compiled

_STEADY = 1e-14
_ROWS_PER_LOG = 8


@compiled
def _is_steady(values: np.ndarray, last: np.ndarray) -> bool:
    for i in range(len(values)):  # noqa: SIM110  (numba has no generators)
        if not abs(values[i] - last[i]) <= _STEADY * last[i]:
            return False
    return True


@compiled
def factor(
    decay: np.ndarray, variance: np.ndarray, index: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's slot, and each slot's inverse pivots. ``noise`` is each row's noise variance."""
    rows, size = len(index), decay.shape[1]
    slots, inverse_pivots = np.empty(rows, np.int64), np.empty((rows, size))
    slot, steady, last = -1, False, np.zeros(size)
    for t in range(rows):
        k, own_noise, last_noise = index[t], noise[t], noise[t - 1]
        repeats = t > 1 and k == index[t - 1] and own_noise == last_noise == noise[t - 2]
        if not (repeats and steady):
            slot += 1
            current = inverse_pivots[slot]
            for i in range(size):
                carried = decay[k, i] ** 2 * last_noise * (1 - last_noise * last[i])
                current[i] = 1 / (variance[k, i] + own_noise + carried)
            steady, last = repeats and _is_steady(current, last), current
        slots[t] = slot
    return slots, inverse_pivots[: slot + 1]


@compiled
def log_determinant(slots: np.ndarray, inverse_pivots: np.ndarray) -> float:
    # Logarithms are slow, so pivots are multiplied first, in units that cannot overflow.
    counts, products, total = np.zeros(len(inverse_pivots)), np.ones(inverse_pivots.shape[1]), 0.0
    for slot in slots:
        counts[slot] += 1
    for slot in range(len(counts)):
        if counts[slot] > 1:
            for inverse in inverse_pivots[slot]:
                total += counts[slot] * math.log(inverse)
        else:
            unit = 1 / inverse_pivots[slot, 0]
            total -= len(products) * math.log(unit)
            for i in range(len(products)):
                products[i] *= unit * inverse_pivots[slot, i]
        for i in range(len(products) if slot % _ROWS_PER_LOG == 0 else 0):
            if not 1e-100 < products[i] < 1e100:
                total += math.log(products[i])
                products[i] = 1.0
    for product in products:
        total += math.log(product)
    return -total


@compiled
def to_innovations(
    residual: np.ndarray,
    slots: np.ndarray,
    inverse_pivots: np.ndarray,
    decay: np.ndarray,
    index: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Overwrites ``residual`` with the one-step errors, whose variances are the pivots."""
    carried = np.zeros(residual.shape[1])
    for t in range(len(residual)):
        k, slot, own_noise = index[t], slots[t], noise[t]
        for i in range(len(carried)):
            residual[t, i] = error = residual[t, i] + decay[k, i] * carried[i]
            carried[i] = own_noise * inverse_pivots[slot, i] * error


@compiled
def solve_in_place(
    residual: np.ndarray,
    slots: np.ndarray,
    inverse_pivots: np.ndarray,
    decay: np.ndarray,
    index: np.ndarray,
    noise: np.ndarray,
) -> float:
    """Overwrites r with ``C^-1 r``, which keeps the work in the cache, and gives ``r' C^-1 r``."""
    to_innovations(residual, slots, inverse_pivots, decay, index, noise)
    carried, total = np.zeros(residual.shape[1]), 0.0
    for t in range(len(residual) - 1, -1, -1):
        k, slot, own_noise = index[t], slots[t], noise[t]
        for i in range(len(carried)):
            error, inverse = residual[t, i], inverse_pivots[slot, i]
            total += error * error * inverse
            residual[t, i] = dual = (error + own_noise * carried[i]) * inverse
            carried[i] = decay[k, i] * dual
    return total


@compiled
def log_determinant_gradients(
    slots: np.ndarray,
    inverse_pivots: np.ndarray,
    decay: np.ndarray,
    index: np.ndarray,
    noise: np.ndarray,
    grad_decay: np.ndarray,
    grad_variance: np.ndarray,
) -> float:
    """Of ``-log det C / 2``, from C^-1's bands. It adds up two, and gives that in log noise."""
    size, grad_log_noise = decay.shape[1], 0.0
    band, later_band = np.zeros(size), np.zeros(size)
    t, later, steady = len(slots) - 1, len(decay) - 1, False
    while t >= 0:
        k, slot, own_noise, count = index[t], slots[t], noise[t], 1
        # Once the band is steady too, every further row of the slot adds the same.
        while steady and slot == slots[t + 1] and count <= t and slots[t - count] == slot:
            count += 1
        band, later_band = later_band, band
        for i in range(size):
            multiplier = own_noise * decay[later, i] * inverse_pivots[slot, i]
            band[i] = inverse_pivots[slot, i] + multiplier**2 * later_band[i]
        for i in range(size):
            carry = decay[later, i]
            slope = carry * (own_noise * inverse_pivots[slot, i] - 1) * later_band[i]
            grad_decay[later, i] += count * own_noise * slope
            spread = band[i] - carry * (2 * slope + carry * later_band[i])
            grad_log_noise -= count * own_noise * spread / 2
        for i in range(size):
            grad_variance[k, i] -= count * band[i] / 2
        t, later, steady = t - count, k, k == later and _is_steady(band, later_band)
    return grad_log_noise
