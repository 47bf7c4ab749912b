"""The score's bias from the incidental parameters (Neyman and Scott 1948), in one mode of L.

A mode's readings are ``mu + a^t x + u_t``, with its baseline mu and its first state x. Both have
wide priors, and each node brings its own. As the regressor ``a^t`` depends on the decay a,
integrating them out leaves the score for a with the mean ``-h``, whatever mu and x are::

    h = sum over the series of V e1' (C + B m m')^-1 d          d = (0, 1, a, a^2, ...)

Here C is the residuals' covariance, V and B are the two prior variances, and m and d are the
residuals of a constant and of the regressor's derivative. Adding ``h da`` to the score removes
that mean (McCullagh and Tibshirani 1990). Arrays are ``[points, ...]``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.linalg.sine_transform import sine_transform

_NODES = 24


class Covariance(NamedTuple):
    """``C = S diag(variance) S + corner e1 e1'`` at some eigenvalues; ``first`` is ``S e1``."""

    variance: Tensor
    first: Tensor
    corner: Tensor

    @property
    def determinant_ratio(self) -> Tensor:
        return 1 + self.corner * (self.first**2 / self.variance).sum(1, keepdim=True)

    @property
    def log_determinant(self) -> Tensor:
        return self.variance.log().sum(1, keepdim=True) + self.determinant_ratio.log()

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """``left' C^-1 right`` for transformed vectors, by Sherman-Morrison."""

        def toeplitz(p: Tensor, q: Tensor) -> Tensor:
            return (p * q / self.variance).sum(1, keepdim=True)

        across = toeplitz(left, self.first) * toeplitz(self.first, right)
        return toeplitz(left, right) - across * self.corner / self.determinant_ratio


def score_bias(
    decay: Tensor, by_length: list[tuple[Covariance, int]], first: float, baseline: float
) -> Tensor:
    """h, from each length's covariance and number of series, and the variances V and B."""
    direct, shared, precision = 0 * decay, 0 * decay, 0 * decay
    for covariance, count in by_length:
        unit = covariance.first
        lags = torch.arange(len(unit) - 1, device=decay.device)
        slope = sine_transform(torch.nn.functional.pad(decay**lags, (1, 0)).T).T
        constant = (1 - decay) * sine_transform(torch.ones_like(unit)) + decay * unit
        direct += count * covariance.inner(unit, slope)
        shared += count * covariance.inner(unit, constant) * covariance.inner(constant, slope)
        precision += count * covariance.inner(constant, constant)
    return first * (direct - shared * baseline / (1 + baseline * precision))


def adjustment(
    eigenvalues: Tensor, decay: Callable[[Tensor], Tensor], bias: Callable[[Tensor], Tensor]
) -> Tensor:
    """A term of the log likelihood whose differential is ``h da``, in L and in the scalars.

    It is ``int h (da / d lambda) d lambda`` by Gauss-Legendre, with the nodes crowded toward 0.
    No function has that differential, so its value is of no use to a search.
    """
    nodes, weights = map(eigenvalues.new_tensor, np.polynomial.legendre.leggauss(_NODES))
    shares = (nodes + 1) / 2
    with torch.enable_grad():
        points = (eigenvalues * shares**3).view(-1, 1).requires_grad_()
        slopes = torch.autograd.grad(decay(points).sum(), points)[0]
    with torch.no_grad():
        integrand, own = (bias(points) * slopes).view(-1, _NODES), bias(eigenvalues)
    integral = eigenvalues * (integrand @ (1.5 * weights * shares**2))[:, None]
    present = decay(eigenvalues)
    return integral + own * (present - present.detach())
