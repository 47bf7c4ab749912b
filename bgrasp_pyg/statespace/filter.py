"""The univariate Kalman filter (Koopman and Durbin 2000), for any gaps, steps and counts.

For a cell with the operator's row h, the reading's predicted mean is ``c = h . m`` and its
variance ``s = h' P h + noise``. If l(c) is its log density, the update is::

    m <- m + l'(c) P h          P <- P + l''(c) P h h' P

That is exact for a Gaussian reading. For a count it matches the first two moments (Opper 1998).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.compiled import as_array
from bgrasp_pyg._internal.replay import kernel
from bgrasp_pyg.statespace import kernels
from bgrasp_pyg.statespace.poisson import tilted_moments
from bgrasp_pyg.statespace.system import Filtered, StateSpace
from bgrasp_pyg.statespace.update import condition, symmetric_whitener


class OneStep(NamedTuple):
    """Each cell's ``centre`` and ``variance`` given the earlier rows, ``[rows, channels]``.

    For counts, each cell acted as a Gaussian reading of ``stand_in`` with ``stand_in_noise``.
    """

    filtered: Filtered
    centre: Tensor
    variance: Tensor
    stand_in: Tensor
    stand_in_noise: Tensor


def filter_cells(system: StateSpace, compiled: bool) -> Filtered:
    if compiled and system.y.is_cpu and not system.by_cell:
        return Filtered(*kernel(_forward, _backward, *_inputs(system)))
    return _in_torch(system)


def one_step(system: StateSpace) -> OneStep:
    """Without gradients, on the CPU whatever the system's device."""
    given = kernels.Given(*map(as_array, _inputs(system)))
    run = kernels.forward(given, True)
    error, spread, slope, curvature = run.sites[..., :4].transpose(2, 0, 1)
    curvature = curvature.clip(1e-12 / spread.clip(1e-300))
    stand_in = given.y - error + slope / curvature
    noise = (1 / curvature - spread).clip(0) + given.noise
    arrays = (run.squares, run.log_determinants, *run.marginals, stand_in, noise)
    tensors = [torch.from_numpy(array).to(system.y) for array in arrays]
    return OneStep(_in_torch(system) if system.by_cell else Filtered(*tensors[:2]), *tensors[2:])


def _inputs(system: StateSpace) -> tuple[Tensor, ...]:
    """The fields of `kernels.Given`."""
    system = system.with_independent_noise()
    return (
        torch.cat([system.decay, torch.zeros_like(system.decay[:1])]),
        torch.cat([system.variance, system.first_variance[None]]),
        system.pushes,
        system.noise,
        system.y,
        system.operator,
        system.timeline.index,
        system.seen,
        system.y.new_zeros(0, 0) if system.counts is None else system.counts,
    )


def _forward(*arrays: np.ndarray) -> tuple:
    given = kernels.Given(*arrays)
    run = kernels.forward(given, False)
    return run.squares, run.log_determinants, (given, run)


def _backward(saved: tuple, grad_squares: np.ndarray, grad_log_determinants: np.ndarray) -> tuple:
    given, run = saved
    grad_decay, grad_variance, grad_pushes, grad_noise, grad_y = kernels.backward(
        given, run, grad_squares, grad_log_determinants
    )
    has_own_steps = 2 * len(grad_decay) > len(grad_pushes)
    if has_own_steps:
        moving = np.flatnonzero(given.step_of < len(grad_decay) - 1)
        products = grad_pushes[moving, :, None] * run.means[moving - 1, None]
        np.add.at(grad_decay, given.step_of[moving], products)
    for k in range(0 if has_own_steps else len(grad_decay) - 1):
        rows = np.flatnonzero(given.step_of == k)
        grad_decay[k] += grad_pushes[rows].T @ run.means[rows - 1]
    return grad_decay, grad_variance, grad_pushes, grad_noise, grad_y


def _in_torch(system: StateSpace) -> Filtered:
    """The textbook filter, a row at a time, or for counts a cell at a time."""
    decay, variance, pushes, noise, y, operator, index, seen, _ = _inputs(system)
    mean, covariance, rows = torch.zeros_like(pushes[0]), torch.zeros_like(decay[0]), []
    for t, (k, mask) in enumerate(zip(index.tolist(), seen.tolist(), strict=True)):
        mean = decay[k] @ mean + pushes[t]
        covariance = decay[k] @ covariance @ decay[k].T + variance[k]
        own_noise, squares = noise[t % len(noise)], y.new_zeros(())
        channels, log_determinant = [i for i, is_seen in enumerate(mask) if is_seen], squares
        squares = torch.zeros_like(y[0]) if system.by_cell else squares
        if system.counts is not None:
            for i in channels:
                column, centre = covariance @ operator[i], operator[i] @ mean - y[t, i]
                spread = operator[i] @ column + own_noise[i]
                log_mass, moved, left = tilted_moments(system.counts[t, i], centre, spread)
                mean, squares = mean + column * (moved - centre) / spread, squares - 2 * log_mass
                covariance = covariance - column.outer(column) * (spread - left) / spread**2
        elif channels:
            chosen = index.new_tensor(channels)
            read = operator[chosen]
            update = condition(covariance, read, own_noise[chosen].diag(), compiled=False)
            error, log_determinant = y[t][chosen] - read @ mean, update.log_determinant
            mean, covariance = mean + update.gain @ error, update.filtered(covariance)
            covariance = (covariance + covariance.T) / 2
            if system.by_cell:
                white = symmetric_whitener(update.covariance, compiled=False) @ error
                squares = squares.index_copy(0, chosen, white**2)
            else:
                squares = error @ update.precision @ error
        rows.append((squares, log_determinant))
    return Filtered(*(torch.stack(column) for column in zip(*rows, strict=True)))
