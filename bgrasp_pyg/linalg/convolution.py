"""Causal convolution of each of many series with its own taps, by the Fourier transform."""

from typing import Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from bgrasp_pyg._internal.replay import kernel


def convolve(taps: Tensor, series: Tensor, compiled: bool = True) -> Tensor:
    """``found[c, t] = sum over k of taps[c, k] * series[c, t + L - 1 - k]``.

    ``taps`` is ``[C, L]`` and ``series`` is ``[C, L - 1 + rows]``, so the result is ``[C, rows]``.
    Only the taps get a gradient.
    """
    size = fft.next_fast_len(series.size(1), real=True)
    if compiled and taps.is_cpu:  # A recording holds no complex numbers, so they go in as pairs.
        spectra = torch.from_numpy(fft.rfft(series.numpy(), size).view(float))
        return kernel(_forward, _backward, taps, spectra, size, series.size(1))
    product = torch.fft.rfft(taps, size) * torch.fft.rfft(series, size)
    return torch.fft.irfft(product, size)[:, taps.size(1) - 1 : series.size(1)]


def _forward(taps: np.ndarray, pairs: np.ndarray, size: int, length: int) -> tuple:
    spectra, count = pairs.view(complex), taps.shape[1]
    found = fft.irfft(fft.rfft(taps, size) * spectra, size)[:, count - 1 : length]
    return found, (spectra, size, count)


def _backward(saved: Any, gradient: np.ndarray) -> tuple:
    spectra, size, count = saved
    shifted = fft.rfft(np.pad(gradient, ((0, 0), (count - 1, 0))), size)
    return (fft.irfft(shifted * spectra.conj(), size)[:, :count],)
