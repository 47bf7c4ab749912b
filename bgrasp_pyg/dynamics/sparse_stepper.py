"""Linear time steps on a large graph, by Chebyshev series in the sparse Laplacian."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.compiled_series import compiled_series
from bgrasp_pyg.dynamics.process import LinearStep, Process
from bgrasp_pyg.dynamics.reactions import PolynomialReaction
from bgrasp_pyg.dynamics.timeline import Timeline, lagged
from bgrasp_pyg.errors import ConvergenceError, SettingError
from bgrasp_pyg.nn.chebyshev import chebyshev_apply, chebyshev_coefficients, chebyshev_nodes
from bgrasp_pyg.nn.laplacian import sparse_laplacian, spectral_bound
from bgrasp_pyg.nn.pattern import Pattern

MAX_TERMS = 2048


def undirected_pattern(edges: Tensor, num_nodes: int) -> Pattern:
    return Pattern.of(torch.cat([edges, edges.flip(0)], dim=1), num_nodes)


class SparseStepper:
    """The counterpart of `Stepper` that forms no N x N matrix. Arrays are ``[rows, N]``.

    Args:
        tolerance: The error allowed in each function of L, relative to its largest value.
    """

    compiled = True
    """Whether to use numba on the CPU. Other devices always run the torch form."""

    def __init__(
        self,
        process: Process,
        timeline: Timeline,
        pattern: Pattern | None = None,
        tolerance: float = 1e-10,
    ) -> None:
        reaction = process.reaction
        if process.clamp or not (isinstance(reaction, PolynomialReaction) and reaction.is_linear):
            raise SettingError(
                'The sparse path needs a linear process; use reaction="none" or "linearized", '
                "and no clamp."
            )
        self.process, self.timeline, self.reaction = process, timeline, reaction
        self.tolerance = tolerance
        pattern = pattern or undirected_pattern(process.edges, process.num_nodes)
        self.laplacian = sparse_laplacian(pattern, process.weights.repeat(2), process.normalization)
        self.upper = spectral_bound(self.laplacian, process.normalization) or 1.0
        process.check_stable(max(timeline.steps), reaction.slope, self.upper)

    def step(self, eigenvalues: Tensor, dt: float) -> LinearStep:
        return self.process.linear_step(eigenvalues, dt, self.reaction.slope)

    def apply(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """``f(L)`` on each row. ``f`` maps ``[points, 1]`` to that shape, or ``[points, rows]``."""
        return self._series(self._coefficients(function), rows)

    def carried(self, before: Tensor, dt: float) -> Tensor:
        """The mean of the state one step after each row of ``before``."""
        return self.apply(lambda values: self.step(values, dt).decay, before) + self._offset(dt)

    def run(self, first_states: Tensor, forcing: Tensor) -> Tensor:
        """The path from each series' first state, driven by standard normal ``forcing``."""
        states = torch.empty_like(forcing).index_copy_(0, self.timeline.starts, first_states)
        decays = []
        for dt, group in zip(self.timeline.steps, self.timeline.groups, strict=True):
            states[group] = self.scaled_by_sd(forcing[group], dt, 1) + self._offset(dt)
            decays.append(self._coefficients(partial(self._decay, dt=dt)))
        for row, index in enumerate(self.timeline.index.tolist()):
            if index < len(decays):
                states[row] += self._series(decays[index], states[row - 1 : row])[0]
        return states

    def forcing(self, states: Tensor) -> Tensor:
        """The z that drives a path; zero in the rows that start a series."""
        forcing, before = torch.zeros_like(states), lagged(states)
        for dt, group in zip(self.timeline.steps, self.timeline.groups, strict=True):
            surprise = states[group] - self.carried(before[group], dt)
            forcing[group] = self.scaled_by_sd(surprise, dt, -1)
        return forcing

    def scaled_by_sd(self, rows: Tensor, dt: float, power: int) -> Tensor:
        return self.apply(lambda values: self.step(values, dt).variance ** (power / 2), rows)

    def _decay(self, eigenvalues: Tensor, dt: float) -> Tensor:
        return self.step(eigenvalues, dt).decay

    def _offset(self, dt: float) -> Tensor | float:
        constant = self.reaction.constant
        if isinstance(constant, float) and constant == 0:
            return 0.0
        ones = self.process.weights.new_ones(1, self.process.num_nodes)
        return constant * self.apply(lambda values: self.step(values, dt).gain, ones)

    def _series(self, coefficients: Tensor, rows: Tensor) -> Tensor:
        if self.compiled and rows.is_cpu:
            return compiled_series(self.laplacian, self.upper, coefficients, rows)
        return chebyshev_apply(self.laplacian, self.upper, coefficients, rows.T).T

    def _coefficients(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The shortest series whose dropped terms sum to less than the tolerance."""
        count = 64
        while count <= 2 * MAX_TERMS:
            samples = function(chebyshev_nodes(count, self.upper, self.process.weights)[:, None])
            coefficients = chebyshev_coefficients(samples)
            sizes = coefficients.detach().abs()
            tails = sizes.flip(0).cumsum(0).flip(0)
            enough = (tails <= self.tolerance * samples.detach().abs().amax(0)).all(1)
            # Only with as many negligible terms again is the tail itself resolved.
            if enough[count // 2]:
                return coefficients[: max(int((~enough).sum()), 2)]
            count *= 2
        raise ConvergenceError(
            f"With eigenvalues up to {self.upper:.3g}, a step needs over {MAX_TERMS} Chebyshev "
            'terms; use solver="dense", a smaller w_scale or a shorter time step.'
        )
