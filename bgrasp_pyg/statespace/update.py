"""One row of readings ``y = H x + N(0, R)`` of a state whose covariance is P."""

import math
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.replay import kernel
from bgrasp_pyg.linalg.inverse import invert
from bgrasp_pyg.nn.spectrum import Spectrum

LOG_TWO_PI = math.log(2 * math.pi)
Number = TypeVar("Number", Tensor, np.ndarray, float)


class Update(NamedTuple):
    """The one-step error's covariance ``S = H P H' + R``, and the Kalman gain ``P H' S^-1``."""

    covariance: Tensor
    precision: Tensor
    log_determinant: Tensor
    gain: Tensor

    def filtered(self, predicted: Tensor) -> Tensor:
        """P after the row."""
        return predicted - self.gain @ self.covariance @ self.gain.T


def condition(predicted: Tensor, operator: Tensor, noise: Tensor, compiled: bool = True) -> Update:
    """P is ``[n, n]``, H ``[channels, n]`` and R ``[channels, channels]``."""
    cross = predicted @ operator.T
    covariance = operator @ cross + noise
    precision, log_determinant = invert(covariance, compiled)
    return Update(covariance, precision, log_determinant, cross @ precision)


def gaussian_log_density(squares: Number, log_determinant: Number, count: Number | int) -> Number:
    """Of ``count`` errors e with the covariance S, from ``e' S^-1 e`` and ``log det S``."""
    return -0.5 * (squares + (log_determinant + LOG_TWO_PI * count))


def symmetric_whitener(covariance: Tensor, compiled: bool = True) -> Tensor:
    """The W with ``W S W' = I`` that keeps each error closest to itself, whatever the order and
    the units of the channels: ``correlation^(-1/2) / sd`` (Kessy, Lewin and Strimmer 2018)."""
    scale = covariance.diagonal().rsqrt()
    correlation = covariance * torch.outer(scale, scale)
    if compiled and covariance.is_cpu:
        return kernel(_root_forward, _root_backward, correlation) * scale
    return Spectrum(correlation).function(torch.rsqrt) * scale


def _root_forward(matrix: np.ndarray) -> tuple:
    values, vectors = np.linalg.eigh(matrix)
    roots = np.sqrt(values)
    return (vectors / roots) @ vectors.T, (roots, vectors)


def _root_backward(saved: tuple, grad_root: np.ndarray) -> tuple:
    roots, vectors = saved
    slopes = -1 / (np.outer(roots, roots) * (roots[:, None] + roots))
    rotated = vectors.T @ (grad_root + grad_root.T) @ vectors / 2
    return (vectors @ (slopes * rotated) @ vectors.T,)
