"""The Whittle-Matern operator as a function."""

import importlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bgrasp_pyg._internal.checks import check_choice, check_number
from bgrasp_pyg.errors import DirectionError, GraphError, SettingError
from bgrasp_pyg.nn.directed import directed_power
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
    return eagerly(apply_power)(x, edge_index, edge_weight, find, *settings)


def eagerly(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """``torch.compile`` breaks its graph here, as the number of iterations depends on the data."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def apply_power(
    x: Tensor,
    edge_index: Tensor,
    edge_weight: Tensor | None,
    find_pattern: Callable[[Tensor, int], Pattern],
    kappa: Tensor | float,
    alpha: Tensor | float,
    normalization: str | None,
    method: str,
    tolerance: float | None,
    mask: Tensor | None = None,
) -> Tensor:
    """``mask [E]`` scales the weights. An undirected edge takes the mean of its two directions'."""
    check_settings(kappa, alpha, normalization, method, tolerance)
    refuse_nested_forward_mode()
    columns = as_columns(x)
    edge_index, edge_weight = as_edges(edge_index, edge_weight, len(columns))
    may_be_directed = (
        edge_weight is not None and not normalization and is_whole(_like(alpha, columns) / 2)
    )
    try:
        pattern, *others = look_at(lambda edges: find_pattern(edges, len(columns)), edge_index)
    except DirectionError:
        if not may_be_directed:
            raise
        pattern, others = None, []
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
        weight, laplacian = edge_weight.to(columns.dtype), None
        try:
            if pattern is not None:
                masked = weight if mask is None else weight * _both_ways(mask.to(weight), pattern)
                laplacian = sparse_laplacian(pattern, masked, normalization)
        except DirectionError:
            if not may_be_directed:
                raise
        if laplacian is None:
            weight = weight if mask is None else weight * mask.to(weight)
            result = directed_power(edge_index, weight, shift, int(as_float(power)), columns)
        elif method == "dense" or (method == "auto" and len(columns) <= DENSE_UP_TO):
            result = dense_power(laplacian, shift, power, columns)
        else:
            tolerance = tolerance or _DEFAULT_TOLERANCE[columns.dtype]
            result = sparse_power(laplacian, normalization, shift, power, columns, tolerance)
    return shaped_like(result, x)


def __getattr__(name: str) -> Any:
    """The layer's released home."""
    if name != "WhittleMatern":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("bgrasp_pyg.nn.layer").WhittleMatern


def _both_ways(mask: Tensor, pattern: Pattern) -> Tensor:
    sums, counts = (
        mask.new_zeros(len(pattern.row)).index_add(0, pattern.slot, values)
        for values in (mask, torch.ones_like(mask))
    )
    return (sums + sums[pattern.mirror])[pattern.slot] / (counts + counts[pattern.mirror])[
        pattern.slot
    ]


def _like(value: Tensor | float, x: Tensor) -> Tensor | float:
    """A plain number, unless a derivative in it may be asked for."""
    if isinstance(value, Tensor) and may_vary(value):
        return value.to(x).reshape(())
    return as_float(value)


def check_settings(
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
