"""The steady state of the Kalman filter.

For ``x' = A x + N(0, Q)`` and ``y = H x + N(0, R)``, the covariance of the predicted state settles
at the P with ``P = A P A' + Q - A P H' (H P H' + R)^-1 H P A'``. A, Q and P are ``[n, n]``, H is
``[channels, n]`` and R is ``[channels, channels]``. With the gain ``G = A P H' (H P H' + R)^-1``::

    P = (A - G H) P (A - G H)' + Q + G R G'

That P is stationary in G, so its gradient needs none through the search for G.
"""

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg._internal.replay import kernel
from bgrasp_pyg.errors import ConvergenceError
from bgrasp_pyg.linalg import doubling_kernels as kernels
from bgrasp_pyg.linalg.doubling import FOREVER, accumulate
from bgrasp_pyg.linalg.inverse import gauss_jordan
from bgrasp_pyg.statespace.update import condition

# The error in P is about the square of this.
_TOLERANCE = 1e-6
_MOST_DOUBLINGS = 40
_NO_STEADY_STATE = "The filter has no steady state; raise kappa above 0."


def steady_covariance(
    decay: Tensor, variance: Tensor, operator: Tensor, noise: Tensor, compiled: bool = True
) -> Tensor:
    """P, by structured doubling (Chu, Fan, Lin and Wang 2004)."""
    if compiled and decay.is_cpu:
        return kernel(_forward, _backward, decay, variance, noise, operator)
    with torch.no_grad():
        predicted = _doubled(decay, variance, operator, noise)
        gain = decay @ condition(predicted, operator, noise, compiled=False).gain
    return accumulate(decay - gain @ operator, variance + gain @ noise @ gain.T, FOREVER, compiled)


def _doubled(decay: Tensor, variance: Tensor, operator: Tensor, noise: Tensor) -> Tensor:
    identity = torch.eye(len(decay), dtype=decay.dtype, device=decay.device)
    power, covariance = decay.T, variance
    information = operator.T @ torch.linalg.inv(noise) @ operator
    for _ in range(_MOST_DOUBLINGS):
        damping = torch.linalg.inv(identity + information @ covariance)
        damped = damping @ power
        covariance = covariance + power.T @ covariance @ damped
        power, last = power @ damped, power
        if not float(power.abs().max()) > _TOLERANCE:
            return covariance
        information = information + last @ damping @ information @ last.T
    raise ConvergenceError(_NO_STEADY_STATE)


def _forward(
    decay: np.ndarray, variance: np.ndarray, noise: np.ndarray, operator: np.ndarray
) -> tuple:
    is_settled, *saved = _doubled_in_numba(decay, variance, operator, noise)
    if not is_settled:
        raise ConvergenceError(_NO_STEADY_STATE)
    return saved[0], saved


def _backward(saved: list[np.ndarray], grad_covariance: np.ndarray) -> tuple:
    covariance, gain, closed = saved
    powers = kernels.squarings(closed, FOREVER)[0]
    grad_closed, grad_variance = kernels.endless_sum_adjoint(powers, covariance, grad_covariance)
    return grad_closed, grad_variance, gain.T.dot(grad_variance).dot(gain), -gain.T.dot(grad_closed)


@compiled
def _doubled_in_numba(
    decay: np.ndarray, variance: np.ndarray, operator: np.ndarray, noise: np.ndarray
) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray]:
    """`_doubled`. It gives whether P settled, P, G and ``A - G H``."""
    power, covariance, is_settled = decay.T.copy(), variance.copy(), False
    information = np.dot(operator.T, np.dot(gauss_jordan(noise)[0], operator))
    for _ in range(_MOST_DOUBLINGS):
        work = np.dot(information, covariance)
        for i in range(len(work)):
            work[i, i] += 1.0
        damping = gauss_jordan(work)[0]
        damped = np.dot(damping, power)
        kernels.add_scaled(covariance, np.dot(power.T, np.dot(covariance, damped, work)), 1.0)
        power, last = np.dot(power, damped), power
        is_settled = not kernels.exceeds(power, _TOLERANCE)
        if is_settled:
            break
        carried = np.dot(last, np.dot(damping, information, work), damped)
        kernels.add_scaled(information, np.dot(carried, last.T, work), 1.0)
    cross = np.dot(covariance, operator.T)
    errors = np.dot(operator, cross)
    kernels.add_scaled(errors, noise, 1.0)
    gain, closed = np.dot(np.dot(decay, cross), gauss_jordan(errors)[0]), decay.copy()
    kernels.add_scaled(closed, np.dot(gain, operator), -1.0)
    return is_settled, covariance, gain, closed
