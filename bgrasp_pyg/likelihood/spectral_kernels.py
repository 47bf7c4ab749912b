"""The numba loops of `NumpySpectral`.

Arrays are ``[rows, modes]``. A step table is ``[quantity, step, mode]``, and its last step is
the one that starts a series.
"""

import math

import numpy as np

from bgrasp_pyg.compiled import compiled

EXPLICIT, SEMI_IMPLICIT, IMPLICIT, EXACT = range(4)
DECAY, GAIN, VARIANCE = range(3)
# Added to a quantity: its derivative in K's eigenvalue, and in L's.
BY_RATE, BY_EIGENVALUE = 3, 6
_CLOSE = float(np.finfo(float).eps) ** (1 / 3)
_ROWS_PER_LOG = 8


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
                decay, d_decay, gain, d_gain, variance, d_variance = (
                    1 - net,
                    -1.0,
                    1.0,
                    0.0,
                    1.0,
                    0.0,
                )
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
def rotate(
    vectors: np.ndarray,
    grid: np.ndarray,
    baseline: np.ndarray,
    offsets: np.ndarray,
    first_mean: np.ndarray,
    table: np.ndarray,
    index: np.ndarray,
    is_noisy: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The readings, the offsets and the residuals in the eigenbasis. Empty inputs mean zero."""
    rows, size = grid.shape
    y, residual = np.dot(grid, vectors), np.empty((rows, size))
    offsets = np.dot(offsets, vectors) if len(offsets) else np.zeros((1, size))
    level = np.dot(baseline, vectors) if len(baseline) else np.zeros(size)
    mean = np.dot(first_mean, vectors)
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
    return y, offsets, residual


@compiled
def innovations(
    residual: np.ndarray, table: np.ndarray, index: np.ndarray, is_noisy: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The forward half of an LDL' solve: one-step errors, and their inverse variances."""
    rows, size = residual.shape
    errors, inverse_pivots = np.empty((rows, size)), np.empty((rows, size))
    last_error, last_inverse = np.zeros(size), np.zeros(size)
    for t in range(rows):
        k, own_noise, last_noise = index[t], noise * is_noisy[t], noise * is_noisy[t - 1]
        for i in range(size):
            decay = table[DECAY, k, i]
            multiplier = decay * last_noise * last_inverse[i]
            pivot = table[VARIANCE, k, i] + own_noise + decay * last_noise * (decay - multiplier)
            inverse_pivots[t, i] = last_inverse[i] = 1 / pivot
            errors[t, i] = last_error[i] = residual[t, i] + multiplier * last_error[i]
    return errors, inverse_pivots


@compiled
def solve(
    residual: np.ndarray, table: np.ndarray, index: np.ndarray, is_noisy: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """``C^-1 r``, the inverse pivots, and ``r' C^-1 r + log det C``."""
    dual, inverse_pivots = innovations(residual, table, index, is_noisy, noise)
    rows, size = dual.shape
    # Logarithms are dear, so the pivots are multiplied first, in units that cannot overflow.
    unit = table[VARIANCE, 0, 0] + noise
    products, carried, total = np.ones(size), np.zeros(size), size * math.log(unit) * is_noisy.sum()
    for t in range(rows - 1, -1, -1):
        k, own_noise = index[t], noise * is_noisy[t]
        # A known first state has pivot 1 and is no reading, so it must not bring in a unit.
        scale = unit if is_noisy[t] else 1.0
        for i in range(size):
            dual[t, i] = value = (dual[t, i] + own_noise * carried[i]) * inverse_pivots[t, i]
            carried[i] = table[DECAY, k, i] * value
            products[i] *= scale * inverse_pivots[t, i]
        if t % _ROWS_PER_LOG == 0:
            for i in range(size):
                if t == 0 or not 1e-100 < products[i] < 1e100:
                    total -= math.log(products[i])
                    products[i] = 1.0
    return dual, inverse_pivots, total + np.dot(dual.ravel(), residual.ravel())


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
    heights, slopes, floor = table[part, k], table[part + BY_EIGENVALUE, k], _CLOSE * values[-1]
    half = 0.5 if part == VARIANCE else 1.0
    for i in range(len(values)):
        value, height, slope = values[i], heights[i], slopes[i]
        by_step[part, k, i] += half * outer[i, i]
        for j in range(len(values)):
            gap, rise, mean_slope = value - values[j], height - heights[j], (slope + slopes[j]) / 2
            close = abs(gap) <= _CLOSE * (value + values[j] + floor)
            total[i, j] += half * outer[i, j] * (mean_slope if close else rise / gap)


@compiled
def _log_determinant_gradients(
    inverse_pivots: np.ndarray,
    table: np.ndarray,
    index: np.ndarray,
    is_noisy: np.ndarray,
    noise: float,
) -> tuple[np.ndarray, float]:
    """Those of ``-log det C / 2`` in the step table and the noise variance, from C^-1's bands."""
    rows, size = inverse_pivots.shape
    by_step, band, by_noise = np.zeros((3, table.shape[1], size)), np.zeros(size), np.zeros(size)
    by_decay, by_variance = np.zeros(size), np.zeros(size)
    later = table.shape[1] - 1
    for t in range(rows - 1, -1, -1):
        k, noisy, own_noise = index[t], is_noisy[t], noise * is_noisy[t]
        for i in range(size):
            decay, inverse, next_diagonal = table[DECAY, later, i], inverse_pivots[t, i], band[i]
            multiplier = own_noise * decay * inverse
            beside = multiplier * next_diagonal
            band[i] = diagonal = inverse + multiplier * beside
            by_decay[i] += own_noise * (beside - decay * next_diagonal)
            by_variance[i] += next_diagonal
            by_noise[i] += noisy * (diagonal + decay * (decay * next_diagonal - 2 * beside))
        for i in range(size if k != later else 0):
            by_step[DECAY, later, i] += by_decay[i]
            by_step[VARIANCE, later, i] -= by_variance[i] / 2
            by_decay[i] = by_variance[i] = 0.0
        later = k
    return by_step, -by_noise.sum() / 2


@compiled
def gradients(
    dual: np.ndarray,
    inverse_pivots: np.ndarray,
    table: np.ndarray,
    index: np.ndarray,
    is_noisy: np.ndarray,
    noise: float,
    y: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    steps: np.ndarray,
    rank: np.ndarray,
    group_ends: np.ndarray,
    folded: bool,
    with_scalars: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """Fisher's identity: the gradients follow from the smoothed mean and the bands of C^-1.

    ``rank`` sorts the rows by step. Under the implicit scheme with white forcing, the decay,
    gain and variance are all powers of one matrix, and ``folded`` makes one product of three.

    Returns:
        Minus the gradient in y, in the eigenbasis; the gradient in L; those in each mode's rate
        and log forcing intensity; and that in the noise variance. The last two are whole only
        ``with_scalars``.
    """
    rows, size = dual.shape
    moves, has_offsets = group_ends[-1], len(offsets) > 1 or offsets[0].any()
    is_sorted = len(steps) == 1 and moves == rows - 1
    duals = dual[1:] if is_sorted else np.empty((moves, size))
    misfit, smoothed = np.empty((rows, size)), np.empty((moves, size))
    pushes = np.empty((moves if has_offsets and not folded else 0, size))
    for i in range(size):
        misfit[rows - 1, i] = dual[rows - 1, i]
    for t in range(1, rows):
        k, r, o, last_noise = index[t], rank[t], min(t, len(offsets) - 1), noise * is_noisy[t - 1]
        if k == len(steps):
            for i in range(size):
                misfit[t - 1, i] = dual[t - 1, i]
            continue
        dt = steps[k] if folded else 0.0
        intensity = table[VARIANCE, k, 0] / table[DECAY, k, 0] ** 2 if folded else 0.0
        for i in range(size):
            carried = table[DECAY, k, i] * dual[t, i]
            misfit[t - 1, i] = error = dual[t - 1, i] - carried
            before = y[t - 1, i] - last_noise * error
            smoothed[r, i] = before + dt * offsets[o, i] + intensity * carried
        for i in range(0 if is_sorted else size):
            duals[r, i] = dual[t, i]
        for i in range(size if len(pushes) else 0):
            pushes[r, i] = offsets[o, i]

    by_step, by_noise_variance = _log_determinant_gradients(
        inverse_pivots, table, index, is_noisy, noise
    )
    rotated, by_log_intensity, start = np.zeros((size, size)), np.zeros(size), 0
    for k in range(len(steps)):
        end = group_ends[k]
        own = duals[start:end]
        for i in range(size):
            by_log_intensity[i] += by_step[VARIANCE, k, i] * table[VARIANCE, k, i]
        _add_weighted(rotated, by_step, values, table, DECAY, k, np.dot(own.T, smoothed[start:end]))
        if not folded:
            _add_weighted(rotated, by_step, values, table, VARIANCE, k, np.dot(own.T, own))
        if len(pushes):
            _add_weighted(
                rotated, by_step, values, table, GAIN, k, np.dot(own.T, pushes[start:end])
            )
        for r in range(len(own) if with_scalars else 0):
            for i in range(size):
                by_log_intensity[i] += table[VARIANCE, k, i] * own[r, i] ** 2 / 2
        start = end
    for t in range(rows if with_scalars else 0):
        for i in range(size):
            by_noise_variance += is_noisy[t] * misfit[t, i] ** 2 / 2

    by_rate = np.zeros(size)
    for i in range(size):
        rotated[i, i] = 0.0
        for k in range(len(steps)):
            for part in range(3):
                by_rate[i] += by_step[part, k, i] * table[part + BY_RATE, k, i]
                rotated[i, i] += by_step[part, k, i] * table[part + BY_EIGENVALUE, k, i]
    by_laplacian = np.dot(np.dot(vectors, rotated), vectors.T)
    return misfit, by_laplacian, by_rate, by_log_intensity, by_noise_variance


@compiled
def rotate_cells(
    rotated: np.ndarray, vectors: np.ndarray, rows: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """The entries ``(rows, nodes)`` of ``rotated @ vectors.T``."""
    by_node, cells = vectors.copy(), np.empty(len(rows))
    for cell in range(len(rows)):
        left, right, total = rotated[rows[cell]], by_node[nodes[cell]], 0.0
        for i in range(len(left)):
            total += left[i] * right[i]
        cells[cell] = total
    return cells
