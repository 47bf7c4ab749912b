"""Digests of a fit's inputs, for its random streams and for refusing a wrong resume."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bgrasp_pyg._internal.atomic import write_text
from bgrasp_pyg.errors import StorageError
from bgrasp_pyg.inference.running.checkpoints import PREFIX, has_checkpoints
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem

MANIFEST = f"{PREFIX}-manifest.json"


def data_digest(problem: Problem, precision: type = np.float64) -> str:
    graph, digest = problem.graph, hashlib.sha256()
    arrays: tuple[Any, ...] = (
        *(graph.edges, graph.prior_weight, problem.shown_y, problem.times, problem.series),
        *(problem.initial_state, problem.source, problem.observation_operator),
        *(problem.noise_std, problem.noise_cov),
    )
    if problem.covariates:
        arrays += (problem.covariates.values,)
    optional = (problem.population, problem.capacity, graph.prior_probability, graph.features)
    arrays += tuple(v for v in (*optional, graph.node_features) if v is not None)
    for array in arrays:
        with np.errstate(over="ignore"):
            values = np.zeros(0) if array is None else np.asarray(array).astype(precision)
        digest.update(str(values.shape).encode() + np.nan_to_num(values + 0, nan=np.pi).tobytes())
    return digest.hexdigest()


def model_digest(model: Model, num_nodes: int = 1) -> str:
    described = model.to_dict()
    if callable(model.reaction):  # Code has no stable identity, but its values do.
        points = torch.logspace(-3, 3, 13, dtype=torch.float64)
        states = torch.cat([points, -points])[:, None].repeat(1, num_nodes)
        described["reaction"] = model.reaction(states).tolist()
    if isinstance(model.edge_model, torch.nn.Module):
        values = model.edge_model.state_dict(keep_vars=True).values()
        described["edge_model"] = [v.tolist() for v in values if not torch.nn.parameter.is_lazy(v)]
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()


def root_seed(seed: int, *inputs: Any) -> int:
    """Mixes the inputs in, so that the jobs of a sweep share no stream even with one seed."""
    return int.from_bytes(hashlib.sha256(repr((int(seed), *inputs)).encode()).digest()[:16])


def claim_checkpoints(folder: Path, manifest: dict[str, Any], resume: bool) -> None:
    """Starts ``folder`` afresh, or checks that its checkpoints belong to this fit."""
    file = folder / MANIFEST
    if not has_checkpoints(folder):
        write_text(file, json.dumps(manifest, indent=2))
        return
    if not resume:
        raise StorageError(
            f"{folder} holds the checkpoints of an earlier fit; go on with resume=true, or choose "
            "another folder."
        )
    try:
        earlier = dict(json.loads(file.read_text()))
    except (OSError, ValueError, TypeError):
        raise StorageError(f"{file} is damaged; delete its folder to start again.") from None
    if changed := [key for key, value in manifest.items() if earlier.get(key) != value]:
        raise StorageError(
            f"Cannot resume from {folder}: the {' and '.join(changed)} changed since it was "
            "written. Restore that, or start afresh in another folder."
        )
