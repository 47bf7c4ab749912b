"""What a model can tell a sampler about the shape of its posterior."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Scaled:
    """The data see ``exp(rate * position[scale]) * position[block]``, and not its two factors."""

    block: slice
    scale: int
    rate: float


@dataclass(frozen=True)
class Rotating:
    """The density is the same for ``Z`` and ``Z @ rotation``, with ``Z [rows, columns]``."""

    block: slice
    columns: int


@dataclass(frozen=True)
class Exponential:
    """The data see ``exp(spread * position[block] + rate * position[scale])`` about linearly."""

    block: slice
    spread: float
    scale: int | None = None
    rate: float = 0.0
    has_modes: bool = False
    """The prior of each x has more than one mode."""
    precision: float = 1.0
    """What stands for that prior in the information matrix."""


@dataclass(frozen=True)
class Saturating:
    """The data see ``exp(level_rate * position[level] + t * position[block])`` about linearly,
    where ``t = spread * exp(rate * position[scale])``."""

    block: slice
    spread: float
    level: int | None = None
    level_rate: float = 0.0
    scale: int | None = None
    rate: float = 0.0


@dataclass(frozen=True)
class Geometry:
    scaled: tuple[Scaled, ...] = ()
    rotating: tuple[Rotating, ...] = ()
    exponential: tuple[Exponential, ...] = ()
    prior_gradient: Callable[[Tensor], Tensor] | None = None
    """Of the log prior alone, at a position."""
    saturating: tuple[Saturating, ...] = ()
