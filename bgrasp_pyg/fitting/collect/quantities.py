"""From positions to the named quantities that a result holds."""

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.model.layout import Layout


def named_arrays(layout: Layout, positions: Tensor) -> dict[str, np.ndarray]:
    """Each quantity at ``positions [..., dim]``."""
    parameters = layout.unpack(positions)
    named = {"weight": parameters.weights, "x": parameters.values.get("x")}
    named |= {name: parameters.scalars[name] for name in layout.priors}  # type: ignore[misc]
    named |= parameters.values
    for part in layout.structure.parts:
        named |= part.derived(parameters.values)
    return {name: v.contiguous().numpy() for name, v in named.items() if isinstance(v, Tensor)}


def watched(layout: Layout, named: dict[str, np.ndarray]) -> np.ndarray:
    """``[chain, draw, variable]``: those whose convergence the verdict will judge."""
    left_out = {"x", *(name for name, block in layout.part_blocks.items() if block.rotates)}
    kept = [values for name, values in named.items() if name not in left_out]
    return np.concatenate([values.reshape(*values.shape[:2], -1) for values in kept], axis=2)


def carried_over(layout: Layout, position: Tensor, other: Layout) -> Tensor:
    """A start in ``other`` that takes from ``position`` every block that the two share."""
    start = other.start()
    for name, own in other.counterparts(layout).items():
        values, block = position[layout.blocks[own]], other.blocks[name]
        size = block.stop - block.start
        if len(values) == size:
            start[block] = values
        elif name in other.part_blocks and other.part_blocks[name].rotates:
            # The strongest columns stay, and any further ones keep a small guess.
            left, sizes, _ = torch.linalg.svd(values.view(layout.part_blocks[own].shape), False)
            columns = start[block].view(other.part_blocks[name].shape).mul_(0.3)
            count = min(len(sizes), columns.size(1))
            columns[:, :count] = (left * sizes)[:, :count]
        elif name in other.part_blocks and other.part_blocks[name].dims:
            old, new = (
                [*b.dims.values()][-1] for b in (layout.part_blocks[own], other.part_blocks[name])
            )
            columns = start[block].view(-1, len(new))
            for place, label in enumerate(new):
                if label in old:
                    columns[:, place] = values.view(-1, len(old))[:, old.index(label)]
    return start
