"""From x to the edge weights: ``w = w_mean + w_scale * w_given * exp(spread * x)``."""

from torch import Tensor

from bgrasp_pyg.dynamics.reactions import Scalar
from bgrasp_pyg.errors import GraphError
from bgrasp_pyg.model.graph import Graph


def weights_of(x: Tensor, scalars: dict[str, Scalar], given: Tensor | None) -> Tensor:
    """``x`` is ``[..., E]``, the scalars are numbers or ``[...]``, and ``given`` is ``[E]``."""
    units = _affine(0.0, scalars["spread"], x).exp()
    return _affine(scalars["w_mean"], scalars["w_scale"], units if given is None else units * given)


def given_weights(graph: Graph) -> Tensor | None:
    weight = graph.prior_weight
    if weight is not None and (weight == 0).any():
        name = graph.edge_names()[int((weight == 0).nonzero()[0])]
        raise GraphError(
            f"Edge {name!r} has weight 0, which cannot centre a prior; give it a small positive "
            "weight or remove it."
        )
    return weight


def _affine(shift: Scalar, scale: Scalar, values: Tensor) -> Tensor:
    """``shift + scale * values`` along the last dimension, skipping what would do nothing."""
    if isinstance(scale, Tensor):
        values = values * scale[..., None]
    elif scale != 1:
        values = values * scale
    if isinstance(shift, Tensor):
        return values + shift[..., None]
    return values + shift if shift else values
