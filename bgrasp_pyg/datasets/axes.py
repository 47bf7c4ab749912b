"""Arrays of readings in any order of their axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from bgrasp_pyg._internal.checks import check_choice
from bgrasp_pyg.errors import DataError, SettingError

AXES = ("run", "node", "time", "channel")
Axes = str | Sequence[str] | None


def as_array(values: Any) -> np.ndarray:
    """On the host, with NaN where it is masked."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    return np.ma.filled(values + 0.0, np.nan) if np.ma.is_masked(values) else np.asarray(values)


def named_axes(axes: Axes, shape: Sequence[int], name: str) -> list[str]:
    names = (
        [axis.strip() for axis in axes.split(",")] if isinstance(axes, str) else list(axes or ())
    )
    for axis in names:
        check_choice("Each of axes", axis, AXES)
    if len(set(names)) != len(shape) or len(names) != len(shape) or "node" not in names:
        raise SettingError(
            f"{name} has shape {list(shape)}, so axes must name {len(shape)} different ones, with "
            f"node among them; got {names}."
        )
    return names


def guessed_axes(
    shape: Sequence[int], size: int | None, channel: int | str | None, name: str
) -> list[str]:
    """Of three axes: the nodes' is the one of the graph's ``size``, and one of length 1 is the
    channel's. If none is that short, a ``channel`` is of the last axis but for the nodes'."""
    nodes = [axis for axis, length in enumerate(shape) if length == size]
    is_usual = len(shape) == 3 and size in (None, shape[0]) and 1 < shape[2] < shape[1] != size
    if is_usual and (size or shape[0] < shape[1]):
        return ["node", "time", "channel"]
    if len(nodes) > 1 and size == 1:
        nodes = nodes[:1]
    if len(shape) == 3 and len(nodes) == 1:
        first, second = (axis for axis in range(3) if axis != nodes[0])
        if 1 in (shape[first], shape[second]) or channel is not None:
            is_second = shape[second] == 1 or (shape[first] > 1 and shape[second] <= shape[first])
            of_channels = second if is_second else first
            if is_second or shape[first] == 1:
                return [
                    "node" if a == nodes[0] else "channel" if a == of_channels else "time"
                    for a in range(3)
                ]
    raise ambiguous(shape, name, size)


def ambiguous(shape: Sequence[int], name: str, size: int | None = None) -> DataError:
    known = f", on a graph of {size:,} nodes" if size else ""
    return DataError(
        f"{name} has shape {list(shape)}{known}, which leaves its axes unclear; name them, as in "
        "axes=[time,node,channel] or axes=[run,time,node]."
    )


def by_run(values: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """``[runs, nodes, times, channels]``."""
    values = values.reshape(*values.shape, *[1] * (len(AXES) - len(axes)))
    order = [*axes, *(axis for axis in AXES if axis not in axes)]
    return values.transpose([order.index(axis) for axis in AXES])


def picked(names: list[str], channel: int | str | None) -> list[str]:
    """All the channels, or the one that ``channel`` names or numbers."""
    if channel is None or (channel == "all" and "all" not in names):
        return names
    if isinstance(channel, str) and channel in names:
        return [channel]
    if not isinstance(channel, int | np.integer) or not -len(names) <= channel < len(names):
        raise SettingError(
            f"channel must be a number from 0 to {len(names) - 1}, a name such as {names[0]!r}, or "
            f"all; got {channel!r}."
        )
    return [names[channel]]


def arranged(values: np.ndarray, axes: Sequence[str], channel: int | None, name: str) -> np.ndarray:
    """``[runs, nodes, times]``, of one channel."""
    values = by_run(values, axes)
    if len(wanted := picked([*map(str, range(values.shape[3]))], channel)) > 1:
        raise DataError(f"{name} has {len(wanted)} channels; choose one, as with channel=0.")
    return values[..., int(wanted[0])]
