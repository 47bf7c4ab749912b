"""Powers and sums of a linear recursion, by doubling (Smith 1968; Van Loan 1978).

They need products only, so the matrices need not be symmetric. CPU tensors go to the kernels of
`doubling_kernels`, unless ``compiled`` is false.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.replay import kernel
from bgrasp_pyg.linalg import doubling_kernels as kernels
from bgrasp_pyg.linalg.doubling_kernels import NEGLIGIBLE, ORDER, halvings

FOREVER = 2**40


def exact_steps(
    drift: Tensor, intensity: Tensor, steps: Sequence[float], compiled: bool = True
) -> tuple[Tensor, Tensor]:
    """For ``dx = M x dt + N(0, S dt)``: ``A = exp(M dt)`` and ``Q = int exp(M s) S exp(M s)' ds``.

    ``drift`` M and ``intensity`` S are ``[n, n]``. A and Q are ``[steps, n, n]``.
    """
    if compiled and drift.is_cpu:
        return kernel(kernels.steps_forward, kernels.steps_backward, drift, intensity, [*steps])
    count = halvings(float(drift.detach().abs().sum(1).max()) * max(steps))
    short = drift.new_tensor(np.array(steps) / 2**count).view(-1, 1, 1)
    m, s = short * drift, short * intensity
    identity = torch.eye(len(drift), dtype=drift.dtype, device=drift.device)
    decay, variance = identity.expand_as(m), s
    for order in range(ORDER, 0, -1):
        # Horner's rule: A <- I + M A / k, and Q <- S + (M Q + Q M') / (k + 1).
        decay, pushed = identity + m @ decay / order, m @ variance
        variance = s + (pushed + pushed.mT) / (order + 1)
    for _ in range(count):
        decay, variance = decay @ decay, variance + decay @ variance @ decay.mT
    return decay, variance


def accumulate(decay: Tensor, variance: Tensor, count: int, compiled: bool = True) -> Tensor:
    """``sum(A^t Q A^t' for t < count)``, all ``[n, n]``. `FOREVER` solves Stein's equation."""
    if compiled and decay.is_cpu:
        return kernel(kernels.sum_forward, kernels.sum_backward, decay, variance, count)
    power, total = decay, variance
    for bit in f"{count:b}"[1:]:
        if float(power.detach().abs().max()) < NEGLIGIBLE:
            break
        power, total = power @ power, total + power @ total @ power.T
        if bit == "1":
            power, total = decay @ power, variance + decay @ total @ decay.T
    return total
