"""A fit as a PyG transform."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import BaseTransform

from bgrasp_pyg.datasets.convert import as_data
from bgrasp_pyg.fitting.fit import fit
from bgrasp_pyg.inference.method import Method
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.results.posterior import Posterior
from bgrasp_pyg.results.tables import clear_links

_OF_THE_CONVERTER = ("edge_values", "directions", "axes", "channel")
# PyG guesses an edge attribute by its length, which one of these may have by chance.
_NOT_OF_EDGES = (
    *("x", "y", "t", "pos", "mask", "dates", "series", "series_names", "node_names", "notes"),
    *("channel_names", "edge_attr_names", "covariates", "covariate_names", "edge_index", "adj_t"),
)


class InferEdgeWeights(BaseTransform):
    """Sets ``edge_weight`` and its sd from each graph's own readings ``y``.

    The sd is set as both ``edge_weight_std`` and ``edge_weight_sd``. The columns of ``edge_index``
    keep their order, and every edge attribute stays aligned with them. A directed model appends any
    reverse edges that are missing. Where there is no ``edge_index``, the edges become the pairs
    with a clear ``link``. An ``adj_t`` gets the weights as its values, and each graph of a
    ``Batch`` is fitted by itself.

    A fit takes seconds or more, so the transform suits ``pre_transform``. The latest result is kept
    as ``posterior``, whose verdict says what may be relied on.

    Args:
        model: As for `fit`.
        inference: As for `fit`.
        seed: As for `fit`.
        **settings: ``edge_values``, ``directions``, ``axes`` and ``channel`` go to `as_data`, and
            all others to `fit`.
    """

    def __init__(
        self,
        model: Model | Mapping[str, Any] | None = None,
        inference: Method | str = "auto",
        seed: int = 0,
        **settings: Any,
    ) -> None:
        self.model, self.inference, self.seed = model, inference, seed
        self.settings = {"progress": False, **settings}
        self.posterior: Posterior | None = None

    def forward(self, data: Data) -> Data:
        if isinstance(data, Batch):
            return Batch.from_data_list([self(graph) for graph in data.to_data_list()])
        given, is_known = data.clone(), "edge_index" in data or "adj_t" in data
        given.candidates = bool(getattr(data, "candidates", False)) or not is_known
        settings = dict(self.settings)
        converting = {name: settings.pop(name) for name in _OF_THE_CONVERTER if name in settings}
        model = self.model if isinstance(self.model, Mapping) else vars(self.model or Model())
        given = as_data(given, edge_features=bool(model.get("edge_model")), **converting)
        self.posterior = fit(given, self.model, self.inference, self.seed, **settings)
        _set_edges(data, given.edge_index, self.posterior)
        return data

    def __repr__(self) -> str:
        """PyG compares it with the one that a processed dataset was made by."""
        settings = {"model": self.model, "inference": self.inference, "seed": self.seed}
        settings |= self.settings
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in settings.items())})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "posterior": None}


def _set_edges(data: Data, given: Tensor | None, posterior: Posterior) -> None:
    """``given`` is the input's ``edge_index``, which may have come from its ``adj_t``."""
    graph, device = posterior.problem.graph, getattr(data.y, "device", "cpu")
    edge_index, weight, sd = _columns(posterior)
    old = [] if given is None else [*map(tuple, given.T.tolist())]
    new = [*map(tuple, edge_index.T.tolist())]
    if old != new:
        # A new column takes the attributes of its twin, or else of its reverse.
        places = {pair[::-1]: k for k, pair in enumerate(old)} | {p: k for k, p in enumerate(old)}
        is_prefix = new[: len(old)] == old
        sources = [k if is_prefix and k < len(old) else places.get(p) for k, p in enumerate(new)]
        for name in _edge_attributes(data, len(old)):
            values = data[name]
            if None in sources or name == "edge_listed":
                del data[name]
            elif isinstance(values, Tensor):
                data[name] = values.index_select(
                    data.__cat_dim__(name, values),
                    torch.tensor(sources, dtype=torch.long, device=values.device),
                )
            else:
                data[name] = (
                    [values[k or 0] for k in sources]
                    if isinstance(values, list)
                    else values[sources]
                )
    data.candidates = None if graph.is_unknown else getattr(data, "candidates", None)
    data.edge_index, data.edge_weight = edge_index.to(device), weight.to(device)
    data.edge_weight_std = data.edge_weight_sd = sd.to(device)
    if "adj_t" in data:
        data.adj_t = _adjacency(data.adj_t, data.edge_index, data.edge_weight, graph.num_nodes)


def _columns(posterior: Posterior) -> tuple[Tensor, Tensor, Tensor]:
    """The new ``edge_index``, with its weights and their sds."""
    graph, table = posterior.problem.graph, posterior.edges()
    weight = posterior.edge_weight()
    sd = posterior.edge_weight("sd") if posterior.has_uncertainty else weight * torch.nan
    is_wanted = torch.ones(graph.num_edges, dtype=torch.bool)
    if graph.is_unknown:
        is_wanted = torch.from_numpy(clear_links(posterior, table, least=0))
        is_wanted &= posterior.summary()["coupled"] is not False
        if graph.prior_probability is not None:
            is_wanted |= graph.prior_probability == 1
    is_loop = graph.edge_index[0] == graph.edge_index[1]
    kept = torch.where(graph.edge_of >= 0, is_wanted[graph.edge_of], is_loop)
    added = is_wanted.index_fill(0, graph.edge_of[graph.edge_of >= 0], False)
    centres = table["mean"].fillna(table["map"])
    return (
        torch.cat([graph.edge_index[:, kept], graph.edges[:, added]], dim=1),
        torch.cat([weight[kept], weight.new_tensor(centres.to_numpy())[added]]),
        torch.cat([sd[kept], sd.new_tensor(table["sd"].to_numpy())[added]]),
    )


def _edge_attributes(data: Data, count: int) -> list[str]:
    if "edge_index" not in data or not count:
        return []
    return [name for name in data.edge_attrs() if name not in _NOT_OF_EDGES]


def _adjacency(like: Any, edge_index: Tensor, weight: Tensor, size: int) -> Any:
    """A matrix of the same kind as ``like``, with a row per target."""
    source, target = edge_index
    if not isinstance(like, Tensor):  # torch_sparse's SparseTensor
        return type(like)(row=target, col=source, value=weight, sparse_sizes=(size, size))
    matrix = torch.sparse_coo_tensor(
        edge_index.flip(0), weight, (size, size), check_invariants=True
    ).coalesce()
    return (
        matrix.to_dense() if like.layout == torch.strided else matrix.to_sparse(layout=like.layout)
    )
