"""The Whittle-Matern operator as a PyG layer."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from bgrasp_pyg._internal.checks import check_choice, check_number
from bgrasp_pyg.errors import GraphError, SettingError
from bgrasp_pyg.nn.inputs import as_columns, as_edges, shaped_like
from bgrasp_pyg.nn.laplacian import sparse_laplacian
from bgrasp_pyg.nn.pattern import Pattern
from bgrasp_pyg.nn.power import as_float, dense_power, is_whole, sparse_power, values_of
from bgrasp_pyg.nn.primitive import full_precision, look_at, may_vary, refuse_nested_forward_mode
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
    find = Pattern.of if pattern is None else lambda *_: pattern
    settings = (kappa, alpha, normalization, method, tolerance)
    return _eagerly(_power)(x, edge_index, edge_weight, find, *settings)


def _eagerly(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """``torch.compile`` breaks its graph here, as the number of iterations depends on the data."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def _power(
    x: Tensor,
    edge_index: Tensor,
    edge_weight: Tensor | None,
    find_pattern: Callable[[Tensor, int], Pattern],
    kappa: Tensor | float,
    alpha: Tensor | float,
    normalization: str | None,
    method: str,
    tolerance: float | None,
) -> Tensor:
    _check_settings(kappa, alpha, normalization, method, tolerance)
    refuse_nested_forward_mode()
    columns = as_columns(x)
    edge_index, edge_weight = as_edges(edge_index, edge_weight, len(columns))
    pattern, *others = look_at(lambda edges: find_pattern(edges, len(columns)), edge_index)
    if others:
        raise GraphError("vmap cannot run over edge_index; join the graphs in a Batch.")
    if edge_weight is None:
        edge_weight = torch.ones(edge_index.size(1), dtype=columns.dtype, device=x.device)
    look_at(check_edge_weight, edge_weight, edge_index)
    if x.numel() == 0:
        return x.clone()

    shift, power = _like(kappa, columns) ** 2, _like(alpha, columns) / 2
    only_products = is_whole(power) and as_float(power) >= 0
    if 0 in values_of(shift) and not only_products:
        raise SettingError(
            f"kappa=0 makes the operator singular, so its power {values_of(power)[0]:g} has no "
            "finite value or gradient; use kappa > 0."
        )
    with full_precision(x):
        laplacian = sparse_laplacian(pattern, edge_weight.to(columns.dtype), normalization)
        if method == "dense" or (method == "auto" and len(columns) <= DENSE_UP_TO):
            result = dense_power(laplacian, shift, power, columns)
        else:
            tolerance = tolerance or _DEFAULT_TOLERANCE[columns.dtype]
            result = sparse_power(laplacian, normalization, shift, power, columns, tolerance)
    return shaped_like(result, x)


class WhittleMatern(torch.nn.Module):
    r"""Applies :math:`K = (\kappa^2 I + L)^{\alpha/2}`, or its inverse, to node features.

    The result is differentiable in ``x``, ``edge_weight``, ``kappa`` and ``alpha``, also under
    ``torch.func``, ``torch.compile`` and autocast. Second derivatives exist in ``x``, and for
    whole powers in the weights and ``kappa``; any other raises.
    Self-loops are ignored, and duplicate edges add up. A ``Batch`` needs nothing extra, as its
    Laplacian is block diagonal.

    Args:
        kappa: The inverse range. Pass a ``torch.nn.Parameter`` to learn it.
        alpha: The smoothness, any real number. Pass a ``torch.nn.Parameter`` to learn it.
        normalization: ``None`` for :math:`D - A`, or ``"sym"`` for
            :math:`D^{-1/2} (D - A) D^{-1/2}`.
        method: ``"dense"`` uses ``eigh``. ``"sparse"`` uses repeated products, conjugate
            gradients and Chebyshev series. ``"auto"`` takes ``"sparse"`` for more than 256
            nodes. Whole positive powers are always products.
        tolerance: The relative error of the sparse iterations; by default 1e-6 in float32 and
            1e-13 in float64.

    Shapes:
        ``x``: ``[N]`` or ``[..., N, C]``. ``edge_index``: ``[2, E]`` with each edge in both
        directions, an ``EdgeIndex``, or a sparse ``[N, N]`` adjacency. ``edge_weight``: ``[E]``,
        ones if omitted. The output has the shape of ``x``.

    >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    >>> WhittleMatern(kappa=1.0, alpha=2.0)(torch.tensor([1.0, 2.0, 4.0]), path)
    tensor([0., 1., 6.])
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
        settings = (self.kappa, alpha, self.normalization, self.method, self.tolerance)
        return _eagerly(_power)(x, edge_index, edge_weight, self._pattern, *settings)

    def __prepare_scriptable__(self) -> NoReturn:
        raise SettingError("WhittleMatern cannot be scripted; use torch.compile.")

    def _pattern(self, edge_index: Tensor, num_nodes: int) -> Pattern:
        # Sorting the edges costs more than a product, and training repeats one graph.
        if self._last_graph is not None:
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
    """A plain number, unless a derivative in it may be asked for."""
    if isinstance(value, Tensor) and may_vary(value):
        return value.to(x).reshape(())
    return as_float(value)


def _check_settings(
    kappa: Tensor | float,
    alpha: Tensor | float,
    normalization: str | None,
    method: str,
    tolerance: float | None,
) -> None:
    for name, value in (("kappa", kappa), ("alpha", alpha)):
        is_scalar_tensor = isinstance(value, Tensor) and value.numel() == 1
        for number in values_of(value) if is_scalar_tensor else [value]:
            check_number(name, number)
    check_choice("normalization", normalization, NORMALIZATIONS)
    check_choice("method", method, METHODS)
    if tolerance is not None:
        check_number("tolerance", tolerance, above=0, below=1)
