"""Moving plain objects that hold tensors between devices."""

import copy
from typing import Any, Self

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
    if isinstance(value, list | tuple):
        return type(value)(_move(item, device) for item in value)
    return value
