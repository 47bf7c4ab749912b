"""A user's module from features to log-weights."""

import copy
import inspect
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.func import functional_call

from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.model.graph import Graph


@dataclass(frozen=True, eq=False)
class Trained:
    """An ``edge_model`` whose output is already in the graph's ``prior_weight``.

    A loaded result has only the ``state``, until it is given the ``module``.
    """

    state: dict[str, Tensor]
    module: torch.nn.Module | None = None

    def with_module(self, module: torch.nn.Module) -> "Trained":
        own = copy.deepcopy(module).cpu().double().eval()
        try:
            own.load_state_dict(self.state)
        except RuntimeError as error:
            raise SettingError(f"edge_model is not of the fit's architecture: {error}") from None
        return Trained(self.state, own)


def log_weights(
    module: torch.nn.Module, graph: Graph, parameters: dict[str, Tensor] | None = None
) -> Tensor:
    """``[E]``. A module that takes the graph sees both directions of an undirected edge."""
    assert graph.features is not None
    taken = inspect.signature(module.forward).parameters.values()
    names = [one.name for one in taken if one.default is one.empty or one.name == "edge_index"]
    inputs: tuple[Tensor | None, ...] = (graph.features,)
    if len(names) > 1:
        edges, features = graph.edges, graph.features
        if not graph.directed:
            edges, features = torch.cat([edges, edges.flip(0)], dim=1), features.repeat(2, 1)
        inputs = (graph.node_features, edges, features)
    count = len(inputs[-1])  # type: ignore[arg-type]
    try:
        found = functional_call(module, parameters, inputs) if parameters else module(*inputs)
    except (RuntimeError, TypeError, AttributeError) as error:
        raise SettingError(
            f"edge_model failed ({error}); it is called as f(edge_attr) or f(x, edge_index, "
            f"edge_attr), with {graph.features.size(1)} features in float64."
        ) from error
    if found.numel() != count:
        raise SettingError(
            f"edge_model must give a log-weight for each of {count} edges; got {list(found.shape)}."
        )
    return found.reshape(-1, graph.num_edges).mean(0)
