"""Real powers of ``shift * I + L``, applied to vectors."""

import math

import torch
from torch import Tensor

from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.nn.conjugate_gradient import Solve, conjugate_gradient
from bgrasp_pyg.nn.engines import Eigenbasis, Series
from bgrasp_pyg.nn.fraction import Fraction
from bgrasp_pyg.nn.primitive import look_at, may_vary
from bgrasp_pyg.nn.sparse_matrix import SparseMatrix


def is_whole(power: Tensor | float) -> bool:
    """Whether products or solves suffice: the power is whole and needs no gradient."""
    return not (isinstance(power, Tensor) and may_vary(power)) and as_float(power) % 1 == 0


def as_float(value: Tensor | float) -> float:
    return float(value.item()) if isinstance(value, Tensor) else float(value)


def values_of(scalar: Tensor | float) -> list[float]:
    """The one value, or one for each item under ``vmap``."""
    return look_at(as_float, scalar) if isinstance(scalar, Tensor) else [float(scalar)]


def dense_power(
    laplacian: SparseMatrix, shift: Tensor | float, power: Tensor | float, x: Tensor
) -> Tensor:
    """Products for a whole positive power, and one eigendecomposition for any other."""
    shifted, basis = laplacian.shifted(shift), Eigenbasis(laplacian.pattern, min(values_of(shift)))
    if not is_whole(power):
        return Fraction.apply(shifted.values, *_as_tensors(power, shift, x), x, basis)
    for _ in range(abs(whole := int(as_float(power)))):
        x = shifted @ x if whole > 0 else Solve.apply(shifted.values, x, basis.pattern, basis.solve)
    return x


def sparse_power(
    laplacian: SparseMatrix,
    normalization: str | None,
    shift: Tensor | float,
    power: Tensor | float,
    x: Tensor,
    tolerance: float,
) -> Tensor:
    """Products or solves for the whole part of ``power``, and a Chebyshev series for the rest."""
    powers = values_of(power)
    whole, shifted = math.trunc(powers[0]), laplacian.shifted(shift)
    if max(abs(value - whole) for value in powers) > 2:
        raise SettingError('Under vmap, alphas this far apart need method="dense".')
    for _ in range(abs(whole)):
        x = shifted @ x if whole > 0 else conjugate_gradient(shifted, x, tolerance)
    if is_whole(power):
        return x
    series = Series(laplacian.pattern, normalization, tolerance)
    return Fraction.apply(shifted.values, *_as_tensors(power - whole, shift, x), x, series)


def _as_tensors(power: Tensor | float, shift: Tensor | float, like: Tensor) -> list[Tensor]:
    """The shift is only a bound from here on: its gradient comes through the matrix."""
    both = [torch.as_tensor(v, dtype=like.dtype, device=like.device) for v in (power, shift)]
    return [both[0], both[1].detach()]
