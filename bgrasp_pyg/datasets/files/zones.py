"""The time zone of stamps that state only their offsets from UTC."""

import zoneinfo

import numpy as np

from bgrasp_pyg.model.calendar import local

# Many zones share their offsets, and these are the ones that a reader will recognise.
_FAMILIAR = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "Australia/Sydney", "Pacific/Auckland"),
)


def zone_of(moments: np.ndarray, hours: np.ndarray) -> str:
    """A zone that is ``hours`` ahead of UTC at these ``moments``; failing that, UTC."""
    minutes = np.round(hours * 60).astype(int)
    if (minutes == minutes[0]).all():
        hour, minute = divmod(abs(int(minutes[0])), 60)
        return f"{'-' if minutes[0] < 0 else '+'}{hour:02}:{minute:02}" if minutes[0] else "UTC"
    order = np.argsort(moments)
    changes = np.flatnonzero(np.diff(minutes[order]))[:50]
    telling = order[np.r_[0, changes, changes + 1, -1]]
    clock = moments[telling] + minutes[telling].astype("timedelta64[m]")
    zones = (*_FAMILIAR, *sorted(zoneinfo.available_timezones()))
    return next((zone for zone in zones if (local(moments[telling], zone) == clock).all()), "UTC")
