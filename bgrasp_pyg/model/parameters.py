"""One value of every unknown."""

import importlib
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from bgrasp_pyg.dynamics.reactions import Scalar
from bgrasp_pyg.model.blocks import Values

_MOVED = {"Layout": "layout", "make_process": "structure"}


@dataclass(frozen=True)
class Parameters:
    """``weights [E]``, the `Model`'s scalars, and the values of its parts' blocks."""

    weights: Tensor
    scalars: dict[str, Scalar]
    values: Values = field(default_factory=dict)

    @property
    def all_values(self) -> Values:
        """``values``, with the ``weight`` and the scalars, for a mean that depends on those."""
        return {**self.scalars, **self.values, "weight": self.weights}  # type: ignore[dict-item]

    @property
    def baseline(self) -> Tensor | None:
        return self.values.get("baseline")

    @property
    def noise_factor(self) -> Tensor | None:
        return self.values.get("noise_factor")


def __getattr__(name: str) -> Any:
    """Released names that now live beside this module."""
    if name not in _MOVED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"bgrasp_pyg.model.{_MOVED[name]}"), name)
