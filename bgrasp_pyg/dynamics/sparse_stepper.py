"""Linear time steps on a large graph, by Chebyshev series in the sparse Laplacian."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.dynamics.process import LinearStep, Process
from bgrasp_pyg.dynamics.reactions import PolynomialReaction
from bgrasp_pyg.dynamics.timeline import Timeline, lagged
from bgrasp_pyg.errors import ConvergenceError, SettingError, UnstableStepError
from bgrasp_pyg.linalg.compiled_series import compiled_series
from bgrasp_pyg.linalg.lanczos import largest_eigenvalue
from bgrasp_pyg.nn.chebyshev import (
    chebyshev_apply,
    chebyshev_coefficients,
    chebyshev_nodes,
    onto_unit_interval,
)
from bgrasp_pyg.nn.laplacian import sparse_laplacian, spectral_bound
from bgrasp_pyg.nn.pattern import Pattern
from bgrasp_pyg.nn.power import as_float

MAX_TERMS = 2048


def undirected_pattern(edges: Tensor, num_nodes: int) -> Pattern:
    return Pattern.of(torch.cat([edges, edges.flip(0)], dim=1), num_nodes)


class SparseStepper:
    """The counterpart of `Stepper` that forms no N x N matrix. Arrays are ``[rows, N]``.

    Args:
        tolerance: The error allowed in each function of L, relative to its largest value.
        single: Lets the compiled series run in single precision.
    """

    compiled = True
    """Whether to use numba on the CPU. Other devices always run the torch form."""
    extensions = frozenset({"loadings"})
    """Those of `Process.extensions` that it supports."""

    def __init__(
        self,
        process: Process,
        timeline: Timeline,
        pattern: Pattern | None = None,
        tolerance: float = 1e-10,
        single: bool = False,
    ) -> None:
        reaction = process.reaction
        if process.clamp or not (isinstance(reaction, PolynomialReaction) and reaction.is_linear):
            raise SettingError(
                'The sparse path needs a linear process; use reaction="none" or "linearized", '
                "and no clamp."
            )
        if unsupported := process.extensions - self.extensions:
            raise SettingError(f'The sparse path has no {min(unsupported)}; use solver="dense".')
        self.process, self.timeline, self.reaction = process, timeline, reaction
        self.tolerance, self.single = tolerance, single
        pattern = pattern or undirected_pattern(process.edges, process.num_nodes)
        self.laplacian = sparse_laplacian(pattern, process.weights.repeat(2), process.normalization)
        self.upper = spectral_bound(self.laplacian, process.normalization) or 1.0
        try:
            process.check_stable(max(timeline.steps), reaction.slope, self.upper)
        except UnstableStepError:  # The bound can be twice the eigenvalue, so ask that itself.
            process.check_stable(
                max(timeline.steps), reaction.slope, largest_eigenvalue(self.laplacian)
            )

    def step(self, eigenvalues: Tensor, dt: float) -> LinearStep:
        return self.process.linear_step(eigenvalues, dt, self.reaction.slope)

    def apply(
        self, function: Callable[[Tensor], Tensor], rows: Tensor, columns: Tensor | None = None
    ) -> Tensor:
        """``f(L)`` on each row. ``f`` maps ``[points, 1]`` to that shape, or ``[points, rows]``, or
        to any number of columns, among which ``columns [rows]`` chooses."""
        coefficients = self._coefficients(function)
        return self._series(coefficients if columns is None else coefficients[:, columns], rows)

    def carried(self, before: Tensor, dt: float) -> Tensor:
        """The mean of the state one step after each row of ``before``."""
        decayed, offset = self.apply(partial(self.decay, dt=dt), before), self.offset(dt)
        return decayed + offset if isinstance(offset, Tensor) else decayed

    def moments(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """``rows @ f(L) @ rows.T`` for each of f's columns: ``[columns, rows, rows]``."""
        coefficients, matrix = (
            self._coefficients(function),
            onto_unit_interval(self.laplacian, self.upper),
        )
        previous, current, products = rows.T, matrix @ rows.T, [rows @ rows.T]
        for _ in coefficients[1:]:
            products.append(rows @ current)
            previous, current = current, 2 * (matrix @ current) - previous
        return torch.einsum("jc,jab->cab", coefficients, torch.stack(products))

    def driver_kicks(self, dt: float) -> Tensor:
        """U ``[rank, N]``, with ``U' U`` the variance that the drivers add in one step.

        In the exact scheme that is ``int exp(M s) B B' exp(M s) ds``, by Gauss-Legendre.
        """
        process = self.process
        assert process.loadings is not None
        if process.scheme != "exact":
            return self.apply(lambda v: self.step(v, dt).gain / dt**0.5, process.loadings.T)
        fastest = as_float(process.rate(process.weights.new_tensor(self.upper))) * dt
        # Enough nodes for a relative 1e-6 in the integral of exp(-2 fastest s) over (0, 1).
        nodes, weights = np.polynomial.legendre.leggauss(math.ceil(1.5 + 2.2 * fastest**0.5))
        count = process.loadings.size(1)
        times = process.weights.new_tensor(dt * (nodes + 1) / 2).repeat_interleave(count)
        roots = process.weights.new_tensor(dt * weights / 2).sqrt().repeat_interleave(count)
        return self.apply(
            lambda values: roots * torch.exp(times * (self.reaction.slope - process.rate(values))),
            process.loadings.T.repeat(len(nodes), 1),
        )

    def run(
        self, first_states: Tensor, forcing: Tensor, rng: np.random.Generator | None = None
    ) -> Tensor:
        """The path from each series' first state, driven by standard normal ``forcing``.

        ``rng`` draws the drivers' shocks, which ``forcing`` does not hold here.
        """
        states = torch.empty_like(forcing).index_copy_(0, self.timeline.starts, first_states)
        decays = []
        for dt, group in zip(self.timeline.steps, self.timeline.groups, strict=True):
            states[group] = self.scaled_by_sd(forcing[group], dt, 1) + self.offset(dt)
            if self.process.loadings is not None:
                assert rng is not None
                kicks = self.driver_kicks(dt)
                states[group] += (
                    kicks.new_tensor(rng.standard_normal((len(group), len(kicks)))) @ kicks
                )
            decays.append(self._coefficients(partial(self.decay, dt=dt)))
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

    def decay(self, eigenvalues: Tensor, dt: float) -> Tensor:
        return self.step(eigenvalues, dt).decay

    def offset(self, dt: float) -> Tensor | float:
        """What a constant reaction adds in one step."""
        constant = self.reaction.constant
        if isinstance(constant, float) and constant == 0:
            return 0.0
        ones = self.process.weights.new_ones(1, self.process.num_nodes)
        return constant * self.apply(lambda values: self.step(values, dt).gain, ones)

    def _series(self, coefficients: Tensor, rows: Tensor) -> Tensor:
        if self.compiled and rows.is_cpu:
            return compiled_series(self.laplacian, self.upper, coefficients, rows, self.single)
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
