"""The linear system under every model with a linear drift. A part may edit it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.hidden import HiddenStates
from bgrasp_pyg.linalg.doubling import exact_steps
from bgrasp_pyg.linalg.inverse import invert
from bgrasp_pyg.linalg.recursion import recur


class Transition(NamedTuple):
    """``x' = decay @ x + N(0, variance)`` for each distinct step: both are ``[steps, n, n]``."""

    decay: Tensor
    variance: Tensor


@dataclass(frozen=True)
class LinearSystem:
    """``dx = (drift x + input f) dt + N(0, intensity dt)``, for a force f on the N nodes.

    The state has n entries, and the first N are what the nodes show. So the observation matrix is
    always the first N rows of the identity.

    Attributes:
        drift, intensity: ``[n, n]``.
        input: ``[n, N]``.
        first_sd: ``[n]``, the sd of each entry of an unknown first state, over that of a node's.
            It is ``None`` once `HiddenStates`, which have their own, are joined.
    """

    drift: Tensor
    input: Tensor
    intensity: Tensor
    first_sd: Tensor | None = None

    def joined(self, states: HiddenStates) -> "LinearSystem":
        """With further states, which force the nodes or add to what they show."""
        feeds = None if states.feeds is None else self.input @ states.feeds
        return LinearSystem(
            states.joined_map(self.drift, -torch.diag(states.rates), feeds),
            torch.cat([self.input, self.input.new_zeros(len(states.rates), self.input.size(1))]),
            states.joined_covariance(self.intensity, states.intensity),
        )

    def transition(
        self, steps: tuple[float, ...] | list[float], compiled: bool = True
    ) -> Transition:
        return Transition(*exact_steps(self.drift, self.intensity, steps, compiled))

    def response(self, force: Tensor, step: float, lengths: list[int]) -> Tensor:
        """``[rows, N]``: what ``force [rows, N]`` makes the nodes show, with no noise.

        The rows are series of these ``lengths``, each of which starts from rest. The force is
        linear between rows, so with ``A = exp(M step)``, M the drift and B the input matrix::

            x[t] = A x[t - 1] + (G - H) f[t - 1] + H f[t]
            G = M^-1 (A - I) B          H = M^-1 (G / step - B)
        """
        decay = exact_steps(self.drift, torch.zeros_like(self.drift), [step])[0][0]
        inverse = invert(self.drift)[0]
        whole = inverse @ (decay @ self.input - self.input)
        later = inverse @ (whole / step - self.input)
        inputs = force[:-1] @ (whole - later).T + force[1:] @ later.T
        paths, start = [], 0
        for length in lengths:
            own = torch.cat([inputs.new_zeros(1, len(decay)), inputs[start : start + length - 1]])
            paths.append(recur(decay, own[None])[0, :, : force.size(1)])
            start += length
        return torch.cat(paths)
