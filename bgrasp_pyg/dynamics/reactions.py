"""Reaction terms. Each is the whole of beta * R(F), applied to every node alone."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Scalar = Tensor | float
ReactionFunction = Callable[[Tensor], Tensor]

REACTIONS = ("none", "linearized", "sis")
_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class PolynomialReaction:
    """``constant + slope * F + curvature * F^2``, which covers the built-in reactions."""

    constant: Scalar = 0.0
    slope: Scalar = 0.0
    curvature: Scalar = 0.0

    @property
    def is_linear(self) -> bool:
        return isinstance(self.curvature, float) and self.curvature == 0

    def __call__(self, state: Tensor) -> Tensor:
        return self.constant + (self.slope + self.curvature * state) * state

    def derivative(self, state: Tensor) -> Tensor:
        return self.slope + 2 * self.curvature * state

    secant = derivative


@dataclass(frozen=True)
class CustomReaction:
    """A user's componentwise function, differentiated by autograd."""

    function: ReactionFunction
    beta: Scalar
    is_linear = False

    def __call__(self, state: Tensor) -> Tensor:
        return self.beta * self.function(state)

    def derivative(self, state: Tensor) -> Tensor:
        with torch.enable_grad():
            point = state.detach().requires_grad_()
            (slope,) = torch.autograd.grad((self.function(point) + 0 * point).sum(), point)
        return self.beta * slope

    def secant(self, state: Tensor) -> Tensor:
        """The `derivative` by a central difference, so that gradients reach the function's own
        parameters."""
        step = _DIFFERENCE_STEP * (float(state.abs().mean()) or 1.0)
        slope = (self(state + step) - self(state - step)) / (2 * step)
        # A step past the edge of the function's domain gives no number.
        return slope if slope.isfinite().all() else self.derivative(state)


Reaction = PolynomialReaction | CustomReaction


def make_reaction(
    kind: str | ReactionFunction, beta: Scalar, psi: Scalar, gamma: Scalar
) -> Reaction:
    if callable(kind):
        return CustomReaction(kind, beta)
    if kind == "sis":
        return PolynomialReaction(0.0, beta * (psi - gamma), -beta * psi)
    if kind == "linearized":
        endemic = 1 - gamma / psi
        return PolynomialReaction(beta * psi * endemic**2, -beta * (psi - gamma))
    return PolynomialReaction()
