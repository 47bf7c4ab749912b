"""The latent likelihood of the paper's models on the CPU, with the chain rule written out.

Around the compiled time loop, autograd's bookkeeping would take longer than the loop itself.
"""

import numpy as np

from bgrasp_pyg._internal.compiled import as_array, compiled
from bgrasp_pyg.dynamics.compiled_loop import NumpyPath
from bgrasp_pyg.dynamics.schemes import IMPLICIT
from bgrasp_pyg.likelihood.compiled.model_numpy import NumpyModel
from bgrasp_pyg.likelihood.latent.guided import GuidedProposal
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem


class NumpyLatent(NumpyModel):
    """Mirrors `Latent.log_prob` for the models that it `covers`."""

    @staticmethod
    def covers(problem: Problem, layout: Layout) -> bool:
        """One series from a known state, with implicit steps and white forcing."""
        return (
            NumpyModel.covers(problem, layout)
            and (layout.model.effective_scheme, layout.model.forcing) == ("implicit", "white")
            and problem.initial_state is not None
            and len(problem.initial_state) == 1
        )

    def __init__(self, problem: Problem, layout: Layout, guide: GuidedProposal) -> None:
        super().__init__(problem, layout)
        assert problem.initial_state is not None
        process, self.timeline = self.process, problem.timeline
        self.bounds = process.clamp or (-np.inf, np.inf)
        self.first = as_array(problem.initial_state[0])
        self.steps = np.array(self.timeline.steps)[:, None, None]

        dt, target = self.timeline.dt, guide.target
        self.gain, self.spread = as_array(guide.gain), as_array(guide.spread)
        self.keep = 1 - self.gain
        self.aim_base = as_array(target - dt * process.reaction(target))
        self.aim_slope = as_array(dt * target)
        self.dt, self.kick_sd = as_array(dt), as_array(dt[:, 0].sqrt() * process.forcing_scale)

    def value_and_grad(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        count = len(self.edge_factor)
        x, u = position[:count], position[count:].reshape(-1, len(self.identity))
        operator, pull_back = self.operator(x)

        guide = (self.gain, self.spread, self.kick_sd)
        aim = self.aim_slope @ operator
        aim += self.aim_base
        inputs = _inputs(u, aim, *guide)
        inputs[0] = self.first
        matrices = self.identity + self.steps * operator
        path = NumpyPath(
            IMPLICIT, self.timeline, self.bounds, matrices, self.terms, inputs, self.keep
        )
        squares, forcing, grad_states = _squares(
            u, aim, path.states, self.y, self.precision, *guide
        )

        adjoint, gradient = path.adjoint(grad_states), np.empty_like(position)
        grad_aim = _input_gradients(adjoint, forcing, *guide, gradient[count:].reshape(u.shape))
        adjoint *= self.dt
        gradient[:count] = pull_back(self.aim_slope.T @ grad_aim - path.unclamped.T @ adjoint) - x
        return self.constant - float(squares + x @ x) / 2, gradient


@compiled
def _inputs(
    u: np.ndarray, aim: np.ndarray, gain: np.ndarray, spread: np.ndarray, kick_sd: np.ndarray
) -> np.ndarray:
    inputs = np.empty(aim.shape)
    for t in range(1, len(aim)):
        for i in range(aim.shape[1]):
            inputs[t, i] = kick_sd[t] * spread[t, i] * u[t - 1, i] + gain[t, i] * aim[t, i]
    return inputs


@compiled
def _squares(
    u: np.ndarray,
    aim: np.ndarray,
    states: np.ndarray,
    y: np.ndarray,
    precision: np.ndarray,
    gain: np.ndarray,
    spread: np.ndarray,
    kick_sd: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The squared sizes of z and of the errors; z; and the direct gradient in the states."""
    forcing, grad_states, total = np.empty(aim.shape), np.zeros(aim.shape), 0.0
    for t in range(1, len(aim)):
        inverse_sd = 1 / kick_sd[t]
        for i in range(aim.shape[1]):
            pull = gain[t, i] * inverse_sd
            forcing[t, i] = z = spread[t, i] * u[t - 1, i] + pull * (aim[t, i] - states[t - 1, i])
            grad_states[t - 1, i] += pull * z
            total += z * z
        for i in range(aim.shape[1]):
            error = y[t, i] - states[t, i]
            grad_states[t, i] = precision[t, i] * error
            total += precision[t, i] * error * error
    return total, forcing, grad_states


@compiled
def _input_gradients(
    adjoint: np.ndarray,
    forcing: np.ndarray,
    gain: np.ndarray,
    spread: np.ndarray,
    kick_sd: np.ndarray,
    grad_u: np.ndarray,
) -> np.ndarray:
    """Fills ``grad_u``, and returns the gradient in the aim."""
    grad_aim = np.zeros(adjoint.shape)
    for t in range(1, len(adjoint)):
        sd, inverse_sd = kick_sd[t], 1 / kick_sd[t]
        for i in range(adjoint.shape[1]):
            grad_z = sd * adjoint[t, i] - forcing[t, i]
            grad_u[t - 1, i], grad_aim[t, i] = (
                spread[t, i] * grad_z,
                gain[t, i] * grad_z * inverse_sd,
            )
    return grad_aim
