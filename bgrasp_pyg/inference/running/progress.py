"""Progress bars, which a job's log gets as a line every 20 seconds however long a step takes."""

import sys
import threading
import time
from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm
from tqdm.std import tqdm as plain_tqdm

from bgrasp_pyg._internal.processes import IDLE_THREAD

_SECONDS_BETWEEN_LINES = 20.0
_open_bars: list[tqdm] = []


class _Tracked:
    """While a bar is open, a thread shows the innermost one whenever none has shown for a while."""

    shown_at = 0.0
    watcher: threading.Thread | None = None
    monitor_interval = 0

    def track(self: Any) -> Any:
        if not self.disable:
            _open_bars.append(self)
            if _Tracked.watcher is None or not _Tracked.watcher.is_alive():
                _Tracked.shown_at = time.monotonic()
                _Tracked.watcher = threading.Thread(target=_watch, name=IDLE_THREAD, daemon=True)
                _Tracked.watcher.start()
        return self

    def close(self) -> None:
        _open_bars[:] = [bar for bar in _open_bars if bar is not self]
        super().close()  # type: ignore[misc]


class _Bar(_Tracked, tqdm):
    pass


class _Lines(_Tracked, plain_tqdm):
    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:
            _Tracked.shown_at = time.monotonic()
            self.fp.write(f"{self}\n")
            self.fp.flush()
        return False


def progress_bar(
    title: str, unit: str, items: Iterable[Any] | None = None, *, show: bool = True, **options: Any
) -> tqdm:
    """A terminal or a notebook redraws the bar in place. With no ``unit``, it shows the time."""
    is_redrawn = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if not unit:
        options["bar_format"] = "{desc}: {elapsed}"
    if not is_redrawn:
        options |= dict.fromkeys(("mininterval", "maxinterval"), _SECONDS_BETWEEN_LINES)
    kind = _Bar if is_redrawn else _Lines
    return kind(
        items, desc=title, unit=f" {unit}", leave=False, disable=not show, **options
    ).track()


def skip(bar: tqdm, count: int) -> None:
    """Counts work that an earlier run did, and keeps it out of the rate."""
    if not bar.disable:
        bar.n, bar.initial = bar.n + count, bar.initial + count
        bar.last_print_n += count


def _watch() -> None:
    while True:
        time.sleep(_SECONDS_BETWEEN_LINES / 10)
        if time.monotonic() - _Tracked.shown_at >= _SECONDS_BETWEEN_LINES:
            for bar in _open_bars[-1:]:
                _Tracked.shown_at = time.monotonic()
                bar.refresh()
