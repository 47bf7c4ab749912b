"""Whole powers of ``shift * I + L`` where each edge pulls its target toward its source."""

import torch
from torch import Tensor

from bgrasp_pyg._internal.limits import check_memory
from bgrasp_pyg.nn.laplacian import directed_laplacian


def directed_power(
    edge_index: Tensor, weight: Tensor, shift: Tensor | float, power: int, x: Tensor
) -> Tensor:
    """Products are sparse, and solves are dense. ``x`` is ``[N, columns]``."""
    (source, target), size = edge_index.long(), len(x)
    if power >= 0:
        for _ in range(power):
            x = (shift * x).index_add(0, target, weight[:, None] * (x[target] - x[source]))
        return x
    task = f"Solving with directed weights on {size:,} nodes"
    check_memory(4.0 * x.element_size() * size**2, task, "average the two directions")
    identity = torch.eye(size, dtype=x.dtype, device=x.device)
    factors = torch.linalg.lu_factor(
        shift * identity + directed_laplacian(edge_index.long(), weight, size)
    )
    for _ in range(-power):
        x = torch.linalg.lu_solve(*factors, x)
    return x
