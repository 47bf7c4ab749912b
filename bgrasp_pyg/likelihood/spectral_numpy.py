"""The spectral likelihood on the CPU, with the chain rule written out.

Autograd's bookkeeping would cost several times the ``eigh`` on a graph of 50 nodes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyevd
from torch import Tensor

from bgrasp_pyg.dynamics.process import SCHEMES, check_step
from bgrasp_pyg.dynamics.reactions import Scalar
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.likelihood import spectral_kernels as kernels
from bgrasp_pyg.likelihood.base import LOG_TWO_PI
from bgrasp_pyg.likelihood.isotropic import Isotropic
from bgrasp_pyg.likelihood.laplacian_kernels import as_array, assemble, weight_gradient
from bgrasp_pyg.nn.power import as_float


class _Modes(NamedTuple):
    """One position, taken into the eigenbasis."""

    scalars: dict[str, float]
    prior_slopes: dict[str, float]
    unit_weights: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    table: np.ndarray
    y: np.ndarray
    offsets: np.ndarray
    residual: np.ndarray


class NumpySpectral:
    """Mirrors `Layout.unpack` and `Spectral.log_prob`, for a reaction whose scalars are fixed."""

    def __init__(self, likelihood: Isotropic, slope: Scalar, offsets: Tensor | None) -> None:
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
        self.slope = as_float(slope)
        self.offsets = np.empty((0, self.size)) if offsets is None else as_array(offsets)

        self.steps, self.index = np.array(timeline.steps), as_array(timeline.index)
        self.rank = np.argsort(np.argsort(self.index, kind="stable"))
        self.group_ends = np.cumsum([len(group) for group in timeline.groups])
        self.grid, self.is_noisy = as_array(likelihood.grid), as_array(likelihood.is_noisy[:, 0])
        self.gap_rows, self.gap_nodes = np.divmod(as_array(likelihood.gap_cells), self.size)
        self.gap_sd = as_array(likelihood.gap_sd)
        self.level, self.baseline_sd = as_array(layout.scales.level), as_array(layout.baseline_sd)
        self.first_mean = as_array(layout.first_mean)
        self.first_variance = 1.0 if problem.initial_state is not None else layout.first_sd**2
        self.constant = LOG_TWO_PI * self.is_noisy.sum() * self.size

    def value_and_grad(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        modes, blocks = self._modes(position), self.blocks
        scalars, noise_std = modes.scalars, modes.scalars["noise_std"]
        chain = (modes.table, self.index, self.is_noisy, noise_std**2)
        dual, inverse_pivots, twice_loss = kernels.solve(modes.residual, *chain)
        misfit, by_laplacian, by_rate, by_log_intensity, by_noise_variance = kernels.gradients(
            dual,
            inverse_pivots,
            *chain,
            modes.y,
            modes.offsets,
            modes.values,
            modes.vectors,
            self.steps,
            self.rank,
            self.group_ends,
            self.white and self.scheme == kernels.IMPLICIT,
            bool(modes.prior_slopes),
        )
        by_weight = weight_gradient(by_laplacian, self.edges, modes.weights, self.normalized)

        head = position[: self.layout.dim]
        gradient = -position
        by_log_unit = scalars["w_scale"] * by_weight * modes.unit_weights
        if "x" in blocks:
            gradient[blocks["x"]] += scalars["spread"] * by_log_unit
        if "baseline" in blocks:
            total = modes.vectors @ (self.is_noisy @ misfit)
            gradient[blocks["baseline"]] += self.baseline_sd * total
        if "missing" in blocks:
            cells = kernels.rotate_cells(misfit, modes.vectors, self.gap_rows, self.gap_nodes)
            gradient[blocks["missing"]] = -self.gap_sd * cells
        if modes.prior_slopes:
            by_scalar = self._operator_gradients(modes, by_rate, by_log_intensity)
            by_scalar["w_mean"] = by_weight.sum()
            by_scalar["w_scale"] = by_log_unit.sum() / scalars["w_scale"]
            by_scalar["spread"] = by_log_unit @ position[blocks["x"]] if "x" in blocks else 0.0
            by_scalar["noise_std"] = 2 * noise_std * by_noise_variance
            for name, power in self.layout.time_powers.items():
                exponent_slope = power * math.log(self.layout.scales.time) / scalars["alpha"] ** 2
                by_scalar["alpha"] += by_scalar[name] * scalars[name] * exponent_slope
            for name, slope in modes.prior_slopes.items():
                gradient[blocks[name].start] += by_scalar.get(name, 0.0) * slope
        return -float(twice_loss + self.constant + head @ head) / 2, gradient

    def states(self, position: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """Draws by correcting a draw from the prior with the smoother of its residuals."""
        modes = self._modes(position)
        variance = modes.scalars["noise_std"] ** 2
        decay = modes.table[kernels.DECAY][self.index]
        residual, noise = modes.residual, np.zeros_like(modes.y)
        if rng is not None:
            kicks, noise = rng.standard_normal((2, *noise.shape))
            noise *= np.sqrt(variance * self.is_noisy)[:, None]
            kicks *= np.sqrt(modes.table[kernels.VARIANCE])[self.index]
            residual = residual - kicks - noise + decay * np.roll(noise, 1, 0)
        dual, _, _ = kernels.solve(residual, modes.table, self.index, self.is_noisy, variance)
        noise += (variance * self.is_noisy)[:, None] * (dual - np.roll(decay * dual, -1, 0))
        return (modes.y - noise) @ modes.vectors.T

    def row_log_likelihoods(self, position: np.ndarray) -> np.ndarray:
        modes = self._modes(position)
        chain = (modes.table, self.index, self.is_noisy, modes.scalars["noise_std"] ** 2)
        innovations, inverse_pivots = kernels.innovations(modes.residual, *chain)
        terms = np.log(inverse_pivots) - innovations**2 * inverse_pivots - LOG_TWO_PI
        return self.is_noisy * terms.sum(1) / 2

    def _modes(self, position: np.ndarray) -> _Modes:
        layout, blocks = self.layout, self.blocks
        scalars, slopes = dict(layout.fixed), {}
        for name, prior in layout.priors.items():
            scalars[name], slopes[name] = prior.value_and_slope(float(position[blocks[name].start]))
        for name, power in layout.time_powers.items():
            factor = layout.scales.time ** (-power / scalars["alpha"])
            scalars[name], slopes[name] = scalars[name] * factor, slopes[name] * factor
        x = position[blocks["x"]] if "x" in blocks else np.zeros_like(self.edge_factor)
        weight_map = (scalars["w_mean"], scalars["w_scale"], scalars["spread"])
        unit_weights, weights, laplacian = assemble(
            x, self.edge_factor, *weight_map, self.edges, self.size, self.normalized
        )
        values, vectors, failed = dsyevd(laplacian.T, overwrite_a=True, lower=True)
        if failed or not math.isfinite(values[-1]):
            raise NumericalError("The eigendecomposition failed; narrow the priors on the weights.")
        operator = (scalars["kappa"], scalars["alpha"], self.slope)
        if self.scheme < kernels.IMPLICIT:
            check_step(SCHEMES[self.scheme], self.steps[-1], *operator, max(values[-1], 0.0))
        forcing_alpha = 0.0 if self.white else scalars["forcing_alpha"]
        forcing = (scalars["forcing_scale"], scalars["forcing_kappa"], forcing_alpha)
        table = kernels.step_table(
            values, self.steps, self.scheme, *operator, *forcing, self.first_variance
        )

        grid, baseline = self.grid, self.level[:0]
        if "missing" in blocks:
            grid = grid.copy()
            grid[self.gap_rows, self.gap_nodes] += self.gap_sd * position[blocks["missing"]]
        if "baseline" in blocks:
            baseline = self.level + self.baseline_sd * position[blocks["baseline"]]
        y, offsets, residual = kernels.rotate(
            vectors, grid, baseline, self.offsets, self.first_mean, table, self.index, self.is_noisy
        )
        return _Modes(
            scalars, slopes, unit_weights, weights, values, vectors, table, y, offsets, residual
        )

    def _operator_gradients(
        self, modes: _Modes, by_rate: np.ndarray, by_log_intensity: np.ndarray
    ) -> dict[str, float]:
        """From gradients per mode to those of the scalars in K and Gamma."""
        scalars, wanted = modes.scalars, modes.prior_slopes
        kappa, alpha = scalars["kappa"], scalars["alpha"]
        gradients = {"forcing_scale": 2 * by_log_intensity.sum() / scalars["forcing_scale"]}
        base = kappa**2 + modes.values
        if "kappa" in wanted:
            gradients["kappa"] = alpha * kappa * (by_rate @ base ** (alpha / 2 - 1))
        if "alpha" in wanted:
            gradients["alpha"] = by_rate @ (base ** (alpha / 2) * np.log(base)) / 2
        if not self.white:
            kappa, alpha = scalars["forcing_kappa"], scalars["forcing_alpha"]
            base = kappa**2 + modes.values
            gradients["forcing_kappa"] = -2 * alpha * kappa * (by_log_intensity @ (1 / base))
            gradients["forcing_alpha"] = -(by_log_intensity @ np.log(base))
        return gradients
