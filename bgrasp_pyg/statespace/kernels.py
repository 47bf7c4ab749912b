"""The univariate filter of `filter` and its adjoint in numba.

A run of rows whose covariance has stopped changing shares one *slot* of stored matrices, and
costs n^2 a row where the others cost n^3.
"""

import math
from typing import NamedTuple

import numpy as np

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg.linalg.doubling_kernels import add_scaled, store_symmetric
from bgrasp_pyg.statespace.poisson_kernel import poisson_site

_STEADY = 1e-13


class Given(NamedTuple):
    """As in `StateSpace`. The last of the steps starts a series, and its decay is zero."""

    decay: np.ndarray
    variance: np.ndarray
    pushes: np.ndarray
    noise: np.ndarray
    y: np.ndarray
    operator: np.ndarray
    step_of: np.ndarray
    seen: np.ndarray
    counts: np.ndarray


class Run(NamedTuple):
    """What the filter leaves behind.

    Attributes:
        means: ``[rows, n]``, filtered.
        slots: ``[rows]``.
        columns: ``[slots, channels, n]``, each cell's ``P h``.
        carried: ``[slots, n, n]``, the decay times the last filtered covariance.
        sites: ``[rows, channels, 6]``: ``y - h . m``, s, l', -l'', and for counts l''' and l''''.
        marginals: ``[2, rows, channels]``: c and s before any cell of the row is seen.
    """

    squares: np.ndarray
    log_determinants: np.ndarray
    means: np.ndarray
    slots: np.ndarray
    columns: np.ndarray
    carried: np.ndarray
    sites: np.ndarray
    marginals: np.ndarray


@compiled
def _inner(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@compiled
def _add(target: np.ndarray, vector: np.ndarray, weight: float) -> None:
    for j in range(len(target)):
        target[j] += weight * vector[j]


@compiled
def _store_column(column: np.ndarray, covariance: np.ndarray, row: np.ndarray) -> None:
    """``covariance @ row``, where the row is mostly zeros."""
    column[:] = 0.0
    for j in range(len(row)):
        if row[j]:
            _add(column, covariance[j], row[j])


@compiled
def _is_steady(matrix: np.ndarray, last: np.ndarray) -> bool:
    for i in range(len(matrix)):
        for j in range(i + 1):
            scale = math.sqrt(abs(last[i, i] * last[j, j]))
            if not abs(matrix[i, j] - last[i, j]) <= _STEADY * scale:
                return False
    return True


@compiled
def forward(given: Given, with_marginals: bool) -> Run:
    (rows, channels), size, operator = given.y.shape, given.pushes.shape[1], given.operator
    squares, log_determinants = np.zeros(rows), np.zeros(rows)
    means, slots = np.empty((rows, size)), np.empty(rows, np.int64)
    stored = 1 if with_marginals else rows  # No adjoint follows, so one slot is reused.
    columns, carried = np.empty((stored, channels, size)), np.empty((stored, size, size))
    sites, marginals = np.zeros((rows, channels, 6)), np.zeros((2, rows, channels))
    covariance, predicted = np.zeros((size, size)), np.zeros((size, size))
    work, mean, column = np.empty((size, size)), np.zeros(size), np.empty(size)
    has_counts, slot, steady = len(given.counts) > 0, -1, False
    for t in range(rows):
        k, noise = given.step_of[t], given.noise[t % len(given.noise)]
        repeats = t > 0 and k == given.step_of[t - 1] and len(given.noise) == 1 and not has_counts
        for i in range(channels):
            repeats = repeats and given.seen[t, i] == given.seen[t - 1, i]
        is_new = not (repeats and steady)
        if is_new:
            slot = (slot + 1) % stored
            np.dot(given.decay[k], covariance, carried[slot])
            store_symmetric(covariance, np.dot(carried[slot], given.decay[k].T, work), 0.5)
            add_scaled(covariance, given.variance[k], 1.0)
            steady = repeats and _is_steady(covariance, predicted)
            predicted[:] = 0.0
            add_scaled(predicted, covariance, 1.0)
        else:
            log_determinants[t] = log_determinants[t - 1]
        slots[t], mean = slot, np.dot(given.decay[k], mean, means[t])
        _add(mean, given.pushes[t], 1.0)
        for i in range(channels if with_marginals else 0):
            _store_column(column, predicted, operator[i])
            marginals[0, t, i] = _inner(operator[i], mean)
            marginals[1, t, i] = _inner(operator[i], column) + noise[i]
        for i in range(channels):
            if not given.seen[t, i]:
                continue
            own, site = columns[slot, i], sites[t, i]
            if is_new:
                _store_column(own, covariance, operator[i])
            site[0] = error = given.y[t, i] - _inner(operator[i], mean)
            site[1] = spread = _inner(operator[i], own) + noise[i]
            if has_counts:
                squares[t] -= 2 * poisson_site(given.counts[t, i], -error, spread, site)
            else:
                site[2], site[3] = error / spread, 1 / spread
                squares[t] += error * site[2]
                log_determinants[t] += math.log(spread) if is_new else 0.0
            _add(mean, own, site[2])
            for j in range(size if is_new else 0):
                weight = site[3] * own[j]
                for m in range(size):
                    covariance[j, m] -= weight * own[m]
    return Run(squares, log_determinants, means, slots, columns, carried, sites, marginals)


@compiled
def backward(
    given: Given, run: Run, grad_squares: np.ndarray, grad_log_determinants: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The gradients in the decay (through the covariance only), variance, pushes, noise and y."""
    (rows, channels), size, operator = given.y.shape, given.pushes.shape[1], given.operator
    grad_decay, grad_variance = np.zeros(given.decay.shape), np.zeros(given.decay.shape)
    grad_pushes, grad_noise = np.empty((rows, size)), np.zeros(given.noise.shape)
    grad_y, grad_mean = np.zeros((rows, channels)), np.zeros(size)
    grad_covariance, work = np.zeros((size, size)), np.empty((size, size))
    # These gather over the rows of a slot, and its first row passes them on.
    grad_columns, grad_spreads = np.zeros((channels, size)), np.zeros(channels)
    pulled = np.empty(size)
    for t in range(rows - 1, -1, -1):
        k, slot, weight = given.step_of[t], run.slots[t], grad_squares[t]
        is_first = t == 0 or run.slots[t - 1] != slot
        for i in range(channels - 1, -1, -1):
            if not given.seen[t, i]:
                continue
            own, grad_column, site = run.columns[slot, i], grad_columns[i], run.sites[t, i]
            slope, curvature = site[2], site[3]
            grad_slope, grad_curvature = _inner(grad_mean, own), 0.0
            _add(grad_column, grad_mean, slope)
            if is_first:
                for j in range(size):
                    pulled[j] = _inner(grad_covariance[j], own)
                grad_curvature = -_inner(pulled, own)
                _add(grad_column, pulled, -2 * curvature)
            # A density smoothed by N(0, s) obeys the heat equation, dl/ds = (l'' + l'^2) / 2.
            grad_centre = -2 * weight * slope - grad_slope * curvature - grad_curvature * site[4]
            grad_spreads[i] += grad_slope * (site[4] / 2 - slope * curvature) - weight * slope**2
            grad_spreads[i] -= grad_curvature * (site[5] / 2 + curvature**2 + slope * site[4])
            grad_spreads[i] += curvature * (
                weight if len(given.counts) else grad_log_determinants[t]
            )
            grad_y[t, i] = -grad_centre
            _add(grad_mean, operator[i], grad_centre)
            if is_first:
                grad_noise[t % len(grad_noise), i] += grad_spreads[i]
                _add(grad_column, operator[i], grad_spreads[i])
                for j in range(size):
                    if operator[i, j]:
                        _add(grad_covariance[j], grad_column, operator[i, j] / 2)
                        for m in range(size):
                            grad_covariance[m, j] += operator[i, j] / 2 * grad_column[m]
                grad_column[:], grad_spreads[i] = 0.0, 0.0
        for j in range(size):
            grad_pushes[t, j] = grad_mean[j]
        np.dot(grad_pushes[t], given.decay[k], grad_mean)
        if is_first:
            add_scaled(grad_variance[k], grad_covariance, 1.0)
            add_scaled(grad_decay[k], np.dot(grad_covariance, run.carried[slot], work), 2.0)
            np.dot(given.decay[k].T, np.dot(grad_covariance, given.decay[k], work), grad_covariance)
    return grad_decay, grad_variance, grad_pushes, grad_noise, grad_y


@compiled
def propagate(decay: np.ndarray, index: np.ndarray, pushes: np.ndarray) -> np.ndarray:
    """``x[t] = decay[index[t]] x[t - 1] + pushes[t]``; a later index than any starts a series."""
    states = pushes.copy()
    for t in range(1, len(states)):
        for i in range(states.shape[1] if index[t] < len(decay) else 0):
            states[t, i] += _inner(decay[index[t], i], states[t - 1])
    return states
