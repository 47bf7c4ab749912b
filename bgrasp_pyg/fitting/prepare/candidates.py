"""The candidate edges when there is no edge list."""

import dataclasses

import numpy as np
import torch
from scipy.spatial import KDTree

from bgrasp_pyg._internal.limits import check_memory
from bgrasp_pyg._internal.sizes import SCREEN_PAIRS_ABOVE
from bgrasp_pyg.errors import GraphError
from bgrasp_pyg.model.graph import Graph
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import changes_of

_PAIRS_PER_NODE = 10
_CORRELATIONS_UP_TO = 3000


def with_candidates(whole: Problem, training: Problem, directed: bool | str) -> Problem:
    """Every pair of a few nodes, or the likeliest pairs of many, chosen on ``training`` alone."""
    graph, size = whole.graph, whole.graph.num_nodes
    if not graph.is_unknown or (graph.num_edges and size <= SCREEN_PAIRS_ABOVE):
        return whole
    notes, pairs = list(whole.notes), np.stack(np.triu_indices(min(size, SCREEN_PAIRS_ABOVE), 1))
    if size > SCREEN_PAIRS_ABOVE:
        is_read = whole.observation_operator is None and not whole.is_stationary
        if graph.pos is not None and (
            size > min(_CORRELATIONS_UP_TO, len(training.y)) or not is_read
        ):
            pairs, way = nearest_pairs(graph.pos.numpy(), _PAIRS_PER_NODE), "nearness"
        elif is_read:
            task = f"Screening the {size * (size - 1) // 2:,} pairs of {size:,} nodes"
            check_memory(48.0 * size**2, task, "give an edge list, or positions in a node table")
            pairs, way = likeliest_pairs(training, _PAIRS_PER_NODE), "partial correlation"
        else:
            raise GraphError(f"{size:,} nodes have too many pairs; give an edge list or positions.")
        notes.append(
            f"Of {size * (size - 1) // 2:,} pairs, {pairs.shape[1]:,} were kept as candidates, by "
            f"{way}. An edge among the others cannot be found."
        )
    return dataclasses.replace(_with_pairs(whole, pairs, bool(directed)), notes=notes)


def with_likeliest_pairs(problem: Problem, count: int) -> Problem:
    if problem.observation_operator is not None:
        return problem
    return _with_pairs(problem, likeliest_pairs(problem, count), problem.graph.directed)


def _with_pairs(problem: Problem, pairs: np.ndarray, directed: bool) -> Problem:
    """The edges that the user has spoken for stay as they are."""
    graph, ends = problem.graph, torch.from_numpy(pairs)
    if (stated := graph.prior_probability) is not None:
        spoken_for = graph.edges[:, ~stated.isnan()]
        ends = torch.cat([spoken_for, ends], dim=1)
    chosen = Graph.between(graph.node_names, torch.cat([ends, ends.flip(0)], dim=1), directed)
    chosen = dataclasses.replace(chosen, pos=graph.pos, is_unknown=True)
    if stated is not None and graph.forbidden is not None:
        values = torch.cat([stated[~stated.isnan()], stated.new_zeros(graph.forbidden.size(1))])
        chosen = chosen.with_probabilities(torch.cat([spoken_for, graph.forbidden], dim=1), values)
    return dataclasses.replace(problem, graph=chosen, true_weight=None)


def nearest_pairs(positions: np.ndarray, count: int) -> np.ndarray:
    """``[2, pairs]``: each node with its ``count`` nearest."""
    return _pairs(KDTree(positions).query(positions, min(count + 1, len(positions)))[1])


def likeliest_pairs(problem: Problem, count: int) -> np.ndarray:
    """``[2, pairs]``: each node with the ``count`` whose changes it most partially correlates."""
    changes = changes_of(problem, problem.y).numpy()
    changes = np.nan_to_num(changes)
    changes /= np.sqrt((changes**2).mean(0)).clip(1e-300)
    (rows, size), correlation = changes.shape, changes.T @ changes / len(changes)
    precision = np.linalg.inv(correlation + (0.02 + size / rows) * np.eye(size))
    partial = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    return _pairs(np.argsort(-partial, axis=1)[:, : min(count, size - 1)])


def _pairs(partners: np.ndarray) -> np.ndarray:
    ends = np.stack([np.arange(len(partners)).repeat(partners.shape[1]), partners.ravel()])
    return np.unique(np.sort(ends[:, ends[0] != ends[1]], axis=0), axis=1)
