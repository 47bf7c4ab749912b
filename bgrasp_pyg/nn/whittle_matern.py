"""The Whittle-Matern operator as a PyG layer."""

from typing import Any

import torch
from torch import Tensor

from bgrasp_pyg._internal.checks import check_choice, check_number
from bgrasp_pyg.errors import DataError, SettingError
from bgrasp_pyg.nn.laplacian import sparse_laplacian
from bgrasp_pyg.nn.pattern import Pattern
from bgrasp_pyg.nn.power import as_float, is_whole, sparse_power
from bgrasp_pyg.nn.spectrum import Spectrum
from bgrasp_pyg.nn.validation import NORMALIZATIONS, check_edge_weight

METHODS = ("auto", "sparse", "dense")
DENSE_UP_TO = 256
_DEFAULT_TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-13}


def whittle_matern(
    x: Tensor,
    edge_index: Tensor,
    edge_weight: Tensor | None = None,
    kappa: Tensor | float = 1.0,
    alpha: Tensor | float = 2.0,
    normalization: str | None = None,
    method: str = "auto",
    tolerance: float | None = None,
    *,
    pattern: Pattern | None = None,
) -> Tensor:
    """The functional form of `WhittleMatern`. A negative ``alpha`` applies the inverse.

    ``pattern`` saves sorting ``edge_index`` again when the graph has been seen before.
    """
    _check_settings(kappa, alpha, normalization, method, tolerance)
    if x.dim() not in (1, 2) or x.dtype not in _DEFAULT_TOLERANCE:
        raise DataError(
            "x must be float32 or float64 with shape [nodes] or [nodes, channels]; "
            f"got {x.dtype} with shape {list(x.shape)}."
        )
    pattern = pattern or Pattern.of(edge_index, len(x))
    if edge_weight is None:
        edge_weight = x.new_ones(pattern.slot.numel())
    check_edge_weight(edge_weight, edge_index)
    if x.numel() == 0:
        return x.clone()

    laplacian = sparse_laplacian(pattern, edge_weight.to(x.dtype), normalization)
    shift, power = _like(kappa, x) ** 2, _like(alpha, x) / 2
    columns = x.reshape(len(x), -1)
    only_products = is_whole(power) and as_float(power) >= 0
    if as_float(shift) == 0 and not only_products:
        raise SettingError(
            f"kappa=0 makes the operator singular, so its power {as_float(power):g} has no finite "
            "value or gradient; use kappa > 0."
        )
    if method == "dense" or (method == "auto" and not only_products and len(x) <= DENSE_UP_TO):
        spectrum = Spectrum(laplacian.shifted(shift).to_dense())
        # Rounding must not push an eigenvalue below its known bound.
        spectrum.values.clamp_(min=as_float(shift))
        result = spectrum.function(lambda values: values**power) @ columns
    else:
        tolerance = tolerance or _DEFAULT_TOLERANCE[x.dtype]
        result = sparse_power(laplacian, normalization, shift, power, columns, tolerance)
    return result.reshape(x.shape)


class WhittleMatern(torch.nn.Module):
    r"""Applies :math:`K = (\kappa^2 I + L)^{\alpha/2}`, or its inverse, to node features.

    The result is differentiable (once) in ``x``, ``edge_weight``, ``kappa`` and ``alpha``.
    Self-loops are ignored, and duplicate edges add up. A ``Batch`` needs nothing extra, as its
    Laplacian is block diagonal.

    Args:
        kappa: The inverse range. Pass a ``torch.nn.Parameter`` to learn it.
        alpha: The smoothness, any real number. Pass a ``torch.nn.Parameter`` to learn it.
        normalization: ``None`` for :math:`D - A`, or ``"sym"`` for
            :math:`D^{-1/2} (D - A) D^{-1/2}`.
        method: ``"dense"`` uses ``eigh``. ``"sparse"`` uses repeated products, conjugate
            gradients and Chebyshev series. ``"auto"`` takes ``"sparse"`` for whole positive
            powers and for more than 256 nodes.
        tolerance: The relative error of the sparse iterations; by default 1e-6 in float32 and
            1e-13 in float64.

    Shapes:
        ``x``: ``[N]`` or ``[N, C]``. ``edge_index``: ``[2, E]``, each edge in both directions.
        ``edge_weight``: ``[E]``, ones if omitted. The output has the shape of ``x``.
    """

    def __init__(
        self,
        kappa: Tensor | float = 1.0,
        alpha: Tensor | float = 2.0,
        normalization: str | None = None,
        method: str = "auto",
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        _check_settings(kappa, alpha, normalization, method, tolerance)
        if not isinstance(kappa, Tensor):
            check_number("kappa", kappa, least=0)
        self.kappa, self.alpha = kappa, alpha
        self.normalization, self.method, self.tolerance = normalization, method, tolerance
        self._last_graph: tuple[Tensor, Pattern] | None = None

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None) -> Tensor:
        """``K x``."""
        return self._apply_power(x, edge_index, edge_weight, self.alpha)

    def solve(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None) -> Tensor:
        """``K^-1 x``."""
        return self._apply_power(x, edge_index, edge_weight, -self.alpha)

    def _apply_power(
        self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None, alpha: Tensor | float
    ) -> Tensor:
        pattern = self._pattern(edge_index, len(x))
        settings = (self.normalization, self.method, self.tolerance)
        return whittle_matern(
            x, edge_index, edge_weight, self.kappa, alpha, *settings, pattern=pattern
        )

    def _pattern(self, edge_index: Tensor, num_nodes: int) -> Pattern:
        # Sorting the edges costs more than a product, and training repeats one graph.
        if self._last_graph is not None and isinstance(edge_index, Tensor):
            known, pattern = self._last_graph
            if (
                pattern.num_nodes == num_nodes
                and known.device == edge_index.device
                and known.is_inference() == torch.is_inference_mode_enabled()
                and torch.equal(known, edge_index)
            ):
                return pattern
        pattern = Pattern.of(edge_index, num_nodes)
        self._last_graph = (edge_index.clone(), pattern)
        return pattern

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_last_graph": None}

    def extra_repr(self) -> str:
        return (
            f"kappa={as_float(self.kappa):g}, alpha={as_float(self.alpha):g}, "
            f"normalization={self.normalization!r}, method={self.method!r}"
        )


def _like(value: Tensor | float, x: Tensor) -> Tensor | float:
    return value.to(x).reshape(()) if isinstance(value, Tensor) else value


def _check_settings(
    kappa: Tensor | float,
    alpha: Tensor | float,
    normalization: str | None,
    method: str,
    tolerance: float | None,
) -> None:
    for name, value in (("kappa", kappa), ("alpha", alpha)):
        is_scalar_tensor = isinstance(value, Tensor) and value.numel() == 1
        check_number(name, as_float(value) if is_scalar_tensor else value)
    check_choice("normalization", normalization, NORMALIZATIONS)
    check_choice("method", method, METHODS)
    if tolerance is not None:
        check_number("tolerance", tolerance, above=0, below=1)
