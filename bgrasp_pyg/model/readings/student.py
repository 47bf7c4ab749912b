"""Readings whose one-step errors are Student-t, in innovations form (Hannan and Deistler 1988)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.dynamics.process import Process, Transition
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.linalg.inverse import invert
from bgrasp_pyg.linalg.riccati import steady_covariance
from bgrasp_pyg.model.readings.gaussian import Path, Readings


@dataclass(frozen=True, kw_only=True)
class Student(Readings):
    """The Gaussian filter's mean and covariance S, with ``e_t ~ t(degrees, 0, S)`` for each row.

    The filter starts at the first reading, with the steady covariance of the commonest step.
    """

    degrees: Tensor
    starts_steady: ClassVar[bool] = True

    @property
    def inflation(self) -> float:
        return float(self.degrees / (self.degrees - 2))

    def row_log_probs(self, squares: Tensor, log_determinants: Tensor, counts: Tensor) -> Tensor:
        total = (self.degrees + counts) / 2
        constant = total.lgamma() - (self.degrees / 2).lgamma()
        volume = log_determinants + counts * (math.pi * self.degrees).log()
        return constant - volume / 2 - total * (squares / self.degrees).log1p()

    def simulate(
        self, process: Process, timeline: Timeline, first: Tensor, rng: np.random.Generator
    ) -> Path:
        """The states are the filter's means, as this law has no others."""
        transition = process.transition(timeline.steps, 0.0)
        operator = torch.eye(len(self.noise), process.state_size, dtype=first.dtype)
        settled = filtered_covariance(transition, timeline, operator, self.noise_covariance).numpy()
        decay, variance, noise = (m.numpy() for m in (*transition, self.noise_covariance))
        size, degrees = len(noise), float(self.degrees)
        errors = rng.standard_normal((len(timeline), size))
        errors *= np.sqrt(degrees / rng.chisquare(degrees, (len(timeline), 1)))
        states, y = np.empty((len(timeline), process.state_size)), np.empty_like(errors)
        firsts, gain, covariance = iter(first.numpy()), None, settled
        for t, k in enumerate(timeline.index.tolist()):
            if k == len(decay):
                states[t], covariance = next(firsts), settled
                y[t] = states[t, :size]
                continue
            if gain is None or len(decay) > 1:
                covariance = decay[k] @ covariance @ decay[k].T + variance[k]
                root = np.linalg.cholesky(covariance[:size, :size] + noise)
                gain = np.linalg.solve(root, covariance[:size]).T
                covariance = covariance - gain @ gain.T
            predicted = decay[k].dot(states[t - 1])
            y[t], states[t] = (
                predicted[:size] + root.dot(errors[t]),
                predicted + gain.dot(errors[t]),
            )
        return Path(self.restored(torch.from_numpy(y)), torch.from_numpy(states), None)


def filtered_covariance(
    transition: Transition,
    timeline: Timeline,
    operator: Tensor,
    noise: Tensor,
    compiled: bool = True,
) -> Tensor:
    """The steady covariance after a reading, ``P - P H' (H P H' + R)^-1 H P``, ``[n, n]``."""
    k = int(np.argmax([len(group) for group in timeline.groups]))
    predicted = steady_covariance(
        transition.decay[k], transition.variance[k], operator, noise, compiled
    )
    cross = operator @ predicted
    return predicted - cross.T @ invert(cross @ operator.T + noise, compiled=compiled)[0] @ cross
