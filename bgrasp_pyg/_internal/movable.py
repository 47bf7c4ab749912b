"""Moving plain objects that hold tensors between devices."""

import copy
from typing import Any, Self

import numpy as np
import torch


class Movable:
    """Gives ``to(device)``, which returns a copy with every tensor, at any depth, moved."""

    def to(self, device: torch.device | str) -> Self:
        moved = copy.copy(self)
        vars(moved).update({name: _move(value, device) for name, value in vars(self).items()})
        return moved


def _move(value: Any, device: torch.device | str) -> Any:
    if isinstance(value, torch.nn.Module):
        return copy.deepcopy(value).to(device)
    if isinstance(value, torch.Tensor | Movable):
        return value.to(device)
    if isinstance(value, dict):
        return {key: _move(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_move(item, device) for item in value)
    return value


def on_host(values: Any) -> np.ndarray:
    """Any array, list or tensor as a NumPy array, wherever it is kept."""
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)
