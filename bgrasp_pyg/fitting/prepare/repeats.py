"""Why a reading repeats the one before: because it is rounded, or because it was held.

A thermometer that reads to 0.1 degrees repeats itself whenever the room changes by less. So a run
of one value counts as held only if it is improbable for the node's resolution and for the size of
the changes around it. Each function takes ``y [rows, channels]`` and its ``changes``, with NaN for
a gap.
"""

import numpy as np
from scipy import stats

_FALSE_DISCOVERY_RATE = 0.05
# Distinct values on each side that give the resolution, and changes on each side of a run.
_NEARBY_VALUES, _NEARBY_CHANGES = 8, 3
# Fewer held readings than this at a node do no harm, and may be chance.
_FEWEST_HELD = 9
# Rounding whose variance is under this share of a change's needs no place in the model.
_NEGLIGIBLE_SHARE = 0.01


def held_cells(y: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The mask of the repeats that rounding does not explain. Zeros are often real, and stay.

    A change with the median size s is rounded to zero with a probability of at most ``q / (2 s)``,
    where q is the resolution. A run of k repeats has that to the power k. The runs of a channel
    are then tested together (Benjamini and Hochberg 1995).
    """
    held = np.zeros(y.shape, dtype=bool)
    for channel in np.flatnonzero((changes == 0).sum(0) >= _FEWEST_HELD):
        is_repeat, run, values = _runs(y[:, channel], changes[:, channel])
        is_read = ~np.isnan(values)
        repeats, resolution = np.bincount(run) - 1, _resolution_at(values)
        size = _size_of_changes_around(np.abs(changes[~is_repeat, channel]))
        # Where the changes are of one or two units, the process may well be standing still.
        chance = np.where((size > 2.5 * resolution) & (values != 0), resolution / (2 * size), 1.0)
        is_held = is_read.copy()
        adjusted = stats.false_discovery_control((chance**repeats)[is_read])
        is_held[is_read] = adjusted <= _FALSE_DISCOVERY_RATE
        # A channel that is held in most of its runs is held in the doubtful ones too.
        if is_held.sum() > max((repeats > 0).sum() / 2, _FEWEST_HELD):
            is_held = is_read & (values != 0)
        if repeats[is_held].sum() >= _FEWEST_HELD:
            held[:, channel] = is_held[run] & is_repeat
    return held


def resolutions(y: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """``[channels]``: the step to which each is rounded, or 0 where that is too fine to matter."""
    found = np.zeros(y.shape[1])
    for channel in np.flatnonzero((changes == 0).sum(0) >= _FEWEST_HELD):
        _, run, values = _runs(y[:, channel], changes[:, channel])
        step = np.nanmedian(_resolution_at(values)[run])
        found[channel] = step * (
            step**2 / 12 > _NEGLIGIBLE_SHARE * np.nanmean(changes[:, channel] ** 2)
        )
    return np.nan_to_num(found)


def _runs(y: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For one channel: the mask of the repeats, each row's run, and each run's value."""
    is_repeat = changes == 0
    return is_repeat, np.cumsum(~is_repeat) - 1, y[~is_repeat]


def _resolution_at(values: np.ndarray) -> np.ndarray:
    """For each value, the width of the interval that is read as it.

    That is the span of the distinct values nearby, times the value's share of the runs among
    them. So it follows a transform of the readings, and survives a few values off the grid.
    """
    is_read = ~np.isnan(values)
    distinct, place, counts = np.unique(values[is_read], return_inverse=True, return_counts=True)
    low, high = (
        (np.arange(len(distinct)) + side * _NEARBY_VALUES).clip(0, len(distinct) - 1)
        for side in (-1, 1)
    )
    totals = np.append(0, np.cumsum(counts))
    span = (distinct[high] - distinct[low]) * (high - low + 1) / (high - low).clip(1)
    spacing = span / (high - low + 1)
    found = np.full(len(values), np.nan)
    found[is_read] = np.maximum(span * counts / (totals[high + 1] - totals[low]), spacing)[place]
    return found


def _size_of_changes_around(sizes: np.ndarray) -> np.ndarray:
    """From the change into each run, the median change on its calmer side; 0 if there is none."""
    padded = np.pad(sizes, _NEARBY_CHANGES, constant_values=np.nan)
    windows = np.sort(np.lib.stride_tricks.sliding_window_view(padded, _NEARBY_CHANGES), axis=1)
    middle = ((~np.isnan(windows)).sum(1, keepdims=True) - 1).clip(0) // 2
    medians = np.take_along_axis(windows, middle, 1)[:, 0]
    before, after = medians[1 : len(sizes) + 1], medians[_NEARBY_CHANGES + 1 :]
    return np.nan_to_num(np.fmin(before, after)).clip(1e-300)
