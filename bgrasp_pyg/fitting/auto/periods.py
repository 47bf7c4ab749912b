"""Periods worth trying: the calendar's, and the peaks of the series' own spectrum."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import fft
from torch import Tensor

from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import changes_of

_CALENDAR_DAYS = (1.0, 7.0, 365.25)
_DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12}
_PADDING, _MOST_PEAKS = 8, 3
# The first few harmonics of a period may be strong enough to leak into the frequencies nearby.
_MOST_HARMONICS, _STRONG_HARMONICS = 48, 6
_LONGEST_GRID = 2_000_000
_MOST_CHANNELS = 500


@dataclass(frozen=True)
class Period:
    """``strengths`` holds each harmonic's power over the median nearby. The power is a mean over
    the channels, which count as ``channels`` independent ones."""

    length: float
    strengths: tuple[float, ...]
    is_calendar: bool
    channels: float = 1.0


def candidate_periods(problem: Problem, signal: Tensor) -> list[Period]:
    """Those that the series holds about twice or more, and samples at least three times."""
    dt = problem.timeline.dt
    step, times = float(dt[dt > 0].median()), problem.times - problem.times.min()
    span = float(times.max()) + step
    if not 16 <= span / step <= _LONGEST_GRID:
        return []
    frequencies, power, channels = _relative_power(problem, signal, times, step)

    def period(length: float, is_calendar: bool) -> Period:
        orders = np.arange(1, _MOST_HARMONICS + 1) / length
        strengths = np.interp(orders[orders <= frequencies[-1]], frequencies, power)
        return Period(length, tuple(strengths.tolist()), is_calendar, channels)

    calendar = [p for p in _calendar(problem) if 3 * step <= p * (1 + 1e-9) and 1.5 * p <= span]
    found = [period(length, True) for length in calendar]
    # One shared shock makes all channels one, whose power has an exponential tail.
    least = np.log(span / step) + 3
    is_free = (frequencies >= 2.5 / span) & (frequencies <= 1 / (2.5 * step))
    for _ in range(_MOST_PEAKS):
        for known in found:
            # A sharp cycle has many harmonics. They are all its own, unless they lie so close
            # together that any peak would pass for one.
            orders = (frequencies * known.length).round().clip(1)
            most = np.inf if span > 4 * known.length else _STRONG_HARMONICS
            width = np.where(orders <= _STRONG_HARMONICS, 3, 0.5) / span
            is_free &= (np.abs(frequencies - orders / known.length) > width) | (orders > most)
        best = int(np.argmax(power * is_free))
        if not is_free[best] or power[best] < min(least, 3 + 12 / channels**0.5):
            break
        left, top, right = np.log(power[best - 1 : best + 2])
        shift = np.clip((left - right) / (2 * (left - 2 * top + right) - 1e-300), -0.5, 0.5)
        frequency = frequencies[best] + shift * frequencies[1]
        # A harmonic can outshine its fundamental, as the changes favour fast cycles.
        for divisor in (4, 3, 2):
            slower = frequency / divisor
            if slower >= 2.5 / span and np.interp(slower, frequencies, power) > least:
                frequency = slower
                break
        whole = round(1 / (frequency * step)) * step
        is_whole = abs(1 / whole - frequency) < 0.1 / span
        found.append(period(float(whole if is_whole else f"{1 / frequency:.6g}"), False))
    return found


def _calendar(problem: Problem) -> list[float]:
    """A day, a week and a year, in the data's unit of time, if that is known."""
    days = _DAYS_IN.get(problem.text.get("time_unit", ""))
    if days is None and problem.dates is not None:
        rows = np.flatnonzero(~np.isnat(problem.dates) & (problem.series == problem.series[0]))
        elapsed = (problem.dates[rows[-1]] - problem.dates[rows[0]]) / np.timedelta64(1, "D")
        days = elapsed / ((problem.times[rows[-1]] - problem.times[rows[0]]) or np.inf)
    return [length / days for length in _CALENDAR_DAYS] if days else []


def _relative_power(
    problem: Problem, signal: Tensor, times: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The periodogram of the changes, averaged over the channels, over its running median.

    Also gives the number of independent channels that would average as well.
    """
    changes = changes_of(problem, signal)[:, :: -(-signal.size(1) // _MOST_CHANNELS)].numpy()
    changes = np.nan_to_num(changes)
    sizes = np.sqrt((changes**2).mean(0))
    changes = changes[:, sizes > 0] / sizes[sizes > 0]
    slots = np.round(times / step).astype(int)
    size = fft.next_fast_len(_PADDING * (slots.max() + 1), real=True)
    power = np.full(size // 2 + 1, 1e-300)
    for column in changes.T:
        power = power + np.abs(fft.rfft(np.bincount(slots, column - column.mean()), size)) ** 2
    frequencies = fft.rfftfreq(size, step)
    coarse = pd.Series(power[::_PADDING]).rolling(21, center=True, min_periods=1).median()
    nearby = np.interp(frequencies, frequencies[::_PADDING], coarse)
    overlaps = float(((changes.T @ changes / len(changes)) ** 2).sum())
    return frequencies, power / nearby, max(changes.shape[1] ** 2 / (overlaps or 1.0), 1.0)
