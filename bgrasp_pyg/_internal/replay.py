"""Runs a torch function's value and gradient in NumPy, from one recording of its operations.

On a graph of tens of nodes, autograd's bookkeeping takes longer than the arithmetic. A recording
keeps the mathematics written once, in torch. It holds the operations of `RULES` and of `kernel`
only, with no branch on a value; any other function is refused, and stays with autograd.
"""

import re
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from bgrasp_pyg._internal.numpy_rules import CONSTANTS, NAMESPACE, RULES

ValueAndGrad = Callable[[np.ndarray], tuple[float, np.ndarray]]
_recording: ContextVar["_Recording | None"] = ContextVar("recording", default=None)


class NotReplayableError(Exception):
    """The function does something that a recording cannot repeat."""


def record(function: Callable[[Tensor], Tensor], point: Tensor) -> ValueAndGrad:
    """The value and gradient of ``function``, which must not fail at ``point``."""
    point = point.detach().clone().requires_grad_()
    recording = _Recording(point)
    token = _recording.set(recording)
    try:
        with torch.enable_grad(), recording:
            value = function(point)
            (gradient,) = torch.autograd.grad(value, point)
    finally:
        _recording.reset(token)
    return recording.finish(value, gradient)


def by_autograd(function: Callable[[Tensor], Tensor], at: Tensor) -> tuple[float, Tensor]:
    """The value and gradient that a recording must repeat, on any device."""
    with torch.enable_grad(), np.errstate(all="ignore"):
        point = at.detach().requires_grad_()
        value = function(point)
        return value.item(), torch.autograd.grad(value, point)[0]


def kernel(forward: Callable[..., Any], backward: Callable[..., Any], *inputs: Any) -> Any:
    """A differentiable function of CPU tensors, from two functions of arrays.

    ``forward(*inputs)`` gives ``(*outputs, saved)``. ``backward(saved, *output_gradients)`` gives
    the gradients of the leading inputs; the other inputs get none.
    """
    return _Kernel.apply(forward, backward, *inputs)


def call(function: Callable[..., tuple], *inputs: Any) -> tuple:
    """``function`` of the inputs as C-ordered arrays. Arrays that it returns become tensors."""
    with _disable_current_modes():
        arrays = (_ordered(x.detach().numpy()) if isinstance(x, Tensor) else x for x in inputs)
        outputs = tuple(
            torch.tensor(x, device="cpu") if isinstance(x, np.ndarray | np.generic) else x
            for x in function(*arrays)
        )
        if recording := _recording.get():
            recording.add_call(function, inputs, outputs)
    return outputs


def _ordered(array: np.ndarray) -> np.ndarray:
    """One kind of array, so that numba compiles each kernel once."""
    if array.ndim == 0:
        return array[()]
    return array if array.flags.carray else np.array(array, order="C")


class _Kernel(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, forward: Any, backward: Any, *inputs: Any) -> Any:
        *outputs, ctx.saved = call(forward, *inputs)
        ctx.adjoint, ctx.count = backward, len(inputs)
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        gradients = call(ctx.adjoint, ctx.saved, *grads)
        return None, None, *gradients, *[None] * (ctx.count - len(gradients))


class _Recording(TorchDispatchMode):
    """Writes a line of NumPy for each operation that depends on the point."""

    def __init__(self, point: Tensor) -> None:
        super().__init__()
        self.lines: list[str] = []
        self.constants = {**NAMESPACE, "ordered": _ordered}
        self.names = {_identity(point): "point"}
        # While a value is alive, no other can take its address.
        self.alive: list[Any] = [point]

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise a chain's process would spend seconds importing the compiler.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if name in CONSTANTS or not self._varies([*args, *kwargs.values()]):
            return func(*args, **kwargs)
        if name not in RULES:
            raise NotReplayableError(str(func))
        arguments = [self._text(argument) for argument in args]
        options = {key: self._text(value) for key, value in kwargs.items()}
        result = func(*args, **kwargs)
        is_unchanged = isinstance(args[0], Tensor) and _identity(result) == _identity(args[0])
        if not is_unchanged or name.endswith("_"):
            try:
                expression = RULES[name](result, *arguments, **options)
            except TypeError as error:
                raise NotReplayableError(f"{func} with {options}") from error
            self.lines.append(f"{self._new(result)} = {expression}")
        return result

    def add_call(self, function: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        if self._varies(inputs):
            texts = (
                f"ordered({self._text(x)})" if isinstance(x, Tensor) else self._text(x)
                for x in inputs
            )
            expression = f"{self._constant(function)}({', '.join(texts)})"
            self.lines.append(f"{', '.join(map(self._new, outputs))}, = {expression}")

    def finish(self, value: Tensor, gradient: Tensor) -> ValueAndGrad:
        last = f"return float({self._text(value)}), np.array({self._text(gradient)})"
        # Arrays are freed after their last use, so that the next ones reuse their place in cache.
        body, needed = [last], set(re.findall(r"\bv\d+", last))
        for line in reversed(self.lines):
            targets, sources = (set(re.findall(r"\bv\d+", side)) for side in line.split("=", 1))
            if targets & needed:
                dead = sorted((targets | sources) - needed)
                body += [f"del {', '.join(dead)}", line] if dead else [line]
                needed |= sources
        source = "\n    ".join(["def replay(point):", *reversed(body)])
        exec(compile(source, "<replay>", "exec"), self.constants)
        return self.constants["replay"]

    def _varies(self, values: Sequence[Any]) -> bool:
        return any(
            _identity(v) in self.names or (isinstance(v, list) and self._varies(v)) for v in values
        )

    def _new(self, value: Any) -> str:
        self.alive.append(value)
        name = f"v{len(self.alive)}"
        if not isinstance(value, Tensor) or value.numel():
            self.names[_identity(value)] = name
        return name

    def _constant(self, value: Any) -> str:
        name = f"c{len(self.constants)}"
        self.constants[name] = value
        return name

    def _text(self, value: Any) -> str:
        if _identity(value) in self.names:
            return self.names[_identity(value)]
        if isinstance(value, Tensor):
            return self._constant(np.array(value.detach().numpy(), order="C")[()])
        if isinstance(value, list):
            return f"[{', '.join(map(self._text, value))}]"
        return repr(value) if value is None or isinstance(value, int) else self._constant(value)


def _identity(value: Any) -> Any:
    """Autograd hands one array around under several tensor objects."""
    if isinstance(value, Tensor):
        return value.data_ptr(), value.shape, value.stride()
    return id(value)
