"""The time loop and its adjoint in numba, for polynomial reactions on the CPU."""

from typing import Any

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf, dtrtri
from torch import Tensor
from torch.autograd.function import once_differentiable

from bgrasp_pyg._internal.compiled import as_array
from bgrasp_pyg.dynamics.loop_kernels import MULTIPLY, backward, forward
from bgrasp_pyg.dynamics.newton import STEP_FAILURE
from bgrasp_pyg.dynamics.reactions import PolynomialReaction
from bgrasp_pyg.dynamics.schemes import IMPLICIT, SCHEMES
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.errors import ConvergenceError


def compiled_loop(
    matrices: Tensor,
    reaction: PolynomialReaction,
    inputs: Tensor,
    keep: Tensor,
    timeline: Timeline,
    scheme: str,
    clamp: tuple[float, float] | None,
) -> Tensor:
    """The compiled form of `Stepper.run_blended`."""
    terms = (reaction.constant, reaction.slope, reaction.curvature)
    if any(isinstance(term, Tensor) for term in terms):
        polynomial = torch.stack([inputs.new_ones(()) * term for term in terms])
    else:
        polynomial = inputs.new_tensor(terms)
    bounds = clamp or (-np.inf, np.inf)
    mode = MULTIPLY if scheme == "exact" else SCHEMES.index(scheme)
    return _Loop.apply(matrices, polynomial, inputs, keep, timeline, mode, bounds)


class _Loop(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        matrices: Tensor,
        polynomial: Tensor,
        inputs: Tensor,
        keep: Tensor,
        timeline: Timeline,
        mode: int,
        bounds: tuple[float, float],
    ) -> Tensor:
        arrays = map(as_array, (matrices, polynomial, inputs, keep))
        ctx.path = NumpyPath(mode, timeline, bounds, *arrays)
        return torch.from_numpy(ctx.path.states).clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        path = ctx.path
        adjoint = path.adjoint(as_array(grad))
        grad_polynomial = (
            path.polynomial_gradient(adjoint) if ctx.needs_input_grad[1] else np.zeros(3)
        )
        gradients = (path.matrix_gradients(adjoint), grad_polynomial, adjoint)
        return *map(torch.from_numpy, gradients), None, None, None, None


class NumpyPath:
    """One run of the loop, and the gradients that follow from its adjoint."""

    def __init__(
        self,
        mode: int,
        timeline: Timeline,
        bounds: tuple[float, float],
        matrices: np.ndarray,
        terms: np.ndarray,
        inputs: np.ndarray,
        keep: np.ndarray,
    ) -> None:
        self.mode, self.timeline, self.keep = mode, timeline, keep
        steps, inverses = np.array(timeline.steps), None
        try:
            if mode == IMPLICIT:
                matrices = matrices - (steps * terms[1])[:, None, None] * np.eye(inputs.shape[1])
            if mode != MULTIPLY:
                inverses = np.array([_symmetric_inverse(matrix) for matrix in matrices])
            self._shared = (mode, matrices, inverses, terms, steps, timeline.index.numpy(), keep)
            self.states, self.unclamped, solved = forward(
                *self._shared, inputs, *map(float, bounds)
            )
        except np.linalg.LinAlgError:
            solved = False
        if not solved:
            raise ConvergenceError(STEP_FAILURE)

    def adjoint(self, grad_states: np.ndarray) -> np.ndarray:
        """From the gradient in the states to that in the inputs."""
        return backward(*self._shared, self.states, self.unclamped, grad_states)

    def matrix_gradients(self, adjoint: np.ndarray) -> np.ndarray:
        groups = [group.numpy() for group in self.timeline.groups]
        if self.mode == MULTIPLY:
            return np.array([self.states[r - 1].T @ (self.keep[r] * adjoint[r]) for r in groups])
        return np.array([-(self.unclamped[rows].T @ adjoint[rows]) for rows in groups])

    def polynomial_gradient(self, adjoint: np.ndarray) -> np.ndarray:
        weight, point = self.timeline.dt.numpy() * adjoint, self.unclamped
        if self.mode != IMPLICIT:
            weight, point = weight * self.keep, np.roll(self.states, 1, 0)
        return np.array([(weight * point**power).sum() for power in range(3)])


def _symmetric_inverse(matrix: np.ndarray) -> np.ndarray:
    factor, is_indefinite = dpotrf(matrix)
    if is_indefinite:
        return np.ascontiguousarray(np.linalg.inv(matrix))
    root = dtrtri(factor, overwrite_c=True)[0]
    return root @ root.T
