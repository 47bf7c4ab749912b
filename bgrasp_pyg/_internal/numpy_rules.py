"""The NumPy expression for each torch operation that `replay` supports.

A rule takes the operation's recorded result, and then its arguments as source text.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from torch import Tensor

Rule = Callable[..., str]
# These read only the shape of their argument.
CONSTANTS = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}


def _placed(shape: tuple[int, ...], where: Any, values: np.ndarray) -> np.ndarray:
    array = np.zeros(shape)
    array[where] = values
    return array


def _added(array: np.ndarray, where: Any, values: np.ndarray) -> np.ndarray:
    array = array.copy()
    if array.ndim > 1 and len(where) == 1 and len(where[0]) == 1:  # `add.at` is slow on rows.
        array[where] += values
    else:
        np.add.at(array, where, values)
    return array


def _replaced(array: np.ndarray, where: Any, values: np.ndarray) -> np.ndarray:
    array = array.copy()
    array[where] = values
    return array


NAMESPACE: dict[str, Any] = {
    "np": np,
    "special": special,
    "placed": _placed,
    "added": _added,
    "replaced": _replaced,
}


def _along(dim: str, index: str) -> str:
    """The subscript that takes ``index`` in dimension ``dim``."""
    axis = int(dim)
    return f"{':, ' * axis}{index}," if axis >= 0 else f"..., {index}{', :' * (-axis - 1)}"


def _template(text: str) -> Rule:
    def rule(result: Tensor, *arguments: str) -> str:
        if f"{{{len(arguments) - 1}}}" not in text and "{shape}" not in text:
            raise TypeError("an argument would be dropped")
        return text.format(*arguments, shape=tuple(result.shape))

    return rule


def _sum(result: Tensor, array: str, dims: str = "[]", keepdim: str = "False") -> str:
    axes = "None" if dims in ("[]", "None") else f"({dims[1:-1]},)"
    return f"np.add.reduce({array}, {axes}, keepdims={keepdim})"


def _mean(result: Tensor, array: str, dims: str = "[]", keepdim: str = "False") -> str:
    return f"{_sum(result, array, dims, keepdim)} * ({result.numel()} / {array}.size)"


def _slice(_: Tensor, array: str, dim: str, start: str, end: str, step: str = "1") -> str:
    return f"{array}[{_along(dim, f'{start}:{end}:{step}')}]"


def _slice_backward(result: Tensor, grad: str, _: str, dim: str, *bounds: str) -> str:
    return f"placed({tuple(result.shape)}, np.s_[{_along(dim, ':'.join(bounds))}], {grad})"


def _select_backward(result: Tensor, grad: str, _: str, dim: str, index: str) -> str:
    return f"placed({tuple(result.shape)}, np.s_[{_along(dim, index)}], {grad})"


def _expand(result: Tensor, array: str, _: str) -> str:
    # For a small array, filling is quicker than making a broadcast view.
    function = "np.full({1}, {0})" if result.numel() < 2000 else "np.broadcast_to({0}, {1})"
    return function.format(array, tuple(result.shape))


def _matrix_diagonal(result: Tensor, array: str, *_: str) -> str:
    if result.dim() > 2:
        raise TypeError("only one matrix is supported")
    return f"np.diag({array})"


def _indexed(function: str) -> Rule:
    return lambda _, array, dim, index, values: (
        f"{function}({array}, np.s_[{_along(dim, index)}], {values})"
    )


_TEMPLATES = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "rsub": "{1} - {0}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "pow": "{0} ** {1}",
    "neg": "-{0}",
    "reciprocal": "1 / {0}",
    "rsqrt": "{0} ** -0.5",
    "clone": "{0}",
    "detach": "{0}",
    "alias": "{0}",
    "t": "{0}.T",
    "transpose": "{0}.swapaxes({1}, {2})",
    "permute": "{0}.transpose({1})",
    "roll": "np.roll({0}, {1}, {2})",
    "sigmoid": "special.expit({0})",
    "sigmoid_backward": "{0} * {1} * (1 - {1})",
    "lgamma": "special.gammaln({0})",
    "digamma": "special.digamma({0})",
    "logaddexp": "np.logaddexp({0}, {1})",
    "eq": "{0} == {1}",
    **dict.fromkeys(("mm", "mv", "dot"), "{0}.dot({1})"),
    "bmm": "{0} @ {1}",
    **dict.fromkeys(
        ("view", "_unsafe_view", "squeeze", "squeeze_", "unsqueeze"), "{0}.reshape({shape})"
    ),
    **{name: f"np.{name}({{0}})" for name in ("exp", "expm1", "log", "log1p", "sqrt")},
}
RULES: dict[str, Rule] = {
    **{name: _template(text) for name, text in _TEMPLATES.items()},
    "sum": _sum,
    "mean": _mean,
    "expand": _expand,
    "slice": _slice,
    "slice_backward": _slice_backward,
    "select": lambda _, array, dim, index: f"{array}[{_along(dim, index)}]",
    "select_backward": _select_backward,
    "index_select": lambda _, array, dim, index: f"{array}.take({index}, {dim})",
    "index_add": _indexed("added"),
    "index_copy": _indexed("replaced"),
    "index_fill": _indexed("replaced"),
    "diag_embed": _matrix_diagonal,
    "diagonal": _matrix_diagonal,
    "diagonal_backward": _matrix_diagonal,
    "cat": lambda _, arrays, dim="0": f"np.concatenate({arrays}, {dim})",
    "stack": lambda _, arrays, dim="0": f"np.stack({arrays}, {dim})",
}
