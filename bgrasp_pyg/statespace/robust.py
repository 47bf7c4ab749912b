"""A Kalman filter that shows each row to its caller, who may turn some of its readings away."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bgrasp_pyg.statespace.system import StateSpace
from bgrasp_pyg.statespace.update import Update, condition

# A covariance that changes by less than this share is kept for as long as the rows are alike.
_STEADY = 1e-7


class Ruling(NamedTuple):
    """The places of the readings that are ``kept``, and any ``variance`` to add to the state."""

    kept: Tensor
    variance: Tensor | None = None


Gate = Callable[[int, Tensor, Tensor, Update], Ruling | Tensor | None]
"""It takes a row, its channels, their errors and their `Update`. ``None`` keeps every reading."""


def filtered_means(
    system: StateSpace, gate: Gate | None = None, covariances: list[Tensor] | None = None
) -> Tensor:
    """``[rows, n]``: each state given the readings up to its row. Its covariance is appended to
    any list ``covariances``."""
    system, found = system.with_independent_noise(), []
    decay = torch.cat([system.decay, torch.zeros_like(system.decay[:1])])
    variance, inputs = torch.cat([system.variance, system.first_variance[None]]), system.pushes
    mean, covariance, is_steady = 0 * inputs[0], 0 * decay[0], False
    is_alike = (system.seen == system.seen.roll(1, 0)).all(1) & (len(system.noise) == 1)
    is_alike &= system.timeline.index == system.timeline.index.roll(1)
    for t, (k, repeats) in enumerate(
        zip(system.timeline.index.tolist(), is_alike.tolist(), strict=True)
    ):
        mean, noise = decay[k] @ mean + inputs[t], system.noise[t % len(system.noise)]
        if not (is_steady and repeats):
            predicted, channels = (
                decay[k] @ covariance @ decay[k].T + variance[k],
                system.seen[t].nonzero()[:, 0],
            )
            read, last = system.operator[channels], covariance
            update = condition(predicted, read, noise[channels].diag(), compiled=False)
            covariance = update.filtered(predicted)
            covariance = (covariance + covariance.T) / 2
            sds = covariance.diagonal().abs().sqrt()
            is_steady = bool(((covariance - last).abs() <= _STEADY * sds.outer(sds)).all())
        errors, used = system.y[t, channels] - read @ mean, update
        if gate and len(channels) and (ruling := gate(t, channels, errors, update)) is not None:
            kept, added = ruling if isinstance(ruling, Ruling) else Ruling(ruling)
            used = condition(predicted, read[kept], noise[channels[kept]].diag(), compiled=False)
            errors, is_steady = errors[kept], False
            covariance = used.filtered(predicted) + (0 if added is None else added)
        found.append(mean := mean + used.gain @ errors)
        if covariances is not None:
            covariances.append(covariance)
    return torch.stack(found)
