"""The steady state of the Kalman filter.

For ``x' = A x + N(0, Q)`` and ``y = H x + N(0, R)``, the covariance of the predicted state settles
at the P with ``P = A P A' + Q - A P H' (H P H' + R)^-1 H P A'``. A, Q and P are ``[n, n]``, H is
``[channels, n]`` and R is ``[channels, channels]``.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.replay import call
from bgrasp_pyg.errors import ConvergenceError
from bgrasp_pyg.linalg.doubling import FOREVER, accumulate
from bgrasp_pyg.linalg.inverse import array_inverse

# The error in P is about the square of this, and `steady_covariance` squares it again.
_TOLERANCE = 3e-5
_MOST_DOUBLINGS = 40


def steady_covariance(
    decay: Tensor, variance: Tensor, operator: Tensor, noise: Tensor, compiled: bool = True
) -> Tensor:
    """P, by one Newton step (Hewer 1971) from the gain that doubling finds.

    P is stationary in the gain G, so its gradient needs none through the doubling.
    """
    system = decay.detach(), variance.detach(), operator.detach(), noise.detach()
    if compiled and decay.is_cpu:
        (gain,) = call(_optimal_gain, *system, np)
    else:
        (gain,) = _optimal_gain(*system, torch)
    # P = (A - G H) P (A - G H)' + Q + G R G'
    return accumulate(decay - gain @ operator, variance + gain @ noise @ gain.T, FOREVER, compiled)


def _optimal_gain(decay: Any, variance: Any, operator: Any, noise: Any, xp: Any) -> tuple:
    """``A P H' (H P H' + R)^-1`` by structured doubling (Chu, Fan, Lin and Wang 2004).

    ``xp`` is NumPy or torch, whichever the matrices belong to.
    """
    inverse = array_inverse if xp is np else torch.linalg.inv
    identity = xp.diag(xp.ones_like(decay[0]))
    power, information, covariance = decay.T, operator.T @ inverse(noise) @ operator, variance
    for _ in range(_MOST_DOUBLINGS):
        damping = inverse(identity + information @ covariance)
        damped = damping @ power
        covariance = covariance + power.T @ covariance @ damped
        power, last = power @ damped, power
        if not float(abs(power).max()) > _TOLERANCE:
            cross = covariance @ operator.T
            return (decay @ cross @ inverse(operator @ cross + noise),)
        information = information + last @ damping @ information @ last.T
    raise ConvergenceError("The filter has no steady state; raise kappa above 0.")
