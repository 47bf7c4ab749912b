"""The Kalman filter and its adjoint in numba. Arguments follow `kalman.StateSpace`.

Rows whose covariance has stopped changing share one slot of stored matrices.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from bgrasp_pyg.compiled import as_array, compiled
from bgrasp_pyg.likelihood.base import LOG_TWO_PI

_STEADY = 1e-13


def filter_arrays(*system: Tensor) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Each row's log density, and what `_smooth` and `_covariance_gradients` need."""
    decay, variance, mean, noise, y, operator, index = map(as_array, system)
    seen = ~np.isnan(y)
    slots, covariances, precisions, gains, log_determinants = _covariances(
        decay, variance, noise, seen, operator, index
    )
    shared = (decay, operator, index, slots, covariances, precisions, gains)
    filtered, weighted, squares = _means(*shared, mean, np.where(seen, y, 0.0))
    rows = -(squares + log_determinants[slots] + LOG_TWO_PI * seen.sum(1)) / 2
    return rows, (*shared, filtered, weighted)


def smooth(*system: Tensor) -> np.ndarray:
    return _smooth(*filter_arrays(*system)[1])[0]


class CompiledFilter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *system: Tensor) -> Tensor:
        rows, ctx.filtered = filter_arrays(*system)
        return system[0].new_tensor(rows.sum())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        index = ctx.filtered[2]
        smoothed, by_mean, misfit = _smooth(*ctx.filtered)
        by_decay, by_variance, by_noise = _covariance_gradients(*ctx.filtered[:-2])
        for k in range(len(by_decay) - 1):
            rows = np.flatnonzero(index == k)
            by_decay[k] += by_mean[rows].T @ smoothed[rows - 1]
            by_variance[k] += by_mean[rows].T @ by_mean[rows] / 2
        gradients = (by_decay, by_variance, by_mean, by_noise + misfit.T @ misfit / 2, -misfit)
        return *(grad * torch.from_numpy(gradient) for gradient in gradients), None, None


@compiled
def _is_steady(matrix: np.ndarray, last: np.ndarray) -> bool:
    for i in range(len(matrix)):
        for j in range(i + 1):
            scale = math.sqrt(abs(last[i, i] * last[j, j]))
            if not abs(matrix[i, j] - last[i, j]) <= _STEADY * scale:
                return False
    return True


@compiled
def _store_symmetric(
    target: np.ndarray, matrix: np.ndarray, other: np.ndarray, sign: float
) -> None:
    """``target = matrix + sign * other``, with the asymmetry from rounding removed."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            value = (matrix[i, j] + matrix[j, i] + sign * (other[i, j] + other[j, i])) / 2
            target[i, j] = target[j, i] = value


@compiled
def _invert_seen(
    signal: np.ndarray, noise: np.ndarray, seen: np.ndarray, precision: np.ndarray
) -> float:
    """Inverts ``signal + noise`` on the seen channels, leaves zero elsewhere, gives log det."""
    size = len(seen)
    factor, inverse, log_determinant = np.zeros((size, size)), np.zeros((size, size)), 0.0
    for i in range(size):
        if not seen[i]:
            continue
        row, out = factor[i], inverse[i]
        for j in range(i + 1):
            if seen[j]:
                total, other = signal[i, j] + noise[i, j], factor[j]
                for k in range(j):
                    total -= row[k] * other[k]
                row[j] = math.sqrt(total) if i == j else total * inverse[j, j]
        log_determinant += 2 * math.log(row[i])
        out[i] = 1 / row[i]
        for j in range(i):
            weight, other = row[j] * out[i], inverse[j]
            for k in range(j + 1):
                out[k] -= weight * other[k]
    np.dot(inverse.T, inverse, precision)
    return log_determinant


@compiled
def _covariances(
    decay: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    seen: np.ndarray,
    operator: np.ndarray,
    index: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each row's slot; per slot the filtered covariance, S^-1, the gain and log det S."""
    rows, channels, size = len(seen), len(operator), operator.shape[1]
    slots, log_determinants = np.empty(rows, np.int64), np.empty(rows)
    covariances, gains = np.empty((rows, size, size)), np.empty((rows, size, channels))
    precisions = np.empty((rows, channels, channels))
    predicted, filtered = np.empty((size, size)), np.zeros((size, size))
    slot, steady = -1, False
    for t in range(rows):
        k, repeats = index[t], t > 0 and index[t] == index[t - 1]
        for channel in range(channels):
            repeats = repeats and seen[t, channel] == seen[t - 1, channel]
        if not (repeats and steady):
            slot += 1
            _store_symmetric(
                predicted, np.dot(np.dot(decay[k], filtered), decay[k].T), variance[k], 1.0
            )
            cross = np.dot(predicted, operator.T)
            signal = np.dot(operator, cross)
            log_determinants[slot] = _invert_seen(signal, noise, seen[t], precisions[slot])
            np.dot(cross, precisions[slot], gains[slot])
            _store_symmetric(covariances[slot], predicted, np.dot(gains[slot], cross.T), -1.0)
            steady = repeats and _is_steady(covariances[slot], filtered)
            filtered = covariances[slot]
        slots[t] = slot
    return slots, covariances, precisions, gains, log_determinants


@compiled
def _means(
    decay: np.ndarray,
    operator: np.ndarray,
    index: np.ndarray,
    slots: np.ndarray,
    covariances: np.ndarray,
    precisions: np.ndarray,
    gains: np.ndarray,
    mean: np.ndarray,
    y: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The filtered means, S^-1 times each innovation, and the innovations' squared sizes."""
    filtered, weighted, squares = np.empty_like(mean), np.empty_like(y), np.empty(len(y))
    state, error, update = np.zeros(mean.shape[1]), np.empty(y.shape[1]), np.empty(mean.shape[1])
    for t in range(len(y)):
        state = np.dot(decay[index[t]], state, filtered[t])
        for i in range(len(state)):
            state[i] += mean[t, i]
        np.dot(operator, state, error)
        for i in range(len(error)):
            error[i] = y[t, i] - error[i]
        squares[t] = np.dot(error, np.dot(precisions[slots[t]], error, weighted[t]))
        np.dot(gains[slots[t]], error, update)
        for i in range(len(state)):
            state[i] += update[i]
    return filtered, weighted, squares


@compiled
def _smooth(
    decay: np.ndarray,
    operator: np.ndarray,
    index: np.ndarray,
    slots: np.ndarray,
    covariances: np.ndarray,
    precisions: np.ndarray,
    gains: np.ndarray,
    filtered: np.ndarray,
    weighted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The smoothed means, the gradient in each row's mean, and minus that in its reading."""
    smoothed, by_mean = np.empty(filtered.shape), np.empty(filtered.shape)
    misfit, carried = np.empty(weighted.shape), np.zeros(filtered.shape[1])
    for t in range(len(filtered) - 1, -1, -1):
        np.dot(covariances[slots[t]], carried, smoothed[t])
        np.dot(carried, gains[slots[t]], misfit[t])
        for i in range(len(operator)):
            misfit[t, i] = weighted[t, i] - misfit[t, i]
        np.dot(misfit[t], operator, by_mean[t])
        for i in range(len(carried)):
            smoothed[t, i] += filtered[t, i]
            by_mean[t, i] += carried[i]
        np.dot(by_mean[t], decay[index[t]], carried)
    return smoothed, by_mean, misfit


@compiled
def _accumulate(total: np.ndarray, term: np.ndarray, weight: float) -> None:
    flat, given = total.ravel(), term.ravel()
    for i in range(len(flat)):
        flat[i] += weight * given[i]


@compiled
def _covariance_gradients(
    decay: np.ndarray,
    operator: np.ndarray,
    index: np.ndarray,
    slots: np.ndarray,
    covariances: np.ndarray,
    precisions: np.ndarray,
    gains: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log-determinant's share of the gradients in the decay, the variance and the noise."""
    size = operator.shape[1]
    by_decay, by_variance = np.zeros(decay.shape), np.zeros(decay.shape)
    by_noise, noise_term = np.zeros(precisions[0].shape), np.zeros(precisions[0].shape)
    carried, information = np.zeros((size, size)), np.zeros((size, size))
    decay_term, steady = np.zeros((size, size)), False
    for t in range(len(slots) - 1, -1, -1):
        k, slot, last_slot = index[t], slots[t], slots[max(t - 1, 0)]
        repeats = t + 1 < len(slots) and last_slot == slots[t + 1]
        if not (repeats and steady):
            pulled = np.dot(carried, gains[slot])
            noise_term = np.dot(gains[slot].T, pulled)
            _accumulate(noise_term, precisions[slot], 1.0)
            # N = carried + H' D H - 2 sym(carried gain H), where D is the noise term.
            inner = np.dot(operator.T, noise_term)
            _accumulate(inner, pulled, -2.0)
            _store_symmetric(information, carried, np.dot(inner, operator), 1.0)
            onward = np.dot(information, decay[k])
            decay_term = np.dot(onward, covariances[last_slot])
            carried, last_carried = np.dot(decay[k].T, onward), carried
            steady = _is_steady(carried, last_carried)
        _accumulate(by_decay[k], decay_term, -1.0)
        _accumulate(by_variance[k], information, -0.5)
        _accumulate(by_noise, noise_term, -0.5)
    return by_decay, by_variance, by_noise
