"""The steps for each torch operation that a recording supports.

A rule takes the tape, the operation's result, and then the operation's own arguments.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from bgrasp_pyg._internal.replay import interpreter as codes
from bgrasp_pyg._internal.replay.tape import NotReplayableError, Operand, Tape, offsets_of

Rule = Callable[..., Any]
# These read only the shape of their argument.
CONSTANTS = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}
# From this many elements, NumPy's vectorised functions are worth a call.
_MANY = 300


def _binary(code: int) -> Rule:
    return lambda tape, out, left, right: tape.map(code, out, left, right)


def _function(function: np.ufunc, code: int | None = None) -> Rule:
    def rule(tape: Tape, out: Tensor, *inputs: Tensor) -> None:
        if code is not None and out.numel() < _MANY:
            tape.map(code, out, *inputs)
            return
        dense = out if out.is_contiguous() else out.new_empty(out.shape)
        tape.call(lambda *arrays: (function(*arrays),), inputs, [dense])
        if dense is not out:
            tape.map(codes.COPY, out, dense)

    return rule


def _power(tape: Tape, out: Tensor, base: Operand, exponent: Operand) -> None:
    if isinstance(exponent, Tensor) or exponent not in (1, 2, 0.5, -0.5):
        tape.map(codes.POWER, out, base, exponent)
    elif exponent == -0.5:
        tape.map(codes.DIVIDE, out, 1.0, tape.map(codes.SQRT, torch.empty_like(out), base))
    else:
        tape.map({1: codes.COPY, 2: codes.MULTIPLY, 0.5: codes.SQRT}[exponent], out, base)


def _sigmoid_backward(tape: Tape, out: Tensor, grad: Tensor, value: Tensor) -> None:
    rest = tape.map(codes.SUBTRACT, torch.empty_like(value), 1.0, value)
    tape.map(codes.MULTIPLY, out, grad, tape.map(codes.MULTIPLY, rest, rest, value))


def _sum(tape: Tape, out: Tensor, x: Tensor, dims: Any = None, keepdim: bool = False) -> None:
    summed = {dim % max(x.dim(), 1) for dim in dims or range(x.dim())}
    kept = out.view([1 if dim in summed else length for dim, length in enumerate(x.shape)])
    tape.map(codes.COPY, out, 0.0)
    tape.map(codes.ACCUMULATE, kept.expand(x.shape), x, kept)


def _mean(tape: Tape, out: Tensor, x: Tensor, dims: Any = None, keepdim: bool = False) -> None:
    _sum(tape, out, x, dims, keepdim)
    tape.map(codes.MULTIPLY, out, out, out.numel() / x.numel())


def _placed(view: Callable[..., Tensor], skips: int = 1) -> Rule:
    """Zeros, but for the first argument in ``view(result, *arguments[skips:])``."""

    def rule(tape: Tape, out: Tensor, x: Tensor, *arguments: Any) -> None:
        tape.map(codes.COPY, out, 0.0)
        tape.map(codes.COPY, view(out, *arguments[skips:]), x)

    return rule


def _cat(tape: Tape, out: Tensor, pieces: list[Tensor], dim: int = 0) -> None:
    pieces = [piece for piece in pieces if piece.numel()]
    for part, piece in zip(out.split([p.size(dim) for p in pieces], dim), pieces, strict=True):
        tape.map(codes.COPY, part, piece)


def _batched_product(tape: Tape, out: Tensor, left: Tensor, right: Tensor) -> None:
    for k in range(len(out)):
        tape.product(out[k], left[k], right[k])


def _gathered(choose: Callable[..., Tensor]) -> Rule:
    def rule(tape: Tape, out: Tensor, x: Tensor, *arguments: Any) -> None:
        _check_fixed(tape, arguments)
        tape.move(codes.MOVE, out, x, offsets_of(out), choose(offsets_of(x), *arguments))

    return rule


def _scattered(code: int) -> Rule:
    def rule(tape: Tape, out: Tensor, x: Tensor, dim: int, index: Tensor, values: Operand) -> None:
        _check_fixed(tape, [index])
        tape.map(codes.COPY, out, x)
        tape.move(code, out, values, offsets_of(out).index_select(dim, index), offsets_of(values))

    return rule


def _check_fixed(tape: Tape, indices: Any) -> None:
    if tape.varies(indices):
        raise NotReplayableError("an index that depends on the point")


def _diagonal(x: Tensor, offset: int = 0, first: int = -2, second: int = -1) -> Tensor:
    return x.diagonal(offset, first, second)


RULES: dict[str, Rule] = {
    "add": _binary(codes.ADD),
    "sub": _binary(codes.SUBTRACT),
    "mul": _binary(codes.MULTIPLY),
    "div": _binary(codes.DIVIDE),
    "eq": _binary(codes.EQUAL),
    "rsub": lambda tape, out, x, other: tape.map(codes.SUBTRACT, out, other, x),
    "neg": lambda tape, out, x: tape.map(codes.MULTIPLY, out, x, -1.0),
    "reciprocal": lambda tape, out, x: tape.map(codes.DIVIDE, out, 1.0, x),
    "clone": lambda tape, out, x, memory_format=None: tape.map(codes.COPY, out, x),
    "pow": _power,
    "sqrt": lambda tape, out, x: _power(tape, out, x, 0.5),
    "rsqrt": lambda tape, out, x: _power(tape, out, x, -0.5),
    "exp": _function(np.exp, codes.EXP),
    "expm1": _function(np.expm1, codes.EXPM1),
    "log": _function(np.log, codes.LOG),
    "log1p": _function(np.log1p, codes.LOG1P),
    "logaddexp": _function(np.logaddexp),
    "sigmoid": _function(special.expit),
    "lgamma": _function(special.gammaln),
    "digamma": _function(special.digamma),
    "sigmoid_backward": _sigmoid_backward,
    "sum": _sum,
    "mean": _mean,
    "mm": lambda tape, out, left, right: tape.product(out, left, right),
    "mv": lambda tape, out, left, right: tape.product(out[:, None], left, right[:, None]),
    "dot": lambda tape, out, a, b: tape.product(out[None, None], a[None], b[:, None]),
    "bmm": _batched_product,
    "slice_backward": _placed(torch.ops.aten.slice),
    "select_backward": _placed(torch.select),
    "diagonal_backward": _placed(_diagonal),
    "diag_embed": _placed(_diagonal, skips=0),
    "index_select": _gathered(torch.index_select),
    "roll": _gathered(torch.roll),
    "index_add": _scattered(codes.MOVE_AND_ADD),
    "index_copy": _scattered(codes.MOVE),
    "index_fill": _scattered(codes.MOVE),
    "cat": _cat,
    "stack": lambda tape, out, xs, dim=0: _cat(tape, out, [x.unsqueeze(dim) for x in xs], dim),
}
