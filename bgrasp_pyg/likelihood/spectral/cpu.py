"""The spectral likelihood on the CPU, with the chain rule written out.

Autograd's bookkeeping would cost several times the ``eigh`` on a graph of 50 nodes.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from bgrasp_pyg._internal.compiled import as_array
from bgrasp_pyg._internal.replay import ValueAndGrad
from bgrasp_pyg.dynamics.process import SCHEMES, Process, check_step
from bgrasp_pyg.dynamics.schemes import EXACT, IMPLICIT
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.likelihood.compiled.laplacian_kernels import weight_gradient
from bgrasp_pyg.likelihood.compiled.replayed import value_and_grad_of
from bgrasp_pyg.likelihood.isotropic import Isotropic
from bgrasp_pyg.likelihood.spectral import kernels
from bgrasp_pyg.likelihood.spectral.lagged import END_ROWS, LaggedStatistics, middle_terms
from bgrasp_pyg.linalg import tridiagonal_kernels as tridiagonal
from bgrasp_pyg.model.readings import LOG_TWO_PI
from bgrasp_pyg.nn.power import as_float


class Modes(NamedTuple):
    """One position, taken into the eigenbasis."""

    scalars: dict[str, float]
    prior_slopes: dict[str, float]
    baseline: np.ndarray
    unit_weights: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    table: np.ndarray
    y: np.ndarray
    offsets: np.ndarray
    residual: np.ndarray


class _Series(NamedTuple):
    """Some of the rows, and for `kernels.decompose` their readings."""

    rows: kernels.Rows
    stacked: np.ndarray


class NumpySpectral:
    """Mirrors `Layout.unpack` and `Spectral.log_prob`, for a reaction whose scalars are fixed."""

    def __init__(self, likelihood: Isotropic, process: Process) -> None:
        layout, problem = likelihood.layout, likelihood.problem
        timeline = problem.timeline
        self.layout, self.blocks = layout, likelihood.blocks
        self.size = problem.graph.num_nodes
        self.edges = as_array(problem.graph.edges)
        self.edge_factor = np.ones(problem.graph.num_edges)
        if layout.edge_factor is not None:
            self.edge_factor = as_array(layout.edge_factor)
        self.normalized = layout.model.normalization == "sym"
        self.scheme = SCHEMES.index(layout.model.effective_scheme)
        self.white = layout.model.forcing == "white"
        slope, offsets = likelihood.linear_reaction(process)
        self.reaction, self.is_surrogate = process.reaction, likelihood.needs_weights
        self.slope = as_float(slope)
        self.offsets = np.zeros((1, self.size)) if offsets is None else as_array(offsets)
        parts = (as_array(likelihood.grid), as_array(layout.first_mean), self.offsets)
        self.stacked = np.vstack(parts)
        if problem.initial_state is not None:
            self.stacked[as_array(timeline.starts)] = as_array(problem.initial_state)

        self.steps, self.index = np.array(timeline.steps), as_array(timeline.index)
        self.ends = as_array(timeline.ends)
        self.is_noisy = as_array(likelihood.is_noisy[:, 0])
        self.gap_rows, self.gap_nodes = np.divmod(as_array(likelihood.gap_cells), self.size)
        self.gap_sd = as_array(likelihood.gap_sd)
        self.level = self.baseline_sd = np.zeros(0)
        if block := layout.part_blocks.get("baseline"):
            self.level, self.baseline_sd = (
                as_array(torch.as_tensor(v)) for v in (block.centre, block.scale)
            )
        self.graph = kernels.Edges(self.edges, self.edge_factor, self.normalized)
        self.whole = self._series(np.arange(len(self.index)))
        self.middle: LaggedStatistics | None = None
        has_gaps, is_exact = "missing" in self.blocks, self.scheme == EXACT
        is_plain = is_exact and self.white and not (self.slope or self.offsets.any() or has_gaps)
        if is_plain and len(self.steps) == len(self.ends) == 1:
            self.middle = LaggedStatistics.of(self.stacked[: len(self.index)])
        if self.middle:
            self.both_ends = self._series(np.r_[:END_ROWS, -END_ROWS:0] % len(self.index))
        self.first_variance = 1.0 if problem.initial_state is not None else layout.first_sd**2
        self.constant = LOG_TWO_PI * float(self.is_noisy.sum()) * self.size

    def value_and_grad(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        (scalars, prior_slopes), blocks = self._scalars(position), self.blocks
        noise_std, lags = scalars["noise_std"], self._lags_needed(scalars)
        series = self.both_ends if lags else self.whole
        modes = self._modes(position, scalars, prior_slopes, series)
        twice_loss, misfit, grad_weight, grad_rate, grad_log_intensity, grad_log_noise = (
            kernels.loss_and_gradients(
                kernels.Decomposed(*modes[4:]),
                self.graph,
                series.rows,
                noise_std**2,
                kernels.Wanted(
                    folded=self.white and self.scheme == IMPLICIT,
                    misfit="baseline" in blocks or "missing" in blocks,
                    scalars=bool(modes.prior_slopes),
                ),
            )
        )
        grad_level = series.rows.is_noisy @ misfit if "baseline" in blocks else 0.0
        if lags:
            more_loss, more_by_weight, more = self._middle_terms(modes, lags)
            twice_loss, grad_weight = twice_loss + more_loss, grad_weight + more_by_weight
            grad_rate, grad_log_intensity = grad_rate + more[0], grad_log_intensity + more[1]
            grad_log_noise, grad_level = grad_log_noise + more[2].sum(), grad_level + more[3]
        x_scale = scalars["w_scale"] * scalars["spread"] if "x" in blocks else 0.0
        distance, gradient = kernels.with_prior(
            position, self.layout.dim, grad_weight, modes.unit_weights, x_scale
        )
        if "baseline" in blocks:
            gradient[blocks["baseline"]] += self.baseline_sd * modes.vectors.dot(grad_level)
        if "missing" in blocks:
            cells = kernels.rotate_cells(misfit, modes.vectors, self.gap_rows, self.gap_nodes)
            gradient[blocks["missing"]] = -self.gap_sd * cells
        if modes.prior_slopes:
            grad_scalar = self._operator_gradients(modes, grad_rate, grad_log_intensity)
            grad_unit = grad_weight * modes.unit_weights
            grad_scalar["w_mean"], grad_scalar["w_scale"] = grad_weight.sum(), grad_unit.sum()
            if "x" in blocks:
                grad_scalar["spread"] = scalars["w_scale"] * grad_unit.dot(position[blocks["x"]])
            grad_scalar["noise_std"] = 2 * grad_log_noise / noise_std
            for name, power in self.layout.time_powers.items():
                exponent_slope = power * math.log(self.layout.scales.time) / scalars["alpha"] ** 2
                grad_scalar["alpha"] += grad_scalar[name] * scalars[name] * exponent_slope
            for name, slope in modes.prior_slopes.items():
                gradient[blocks[name].start] += grad_scalar.get(name, 0.0) * slope
        value = -(twice_loss + self.constant + distance) / 2
        if self.further_prior is not None:
            log_prior, slopes = self.further_prior(position[: self.layout.dim])
            value += log_prior
            gradient[: self.layout.dim] += slopes
        return value, gradient

    @cached_property
    def further_prior(self) -> ValueAndGrad | None:
        """What the parts add to the standard normal prior."""
        layout = self.layout
        if not any("log_prior" in part.seams() for part in layout.structure.parts):
            return None
        return value_and_grad_of(
            lambda head: torch.as_tensor(layout.structure.log_prior(layout.unpack(head))),
            layout.dim,
        )

    def row_log_likelihoods(self, position: np.ndarray) -> np.ndarray:
        modes = self.modes(position)
        decay, variance = modes.table[kernels.DECAY], modes.table[kernels.VARIANCE]
        noise, errors = modes.scalars["noise_std"] ** 2 * self.is_noisy, modes.residual
        slots, inverse_pivots = tridiagonal.factor(decay, variance, self.index, noise)
        tridiagonal.to_innovations(errors, slots, inverse_pivots, decay, self.index, noise)
        terms = np.log(inverse_pivots)[slots] - errors**2 * inverse_pivots[slots] - LOG_TWO_PI
        return self.is_noisy * terms.sum(1) / 2

    def modes(self, position: np.ndarray) -> Modes:
        return self._modes(position, *self._scalars(position), self.whole)

    def _series(self, kept: np.ndarray) -> _Series:
        index = self.index[kept]
        starts = np.cumsum([0, *np.bincount(index)[: len(self.steps)]])
        rows = kernels.Rows(
            index, self.is_noisy[kept], self.steps, np.argsort(index, kind="stable"), starts
        )
        if len(kept) == len(self.index):
            return _Series(rows, self.stacked)
        return _Series(rows, self.stacked[[*kept, len(self.index), -1]])

    def _lags_needed(self, scalars: dict[str, float]) -> int | None:
        if self.middle is None:
            return None
        dt, rate = float(self.steps[0]), scalars["kappa"] ** scalars["alpha"]
        intensity, noise = scalars["forcing_scale"] ** 2, scalars["noise_std"] ** 2
        return self.middle.lags_needed(dt * rate, dt * intensity, noise)

    def _middle_terms(self, modes: Modes, lags: int) -> tuple[float, np.ndarray, np.ndarray]:
        assert self.middle
        (sums, centre, rows, _), vectors = self.middle, np.ascontiguousarray(modes.vectors)
        shift = (centre - modes.baseline if len(modes.baseline) else centre).dot(vectors)
        given = sums[: lags + 1].reshape(-1, self.size), shift, rows, modes.values, vectors
        twice_loss, grad_laplacian, grad_mode = middle_terms(
            *given, modes.table, modes.scalars["noise_std"] ** 2
        )
        graph = self.edges, modes.weights, self.normalized
        return twice_loss, weight_gradient(vectors.dot(grad_laplacian), vectors, *graph), grad_mode

    def _scalars(self, position: np.ndarray) -> tuple[dict[str, float], dict[str, float]]:
        """Their values, and the slopes of those that are inferred."""
        layout, blocks = self.layout, self.blocks
        scalars, slopes = dict(layout.fixed), {}
        for name, prior in layout.priors.items():
            scalars[name], slopes[name] = prior.value_and_slope(float(position[blocks[name].start]))
        for name, power in layout.time_powers.items():
            factor = layout.scales.time ** (-power / scalars["alpha"])
            scalars[name], slopes[name] = scalars[name] * factor, slopes[name] * factor
        return scalars, slopes

    def _modes(
        self,
        position: np.ndarray,
        scalars: dict[str, float],
        slopes: dict[str, float],
        series: _Series,
    ) -> Modes:
        blocks = self.blocks
        x = position[blocks["x"]] if "x" in blocks else np.zeros_like(self.edge_factor)
        weight_map = (scalars["w_mean"], scalars["w_scale"], scalars["spread"])
        operator = (scalars["kappa"], scalars["alpha"], self.slope)
        forcing_alpha = 0.0 if self.white else scalars["forcing_alpha"]
        forcing = (scalars["forcing_scale"], scalars["forcing_kappa"], forcing_alpha)
        stacked, baseline = series.stacked, self.level[:0]
        if "missing" in blocks:
            stacked = stacked.copy()
            stacked[self.gap_rows, self.gap_nodes] += self.gap_sd * position[blocks["missing"]]
        if "baseline" in blocks:
            baseline = self.level + self.baseline_sd * position[blocks["baseline"]]

        step = kernels.Step(self.scheme, operator, forcing, self.first_variance)
        try:
            arrays = kernels.decompose(
                x, weight_map, self.graph, series.rows, step, stacked, baseline
            )
        except ValueError as error:  # numba's eigh met an infinity, or did not converge.
            raise NumericalError(
                "The eigendecomposition failed; narrow the priors on the weights."
            ) from error
        modes = Modes(scalars, slopes, baseline, *arrays)
        if self.scheme < IMPLICIT:
            check_step(SCHEMES[self.scheme], self.steps[-1], *operator, modes.values[-1])
        return modes

    def _operator_gradients(
        self, modes: Modes, grad_rate: np.ndarray, grad_log_intensity: np.ndarray
    ) -> dict[str, float]:
        """From gradients per mode to those of the scalars in K and Gamma."""
        scalars, wanted = modes.scalars, modes.prior_slopes
        kappa, alpha = scalars["kappa"], scalars["alpha"]
        gradients = {"forcing_scale": 2 * grad_log_intensity.sum() / scalars["forcing_scale"]}
        base = kappa**2 + modes.values
        if "kappa" in wanted:
            gradients["kappa"] = alpha * kappa * (grad_rate @ base ** (alpha / 2 - 1))
        if "alpha" in wanted:
            gradients["alpha"] = grad_rate @ (base ** (alpha / 2) * np.log(base)) / 2
        if not self.white:
            kappa, alpha = scalars["forcing_kappa"], scalars["forcing_alpha"]
            base = kappa**2 + modes.values
            gradients["forcing_kappa"] = -2 * alpha * kappa * (grad_log_intensity @ (1 / base))
            gradients["forcing_alpha"] = -(grad_log_intensity @ np.log(base))
        return gradients
