"""Paths given the readings, drawn in the eigenbasis that `NumpySpectral` has found."""

import math

import numpy as np
import torch

from bgrasp_pyg._internal.compiled import as_array, compiled
from bgrasp_pyg.dynamics.reactions import PolynomialReaction, Reaction
from bgrasp_pyg.dynamics.schemes import IMPLICIT
from bgrasp_pyg.likelihood.base import Record
from bgrasp_pyg.likelihood.spectral.cpu import Modes, NumpySpectral
from bgrasp_pyg.likelihood.spectral.kernels import DECAY, GAIN, VARIANCE
from bgrasp_pyg.likelihood.surrogate import log_determinant_ratio, log_determinant_series
from bgrasp_pyg.linalg import tridiagonal_kernels as tridiagonal
from bgrasp_pyg.nn.power import as_float


def draw_states(
    form: NumpySpectral, position: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    modes = form.modes(position)
    return _draw(form, modes, rng)[0] @ modes.vectors.T


def draw_record(form: NumpySpectral, position: np.ndarray, rng: np.random.Generator) -> Record:
    """`Collapsed.record` from one eigendecomposition, as a surrogate needs it for every draw."""
    modes = form.modes(position)
    path, forcing = _draw(form, modes, rng)
    states = path @ modes.vectors.T
    record = {"state": states, "final_state": states[form.ends]}
    if len(modes.baseline):
        record["fitted"] = states + modes.baseline
    if form.is_surrogate:
        point = states if form.scheme == IMPLICIT else np.roll(states, 1, 0)
        reaction, derivative = _reaction_at(form.reaction, point)
        neglected = (reaction - form.slope * point - form.offsets) @ modes.vectors
        log_weight = _shift_forcing(forcing, neglected, modes.table, form.index)
        if form.scheme == IMPLICIT:
            log_weight += _log_jacobian_ratio(form, modes, derivative - form.slope)
        record["log_weight"] = np.array(log_weight)
    return {**record, "forcing": forcing @ modes.vectors.T}


def _draw(
    form: NumpySpectral, modes: Modes, rng: np.random.Generator | None
) -> tuple[np.ndarray, np.ndarray]:
    shape = (2, *modes.y.shape)
    normal = np.zeros(shape) if rng is None else rng.standard_normal(shape)
    noise = modes.scalars["noise_std"] ** 2 * form.is_noisy
    return _smooth(modes.y, modes.residual, modes.table, form.index, noise, normal)


def _reaction_at(reaction: Reaction, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(reaction, PolynomialReaction):
        slope, curved = as_float(reaction.slope), as_float(reaction.curvature) * point
        return as_float(reaction.constant) + (slope + curved) * point, slope + 2 * curved
    state = torch.from_numpy(point)
    return as_array(reaction(state)), as_array(reaction.derivative(state))


def _log_jacobian_ratio(form: NumpySpectral, modes: Modes, excess: np.ndarray) -> float:
    total = 0.0
    for k, dt in enumerate(form.steps):
        # The implicit step's decay is the inverse of the surrogate's Jacobian.
        inverse = (modes.vectors * modes.table[DECAY, k]) @ modes.vectors.T
        diagonals = dt * excess[form.index == k]
        if (ratio := log_determinant_series(inverse, diagonals)) is None:
            pair = map(torch.from_numpy, (np.linalg.inv(inverse), diagonals))
            ratio = log_determinant_ratio(*pair)
        total += ratio
    return total


@compiled
def _smooth(
    y: np.ndarray,
    residual: np.ndarray,
    table: np.ndarray,
    index: np.ndarray,
    noise: np.ndarray,
    normal: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Corrects a draw from the prior with the smoother of its residuals; gives the path and z.

    ``normal`` holds the prior draw's z and its errors of measurement. All inputs but ``table``,
    ``index`` and ``noise`` are overwritten.
    """
    (rows, size), decay, forcing, errors = y.shape, table[DECAY], normal[0], normal[1]
    kick_sd = np.sqrt(table[VARIANCE])
    for t in range(rows):
        k, noise_sd = index[t], math.sqrt(noise[t])
        for i in range(size):
            errors[t, i] *= noise_sd
        for i in range(size):
            drawn = kick_sd[k, i] * forcing[t, i] + errors[t, i] - decay[k, i] * errors[t - 1, i]
            residual[t, i] -= drawn
    slots, inverse_pivots = tridiagonal.factor(decay, table[VARIANCE], index, noise)
    tridiagonal.solve_in_place(residual, slots, inverse_pivots, decay, index, noise)

    # z is the process noise over its sd. The gain's sign makes it zero where a series starts.
    dual, sign = residual, np.sign(table[GAIN])
    for t in range(rows):
        later = (t + 1) % rows
        k, next_k = index[t], index[later]
        for i in range(size):
            y[t, i] -= errors[t, i] + noise[t] * (dual[t, i] - decay[next_k, i] * dual[later, i])
        for i in range(size):
            forcing[t, i] = sign[k, i] * (forcing[t, i] + kick_sd[k, i] * dual[t, i])
    return y, forcing


@compiled
def _shift_forcing(
    forcing: np.ndarray, neglected: np.ndarray, table: np.ndarray, index: np.ndarray
) -> float:
    """Turns the surrogate's z into the true one, and gives the log ratio of their densities."""
    per_unit, total = np.abs(table[GAIN]) / np.sqrt(table[VARIANCE]), 0.0
    for t in range(len(forcing)):
        k = index[t]
        for i in range(forcing.shape[1]):
            shift = per_unit[k, i] * neglected[t, i]
            forcing[t, i] -= shift
            total += shift * (forcing[t, i] + shift / 2)
    return total
