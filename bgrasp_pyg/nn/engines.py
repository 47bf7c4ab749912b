"""Two ways to a fractional power of ``S = shift * I + L``; see `Powers`.

Each serves one call of the layer, and keeps what its derivatives would otherwise work out again.
"""

import math

import torch
from torch import Tensor

from bgrasp_pyg.errors import ConvergenceError
from bgrasp_pyg.nn import chebyshev
from bgrasp_pyg.nn.laplacian import spectral_bound
from bgrasp_pyg.nn.pattern import Pattern
from bgrasp_pyg.nn.sparse_matrix import SparseMatrix, csr
from bgrasp_pyg.nn.spectrum import Spectrum, divided_differences

MAX_DEGREE = 20_000


class Eigenbasis:
    """``S^p = V diag(s^p) V'``, differentiated as in `Spectrum`."""

    def __init__(self, pattern: Pattern, least_shift: float) -> None:
        self.pattern, self.least_shift = pattern, least_shift
        self._last: tuple[Tensor, Tensor, Tensor] | None = None

    def solve(self, values: Tensor, rhs: Tensor) -> Tensor:
        points, vectors = self._basis(values)
        return vectors @ (vectors.T @ rhs / points[:, None])

    def apply(self, values: Tensor, power: Tensor, shift: Tensor, x: Tensor) -> Tensor:
        points, vectors = self._basis(values)
        return vectors @ (vectors.T @ x * points[:, None] ** power)

    def adjoint(
        self, values: Tensor, power: Tensor, shift: Tensor, x: Tensor, grad: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        points, vectors = self._basis(values)
        rotated = (vectors.T @ grad) @ (vectors.T @ x).T
        in_matrix = vectors @ (_differences(points, power) * rotated) @ vectors.T
        in_power = rotated.diagonal().dot(points**power * points.log())
        in_values = in_matrix[self.pattern.row, self.pattern.col]
        return in_values, in_power, self.apply(values, power, shift, grad)

    def tangent(
        self,
        values: Tensor,
        power: Tensor,
        shift: Tensor,
        x: Tensor,
        d_values: Tensor,
        d_power: Tensor,
    ) -> Tensor:
        points, vectors = self._basis(values)
        change = vectors.T @ SparseMatrix(self.pattern, _even(self.pattern, d_values)).to_dense()
        by_power = torch.diag(d_power * points**power * points.log())
        return (
            vectors @ (_differences(points, power) * (change @ vectors) + by_power) @ vectors.T @ x
        )

    def _basis(self, values: Tensor) -> tuple[Tensor, Tensor]:
        if self._last is None or not _is_same(self._last[0], values):
            spectrum = Spectrum(SparseMatrix(self.pattern, values).to_dense())
            # Rounding must not push an eigenvalue below its known bound.
            self._last = (
                values.detach(),
                spectrum.values.clamp_min(self.least_shift),
                spectrum.vectors,
            )
        return self._last[1:]


class Series:
    """A Chebyshev series over ``[shift, shift + a bound on L]``, by sparse products alone."""

    def __init__(self, pattern: Pattern, normalization: str | None, tolerance: float) -> None:
        self.pattern, self.normalization, self.tolerance = pattern, normalization, tolerance
        self._last: tuple[list[Tensor], list[Tensor]] | None = None

    def apply(self, values: Tensor, power: Tensor, shift: Tensor, x: Tensor) -> Tensor:
        matrix, _, coefficients, _ = self._expand(values, power, shift)
        total, *ends = chebyshev.sum_series(matrix, coefficients, x)
        self._last = [given.detach() for given in (values, power, shift, x)], ends
        return total

    def adjoint(
        self, values: Tensor, power: Tensor, shift: Tensor, x: Tensor, grad: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        matrix, scale, coefficients, slopes = self._expand(values, power, shift)
        if self._last and all(map(_is_same, self._last[0], (values, power, shift, x))):
            ends = self._last[1]
        else:
            ends = list(chebyshev.sum_series(matrix, coefficients, x)[1:])
        found = chebyshev.series_adjoint(matrix, coefficients, ends, grad, (True, True))
        return found[0] * scale, (found[1] * slopes).sum(), found[2]

    def tangent(
        self,
        values: Tensor,
        power: Tensor,
        shift: Tensor,
        x: Tensor,
        d_values: Tensor,
        d_power: Tensor,
    ) -> Tensor:
        matrix, scale, coefficients, slopes = self._expand(values, power, shift)
        change, x = csr(self.pattern, scale * _even(self.pattern, d_values)), x.contiguous()
        by_power = chebyshev.sum_series(matrix, d_power * slopes, x)[0]
        return by_power + chebyshev.series_tangent(matrix, change, coefficients, x)

    def _expand(
        self, values: Tensor, power: Tensor, shift: Tensor
    ) -> tuple[Tensor, float, Tensor, Tensor]:
        """S taken onto ``[-1, 1]``, that map's slope, the coefficients and their slopes in p."""
        laplacian = SparseMatrix(self.pattern, values).shifted(-shift)
        upper = max(spectral_bound(laplacian, self.normalization), float(shift))
        count = _terms(upper / float(shift), self.tolerance)
        points = (shift + chebyshev.chebyshev_nodes(count, upper, values))[:, None]
        samples = torch.cat([points**power, points**power * points.log()], dim=1)
        both = chebyshev.chebyshev_coefficients(samples)
        matrix = csr(self.pattern, chebyshev.onto_unit_interval(laplacian, upper).values)
        return matrix, 2 / upper, both[:, :1], both[:, 1:]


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


def _differences(points: Tensor, power: Tensor) -> Tensor:
    return divided_differences(points, points**power, power * points ** (power - 1))


def _even(pattern: Pattern, entries: Tensor) -> Tensor:
    return (entries + entries.index_select(0, pattern.mirror)) / 2


def _is_same(known: Tensor, other: Tensor) -> bool:
    return known.shape == other.shape and torch.equal(known, other)
