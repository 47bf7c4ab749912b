"""What the layer's autograd functions share, so that they work under ``torch.func``."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor

from bgrasp_pyg.errors import SettingError


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Switches autocast off, as sparse products and iterations fail in half precision."""
    return torch.autocast(like.device.type, enabled=False) if is_autocast(like) else nullcontext()


def is_autocast(like: Tensor) -> bool:
    kind = like.device.type
    return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


class Primitive(torch.autograd.Function):
    """Its forward sees plain tensors under any transform. Its derivatives call other primitives.

    Attributes:
        columns: The place of an argument ``[N, C]`` whose columns are treated alike, if any.
    """

    columns: ClassVar[int | None] = None

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """Saves the tensors, which come first, and keeps the other arguments as ``ctx.rest``."""
        tensors = [item for item in inputs if isinstance(item, Tensor)]
        ctx.rest = inputs[len(tensors) :]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Any, Any]:
        batched = [i for i, dim in enumerate(in_dims) if isinstance(dim, int)]
        if batched == [cls.columns]:
            wide = inputs[batched[0]].movedim(in_dims[batched[0]], 2)
            folded = (wide.flatten(1) if i in batched else item for i, item in enumerate(inputs))
            return cls.apply(*folded).reshape(wide.shape), 2
        results = [
            cls.apply(
                *(v.select(in_dims[i], k) if i in batched else v for i, v in enumerate(inputs))
            )
            for k in range(info.batch_size)
        ]
        if isinstance(results[0], Tensor):
            return torch.stack(results), 0
        return tuple(map(torch.stack, zip(*results, strict=True))), (0,) * len(results[0])


def look_at(function: Callable[..., Any], *tensors: Tensor) -> list[Any]:
    """``function`` of the plain values: one result, or one for each item under ``vmap``."""
    results: list[Any] = []
    _Look.apply(*(tensor.detach() for tensor in tensors), lambda *t: results.append(function(*t)))
    return results


class _Look(Primitive):
    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        inputs[-1](*inputs[:-1])
        return inputs[0].new_zeros(())


def may_vary(value: Tensor) -> bool:
    """Whether any kind of derivative in ``value`` may be asked for."""
    is_transformed = torch.func.debug_unwrap(value) is not value
    has_tangent = is_transformed or torch.autograd.forward_ad.unpack_dual(value).tangent is not None
    return has_tangent or (value.requires_grad and torch.is_grad_enabled())


def refuse_nested_forward_mode() -> None:
    """torch drops the outer tangent in a custom function's ``jvp``, which would give zeros."""
    stack = torch._C._functorch.get_interpreter_stack() or []
    if sum(level.key() == torch._C._functorch.TransformType.Jvp for level in stack) > 1:
        raise SettingError(
            "The layer has no forward-mode derivative of a forward-mode derivative; use "
            "torch.func.hessian, or jacrev for one of the two."
        )
