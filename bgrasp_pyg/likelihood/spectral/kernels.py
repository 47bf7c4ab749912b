"""The numba loops of `NumpySpectral`.

Arrays are ``[rows, modes]``. A step table is ``[quantity, step, mode]``, and its last step is
the one that starts a series.
"""

import math
from typing import NamedTuple

import numpy as np

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg.dynamics.schemes import EXACT, EXPLICIT, IMPLICIT
from bgrasp_pyg.likelihood.compiled.laplacian_kernels import assemble, weight_gradient
from bgrasp_pyg.linalg import tridiagonal_kernels as tridiagonal
from bgrasp_pyg.linalg.eigen_kernels import eigh

DECAY, GAIN, VARIANCE = range(3)
# `table[quantity + BY_RATE]` is its derivative in K's eigenvalue, and `+ BY_EIGENVALUE` in L's.
BY_RATE, BY_EIGENVALUE = 3, 6
_CLOSE = float(np.finfo(float).eps) ** (1 / 3)


class Edges(NamedTuple):
    """``ends [2, E]``, the given weights ``factor [E]``, and whether L is "sym"."""

    ends: np.ndarray
    factor: np.ndarray
    normalized: bool


class Rows(NamedTuple):
    """As in `Timeline`. ``by_group`` lists the rows step by step, from each of ``group_starts``."""

    step_of: np.ndarray
    is_noisy: np.ndarray
    steps: np.ndarray
    by_group: np.ndarray
    group_starts: np.ndarray


class Step(NamedTuple):
    """``operator`` is kappa, alpha and the slope; ``forcing`` is its scale, kappa and alpha."""

    scheme: int
    operator: tuple[float, float, float]
    forcing: tuple[float, float, float]
    first_variance: float


class Decomposed(NamedTuple):
    """The weights, L's eigenpairs, the step table, and the readings in the eigenbasis."""

    weights: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    table: np.ndarray
    y: np.ndarray
    offsets: np.ndarray
    residual: np.ndarray


class Wanted(NamedTuple):
    """Which gradients to form besides that in the weights.

    Under the implicit scheme with white forcing, the decay, gain and variance are all powers of
    one matrix. ``folded`` then takes their three gradients from a single product.
    """

    folded: bool
    misfit: bool
    scalars: bool


@compiled
def _mean_decay(x: float) -> tuple[float, float]:
    """``(1 - exp(-x)) / x`` and its derivative."""
    if abs(x) < 1e-4:
        return 1 - x / 2 + x * x / 6, -0.5 + x / 3 - x * x / 8
    value = -math.expm1(-x) / x
    return value, (math.exp(-x) - value) / x


@compiled
def step_table(
    values: np.ndarray,
    steps: np.ndarray,
    scheme: int,
    kappa: float,
    alpha: float,
    slope: float,
    forcing_scale: float,
    forcing_kappa: float,
    forcing_alpha: float,
    first_variance: float,
) -> np.ndarray:
    """`Process.linear_step` with its derivatives. Rounds negative ``values`` up to zero."""
    table = np.zeros((9, len(steps) + 1, len(values)))
    for i in range(len(values)):
        values[i] = max(values[i], 0.0)
        base, forcing_base = kappa**2 + values[i], forcing_kappa**2 + values[i]
        rate, rate_slope = base ** (alpha / 2), alpha / 2 * base ** (alpha / 2 - 1)
        intensity = forcing_scale**2 * forcing_base**-forcing_alpha
        table[VARIANCE, len(steps), i] = first_variance
        for k in range(len(steps)):
            dt = steps[k]
            net = dt * (rate - slope)
            # Gain is in units of dt, variance of dt * intensity, and derivatives of dt * rate.
            if scheme == EXACT:
                gain, d_gain = _mean_decay(net)
                variance, d_variance = _mean_decay(2 * net)
                decay, d_decay, d_variance = math.exp(-net), -math.exp(-net), 2 * d_variance
            elif scheme == EXPLICIT:
                decay, gain, variance = 1 - net, 1.0, 1.0
                d_decay, d_gain, d_variance = -1.0, 0.0, 0.0
            else:
                gain = 1 / (1 + (net if scheme == IMPLICIT else dt * rate))
                growth = 1.0 if scheme == IMPLICIT else 1 + dt * slope
                decay, d_decay, d_gain = growth * gain, -growth * gain**2, -(gain**2)
                variance, d_variance = gain**2, -2 * gain**3
            table[DECAY, k, i], table[DECAY + BY_RATE, k, i] = decay, dt * d_decay
            table[GAIN, k, i], table[GAIN + BY_RATE, k, i] = dt * gain, dt * dt * d_gain
            table[VARIANCE, k, i] = dt * intensity * variance
            table[VARIANCE + BY_RATE, k, i] = dt * dt * intensity * d_variance
            for part in range(3):
                table[part + BY_EIGENVALUE, k, i] = table[part + BY_RATE, k, i] * rate_slope
            shaping = table[VARIANCE, k, i] * forcing_alpha / forcing_base
            table[VARIANCE + BY_EIGENVALUE, k, i] -= shaping
    return table


@compiled
def decompose(
    x: np.ndarray,
    weight_map: tuple[float, float, float],
    graph: Edges,
    layout: Rows,
    step: Step,
    stacked: np.ndarray,
    baseline: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The arrays of `Modes`, in one call to save Python's overhead.

    ``stacked`` holds the readings, the first state's mean and the offsets, to share one product.
    """
    index, is_noisy = layout.step_of, layout.is_noisy
    rows, size = len(index), stacked.shape[1]
    units, weights, laplacian = assemble(
        x, graph.factor, *weight_map, graph.ends, size, graph.normalized
    )
    values, grad_mode = eigh(laplacian)
    vectors = grad_mode.T
    table = step_table(
        values, layout.steps, step.scheme, *step.operator, *step.forcing, step.first_variance
    )
    rotated, residual = np.dot(stacked, vectors), np.empty((rows, size))
    y, mean, offsets = rotated[:rows], rotated[rows], rotated[rows + 1 :]
    level = np.dot(baseline, vectors) if len(baseline) else np.zeros(size)
    for t in range(rows):
        k, noisy, o = index[t], is_noisy[t], min(t, len(offsets) - 1)
        for i in range(len(baseline)):
            y[t, i] -= noisy * level[i]
        if k == table.shape[1] - 1:
            for i in range(size):
                residual[t, i] = noisy * (y[t, i] - mean[i])
        else:
            for i in range(size):
                carried = table[DECAY, k, i] * y[t - 1, i] + table[GAIN, k, i] * offsets[o, i]
                residual[t, i] = y[t, i] - carried
    return units, weights, values, vectors, table, y, offsets, residual


@compiled
def are_close(one: float, other: float, largest: float) -> bool:
    """Whether a difference quotient between two eigenvalues is worse than the mean slope."""
    return abs(one - other) <= _CLOSE * (one + other + _CLOSE * largest)


@compiled
def _add_weighted(
    total: np.ndarray,
    by_step: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    part: int,
    k: int,
    outer: np.ndarray,
) -> None:
    """Adds ``outer`` times one quantity's divided differences, and its diagonal to ``by_step``."""
    heights, slopes, largest = table[part, k], table[part + BY_EIGENVALUE, k], values[-1]
    half = 0.5 if part == VARIANCE else 1.0
    for i in range(len(values)):
        value, height, slope = values[i], heights[i], slopes[i]
        by_step[part, k, i] += half * outer[i, i]
        for j in range(len(values)):
            gap, rise, mean_slope = value - values[j], height - heights[j], (slope + slopes[j]) / 2
            close = are_close(value, values[j], largest)
            total[i, j] += half * outer[i, j] * (mean_slope if close else rise / gap)


@compiled
def _take(array: np.ndarray, rows: np.ndarray, lag: int) -> np.ndarray:
    """``array[rows - lag]`` for increasing rows, with no copy where they are adjacent.

    An array of one row stands for every row.
    """
    if len(array) > 1 and rows[-1] - rows[0] == len(rows) - 1:
        return array[rows[0] - lag : rows[-1] - lag + 1]
    taken = np.empty((len(rows), array.shape[1]))
    for r in range(len(rows)):
        row = min(rows[r] - lag, len(array) - 1)
        for i in range(array.shape[1]):
            taken[r, i] = array[row, i]
    return taken


@compiled
def loss_and_gradients(
    modes: Decomposed, graph: Edges, layout: Rows, noise: float, wanted: Wanted
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """Fisher's identity: the gradients follow from the smoothed mean and the bands of C^-1.

    It overwrites ``modes.y`` and ``modes.residual``.

    Returns:
        ``r' C^-1 r + log det C``; minus the gradient in y, in the eigenbasis, if wanted;
        the gradients in the weights, and in each mode's rate and log forcing intensity; and that
        in the log noise variance. The last two are whole only if wanted.
    """
    weights, values, vectors, table, y, offsets, residual = modes
    index, is_noisy, steps, by_group, group_starts = layout
    folded, with_misfit, with_scalars = wanted
    rows, size = residual.shape
    row_noise = noise * is_noisy
    slots, inverse_pivots = tridiagonal.factor(table[DECAY], table[VARIANCE], index, row_noise)
    dual = residual
    twice_loss = tridiagonal.solve_in_place(
        dual, slots, inverse_pivots, table[DECAY], index, row_noise
    )
    twice_loss += tridiagonal.log_determinant(slots, inverse_pivots)

    misfit = np.empty((rows if with_misfit or with_scalars else 0, size))
    for t in range(len(misfit)):
        later = (t + 1) % rows
        k = index[later]
        for i in range(size):
            misfit[t, i] = dual[t, i] - table[DECAY, k, i] * dual[later, i]
    # The gradient in the decay pairs each row's dual with the smoothed state before it.
    for t in range(1, rows):
        k, o, last_noise = index[t], min(t, len(offsets) - 1), row_noise[t - 1]
        if k < len(steps):
            dt = steps[k] if folded else 0.0
            intensity = table[VARIANCE, k, 0] / table[DECAY, k, 0] ** 2 if folded else 0.0
            for i in range(size):
                pulled = (last_noise + intensity) * table[DECAY, k, i] * dual[t, i]
                y[t - 1, i] += pulled - last_noise * dual[t - 1, i] + dt * offsets[o, i]

    by_step = np.zeros((3, len(steps) + 1, size))
    grad_log_noise = tridiagonal.log_determinant_gradients(
        slots, inverse_pivots, table[DECAY], index, row_noise, by_step[DECAY], by_step[VARIANCE]
    )
    rotated, grad_log_intensity = np.zeros((size, size)), np.zeros(size)
    has_offsets = len(offsets) > 1 or offsets[0].any()
    zero = rows - rows  # numba would compile a function once for each literal that it is given.
    for k in range(len(steps)):
        group = by_group[group_starts[k] : group_starts[k + 1]]
        own = _take(dual, group, zero)
        for i in range(size):
            grad_log_intensity[i] += by_step[VARIANCE, k, i] * table[VARIANCE, k, i]
        _add_weighted(
            rotated,
            by_step,
            values,
            table,
            zero + DECAY,
            k,
            np.dot(own.T, _take(y, group, zero + 1)),
        )
        if not folded:
            _add_weighted(rotated, by_step, values, table, zero + VARIANCE, k, np.dot(own.T, own))
        if has_offsets and not folded:
            pushes = _take(offsets, group, zero)
            _add_weighted(rotated, by_step, values, table, zero + GAIN, k, np.dot(own.T, pushes))
        for r in range(len(own) if with_scalars else 0):
            for i in range(size):
                grad_log_intensity[i] += table[VARIANCE, k, i] * own[r, i] ** 2 / 2
    for t in range(rows if with_scalars else 0):
        for i in range(size):
            grad_log_noise += row_noise[t] * misfit[t, i] ** 2 / 2

    grad_rate = np.zeros(size)
    for i in range(size):
        rotated[i, i] = 0.0
        for k in range(len(steps)):
            for part in range(3):
                grad_rate[i] += by_step[part, k, i] * table[part + BY_RATE, k, i]
                rotated[i, i] += by_step[part, k, i] * table[part + BY_EIGENVALUE, k, i]
    half_way = np.dot(vectors, rotated)
    grad_weight = weight_gradient(half_way, vectors.copy(), graph.ends, weights, graph.normalized)
    return twice_loss, misfit, grad_weight, grad_rate, grad_log_intensity, grad_log_noise


@compiled
def with_prior(
    position: np.ndarray, dim: int, grad_weight: np.ndarray, units: np.ndarray, scale: float
) -> tuple[float, np.ndarray]:
    """The prior's squared distance, and the gradient from it and from the weights.

    x leads the position, unless ``scale``, which is ``w_scale * spread``, is zero.
    """
    distance, gradient = 0.0, -position
    for i in range(dim):
        distance += position[i] ** 2
    for e in range(len(units) if scale else 0):
        gradient[e] += scale * grad_weight[e] * units[e]
    return distance, gradient


@compiled
def rotate_cells(
    rotated: np.ndarray, vectors: np.ndarray, rows: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """The entries ``(rows, nodes)`` of ``rotated @ vectors.T``."""
    grad_node, cells = vectors.copy(), np.empty(len(rows))
    for cell in range(len(rows)):
        left, right, total = rotated[rows[cell]], grad_node[nodes[cell]], 0.0
        for i in range(len(left)):
            total += left[i] * right[i]
        cells[cell] = total
    return cells
