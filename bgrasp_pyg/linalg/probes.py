"""Fixed vectors for estimating the trace of a function of the Laplacian."""

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg.nn.pattern import Pattern

_VISITS_PER_COLOUR = 40


def trace_probes(pattern: Pattern, count: int, seed: int) -> Tensor:
    """``[count, N]`` vectors v with ``sum(v' f(L) v)`` unbiased for ``trace f(L)``.

    Each node belongs to one vector, with a random sign. Only pairs in the same vector add error,
    and f(L) fades with distance, so they are kept far apart. With ``count >= N`` it is exact.
    """
    rng, size = np.random.default_rng(seed), pattern.num_nodes
    if count >= size:
        colours = np.arange(size)
    else:
        rowptr, col = pattern.rowptr.cpu().numpy(), pattern.col.cpu().numpy()
        colours = _distant_colours(rowptr, col, rng.permutation(size), count)
    probes = np.zeros((min(count, size), size))
    probes[colours, np.arange(size)] = rng.choice([-1.0, 1.0], size)
    return torch.from_numpy(probes).to(pattern.col.device)


@compiled
def _distant_colours(
    rowptr: np.ndarray, col: np.ndarray, order: np.ndarray, count: int
) -> np.ndarray:
    """Gives each node in turn the colour that a breadth-first search meets last."""
    colours, visited_by = np.full(len(order), -1), np.full(len(order), -1)
    queue, met_by = np.empty(_VISITS_PER_COLOUR * count, np.int64), np.full(count, -1)
    for node in order:
        queue[0], visited_by[node] = node, node
        head, tail, met = 0, 1, 0
        while head < tail and met < count - 1:
            current = queue[head]
            head += 1
            if colours[current] >= 0 and met_by[colours[current]] != node:
                met_by[colours[current]] = node
                met += 1
            for neighbour in col[rowptr[current] : rowptr[current + 1]]:
                if visited_by[neighbour] != node and tail < len(queue):
                    visited_by[neighbour], queue[tail] = node, neighbour
                    tail += 1
        colour = node % count
        while met_by[colour] == node:
            colour = (colour + 1) % count
        colours[node] = colour
    return colours
