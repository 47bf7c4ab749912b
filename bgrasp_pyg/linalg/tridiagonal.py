"""Symmetric positive-definite tridiagonal systems in torch, with no loop over time."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def cyclic_reduction(diagonal: Tensor, lower: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """Solves one system per column, and returns the solution and the summed log-determinant.

    All three are ``[rows, columns]``. ``lower[t]`` couples rows t and t - 1; ``lower[0]`` is 0.
    """
    rows = len(diagonal)
    if rows == 1:
        return rhs / diagonal, diagonal.log().sum()
    if rows % 2:
        diagonal, lower, rhs = _extend(diagonal, 1), _extend(lower, 0), _extend(rhs, 0)

    # Eliminate each odd row into the even rows before and after it.
    pivot, to_before, to_after = diagonal[1::2], lower[1::2], _extend(lower[2::2], 0)
    before, after = to_before / pivot, to_after / pivot
    even, log_determinant = cyclic_reduction(
        diagonal[::2] - before * to_before - _delay(after * to_after),
        -_delay(after * to_before),
        rhs[::2] - before * rhs[1::2] - _delay(after * rhs[1::2]),
    )
    odd = rhs[1::2] / pivot - before * even - after * _extend(even[1:], 0)
    solution = torch.stack([even, odd], dim=1).flatten(0, 1)[:rows]
    return solution, log_determinant + pivot.log().sum()


def _extend(rows: Tensor, value: float) -> Tensor:
    return pad(rows, (0, 0, 0, 1), value=value)


def _delay(rows: Tensor) -> Tensor:
    return pad(rows[:-1], (0, 0, 1, 0))
