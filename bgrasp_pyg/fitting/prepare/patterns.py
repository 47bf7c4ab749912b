"""Patterns that recording or preparing the data leaves, and that no process of the model makes.

Each function takes ``y [rows, channels]``, or its ``changes``, with NaN for a gap.
"""

from typing import NamedTuple

import numpy as np

from bgrasp_pyg.fitting.prepare.repeats import held_cells as held_cells

REMEDIES = {
    "held": "That hides coupling; leave those cells blank, or set model.outliers=true",
    "outages": "If those are outages, set data.missing=[0] or give them as NaN",
    "shift": "That can pass for coupling; model.slow_drivers=1 or a covariate allows for it",
    "zeros": "Gaussian noise describes that badly; set data.transforms=[sqrt], or sum the readings "
    "over longer periods",
    "differenced": "The model describes levels, which data.transforms=[cumsum] gives back",
}
SET_ASIDE = ("held", "outages")
_OFTEN = 0.2
_FEWEST = 20
# In sds: of a usual change, and of the difference between two means.
_JUMP, _CLEAR_SHIFT = 4.0, 6.0
_NEARBY_ROWS = 15


class Shift(NamedTuple):
    row: int
    channels: np.ndarray


def outage_cells(y: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Zeros, at channels that reach them only by jumps far beyond their usual changes."""
    zeros = y == 0
    is_down, before = zeros.any(0), np.roll(zeros, 1, 0)
    for channel in np.flatnonzero(is_down):
        sizes, now, last = np.abs(changes[:, channel]), zeros[:, channel], before[:, channel]
        jumps, others = (sizes[mask & (sizes >= 0)] for mask in (now != last, ~now & ~last))
        is_known = len(jumps) > 0 and len(others) >= _FEWEST
        usual = np.quantile(others, 0.68) if is_known else 0.0
        is_down[channel] = usual > 0 and np.quantile(jumps, 0.25) > _JUMP * usual
    return zeros & is_down


def zero_inflated(y: np.ndarray) -> np.ndarray:
    """The mask of the channels that are often zero and never less."""
    return ((y == 0).sum(0) > _OFTEN * (~np.isnan(y)).sum(0)) & ~(y < 0).any(0)


def lag_one_correlation(y: np.ndarray, changes: np.ndarray) -> float:
    """Of a typical channel. Differences of any stationary series have one below zero."""
    centred = np.nan_to_num(y - np.nansum(y, 0) / (~np.isnan(y)).sum(0).clip(1))
    products = (centred * np.roll(centred, 1, 0) * ~np.isnan(changes)).sum(0)
    is_used = (squares := np.square(centred).sum(0)) > 0
    return float(np.median(products[is_used] / squares[is_used])) if is_used.any() else 0.0


def level_shift(y: np.ndarray) -> Shift | None:
    """In one series: the row from which most channels have another mean, if any has.

    A channel's best split is that of the CUSUM. The step there must be clear against an
    autoregression's means, and as large nearby as overall, which a trend's is not.
    """
    rows, is_seen = len(y), ~np.isnan(y)
    if rows < 4 * _NEARBY_ROWS:
        return None
    centred = np.nan_to_num(y - np.nansum(y, 0) / is_seen.sum(0).clip(1))
    sums, counts = (np.cumsum(values, 0) for values in (centred, is_seen))
    balance = (counts * (counts[-1] - counts) / counts[-1].clip(1)).clip(1)
    inner = slice(_NEARBY_ROWS, rows - _NEARBY_ROWS)
    last, every = (sums**2 / balance)[inner].argmax(0) + _NEARBY_ROWS, np.arange(y.shape[1])
    step = -sums[last, every] / balance[last, every]
    is_later = np.arange(rows)[:, None] > last
    rest = (centred - step * (is_later - 1 + counts[last, every] / counts[-1].clip(1))) * is_seen
    squares = np.square(rest).sum(0).clip(1e-300)
    carry = ((rest[1:] * rest[:-1]).sum(0) / squares).clip(0, 1 - 1e-9)
    long_run = squares / counts[-1].clip(1) * (1 + carry) / (1 - carry)
    before, after = (
        (sums[end, every] - sums[end - _NEARBY_ROWS, every])
        / (counts[end, every] - counts[end - _NEARBY_ROWS, every]).clip(1)
        for end in (last, last + _NEARBY_ROWS)
    )
    # By chance, the largest square among many channels grows as the logarithm of their number.
    least = _CLEAR_SHIFT**2 * max(np.log(y.shape[1]) / np.log(_FEWEST), 1)
    is_clear = step**2 * balance[last, every] > least * long_run
    if not (is_shifted := is_clear & ((after - before) * step > 0.7 * step**2)).any():
        return None
    pooled = (sums**2 / balance / long_run)[inner][:, is_shifted].sum(1)
    row = int(pooled.argmax()) + _NEARBY_ROWS
    channels = np.flatnonzero(is_clear & (np.abs(last - row) <= _NEARBY_ROWS // 3))
    return Shift(row + 1, channels) if len(channels) else None
