"""Making a recording, and the kernels that one can hold."""

from collections.abc import Callable
from contextlib import nullcontext
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from bgrasp_pyg._internal.replay.program import Program
from bgrasp_pyg._internal.replay.rules import CONSTANTS, RULES
from bgrasp_pyg._internal.replay.tape import NotReplayableError, Tape, key_of

ValueAndGrad = Callable[[np.ndarray], tuple[float, np.ndarray]]
_tape: ContextVar[Tape | None] = ContextVar("tape", default=None)


def record(
    function: Callable[[Tensor], Tensor], point: Tensor, is_foreign: bool = False
) -> ValueAndGrad:
    """The value and gradient of ``function``, which must not fail at ``point``.

    If it ``is_foreign``, it is also watched for values that it takes out of torch.
    """
    point = point.detach().clone().requires_grad_()
    tape = Tape(point)
    token = _tape.set(tape)
    try:
        watch = _NoWayOut(tape) if is_foreign else nullcontext()
        with torch.enable_grad(), np.errstate(all="ignore"), _Recording(tape), watch:
            value = function(point)
            (gradient,) = torch.autograd.grad(value, point)
    finally:
        _tape.reset(token)
    if not tape.varies([gradient]):
        raise NotReplayableError("a constant gradient")
    return Program(tape, point, value, tape.contiguous(gradient))


def by_autograd(function: Callable[[Tensor], Tensor], at: Tensor) -> tuple[float, Tensor]:
    """The value and gradient that a recording must repeat, on any device."""
    with torch.enable_grad(), np.errstate(all="ignore"):
        point = at.detach().requires_grad_()
        value = function(point)
        return value.item(), torch.autograd.grad(value, point)[0]


def kernel(forward: Callable[..., Any], backward: Callable[..., Any], *inputs: Any) -> Any:
    """A differentiable function of CPU tensors, from two functions of C-ordered arrays.

    ``forward(*inputs)`` gives ``(*outputs, saved)``. ``backward(saved, *output_gradients)`` gives
    the gradients of the leading inputs; the other inputs get none. Neither may change an input.
    """
    return _Kernel.apply(forward, backward, *inputs)


def _call(function: Callable[..., tuple], *inputs: Any) -> tuple:
    with _disable_current_modes(), torch._C.DisableTorchFunction():
        arrays = (_ordered(x.detach().numpy()) if isinstance(x, Tensor) else x for x in inputs)
        outputs = tuple(
            torch.from_numpy(np.array(x, order="C"))
            if isinstance(x, np.ndarray | np.generic | float)
            else x
            for x in function(*arrays)
        )
        if (tape := _tape.get()) and tape.varies(inputs):
            with torch.no_grad():
                tape.call(function, inputs, outputs)
    return outputs


def _ordered(array: np.ndarray) -> np.ndarray:
    """One kind of array, so that numba compiles each kernel once."""
    if array.ndim == 0:
        return array[()]
    return array if array.flags.carray else np.array(array, order="C")


class _Kernel(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, forward: Any, backward: Any, *inputs: Any) -> Any:
        *outputs, ctx.saved = _call(forward, *inputs)
        ctx.adjoint, ctx.count = backward, len(inputs)
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        gradients = _call(ctx.adjoint, ctx.saved, *grads)
        return None, None, *gradients, *[None] * (ctx.count - len(gradients))


class _NoWayOut(TorchFunctionMode):
    """The dispatcher does not see these reads, so a branch on one would be frozen."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape = tape

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.tolist, Tensor.numpy, Tensor.__array__) and self.tape.varies(args[:1]):
            raise NotReplayableError(func.__name__)
        return func(*args, **(kwargs or {}))


class _Recording(TorchDispatchMode):
    """Puts each operation that depends on the point on the tape."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape = tape

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise a chain's process would spend seconds importing the compiler.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        result = func(*args, **kwargs)
        if name in CONSTANTS or not self.tape.varies([*args, *kwargs.values()]):
            return result
        is_view = isinstance(result, Tensor) and key_of(result) == key_of(args[0])
        if is_view and (name == "squeeze_" or not name.endswith("_")):
            return result
        try:
            RULES[name](self.tape, result, *args, **kwargs)
        except (KeyError, TypeError) as error:
            raise NotReplayableError(f"{func} with {kwargs}") from error
        return result
