"""Real powers of ``shift * I + L``, applied to vectors by sparse products alone."""

import math

import torch
from torch import Tensor

from bgrasp_pyg.errors import ConvergenceError
from bgrasp_pyg.nn.chebyshev import chebyshev_apply, chebyshev_coefficients, chebyshev_nodes
from bgrasp_pyg.nn.conjugate_gradient import conjugate_gradient
from bgrasp_pyg.nn.laplacian import spectral_bound
from bgrasp_pyg.nn.sparse_matrix import SparseMatrix

MAX_DEGREE = 20_000


def is_whole(power: Tensor | float) -> bool:
    """Whether products or solves suffice: the power is whole and needs no gradient."""
    if isinstance(power, Tensor):
        return not (power.requires_grad and torch.is_grad_enabled()) and power.item() % 1 == 0
    return power % 1 == 0


def as_float(value: Tensor | float) -> float:
    return float(value.item()) if isinstance(value, Tensor) else float(value)


def sparse_power(
    laplacian: SparseMatrix,
    normalization: str | None,
    shift: Tensor | float,
    power: Tensor | float,
    x: Tensor,
    tolerance: float,
) -> Tensor:
    """Products or solves for the whole part of ``power``, and a Chebyshev series for the rest."""
    whole = math.trunc(as_float(power))
    shifted = laplacian.shifted(shift)
    for _ in range(abs(whole)):
        x = shifted @ x if whole > 0 else conjugate_gradient(shifted, x, tolerance)
    if is_whole(power):
        return x

    upper = max(spectral_bound(laplacian, normalization), as_float(shift))
    nodes = chebyshev_nodes(_terms(upper / as_float(shift), tolerance), upper, x)
    coefficients = chebyshev_coefficients(((shift + nodes) ** (power - whole))[:, None])
    return chebyshev_apply(laplacian, upper, coefficients, x)


def _terms(spread: float, tolerance: float) -> int:
    # The branch point at -shift sets the geometric rate at which the coefficients fall.
    root = math.sqrt(1 + spread)
    terms = math.ceil(math.log(root / tolerance) / math.log1p(2 / (root - 1))) + 2
    if terms > MAX_DEGREE:
        raise ConvergenceError(
            f"The largest eigenvalue is {spread:.3g} times kappa^2, which needs {terms} Chebyshev "
            'terms; raise kappa, or use normalization="sym" or method="dense".'
        )
    return terms
