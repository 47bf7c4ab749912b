"""Checks of single settings, with messages that quote the bad value."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from bgrasp_pyg.errors import SettingError


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(value == choice for choice in choices):
        raise SettingError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SettingError(f"{name} must be a whole number of at least {least}; got {value!r}.")


def check_number(
    name: str,
    value: object,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    below: float = math.inf,
) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise SettingError(f"{name} must be a finite number; got {value!r}.")
    number = float(value)
    if number <= above:
        raise SettingError(f"{name} must be above {above:g}; got {value!r}.")
    if number < least:
        raise SettingError(f"{name} must be at least {least:g}; got {value!r}.")
    if number >= below:
        raise SettingError(f"{name} must be below {below:g}; got {value!r}.")
