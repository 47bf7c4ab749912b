"""``S^p x`` for a fractional or learned p, as primitives that differentiate one another.

With theta for S's values and p, all three are derivatives of ``g' S^p x``: `Fraction` in g,
`_Adjoint` in theta, and `_Tangent` in g and along a change of theta. So every derivative that is
of at most first order in theta is there, and `_Last` refuses the others.
"""

from typing import Any, NoReturn, Protocol

import torch
from torch import Tensor

from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.nn.primitive import Primitive, full_precision


class Powers(Protocol):
    """Works on plain tensors. ``shift`` is a lower bound on S's eigenvalues."""

    def apply(self, values: Tensor, power: Tensor, shift: Tensor, x: Tensor) -> Tensor: ...

    def adjoint(
        self, values: Tensor, power: Tensor, shift: Tensor, x: Tensor, grad: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients in the values, the power and x."""

    def tangent(
        self,
        values: Tensor,
        power: Tensor,
        shift: Tensor,
        x: Tensor,
        d_values: Tensor,
        d_power: Tensor,
    ) -> Tensor: ...


class Fraction(Primitive):
    """Takes ``values, power, shift, x`` and a `Powers`."""

    columns = 3

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        with full_precision(inputs[0]):
            return inputs[-1].apply(*inputs[:-1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *theta, x = ctx.saved_tensors
        in_values = in_power = in_x = None
        if any(ctx.needs_input_grad[:2]):
            in_values, in_power, in_x = _Adjoint.apply(*_last(theta), x, grad, *ctx.rest)
        if in_x is None or torch.is_grad_enabled():
            in_x = Fraction.apply(*theta, grad, *ctx.rest)
        return in_values, in_power, None, in_x, None

    @staticmethod
    def jvp(ctx: Any, d_values: Tensor, d_power: Tensor, _: Any, d_x: Tensor, __: None) -> Tensor:
        *theta, x = ctx.saved_tensors
        by_theta = _Tangent.apply(*_last(theta), x, d_values, d_power, *ctx.rest)
        return by_theta + Fraction.apply(*theta, d_x, *ctx.rest)


class _Adjoint(Primitive):
    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor, Tensor]:
        with full_precision(inputs[0]):
            return inputs[-1].adjoint(*inputs[:-1])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        *theta, x, grad = ctx.saved_tensors
        in_x, in_grad = (_Tangent.apply(*theta, v, *grads[:2], *ctx.rest) for v in (grad, x))
        return *map(torch.zeros_like, theta), in_x, in_grad, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, ...]:
        (*theta, x, grad), (d_x, d_grad) = ctx.saved_tensors, tangents[3:5]
        by_x = _Adjoint.apply(*theta, d_x, grad, *ctx.rest)
        by_grad = _Adjoint.apply(*theta, x, d_grad, *ctx.rest)
        return by_x[0] + by_grad[0], by_x[1] + by_grad[1], by_grad[2]


class _Tangent(Primitive):
    columns = 3

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        with full_precision(inputs[0]):
            return inputs[-1].tangent(*inputs[:-1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *theta, x, d_values, d_power = ctx.saved_tensors
        in_x = _Tangent.apply(*theta, grad, d_values, d_power, *ctx.rest)
        in_change = _Adjoint.apply(*theta, x, grad, *ctx.rest)[:2]
        return *map(torch.zeros_like, theta), in_x, *in_change, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        *theta, x, d_values, d_power = ctx.saved_tensors
        by_x = _Tangent.apply(*theta, tangents[3], d_values, d_power, *ctx.rest)
        return by_x + _Tangent.apply(*theta, x, *tangents[4:6], *ctx.rest)


class _Last(Primitive):
    """The identity, with no derivative. Autograd reaches it only if that one is asked for."""

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        raise SettingError(
            "The layer has second derivatives in the weights and kappa only for whole powers, and "
            "none in alpha; use a fixed, even alpha."
        )

    jvp = backward


def _last(theta: list[Tensor]) -> list[Tensor]:
    return [_Last.apply(theta[0]), _Last.apply(theta[1]), theta[2]]
