"""The collapsed likelihood of a large graph, from sparse products alone.

With even steps, the sine transform along time diagonalises every mode's tridiagonal covariance
at once, up to its first entry. Each frequency then needs one function of L on one vector, and the
log-determinant is the trace of one more. With the residuals r ``[rows, N]`` of `Spectral`::

    C = S diag(q + s^2 (1 + a^2 - 2 a cos(angle))) S + corner e1 e1'

where S is the transform, and a and q are functions of L. Sherman-Morrison handles the corner.
S acts on time and L on the nodes, so they commute: a rank needs only its own frequencies of the
readings, and of the readings one row earlier.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.ranks import Ranks
from bgrasp_pyg._internal.sizes import FLOPS
from bgrasp_pyg.dynamics.reactions import Scalar
from bgrasp_pyg.dynamics.sparse_stepper import SparseStepper, undirected_pattern
from bgrasp_pyg.likelihood.base import Record
from bgrasp_pyg.likelihood.collapsed import GivenParameters
from bgrasp_pyg.likelihood.distributed import Share
from bgrasp_pyg.likelihood.isotropic import Isotropic
from bgrasp_pyg.likelihood.sparse.adjustment import Covariance, adjustment, score_bias
from bgrasp_pyg.likelihood.sparse.drivers import DriverShocks
from bgrasp_pyg.likelihood.sparse.frequencies import Frequencies
from bgrasp_pyg.linalg.probes import trace_probes
from bgrasp_pyg.linalg.sine_transform import angles, first_column
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.nn.power import as_float
from bgrasp_pyg.statespace.update import gaussian_log_density

PROBES = 64
TOLERANCE, LOW_PRECISION_TOLERANCE = 1e-8, 1e-5


class _Transformed(NamedTuple):
    """Of the readings in the state's units: `Frequencies.with_lag`, and the first rows in time."""

    now: Tensor
    before: Tensor
    starts: Tensor


_Transform = Callable[[Frequencies], _Transformed]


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
        self.single = self.is_adjusted = False
        self.widening = 1.0
        self.ranks: Ranks | None = None
        (self.dt,) = timeline.steps
        self.is_known = problem.initial_state is not None
        bounds = zip(timeline.starts.tolist(), timeline.ends.tolist(), strict=True)
        self.spans = [slice(start + self.is_known, end + 1) for start, end in bounds]
        self._hold_frequencies()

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

    def adjusted(self) -> Self | None:
        """With the score's bias taken out, where the nodes outnumber the rows of a series.

        The adjustment takes the priors of the baselines and first states to be flat. What they
        still pull, in posterior sds, goes as ``sqrt(incidental_ratio) / widening^2``.
        """
        if self.problem.incidental_ratio <= 1:
            return None
        other = copy.copy(self)
        other.is_adjusted, other.widening = True, self.problem.incidental_ratio**0.25
        return other

    @property
    def first_sd(self) -> float:
        return self.layout.first_sd * self.widening

    def split_obstacle(self, count: int) -> str | None:
        if len(self.frequencies.series) < count:
            return f"it has only {len(self.frequencies.series)} times; use fewer ranks"
        if len(self.probes) < count:
            return f"it has only {len(self.probes)} probes; use fewer ranks, or raise probes"
        return None

    def share(self, ranks: Ranks) -> Share:
        """Some of the frequencies and some of the probes."""
        other = copy.copy(self)
        other.ranks, other.probes = (
            ranks,
            self.probes.tensor_split(ranks.count)[ranks.index].clone(),
        )
        other._hold_frequencies(ranks.index, ranks.count)
        return Share(other)

    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        stepper, noise = self._stepper(parameters), parameters.scalars["noise_std"] ** 2
        readings, size = self.readings(parameters), self.grid.size(1)
        if len(extra) or (readings.mean is not None and readings.mean.dim() > 1):
            transform = partial(self._transformed, self.whole_grid(readings, extra))
        else:
            transform = partial(self._transformed_once, readings)
        total, rows = self._squares(stepper, noise, transform), self.is_noisy.sum() * self._portion
        total = total - 2 * readings.log_jacobian(rows.expand(size))
        if self.is_adjusted and (block := self.layout.part_blocks.get("baseline")):
            # The layout adds the baselines' prior at its own width.
            squares = block.normal(parameters.values)[self._is_read].square().sum()
            total = total - self._portion * (1 - self.widening**-2) * squares

        def log_determinant(values: Tensor) -> Tensor:
            by_length = self._covariances(stepper, noise, values, self.frequencies)
            return torch.stack([count * own.log_determinant for own, count in by_length]).sum(0)

        # Taking a constant out, whose trace is known, keeps the tolerance free of the data's units.
        offset = log_determinant(self.grid.new_zeros(1, 1)).detach().sum()

        def traced(values: Tensor) -> Tensor:
            own = log_determinant(values) - offset
            if not self.is_adjusted:
                return own
            decay = partial(stepper.decay, dt=self.dt)
            return own - 2 * adjustment(values, decay, partial(self._score_bias, stepper, noise))

        volume = self.probes.flatten().dot(stepper.apply(traced, self.probes).flatten())
        return gaussian_log_density(total, volume + offset * size * self._portion, rows * size)

    def given_parameters(
        self, position: Tensor, rng: np.random.Generator, is_drawn: bool
    ) -> GivenParameters:
        parameters = self.layout.unpack(position)
        stepper, readings = self._stepper(parameters), self.readings(parameters)

        def log_density(y: Tensor) -> Tensor:
            transform = partial(self._transformed, self.with_first_state(readings.normalized(y)))
            return -self._squares(stepper, parameters.scalars["noise_std"] ** 2, transform) / 2

        return self._gaussian_given(parameters, log_density, rng)

    def states(self, position: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        """Draws by correcting a draw from the prior with the smoother of its residuals."""
        parameters, starts = self.layout.unpack(position), self.problem.timeline.starts
        stepper, noise_std = self._stepper(parameters), parameters.scalars["noise_std"]
        y = self.whole_grid(self.readings(parameters), position[self.num_parameters :])
        kicks, of = torch.zeros_like(y), self.frequencies
        if shocks := self._driver_shocks(stepper, noise_std**2, partial(self._transformed, y)):
            kicks = self.later.inverse(shocks.kicks(rng), y)
        if rng is not None:
            normal, noise = torch.from_numpy(rng.standard_normal((2, *y.shape))).to(y)
            y, own = y - noise * noise_std * self.is_noisy, stepper.scaled_by_sd(normal, self.dt, 1)
            kicks += own.index_copy_(0, starts, self.first_sd * normal[starts])
            del normal, noise, own

        residual = self._residual(stepper, of, self._transformed(y, of)).sub_(of.transform(kicks))
        corrected = self._solve_parts(stepper, noise_std**2, residual)[2]
        residual = of.plus_first_rows(residual, -corrected)
        dual = of.inverse(self._toeplitz_solve(stepper, noise_std**2, of, residual), y)
        onward = stepper.apply(partial(stepper.decay, dt=self.dt), dual).index_fill_(0, starts, 0)
        return y - noise_std**2 * self.is_noisy * (dual - onward.roll(-1, 0))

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
            found[0]["first_row_error"] = (noise / self.first_sd) ** 2
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_fixed"}

    def _hold_frequencies(self, index: int = 0, count: int = 1) -> None:
        starts, later = (
            self.problem.timeline.starts,
            [slice(s.start + 1, s.stop) for s in self.spans],
        )
        self.frequencies = Frequencies(self.spans, starts, index, count)
        self.later = Frequencies(later, starts, index, count)

    @cached_property
    def _is_read(self) -> Tensor:
        return ~self.problem.y.isnan().all(0)

    @property
    def _portion(self) -> float:
        """Of a term that every rank works out."""
        return 1 / self.ranks.count if self.ranks else 1.0

    def _stepper(self, parameters: Parameters) -> SparseStepper:
        process = self.layout.process(parameters)
        return SparseStepper(
            process, self.problem.timeline, self.pattern, self.tolerance, self.single
        )

    def _transformed(self, y: Tensor, of: Frequencies) -> _Transformed:
        return _Transformed(*of.with_lag(y), y[of.starts])

    @cached_property
    def _fixed(self) -> dict[bool, list[tuple[Tensor, Tensor]]]:
        return {}

    def _transformed_once(self, readings: Readings, of: Frequencies) -> _Transformed:
        """With a constant mean and no gaps, the readings' own transforms serve every gradient."""
        level, key = self.layout.scales.level, of is self.later
        if key not in self._fixed:  # About their levels, so that no digits cancel.
            found = of.with_lag((self.grid - level).mul_(self.is_noisy)), of.with_lag(self.is_noisy)
            self._fixed[key] = list(zip(*found, strict=True))
        shift = (level if readings.mean is None else level - readings.mean)[None]
        now, before = (own.addmm(ones, shift) for own, ones in self._fixed[key])
        if readings.gain is not None:
            now, before = now / readings.gain, before / readings.gain
        if self.problem.initial_state is not None:
            before = of.plus_first_rows(before, self.problem.initial_state)
        return _Transformed(now, before, readings.normalized(self.grid[of.starts]))

    def _residual(self, stepper: SparseStepper, of: Frequencies, y: _Transformed) -> Tensor:
        """The transform of r, ``[F, N]``."""
        residual = y.now - stepper.apply(partial(stepper.decay, dt=self.dt), y.before)
        if isinstance(offset := stepper.offset(self.dt), Tensor):
            moves = (self.problem.timeline.dt > 0).to(offset)
            residual = residual.addmm(of.transform(moves), offset, alpha=-1)
        if of is self.later or self.is_known:
            return residual
        return of.plus_first_rows(residual, -self.layout.first_mean.expand_as(y.starts))

    def _squares(self, stepper: SparseStepper, noise: Scalar, transform: _Transform) -> Tensor:
        """``r' C^-1 r``, with what any drivers add to the log-determinant."""
        residual = self._residual(stepper, self.frequencies, transform(self.frequencies))
        solved, first, corrected = self._solve_parts(stepper, noise, residual)
        total = residual.flatten().dot(solved.flatten()) - self._portion * (first * corrected).sum()
        shocks = self._driver_shocks(stepper, noise, transform)
        return total - 2 * shocks.log_ratio() if shocks else total

    def _solve_parts(
        self, stepper: SparseStepper, noise: Scalar, residual: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The Toeplitz part's solve, its first row in time for each series, and
        Sherman-Morrison's factor on those."""
        of = self.frequencies

        def correction(values: Tensor) -> Tensor:
            by_length = self._covariances(stepper, noise, values, of)
            return torch.cat([own.corner / own.determinant_ratio for own, _ in by_length], 1)

        solved = self._toeplitz_solve(stepper, noise, of, residual)
        first = of.first_rows(solved)
        if self.ranks:  # Its value is the sum over ranks, and its gradient undoes `_portion`.
            own = first.detach()
            first = self.ranks.sum(own.clone()) + self.ranks.count * (first - own)
        return solved, first, stepper.apply(correction, first, of.kinds)

    def _driver_shocks(
        self, stepper: SparseStepper, noise: Scalar, transform: _Transform
    ) -> DriverShocks | None:
        """Those in the rows after the first of each series.

        Given the first reading, C of the later rows is Toeplitz but for a corner of relative size
        ``(noise_std / first_sd)^2``, which this one term leaves out.
        """
        if stepper.process.loadings is None:
            return None
        directions, of = stepper.driver_kicks(self.dt), self.later
        y, share = transform(of), noise / (noise + self.first_sd**2)
        before = of.plus_first_rows(y.before, share * (self.layout.first_mean - y.starts))
        residual = self._residual(stepper, of, y._replace(before=before))
        pulls = self._toeplitz_solve(stepper, noise, of, residual) @ directions.T
        moments = stepper.moments(partial(self._inverse_variance, stepper, noise, of), directions)
        return DriverShocks(directions, moments[of.columns], pulls)

    def _toeplitz_solve(
        self, stepper: SparseStepper, noise: Scalar, of: Frequencies, residual: Tensor
    ) -> Tensor:
        inverse = partial(self._inverse_variance, stepper, noise, of)
        return stepper.apply(inverse, residual, of.columns)

    def _inverse_variance(
        self, stepper: SparseStepper, noise: Scalar, of: Frequencies, values: Tensor
    ) -> Tensor:
        by_length = self._covariances(stepper, noise, values, of)
        return 1 / torch.cat([own.variance for own, _ in by_length], 1)

    def _covariances(
        self, stepper: SparseStepper, noise: Scalar, values: Tensor, of: Frequencies
    ) -> list[tuple[Covariance, int]]:
        """For each length of a series, with the number of series that have it."""
        decay, _, variance = stepper.step(values, self.dt)
        corner, found = -noise * decay**2, []
        if not self.is_known:
            corner = corner + self.first_sd**2 - variance
        for length, count in of.lengths.items():
            own = variance + noise * (1 + decay**2 - 2 * decay * angles(length, values).cos())
            found.append((Covariance(own, first_column(length, values), corner), count))
        return found

    def _score_bias(self, stepper: SparseStepper, noise: Scalar, values: Tensor) -> Tensor:
        baseline = 0.0
        if block := self.layout.part_blocks.get("baseline"):
            baseline = float((block.scale / self.layout.scales.sizes).median() * self.widening) ** 2
        by_length = self._covariances(stepper, noise, values, self.frequencies)
        return score_bias(stepper.decay(values, self.dt), by_length, self.first_sd**2, baseline)
