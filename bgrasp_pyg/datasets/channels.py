"""Readings with several channels, ``y [nodes, times, channels]``, as a ``Data`` for each."""

import copy
from collections.abc import Mapping

import numpy as np
import torch
from torch_geometric.data import Data

from bgrasp_pyg.errors import DataError

# Each of these has the channels as a further last axis, unless all channels share it.
_USUAL_AXES = {"y": 2, "original_y": 2, "true_readings": 2, "true_state": 2, "noise_std": 1}


def has_channels(data: Data) -> bool:
    return np.ndim(data.y) == 3 if not isinstance(data.y, torch.Tensor) else data.y.dim() == 3


def each_channel(data: Data) -> dict[str, Data]:
    """As `split_channels`. Data with a single channel come back whole, under the name ``""``."""
    return split_channels(data) if has_channels(data) else {"": data}


def split_channels(data: Data) -> dict[str, Data]:
    """By the names in ``channel_names``, which are numbers by default."""
    count = data.y.shape[2]
    names = [str(name) for name in getattr(data, "channel_names", None) or range(count)]
    if len(set(names)) != count:
        raise DataError(f"channel_names must give {count} different names; got {names}.")
    channels = {}
    for number, name in enumerate(names):
        own = channels[name] = copy.copy(data)
        own.channel_names = None
        for key, axes in _USUAL_AXES.items():
            if key in data and len(getattr(data[key], "shape", ())) > axes:
                own[key] = data[key][..., number]
    return channels


def stack_channels(channels: Mapping[str, Data]) -> Data:
    """The inverse of `split_channels`."""
    each = list(channels.values())
    data = copy.copy(each[0])
    for key, axes in _USUAL_AXES.items():
        if key in data and len(getattr(data[key], "shape", ())) == axes:
            data[key] = torch.stack([torch.as_tensor(own[key]) for own in each], dim=-1)
    notes = [note for own in each for note in getattr(own, "notes", None) or []]
    data.channel_names, data.notes = list(channels), list(dict.fromkeys(notes))
    return data
