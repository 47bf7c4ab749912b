"""The stationary likelihood of the paper's models on the CPU, with the chain rule written out."""

import numpy as np
from scipy.linalg.lapack import dposv, dpotrs

from bgrasp_pyg._internal.compiled import as_array
from bgrasp_pyg.dynamics.loop_kernels import newton, solve_jacobian
from bgrasp_pyg.dynamics.stationary import NO_STEADY_STATE, endemic_level
from bgrasp_pyg.errors import ConvergenceError
from bgrasp_pyg.likelihood.compiled.model_numpy import NumpyModel
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem


class NumpyStationary(NumpyModel):
    """Mirrors `Stationary.log_prob` for the models that it `covers`."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem, layout)
        assert problem.source is not None
        self.rhs, self.level = as_array(problem.source) + self.terms[0], endemic_level(self.process)

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        (operator, pull_back), (_, slope, curvature) = self.operator(x), self.terms
        net = operator - slope * self.identity
        factor, starts, failed = dposv(operator if curvature else net, self.rhs.T)
        if failed:
            raise ConvergenceError(NO_STEADY_STATE)
        states = np.ascontiguousarray(starts.T)
        if curvature:
            starts = states.clip(0) + self.level if self.level else states.copy()
            for rhs, start, state in zip(self.rhs, starts, states, strict=True):
                if not newton(net, curvature, rhs, start, state):
                    raise ConvergenceError(NO_STEADY_STATE)

        errors = self.y - states
        grad_states = self.precision * errors
        if curvature:
            pairs = zip(states, grad_states, strict=True)
            adjoint = np.array([solve_jacobian(net, curvature, *pair) for pair in pairs])
        else:
            adjoint = dpotrs(factor, grad_states.T)[0].T
        value = self.constant - float(np.vdot(errors, grad_states) + x @ x) / 2
        return value, -pull_back(states.T @ adjoint) - x
