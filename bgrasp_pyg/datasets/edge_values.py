"""What the numbers on a graph's edges are taken for."""

import numpy as np
import torch
from torch_geometric.data import Data

from bgrasp_pyg._internal.checks import check_choice
from bgrasp_pyg._internal.movable import on_host
from bgrasp_pyg.errors import GraphError

EDGE_VALUES = ("auto", "weight", "distance", "ignore")
DIRECTIONS = ("error", "average", "ignore", "keep")


def from_distances(distances: np.ndarray) -> np.ndarray:
    """Weights that fall as one over the distance, and are 1 at the median."""
    return np.median(distances) / distances


def settle_edge_values(
    data: Data, edge_values: str, directions: str, are_features: bool = False
) -> list[str]:
    """Changes ``data.edge_weight`` as `read` describes, and gives notes on what was done."""
    check_choice("edge_values", edge_values, EDGE_VALUES)
    check_choice("directions", directions, DIRECTIONS)
    notes, attribute = [], data.edge_attr
    if data.edge_weight is None and attribute is not None:
        if edge_values in ("weight", "distance") and on_host(attribute).size == len(attribute):
            data.edge_weight = torch.as_tensor(attribute).flatten()
        elif edge_values != "ignore" and not are_features:
            notes.append(
                "edge_attr was not used. If it holds one number per edge, pass the data through "
                'as_data with edge_values="weight" or "distance" to centre the prior by it. '
                'model.edge_model="linear" takes it as features.'
            )
    if data.edge_weight is None or (
        edge_values in ("auto", "weight") and directions in ("error", "keep")
    ):
        return notes
    (source, target), values = (
        on_host(data.edge_index).astype(np.int64),
        on_host(data.edge_weight).astype(float),
    )
    if edge_values == "distance":
        if (values[source != target] <= 0).any():
            raise GraphError('A distance between two nodes is 0 or less; use edge_values="ignore".')
        values[source != target] = from_distances(values[source != target])
        notes.append("The prior's weights fall as one over the edges' distances.")
    pair = np.unique(
        np.minimum(source, target) * (max(source.max(), target.max()) + 1)
        + np.maximum(source, target),
        return_inverse=True,
    )[1]
    means = (np.bincount(pair, values) / np.bincount(pair))[pair]
    settles = directions in ("average", "ignore") and not np.allclose(values, means, rtol=1e-4)
    if settles:
        notes.append(f"The weights differ by direction, and were {directions.rstrip('e')}ed.")
    is_dropped = edge_values == "ignore" or (settles and directions == "ignore")
    data.edge_weight = None if is_dropped else torch.from_numpy(means if settles else values)
    return notes
