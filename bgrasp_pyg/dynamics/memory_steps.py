"""Exact steps with memory, from those of the nodes alone, at a sixth of the cost.

With the drift M, the memory's rate r and ``R = (M + r)^-1``, a unit of U leaves
``r R (exp(M s) - exp(-r s))`` in F. So, with the nodes' own step A and Q, the intensity S,
``J = int exp((M - r) s) ds`` and ``j = int exp(-2 r s) ds``::

    cov(F) = direct^2 Q + (r scale)^2 R (Q - J S - S J' + j S) R'
    cov(F, U) = r scale^2 R (J - j) S          cov(U) = j scale^2 S
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.symmetric_steps import blocks
from bgrasp_pyg.linalg.doubling import exact_steps

# Of R, per step. The bracket cancels by its square, which then leaves nine digits.
_LARGEST_RESOLVENT = 3e3


def memory_steps(
    drift: Tensor, intensity: Tensor, dt: float, memory: Sequence[Tensor]
) -> tuple[Tensor, Tensor] | None:
    """A and Q, ``[1, 2 N, 2 N]``. ``None`` where a rate of M lies too close to r."""
    time, scale, direct = memory
    rate, identity = 1 / time, torch.eye(len(drift), dtype=drift.dtype, device=drift.device)
    resolvent, failed = torch.linalg.inv_ex(drift + rate * identity)
    if failed or not float(resolvent.detach().norm()) < _LARGEST_RESOLVENT * dt:
        return None
    decay, variance = (matrices[0] for matrices in exact_steps(drift, intensity, [dt]))
    kept, own = torch.exp(-rate * dt), -torch.expm1(-2 * rate * dt) / (2 * rate)
    mixed = torch.linalg.solve(drift - rate * identity, (kept * decay - identity) @ intensity)
    left, lingering = rate * resolvent, own * intensity
    nodes = left @ (variance - mixed - mixed.T + lingering) @ left.T
    across = scale**2 * left @ (mixed - lingering)
    return (
        blocks(decay, left @ (decay - kept * identity), 0 * identity, kept * identity)[None],
        blocks(direct**2 * variance + scale**2 * nodes, across, across.T, scale**2 * lingering)[
            None
        ],
    )
