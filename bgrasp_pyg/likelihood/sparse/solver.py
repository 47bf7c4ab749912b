"""The collapsed likelihood of a large graph, from sparse products alone.

With even steps, the sine transform along time diagonalises every mode's tridiagonal covariance
at once, up to its first entry. Each frequency then needs one function of L on one vector, and the
log-determinant is the trace of one more. With the residuals r ``[rows, N]`` of `Spectral`::

    C = S diag(q + s^2 (1 + a^2 - 2 a cos(angle))) S + corner e1 e1'

where S is the transform, and a and q are functions of L. Sherman-Morrison handles the corner.
"""

import copy
import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.sizes import FLOPS
from bgrasp_pyg.dynamics.sparse_stepper import SparseStepper, undirected_pattern
from bgrasp_pyg.dynamics.timeline import lagged
from bgrasp_pyg.likelihood.base import Record
from bgrasp_pyg.likelihood.collapsed import GivenParameters
from bgrasp_pyg.likelihood.isotropic import Isotropic
from bgrasp_pyg.likelihood.sparse.drivers import DriverShocks
from bgrasp_pyg.linalg.probes import trace_probes
from bgrasp_pyg.linalg.sine_transform import angles, first_column, sine_transform
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.nn.power import as_float
from bgrasp_pyg.statespace.update import gaussian_log_density

PROBES = 64
TOLERANCE, LOW_PRECISION_TOLERANCE = 1e-8, 1e-5


class _Frequencies(NamedTuple):
    """``C = S diag(variance) S + corner e1 e1'`` at some eigenvalues; ``first`` is ``S e1``."""

    variance: Tensor
    first: Tensor
    corner: Tensor

    @property
    def determinant_ratio(self) -> Tensor:
        return 1 + self.corner * (self.first**2 / self.variance).sum(1, keepdim=True)


class Sparse(Isotropic):
    """Needs a linear drift and one step length.

    Args:
        probes: The number of vectors in the estimate of the log-determinant.
    """

    solver = "sparse"
    seams = frozenset({"log_prior", "weights", "mean"})
    parts = frozenset({"gain", "drivers"})

    def __init__(self, problem: Problem, layout: Layout, probes: int = PROBES) -> None:
        super().__init__(problem, layout)
        timeline = problem.timeline
        self.pattern = undirected_pattern(problem.graph.edges, problem.graph.num_nodes)
        self.probes, self.tolerance = trace_probes(self.pattern, probes, seed=0), TOLERANCE
        self.single = False
        (self.dt,) = timeline.steps
        self.is_known = problem.initial_state is not None
        bounds = zip(timeline.starts.tolist(), timeline.ends.tolist(), strict=True)
        self.spans = [slice(start + self.is_known, end + 1) for start, end in bounds]

    @classmethod
    def obstacle(cls, problem: Problem, layout: Layout) -> str | None:
        if obstacle := super().obstacle(problem, layout):
            return obstacle
        if not layout.model.has_linear_drift:
            return 'it needs the reaction "none" or "linearized"'
        if len(problem.timeline.steps) > 1:
            return "it needs evenly spaced times (list a skipped time with blank cells)"
        if layout.model.drivers and problem.initial_state is not None:
            return "it supports the part drivers only with an unknown first state"
        return None

    @classmethod
    def memory_needed(cls, problem: Problem, layout: Layout) -> float:
        graph = problem.graph
        return 8.0 * (graph.num_nodes * (30 * len(problem.y) + 12 * PROBES) + 60 * graph.num_edges)

    @property
    def nominal_seconds(self) -> float:
        columns = len(self.problem.y) + len(self.probes)
        return 0.02 + 1500 * columns * self.problem.graph.num_edges / FLOPS

    def on(self, problem: Problem) -> Self:
        return type(self)(problem, self.layout, len(self.probes))

    @property
    def information_kind(self) -> None:
        """Its matrices are dense."""
        return None

    def low_precision(self) -> Self:
        other = copy.copy(self)
        other.tolerance, other.single = LOW_PRECISION_TOLERANCE, True
        return other

    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        stepper, noise = self._stepper(parameters), parameters.scalars["noise_std"] ** 2
        readings, rows = self.readings(parameters), self.is_noisy.sum()
        residual = self._residual(stepper, self.whole_grid(readings, extra))
        total = self._squares(stepper, noise, residual)
        total = total - 2 * readings.log_jacobian(rows.expand(residual.size(1)))
        lengths = Counter(span.stop - span.start for span in self.spans)

        def log_determinant(values: Tensor) -> Tensor:
            terms = []
            for length, count in lengths.items():
                at = self._frequencies(stepper, noise, values, length)
                terms.append(
                    count * (at.variance.log().sum(1, keepdim=True) + at.determinant_ratio.log())
                )
            return torch.stack(terms).sum(0)

        # Taking a constant out, whose trace is known, keeps the tolerance free of the data's units.
        offset = log_determinant(residual.new_zeros(1, 1)).detach().sum()
        probed = stepper.apply(lambda values: log_determinant(values) - offset, self.probes)
        volume = self.probes.flatten().dot(probed.flatten()) + offset * residual.size(1)
        return gaussian_log_density(total, volume, rows * residual.size(1))

    def given_parameters(
        self, position: Tensor, rng: np.random.Generator, is_drawn: bool
    ) -> GivenParameters:
        parameters = self.layout.unpack(position)
        stepper, readings = self._stepper(parameters), self.readings(parameters)

        def log_density(y: Tensor) -> Tensor:
            residual = self._residual(stepper, self.with_first_state(readings.normalized(y)))
            return -self._squares(stepper, parameters.scalars["noise_std"] ** 2, residual) / 2

        return self._gaussian_given(parameters, log_density, rng)

    def _squares(self, stepper: SparseStepper, noise: Tensor | float, residual: Tensor) -> Tensor:
        """``r' C^-1 r``, with what any drivers add to the log-determinant."""
        total = residual.new_zeros(())
        for _, shocks in self._driver_shocks(stepper, noise, residual):
            total = total - 2 * shocks.log_ratio()
        for span in self.spans:
            is_whole = span.stop - span.start == len(residual)  # A slice's gradient is a copy.
            transformed = sine_transform(residual if is_whole else residual[span])
            solved, first, corrected = self._solve_parts(stepper, noise, transformed)
            total = total + transformed.flatten().dot(solved.flatten()) - (first * corrected).sum()
        return total

    def states(self, position: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        """Draws by correcting a draw from the prior with the smoother of its residuals."""
        parameters, starts = self.layout.unpack(position), self.problem.timeline.starts
        stepper, noise_std = self._stepper(parameters), parameters.scalars["noise_std"]
        y = self.whole_grid(self.readings(parameters), position[self.num_parameters :])
        noise, driven = torch.zeros_like(y), torch.zeros_like(y)
        residual = self._residual(stepper, y)
        for rows, shocks in self._driver_shocks(stepper, noise_std**2, residual):
            driven[rows] = shocks.kicks(rng)
        if rng is not None:
            normal, noise = torch.from_numpy(rng.standard_normal((2, *y.shape))).to(y)
            noise = noise * noise_std * self.is_noisy
            kicks = stepper.scaled_by_sd(normal, self.dt, 1)
            kicks[starts] = self.layout.first_sd * normal[starts]
            residual = self._residual(stepper, y - noise) - kicks

        dual = torch.zeros_like(y)
        for span in self.spans:
            transformed = sine_transform(residual[span] - driven[span])
            solved, _, corrected = self._solve_parts(stepper, noise_std**2, transformed)
            spread = first_column(len(solved), y)[:, None] * corrected
            dual[span] = sine_transform(
                solved - self._solve_parts(stepper, noise_std**2, spread)[0]
            )
        onward = stepper.apply(lambda values: stepper.step(values, self.dt).decay, dual)
        misfit = dual - onward.index_fill(0, starts, 0).roll(-1, 0)
        return y - noise - noise_std**2 * self.is_noisy * misfit

    def record(self, position: Tensor, rng: np.random.Generator) -> Record:
        states, parameters = self.states(position, rng), self.layout.unpack(position)
        return self._record(parameters, states, self._stepper(parameters).forcing(states))

    def approximations(self, position: Tensor) -> list[dict[str, Any]]:
        """Repeats the gradient with other probes and a tighter series, and compares."""
        other = copy.copy(self)
        other.probes = trace_probes(self.pattern, len(self.probes), seed=1)
        other.tolerance = self.tolerance / 100
        (value, gradient), (other_value, other_gradient) = (
            density.value_and_grad(position) for density in (self, other)
        )
        # The prior alone has curvature 1, so this bounds the mode's shift in posterior sds.
        shift = (gradient - other_gradient)[self.blocks.get("x", slice(None))].square().mean() / 2
        found: list[dict[str, Any]] = [
            {
                "name": "sparse",
                "probes": len(self.probes),
                "series_tolerance": self.tolerance,
                "log_density_error": abs(value - other_value) / math.sqrt(2),
                "gradient_error": float(shift.sqrt()),
            }
        ]
        if self.layout.model.drivers:
            noise = as_float(self.layout.unpack(position).scalars["noise_std"])
            found[0]["first_row_error"] = (noise / self.layout.first_sd) ** 2
        return found

    def _driver_shocks(
        self, stepper: SparseStepper, noise: Tensor | float, residual: Tensor
    ) -> Iterator[tuple[slice, DriverShocks]]:
        """For each series, its rows after the first and the drivers' shocks in them.

        Given the first reading, C of the later rows is Toeplitz but for a corner of relative size
        ``(noise_std / first_sd)^2``, which this one term leaves out.
        """
        if stepper.process.loadings is None:
            return
        directions, share = stepper.driver_kicks(self.dt), noise / (noise + self.layout.first_sd**2)
        for span in self.spans:
            rows, length = slice(span.start + 1, span.stop), span.stop - span.start - 1
            if not length:
                continue
            first = residual[span][:1]
            shift = share * stepper.apply(lambda values: stepper.step(values, self.dt).decay, first)
            transformed = sine_transform(
                torch.cat([residual[rows][:1] + shift, residual[rows][1:]])
            )
            inverse = partial(self._inverse_variance, stepper, noise, length)
            pulls = stepper.apply(inverse, transformed) @ directions.T
            yield rows, DriverShocks(directions, stepper.moments(inverse, directions), pulls)

    def _inverse_variance(
        self, stepper: SparseStepper, noise: Tensor | float, length: int, values: Tensor
    ) -> Tensor:
        return 1 / self._frequencies(stepper, noise, values, length).variance

    def _stepper(self, parameters: Parameters) -> SparseStepper:
        process = self.layout.process(parameters)
        return SparseStepper(
            process, self.problem.timeline, self.pattern, self.tolerance, self.single
        )

    def _residual(self, stepper: SparseStepper, y: Tensor) -> Tensor:
        starts = self.problem.timeline.starts
        residual = y - stepper.carried(lagged(y), self.dt)
        return residual.index_copy_(0, starts, y[starts] - self.layout.first_mean)

    def _frequencies(
        self, stepper: SparseStepper, noise: Tensor | float, values: Tensor, length: int
    ) -> _Frequencies:
        decay, _, variance = stepper.step(values, self.dt)
        cosines = angles(length, values).cos()
        corner = -noise * decay**2
        if not self.is_known:
            corner = corner + self.layout.first_sd**2 - variance
        by_frequency = variance + noise * (1 + decay**2 - 2 * decay * cosines)
        return _Frequencies(by_frequency, first_column(length, values), corner)

    def _solve_parts(
        self, stepper: SparseStepper, noise: Tensor | float, transformed: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The Toeplitz part's solve, its first row in time, and Sherman-Morrison's factor on it."""
        length = len(transformed)

        def correction(values: Tensor) -> Tensor:
            at = self._frequencies(stepper, noise, values, length)
            return at.corner / at.determinant_ratio

        solved = stepper.apply(partial(self._inverse_variance, stepper, noise, length), transformed)
        first = first_column(length, solved)[None] @ solved
        return solved, first, stepper.apply(correction, first)
