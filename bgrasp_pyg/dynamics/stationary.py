"""The steady state K F = beta R(F) + source."""

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.newton import solve_reaction_system
from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.reactions import PolynomialReaction
from bgrasp_pyg.errors import ConvergenceError
from bgrasp_pyg.nn.power import as_float

NO_STEADY_STATE = (
    "No stable steady state was found for these weights and sources; raise kappa, or use a "
    "smaller beta or source."
)


def stationary_state(process: Process, sources: Tensor) -> Tensor:
    """One steady state per row of ``sources [snapshots, N]``, differentiable in everything."""
    reaction, operator = process.reaction, process.operator
    if isinstance(reaction, PolynomialReaction) and reaction.is_linear:
        net = operator - reaction.slope * process.identity
        return _positive_solve(net, sources + reaction.constant)

    with torch.no_grad():
        start = _positive_solve(operator, sources)
        if level := endemic_level(process):
            start = start.clamp_min(0) + level
    return solve_reaction_system(operator, 1.0, reaction, sources, start, NO_STEADY_STATE)


def endemic_level(process: Process) -> float:
    """How far above zero Newton must start, where an epidemic can sustain itself; else 0.

    Zero is then a root too, but an unstable one.
    """
    reaction = process.reaction
    if not isinstance(reaction, PolynomialReaction) or reaction.is_linear:
        return 0.0
    growth = as_float(reaction.slope) - as_float(process.kappa) ** as_float(process.alpha)
    return -as_float(reaction.slope / reaction.curvature) if growth > 0 else 0.0


def _positive_solve(matrix: Tensor, rows: Tensor) -> Tensor:
    if torch.linalg.cholesky_ex(matrix.detach()).info:
        raise ConvergenceError(NO_STEADY_STATE)
    return torch.linalg.solve(matrix, rows.T).T
