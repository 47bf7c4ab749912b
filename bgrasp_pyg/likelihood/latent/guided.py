"""A feedback control that steers a simulated path toward the readings.

Sampled directly, z is stiff: the readings constrain sums of many increments at once, and moving
a weight moves the whole path off them. The latent likelihood therefore samples u, with

    kick_t = spread_t * kick(u_t) + gain_t * (the kick that would land on target_t).

The map from u to z is triangular with a constant Jacobian, so the posterior and its mode are
those of (x, z) whatever the guide is. A good guide only makes u nearly standard normal.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem


@dataclass(frozen=True)
class GuidedProposal(Movable):
    """``gain``, ``spread`` and ``target`` are ``[rows, N]``."""

    gain: Tensor
    spread: Tensor
    target: Tensor

    @classmethod
    def none(cls, problem: Problem) -> "GuidedProposal":
        """No steering: u is z."""
        zeros = problem.y.new_zeros(len(problem.y), problem.graph.num_nodes)
        return cls(zeros, zeros + 1, zeros)

    @classmethod
    def of(cls, problem: Problem, layout: Layout, parameters: Parameters) -> "GuidedProposal":
        """The best guide if each node were a scalar autoregression of its own."""
        process, timeline = layout.process(parameters), problem.timeline
        if problem.observation_operator is not None or not process.has_white_forcing:
            return cls.none(problem)
        y, noise = layout.structure.readings(parameters, problem.when).as_gaussian(problem.y)
        precision = (~y.isnan() / noise).nan_to_num().cpu().numpy()
        readings, dt = y.nan_to_num().cpu().numpy(), timeline.dt.cpu().numpy()
        decay = np.where(dt > 0, 1 / (1 + dt * process.operator.diagonal().cpu().numpy()), 0.0)
        first_variance = 0.0 if problem.initial_state is not None else layout.first_sd**2
        variance = np.where(dt > 0, dt * process.intensity.diagonal().cpu().numpy(), first_variance)

        # Backward: what the readings from each row on say about its state.
        information, pull = precision.copy(), precision * readings
        for t in range(len(y) - 1, 0, -1):
            passed = decay[t] / (1 + variance[t] * information[t])
            information[t - 1] += passed * decay[t] * information[t]
            pull[t - 1] += passed * pull[t]
        keep = 1 / (1 + variance * information)

        first = layout.first_mean if problem.initial_state is None else problem.initial_state
        target = np.zeros_like(readings)
        target[timeline.starts.cpu().numpy()] = first.cpu().numpy()
        for t in range(len(y)):
            target[t] = keep[t] * (target[t] + decay[t] * target[t - 1] + variance[t] * pull[t])
        if process.clamp:
            target = target.clip(*process.clamp)
        return cls(*(torch.from_numpy(part).to(y) for part in (1 - keep, np.sqrt(keep), target)))


Guide = GuidedProposal
"""Its released name."""
