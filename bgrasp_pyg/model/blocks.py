"""A group of unknowns. The position, the tables and ``posterior.nc`` all follow from these."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.model.priors import Prior

Values = dict[str, Tensor]
"""Each block's value, by its name."""


@dataclass(frozen=True)
class Block(Movable):
    """Maps standard normal coordinates z to values. A scalar has a ``prior``, and an array is::

        centre + scale * values[spread] * (z + common * mean of z over its first dimension)

    or the exponential of that, if it is ``positive``.

    Attributes:
        dims: The name of each dimension, and its labels.
        spread: The name of a scalar block, with a log-normal prior, that comes earlier.
        common: -1 centres the values; a positive number makes them alike.
        rotates: The model is the same when the last dimension is rotated.
        linear_in: Any scalar's name and a power p, if the likelihood of this log-normal block is
            about Gaussian in ``scalar^2 * value^p``. It helps the samplers only.
        role: What it is in any model, where its name depends on the rest of the model.
    """

    name: str
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    prior: Prior | None = None
    centre: Tensor | float = 0.0
    scale: Tensor | float = 1.0
    positive: bool = False
    spread: str | None = None
    common: float = 0.0
    rotates: bool = False
    linear_in: tuple[str | None, float] | None = None
    role: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.dims.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def value(self, normal: Tensor, values: Values) -> Tensor:
        """From ``normal [..., size]`` to ``[..., *shape]``."""
        leading, rank = normal.shape[:-1], len(self.dims)
        value = normal.reshape((*leading, *self.shape))
        if self.prior is not None:
            return self.prior.value(value)
        if self.common:
            value = value + self.common / self.shape[0] * value.sum(-rank, keepdim=True)
        if self.spread is not None:
            value = value * values[self.spread].reshape((*leading, *[1] * rank))
        if isinstance(self.scale, Tensor) or self.scale != 1:
            value = value * self.scale
        if isinstance(self.centre, Tensor) or self.centre != 0:
            value = value + self.centre
        return value.exp() if self.positive else value

    def normal(self, values: Values) -> Tensor:
        """Coordinates ``[..., size]`` that give this block's entry of ``values``."""
        value, rank = values[self.name], len(self.dims)
        leading = value.shape[: value.dim() - rank]
        if self.prior is not None:
            return self.prior.normal(value).reshape(*leading, -1)
        value = ((value.log() if self.positive else value) - self.centre) / self.scale
        if self.spread is not None:
            value = value / values[self.spread].reshape((*leading, *[1] * rank))
        if self.common > 0:
            value = value - self.common / (1 + self.common) * value.mean(-rank, keepdim=True)
        return value.reshape(*leading, -1)
