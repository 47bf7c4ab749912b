"""Newton's method for ``matrix @ F - weight * R(F) = rhs``, differentiated implicitly."""

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.reactions import Reaction
from bgrasp_pyg.errors import ConvergenceError

TOLERANCE = 1e-11
MAX_ITERATIONS = 30
MAX_HALVINGS = 10
STEP_FAILURE = (
    "Newton's method found no solution of an implicit step; use a shorter time step, or a "
    "smaller beta or forcing_scale."
)


def solve_reaction_system(
    matrix: Tensor,
    weight: float,
    reaction: Reaction,
    rhs: Tensor,
    start: Tensor,
    failure: str = STEP_FAILURE,
) -> Tensor:
    """Solves for each row of ``rhs [..., N]``; raises with the message ``failure`` if it cannot."""

    def residual(state: Tensor) -> Tensor:
        return state @ matrix - weight * reaction(state) - rhs

    def newton_step(state: Tensor, error: Tensor) -> Tensor:
        with torch.no_grad():
            jacobian = matrix - torch.diag_embed(weight * reaction.derivative(state))
        step, _ = torch.linalg.solve_ex(jacobian, error.unsqueeze(-1))
        return step.squeeze(-1)

    with torch.no_grad():
        state, error = start, residual(start)
        size = float(error.norm())
        rounding = 1e-4 * float(matrix.abs().max() * start.norm())
        goal = TOLERANCE * (float(rhs.norm()) + rounding + size)
        for _ in range(MAX_ITERATIONS):
            if size <= goal:
                break
            step = newton_step(state, error)
            for _ in range(MAX_HALVINGS):
                error = residual(state - step)
                if (new_size := float(error.norm())) < size:
                    break
                step = step / 2
            else:
                raise ConvergenceError(failure)
            state, size = state - step, new_size
        if not size <= goal:
            raise ConvergenceError(failure)
    # One more step, taken with gradients on, carries the implicit function theorem's derivative.
    solution = state - newton_step(state, residual(state.detach()))
    if not solution.isfinite().all():
        raise ConvergenceError(failure)
    return solution
