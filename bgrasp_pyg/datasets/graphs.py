"""Built-in graphs. Each lists its edges once, and then again reversed."""

import functools
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.spatial import Delaunay
from torch_geometric.data import Data

from bgrasp_pyg._internal.checks import check_count

_FOLDER = Path(__file__).parent


def undirected(edges: Any, num_nodes: int, **attributes: Any) -> Data:
    """A ``Data`` from ``edges [2, E]``, each listed once."""
    edges = torch.from_numpy(np.array(edges, dtype=np.int64)).view(2, -1)
    return Data(
        edge_index=torch.cat([edges, edges.flip(0)], dim=1), num_nodes=num_nodes, **attributes
    )


@functools.cache
def us_outlines() -> dict[str, dict[str, Any]]:
    """Each state's ``centre`` and ``rings``, in an Albers projection with y pointing north."""
    return json.loads((_FOLDER / "us_outlines.json").read_text())


def us_graph() -> Data:
    """The 50 states and DC, and the paper's 110 borders. Alaska and Hawaii are isolated."""
    states, borders = (pd.read_csv(_FOLDER / f"us_{name}.csv") for name in ("states", "borders"))
    names = states["name"].tolist()
    return undirected(
        [[names.index(name) for name in borders[end]] for end in ("source", "target")],
        len(names),
        node_names=names,
        population=torch.tensor(states["population_2019"].tolist(), dtype=torch.float64),
        pos=torch.tensor([us_outlines()[name]["centre"] for name in names], dtype=torch.float64),
        outline="us",
    )


def path_graph(num_nodes: int) -> Data:
    """Returns a chain of ``num_nodes`` nodes, with each edge in both directions."""
    check_count("num_nodes", num_nodes, least=2)
    nodes = np.arange(num_nodes)
    pos = torch.from_numpy(np.stack([nodes / (num_nodes - 1), 0 * nodes], axis=1))
    return undirected([nodes[:-1], nodes[1:]], num_nodes, pos=pos)


def planar_graph(num_nodes: int, seed: int = 0) -> Data:
    """Returns the Delaunay triangulation of random points, which has close to three edges per node.

    Args:
        num_nodes: The number of points, whose places become ``pos``.
        seed: Seeds them.
    """
    check_count("num_nodes", num_nodes, least=3)
    points = np.random.default_rng(seed).random((num_nodes, 2))
    # Neighbours get nearby numbers, as they have in most real data.
    points = points[np.lexsort((points[:, 1], (points[:, 0] * num_nodes**0.5).astype(int)))]
    sides = Delaunay(points).simplices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
    return undirected(np.unique(np.sort(sides), axis=0).T, num_nodes, pos=torch.from_numpy(points))
