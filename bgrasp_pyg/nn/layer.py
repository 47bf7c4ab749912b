"""The Whittle-Matern operator as a PyG layer."""

from typing import Any, NoReturn

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from bgrasp_pyg._internal.checks import check_number
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.nn.pattern import Pattern
from bgrasp_pyg.nn.power import as_float
from bgrasp_pyg.nn.whittle_matern import apply_power, check_settings, eagerly


class WhittleMatern(MessagePassing):
    r"""Applies :math:`K = (\kappa^2 I + L)^{\alpha/2}`, or its inverse, to node features.

    The result is differentiable in ``x``, ``edge_weight``, ``kappa`` and ``alpha``, also under
    ``torch.func``, ``torch.compile`` and autocast. Second derivatives exist in ``x``, and for
    whole powers in the weights and ``kappa``; any other raises.
    Self-loops are ignored, and duplicate edges add up. A ``Batch`` needs nothing extra, as its
    Laplacian is block diagonal. An explainer's edge mask scales the weights.

    Where ``alpha / 2`` is whole and there is no normalization, the weights may differ by direction.
    Each edge then pulls its target toward its source, and a solve is dense.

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
        check_settings(kappa, alpha, normalization, method, tolerance)
        if not isinstance(kappa, Tensor):
            check_number("kappa", kappa, least=0)
        self.kappa, self.alpha = kappa, alpha
        self.normalization, self.method, self.tolerance = normalization, method, tolerance
        self._last_graph: tuple[Tensor, Pattern] | None = None
        self._given = {"kappa": as_float(kappa), "alpha": as_float(alpha)}

    def reset_parameters(self) -> None:
        """A learnable ``kappa`` or ``alpha`` goes back to the value that it was given."""
        for name, parameter in self.named_parameters():
            parameter.data.fill_(self._given[name])

    def _set_jittable_templates(self, raise_on_error: bool = False) -> None:
        """It passes no messages, so PyG need not generate code for them."""

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None) -> Tensor:
        """Returns ``K x``, in the shape of ``x``.

        Args:
            x: ``[N]`` or ``[..., N, C]``.
            edge_index: ``[2, E]``, or a sparse adjacency matrix.
            edge_weight: ``[E]``; by default ones.
        """
        return self._apply_power(x, edge_index, edge_weight, self.alpha)

    def solve(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None) -> Tensor:
        """Returns ``K^-1 x``, in the shape of ``x``.

        Args:
            x: ``[N]`` or ``[..., N, C]``.
            edge_index: ``[2, E]``, or a sparse adjacency matrix.
            edge_weight: ``[E]``; by default ones.
        """
        return self._apply_power(x, edge_index, edge_weight, -self.alpha)

    def _apply_power(
        self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None, alpha: Tensor | float
    ) -> Tensor:
        settings = (self.kappa, alpha, self.normalization, self.method, self.tolerance)
        mask = self._edge_mask if self._explain else None
        mask = mask.sigmoid() if mask is not None and self._apply_sigmoid else mask
        return eagerly(apply_power)(x, edge_index, edge_weight, self._pattern, *settings, mask)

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A layer that an earlier release pickled lacks what PyG's own layers hold."""
        fresh = {} if "_given" in state else vars(type(self)(state.get("kappa", 1.0)))
        super().__setstate__({**fresh, **state})

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def extra_repr(self) -> str:
        return (
            f"kappa={as_float(self.kappa):g}, alpha={as_float(self.alpha):g}, "
            f"normalization={self.normalization!r}, method={self.method!r}"
        )
