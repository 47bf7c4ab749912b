"""Small pieces of sentences."""

from collections.abc import Sequence


def first_few(
    items: Sequence[str], total: int | None = None, most: int = 5, separator: str = ", "
) -> str:
    """``a, b, c and 7 more``. ``total`` counts them all, where ``items`` is only their start."""
    rest = (len(items) if total is None else total) - len(items[:most])
    return separator.join(items[:most]) + (f" and {rest:,} more" if rest else "")
