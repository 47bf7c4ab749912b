"""Progress bars that do not flood a job's log."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm

_SECONDS_BETWEEN_LOGGED_UPDATES = 30


def progress_bar(
    title: str, unit: str, items: Iterable[Any] | None = None, *, show: bool = True, **options: Any
) -> tqdm:
    """A terminal or a notebook redraws the bar in place, but a file keeps every update."""
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not is_terminal and "ipykernel" not in sys.modules:
        options |= dict.fromkeys(("mininterval", "maxinterval"), _SECONDS_BETWEEN_LOGGED_UPDATES)
        options["delay"] = 0  # Or the first line would wait for the second's turn.
    return tqdm(items, desc=title, unit=f" {unit}", leave=False, disable=not show, **options)


def skip(bar: tqdm, count: int) -> None:
    """Counts work that an earlier run did, and keeps it out of the rate."""
    if not bar.disable:
        bar.n, bar.initial = bar.n + count, bar.initial + count
        bar.last_print_n += count
