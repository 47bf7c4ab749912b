"""Blocks of states beside the nodes' own, which drive the nodes or add to their readings.

A block U that is read, as ``F + B U``, is joined in the basis ``(F + B U, U)``. So whatever a
model holds, the first N entries of its state are what the nodes show.
"""

import cmath
from typing import NamedTuple

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.symmetric_steps import blocks
from bgrasp_pyg.linalg.inverse import invert


class HiddenStates(NamedTuple):
    """``dU = -rates U dt + N(0, intensity dt)``, with ``rates [k]`` above zero.

    Attributes:
        feeds: ``[N, k]``. The nodes' drift gains ``feeds U``.
        reads: ``[N, k]``, B. The readings gain ``B U``.
        is_diffuse: A series starts with U as uncertain as the nodes are, and B is I. Otherwise it
            starts with U in its stationary distribution.
    """

    rates: Tensor
    intensity: Tensor
    feeds: Tensor | None = None
    reads: Tensor | None = None
    is_diffuse: bool = False

    @property
    def stationary(self) -> Tensor:
        return self.intensity / (self.rates[:, None] + self.rates)

    def first_variance(self, of_nodes: float) -> Tensor:
        if self.is_diffuse:
            return of_nodes * torch.diag(torch.ones_like(self.rates.detach()))
        return self.stationary

    def step(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        """For ``dt [steps, 1, 1]``: the transition and its covariance, ``[steps, k, k]``."""
        kept = torch.diag_embed(torch.exp(-dt[:, 0] * self.rates))
        return kept, -torch.expm1(-dt * (self.rates[:, None] + self.rates)) * self.stationary

    def spectrum(self, frequency: float, dt: float) -> Tensor:
        """``[k, k]``, of U at steps of ``dt``, at ``frequency`` radians a step."""
        kept, variance = (matrix[0] for matrix in self.step(self.rates.new_full((1, 1, 1), dt)))
        transfer = 1 / (1 - kept.diagonal() * cmath.exp(-1j * frequency))
        return transfer[:, None] * variance * transfer.conj()

    def explaining(self, shown: Tensor, variance: Tensor) -> Tensor:
        """The mean of U ``[series, k]``, if the nodes show ``B U + N(0, variance)``."""
        if self.reads is None:
            return shown.new_zeros(len(shown), len(self.rates))
        if self.is_diffuse:
            return shown
        prior = torch.diag(variance / self.stationary.diagonal())
        return shown @ self.reads @ invert(self.reads.T @ self.reads + prior)[0]

    def joined_map(self, matrix: Tensor, own: Tensor, feeds: Tensor | None = None) -> Tensor:
        """From the drifts, or the transitions, of the earlier states and of U: ``[..., n, n]``."""
        upper = matrix.new_zeros(*matrix.shape[:-1], len(self.rates))
        lower = upper.mT
        if feeds is not None:
            upper = upper + _padded(feeds, matrix)
        if self.reads is not None:
            reads = _padded(self.reads, matrix)
            upper = upper + reads @ own - matrix @ reads
        return blocks(matrix, upper, lower, own)

    def joined_covariance(self, matrix: Tensor, own: Tensor) -> Tensor:
        """From that of the earlier states and that of U, which are independent."""
        if self.reads is None:
            zeros = matrix.new_zeros(*matrix.shape[:-1], len(self.rates))
            return blocks(matrix, zeros, zeros.mT, own)
        reads = _padded(self.reads, matrix)
        cross = reads @ own
        return blocks(matrix + cross @ reads.mT, cross, cross.mT, own)


def _padded(columns: Tensor, like: Tensor) -> Tensor:
    spare = like.size(-1) - len(columns)
    padded = torch.cat([columns, columns.new_zeros(spare, columns.size(1))]) if spare else columns
    return padded.expand(*like.shape[:-2], -1, -1)
