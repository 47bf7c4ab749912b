"""The map between dates and the model's times. Every reader and every forecast goes through it.

Dates are held in UTC, beside the name of the zone in which they are shown.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

MEAN_MONTH = 365.25 / 12
"""In days."""
_DAY, _MICROSECONDS = np.timedelta64(1, "D"), "datetime64[us]"
# What a date's place is counted in: whole months, days of the local clock, or elapsed days.
_COUNTS = ("month", "clock", "elapsed")


@dataclass(frozen=True)
class Calendar:
    """``time = at_origin + pace * (place(date) - place(origin))``; see `places`.

    Attributes:
        month_anchor: Where in its month a monthly date lies: 0 for near the start, 1 near the end.
    """

    zone: str | None
    count: str
    origin: np.datetime64
    at_origin: float
    pace: float
    month_anchor: int = 0

    @classmethod
    def of(cls, dates: np.ndarray, times: np.ndarray, zone: str | None) -> "Calendar":
        """The one that best explains the ``times`` of one series, whose last date is its origin."""
        times, dates = times[~np.isnat(dates)], dates[~np.isnat(dates)].astype(_MICROSECONDS)
        clock, errors = local(dates, zone), {}
        months = clock.astype("datetime64[M]")
        anchor = int(np.ptp(months + 1 - clock) < np.ptp(clock - months))
        for count in _COUNTS[not are_monthly(clock) :]:
            span = np.ptp(places(dates[[0, -1]], zone, count))
            pace = float((times[-1] - times[0]) / span) if span else 1.0
            calendar = cls(zone, count, dates[-1], float(times[-1]), pace, anchor)
            errors[calendar] = np.abs(calendar.times_of(dates) - times).max() / pace
        # Readings within one season fit both clocks, and days or longer then follow the local one.
        exact = [calendar for calendar, error in errors.items() if error < 1e-9]
        is_daily = len(dates) > 1 and np.median(np.diff(clock)) >= _DAY
        return exact[0 if is_daily else -1] if exact else min(errors, key=errors.__getitem__)

    def times_of(self, dates: np.ndarray) -> np.ndarray:
        at = places(np.append(dates.astype(_MICROSECONDS), self.origin), self.zone, self.count, -1)
        return self.at_origin + self.pace * at[:-1]

    def dates_of(self, times: np.ndarray) -> np.ndarray:
        days, start = (times - self.at_origin) / self.pace, np.array([self.origin])
        if self.count == "month":
            month = local(start, self.zone).astype("datetime64[M]")
            later = month + np.round(days / MEAN_MONTH).astype(int)
            found = (
                later + self.month_anchor + (local(start, self.zone) - (month + self.month_anchor))
            )
            # The 30th has no counterpart in February, and stays in that month.
            return universal(np.where(found < later + 1, found, later + 1 - _DAY), self.zone)
        elapsed = np.round(days * 86_400e6).astype("timedelta64[us]")
        if self.count == "elapsed":
            return compact(start + elapsed)
        return universal(local(start, self.zone) + elapsed, self.zone)


def places(dates: np.ndarray, zone: str | None, count: str, origin: int = 0) -> np.ndarray:
    """The days from ``dates[origin]``. Each month counts as `MEAN_MONTH` days, and by the local
    ``"clock"`` each day counts as one, though the clocks may change in it."""
    dates = dates.astype(_MICROSECONDS) if count == "elapsed" else local(dates, zone)
    if count == "month":
        months = dates.astype("datetime64[M]").astype(np.int64)
        return MEAN_MONTH * (months - months[origin])
    return (dates - dates[origin]) / _DAY


def evenest_count(dates: np.ndarray, zone: str | None) -> str:
    """The way of counting that gives these dates the fewest different steps."""
    dates = np.unique(dates)
    if are_monthly(clock := local(dates, zone)):
        return "month"
    is_daily = len(dates) > 1 and np.median(np.diff(clock)) >= _DAY
    is_evener = len(np.unique(np.diff(clock))) < len(np.unique(np.diff(dates)))
    return "clock" if is_daily and is_evener else "elapsed"


def are_monthly(dates: np.ndarray) -> bool:
    """Whether each is at one place in a month of its own: its start, its middle or its end."""
    dates = np.unique(dates)
    months = dates.astype("datetime64[M]")
    if len(dates) < 2 or len(np.unique(months)) < len(dates):
        return False
    since, until = dates - months, (months + 1).astype(dates.dtype) - dates
    spread = min(np.ptp(since), np.ptp(until), np.ptp(since - until) / 2)
    return bool(spread <= _DAY * (len(dates) > 3))


def local(dates: np.ndarray, zone: str | None) -> np.ndarray:
    """What the zone's clocks show."""
    return pd.DatetimeIndex(shown(dates, zone)).tz_localize(None).to_numpy().astype(_MICROSECONDS)


def universal(clock: np.ndarray, zone: str | None) -> np.ndarray:
    """The inverse of `local`. An hour that the clocks repeat is taken in summer time."""
    index = pd.DatetimeIndex(clock.astype(_MICROSECONDS))
    index = index.tz_localize(zone or "UTC", np.ones(len(index), bool), "shift_forward")
    return compact(index.tz_convert(None).to_numpy())


def shown(dates: np.ndarray, zone: str | None) -> Any:
    """For a table: the dates with their zone, unless they have none or it is UTC."""
    return dates if zone in (None, "UTC") else pd.DatetimeIndex(dates, tz="UTC").tz_convert(zone)


def compact(dates: np.ndarray) -> np.ndarray:
    """In milliseconds, unless that would lose something."""
    fine, coarse = dates.astype(_MICROSECONDS), dates.astype("datetime64[ms]")
    return coarse if ((fine == coarse) | np.isnat(fine)).all() else fine


def parse_dates(dates: Any, zone: str | None) -> np.ndarray:
    """Texts or timestamps in UTC. Each that states no zone is in ``zone``. Raises `ValueError`."""
    stamps = [pd.Timestamp(date) for date in dates]
    clock = np.array([stamp.tz_localize(None).to_datetime64() for stamp in stamps], _MICROSECONDS)
    found = universal(clock, zone).astype(_MICROSECONDS)
    for place, stamp in enumerate(stamps):
        if stamp.tzinfo:
            found[place] = stamp.tz_convert(None).to_datetime64()
    return compact(found)
