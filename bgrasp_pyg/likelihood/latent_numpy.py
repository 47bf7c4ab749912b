"""The latent likelihood of the paper's models on the CPU, with the chain rule written out.

Around the compiled time loop, autograd's bookkeeping would take longer than the loop itself.
"""

import numpy as np

from bgrasp_pyg.compiled import compiled
from bgrasp_pyg.dynamics.compiled_loop import NumpyPath
from bgrasp_pyg.dynamics.loop_kernels import IMPLICIT
from bgrasp_pyg.dynamics.reactions import PolynomialReaction
from bgrasp_pyg.likelihood.guide import Guide
from bgrasp_pyg.likelihood.laplacian_kernels import as_array, assemble, weight_gradient
from bgrasp_pyg.model.parameters import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import noise_levels


class NumpyLatent:
    """Mirrors `Latent.log_prob` for the models that it `covers`."""

    @staticmethod
    def covers(problem: Problem, layout: Layout) -> bool:
        """One series from a known state, implicit steps, white forcing, and only x unknown."""
        model = layout.model
        return (
            list(layout.blocks) == ["x"]
            and (model.effective_scheme, model.forcing) == ("implicit", "white")
            and model.alpha in (2, 4)
            and not callable(model.reaction)
            and problem.initial_state is not None
            and len(problem.initial_state) == 1
            and problem.observation_operator is None
            and problem.noise_cov is None
        )

    def __init__(self, problem: Problem, layout: Layout, guide: Guide, constant: float) -> None:
        parameters = layout.unpack(problem.y.new_zeros(layout.dim))
        process, self.fixed, self.timeline = (
            layout.process(parameters),
            layout.fixed,
            problem.timeline,
        )
        reaction = process.reaction
        assert isinstance(reaction, PolynomialReaction) and problem.initial_state is not None
        self.terms = np.array([reaction.constant, reaction.slope, reaction.curvature], dtype=float)
        self.bounds = process.clamp or (-np.inf, np.inf)
        self.edges, self.normalized = as_array(problem.graph.edges), process.normalization == "sym"
        factor = layout.edge_factor
        self.edge_factor = np.ones(layout.dim) if factor is None else as_array(factor)
        self.identity, self.first = np.eye(process.num_nodes), as_array(problem.initial_state[0])
        self.steps = np.array(self.timeline.steps)[:, None, None]

        dt, target = self.timeline.dt, guide.target
        self.gain, self.spread, self.keep = map(
            as_array, (guide.gain, guide.spread, 1 - guide.gain)
        )
        self.aim_base, self.aim_slope = (
            as_array(target - dt * reaction(target)),
            as_array(dt * target),
        )
        self.dt, self.kick_sd = as_array(dt), as_array(dt[:, 0].sqrt() * process.forcing_scale)
        levels, seen = noise_levels(problem, parameters), ~problem.y.isnan()
        self.y, self.precision = as_array(problem.y.nan_to_num()), as_array(seen / levels**2)
        self.constant = constant - float((seen * levels.log()).sum())

    def value_and_grad(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        fixed, count, size = self.fixed, len(self.edge_factor), len(self.identity)
        x, u = position[:count], position[count:].reshape(-1, size)
        weight_map = (fixed["w_mean"], fixed["w_scale"], fixed["spread"])
        units, weights, laplacian = assemble(
            x, self.edge_factor, *weight_map, self.edges, size, self.normalized
        )
        shifted, squared = laplacian + fixed["kappa"] ** 2 * self.identity, fixed["alpha"] == 4
        operator = shifted @ shifted if squared else shifted

        guide = (self.gain, self.spread, self.kick_sd)
        aim = self.aim_slope @ operator
        aim += self.aim_base
        inputs = _inputs(u, aim, *guide)
        inputs[0] = self.first
        matrices = self.identity + self.steps * operator
        path = NumpyPath(
            IMPLICIT, self.timeline, self.bounds, matrices, self.terms, inputs, self.keep
        )
        squares, forcing, by_states = _squares(u, aim, path.states, self.y, self.precision, *guide)

        adjoint, gradient = path.adjoint(by_states), np.empty_like(position)
        by_aim = _input_gradients(adjoint, forcing, *guide, gradient[count:].reshape(u.shape))
        adjoint *= self.dt
        by_operator = self.aim_slope.T @ by_aim - path.unclamped.T @ adjoint
        if squared:
            by_operator = shifted @ (by_operator + by_operator.T)
        by_weight = weight_gradient(by_operator, self.edges, weights, self.normalized)
        gradient[:count] = fixed["w_scale"] * fixed["spread"] * units * by_weight - x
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
    forcing, by_states, total = np.empty(aim.shape), np.zeros(aim.shape), 0.0
    for t in range(1, len(aim)):
        inverse_sd = 1 / kick_sd[t]
        for i in range(aim.shape[1]):
            pull = gain[t, i] * inverse_sd
            forcing[t, i] = z = spread[t, i] * u[t - 1, i] + pull * (aim[t, i] - states[t - 1, i])
            by_states[t - 1, i] += pull * z
            total += z * z
        for i in range(aim.shape[1]):
            error = y[t, i] - states[t, i]
            by_states[t, i] = precision[t, i] * error
            total += precision[t, i] * error * error
    return total, forcing, by_states


@compiled
def _input_gradients(
    adjoint: np.ndarray,
    forcing: np.ndarray,
    gain: np.ndarray,
    spread: np.ndarray,
    kick_sd: np.ndarray,
    by_u: np.ndarray,
) -> np.ndarray:
    """Fills ``by_u``, and returns the gradient in the aim."""
    by_aim = np.zeros(adjoint.shape)
    for t in range(1, len(adjoint)):
        sd, inverse_sd = kick_sd[t], 1 / kick_sd[t]
        for i in range(adjoint.shape[1]):
            by_z = sd * adjoint[t, i] - forcing[t, i]
            by_u[t - 1, i], by_aim[t, i] = spread[t, i] * by_z, gain[t, i] * by_z * inverse_sd
    return by_aim
