"""Training a user's ``edge_model`` at the mode, so that the weights can be sampled given it."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.fitting.collect.quantities import carried_over
from bgrasp_pyg.fitting.evaluate.jackknife import log_weight_sds
from bgrasp_pyg.inference.optimize import find_mode, maximize
from bgrasp_pyg.inference.running.checkpoints import Checkpoint
from bgrasp_pyg.likelihood.base import MakeDensity
from bgrasp_pyg.model.edge_network import Trained, log_weights
from bgrasp_pyg.model.graph import Graph
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parts.edge_model import EdgeModel
from bgrasp_pyg.model.problem import Problem


def train_network(
    problem: Problem, model: Model, start: Tensor | None, make: MakeDensity, checkpoint: Checkpoint
) -> tuple[Model, Graph, Tensor, np.ndarray]:
    """The model with the module `Trained`, the graph with its output as the prior's centre, a start
    for those, and each log-weight's sd while the module's parameters are still unknown."""
    density = make(problem, layout := Layout(problem, model))
    part = next(part for part in layout.structure.parts if isinstance(part, EdgeModel))
    assert part.module is not None
    if not (saved := checkpoint.load()):
        point = (
            density.start() if start is None else torch.cat([start, density.start()[len(start) :]])
        )
        maximize(mode := find_mode(density, point).mode)
        position, root = mode.position[: layout.dim], mode.conditional or mode.preconditioner()
        saved = {
            "position": position,
            "sds": torch.from_numpy(log_weight_sds(layout, position, root)),
        }
        checkpoint.save(saved)
    values = layout.unpack(saved["position"]).values
    state = part.module.state_dict() | (part.named(values["edge_network"]) if part.free else {})
    trained = Trained({name: value.clone() for name, value in state.items()}).with_module(
        part.module
    )
    assert trained.module is not None
    with torch.no_grad():
        factor, given = log_weights(trained.module, problem.graph).exp(), problem.graph.prior_weight
    graph = dataclasses.replace(
        problem.graph, prior_weight=factor * (1 if given is None else given)
    )
    model = dataclasses.replace(model, edge_model=trained)
    after = Layout(dataclasses.replace(problem, graph=graph), model)
    start = carried_over(layout, saved["position"], after)
    if "w_scale" in after.priors:  # Its prior's centre has moved with the graph's.
        scale = torch.as_tensor(layout.unpack(saved["position"]).scalars["w_scale"])
        start[after.blocks["w_scale"]] = after.priors["w_scale"].normal(scale)
    return model, graph, start, saved["sds"].numpy()
