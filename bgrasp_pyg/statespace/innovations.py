"""The steady-state Kalman filter in innovations form.

With P from the Riccati equation, ``S = H P H' + R``, ``G = A P H' S^-1`` and ``Phi = A - G H``::

    x[t + 1] = Phi x[t] + G y[t] + offsets[t + 1]          e[t] = y[t] - H x[t]

A first state whose covariance is ``P + D`` instead of P adds to the log likelihood, exactly
(de Jong 1991)::

    (b' (I + D O)^-1 D b - log det(I + D O)) / 2
    b = sum(Phi^t' H' S^-1 e[t])          O = sum(Phi^t' H' S^-1 H Phi^t)
"""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from bgrasp_pyg.linalg.doubling import accumulate
from bgrasp_pyg.linalg.inverse import invert
from bgrasp_pyg.linalg.recursion import recur
from bgrasp_pyg.statespace.riccati import steady_covariance
from bgrasp_pyg.statespace.update import Update, condition, symmetric_whitener


@dataclass(frozen=True)
class Innovations:
    """``predicted`` is P, ``gain`` G and ``closed`` Phi. If ``is_direct``, H is I's first rows."""

    predicted: Tensor
    update: Update
    gain: Tensor
    closed: Tensor
    operator: Tensor
    is_direct: bool
    compiled: bool
    known: dict[int, Tensor] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        decay: Tensor,
        variance: Tensor,
        operator: Tensor,
        noise: Tensor,
        is_direct: bool = False,
        compiled: bool = True,
    ) -> "Innovations":
        predicted = steady_covariance(decay, variance, operator, noise, compiled)
        update = condition(predicted, operator, noise, compiled)
        gain = decay @ update.gain
        return cls(predicted, update, gain, decay - gain @ operator, operator, is_direct, compiled)

    @cached_property
    def whitener(self) -> Tensor:
        return symmetric_whitener(self.update.covariance, self.compiled)

    @cached_property
    def weight(self) -> Tensor:
        """``S^-1 H``."""
        return self.update.precision @ self.operator

    def errors(self, first: Tensor, y: Tensor, offsets: Tensor | None = None) -> Tensor:
        """e ``[series, rows, channels]``, from y of that shape and ``x[0]``, ``[series, n]``."""
        inputs = torch.cat([first[:, None], y[:, :-1] @ self.gain.T], dim=1)
        states = recur(self.closed, inputs if offsets is None else inputs + offsets, self.compiled)
        if not self.is_direct:
            return y - states @ self.operator.T
        return y - (states if states.size(2) == y.size(2) else states[..., : y.size(2)])

    def observability(self, rows: int) -> Tensor:
        """O."""
        if rows not in self.known:
            each = self.operator.T @ self.weight
            self.known[rows] = accumulate(self.closed.T, each, rows, self.compiled)
        return self.known[rows]

    def precision_of_a_reading(self, rows: int) -> Tensor:
        """``[channels]``, given all the other readings: the diagonal of ``S^-1 + G' O G``."""
        later = (self.gain * (self.observability(rows) @ self.gain)).sum(0)
        return self.update.precision.diagonal() + later

    def first_state_term(self, variance: Tensor, observability: Tensor, pulls: Tensor) -> Tensor:
        """The correction above, from ``P + D``, O and each series' b, ``[series, n]``."""
        excess = variance - self.predicted
        identity = torch.eye(len(excess), dtype=excess.dtype, device=excess.device)
        inverse, log_determinant = invert(identity + excess @ observability, self.compiled)
        return (((pulls @ inverse) * (pulls @ excess)).sum() - len(pulls) * log_determinant) / 2

    def response(self, frequency: float) -> Tensor:
        """From readings to whitened errors, at ``frequency`` radians a step. With this W, the
        inverse of the readings' spectrum is ``W* W``."""
        loop = -self.closed + 0j
        loop.diagonal().add_(torch.tensor(1j * frequency, dtype=loop.dtype).exp())
        read = self.whitener @ self.operator
        return self.whitener - torch.linalg.solve(loop, read + 0j, left=False) @ (self.gain + 0j)
