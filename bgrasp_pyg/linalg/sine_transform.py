"""The orthonormal DST-I along time."""

import math
from typing import Any

import torch
from torch import Tensor

# Up to this length a matrix product beats the FFT, whose length 2 (T + 1) is seldom a round one.
_PRODUCT_UP_TO = 300


def sine_transform(rows: Tensor, wanted: slice | None = None) -> Tensor:
    """Along the first dimension, for the ``wanted`` frequencies or all. It is symmetric, and its
    own inverse."""
    wanted = wanted or slice(None)
    if len(rows) > _PRODUCT_UP_TO:
        return _ByFourier.apply(rows)[wanted].contiguous()
    orders = torch.arange(1, len(rows) + 1, dtype=rows.dtype, device=rows.device)[wanted]
    return (_scale(len(rows)) * orders.outer(angles(len(rows), rows)).sin()) @ rows


def angles(length: int, like: Tensor) -> Tensor:
    orders = torch.arange(1, length + 1, dtype=like.dtype, device=like.device)
    return orders * (math.pi / (length + 1))


def first_column(length: int, like: Tensor) -> Tensor:
    """The transform of a unit at the first time."""
    return _scale(length) * angles(length, like).sin()


def _scale(length: int) -> float:
    return math.sqrt(2 / (length + 1))


class _ByFourier(torch.autograd.Function):
    """Autograd would take the gradient through a complex FFT of twice the size."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        length = len(rows)
        padded = torch.nn.functional.pad(rows.T, (1, length + 1))
        return (torch.fft.rfft(padded).imag[:, 1 : length + 1] * -_scale(length)).T

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return _ByFourier.apply(grad)
