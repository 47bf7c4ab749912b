"""A fit as a PyG transform."""

from collections.abc import Mapping
from typing import Any

import torch
from torch_geometric.data import Data
from torch_geometric.transforms import BaseTransform

from bgrasp_pyg.fitting.fit import fit
from bgrasp_pyg.inference.method import Method
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.results.tables import clear_links


class InferEdgeWeights(BaseTransform):
    """Sets ``edge_weight`` and ``edge_weight_std`` from each graph's own readings ``y``.

    Where there is no ``edge_index``, it sets that to the pairs with a clear ``link``. A directed
    model replaces it by its own edges. A fit takes seconds or more, so it suits ``pre_transform``.
    The latest result is kept as ``posterior``, whose verdict says what may be relied on.

    Args:
        model, inference, seed: As for `fit`, which also gets any further ``settings``.
    """

    def __init__(
        self,
        model: Model | Mapping[str, Any] | None = None,
        inference: Method | str = "auto",
        seed: int = 0,
        **settings: Any,
    ) -> None:
        self.model, self.inference, self.seed = model, inference, seed
        self.settings, self.posterior = {"progress": False, **settings}, None

    def forward(self, data: Data) -> Data:
        given, is_known = data.clone(), "edge_index" in data or "adj_t" in data
        given.candidates = bool(getattr(data, "candidates", False)) or not is_known
        posterior = fit(given, self.model, self.inference, self.seed, **self.settings)
        self.posterior, graph, found = posterior, posterior.problem.graph, posterior.to_pyg()  # type: ignore[assignment]
        kept = torch.ones(found.num_edges, dtype=torch.bool)
        if graph.is_unknown:
            kept = torch.from_numpy(clear_links(posterior, posterior.edges()))
            kept = kept if graph.directed else kept[graph.edge_of]
        if graph.is_unknown or graph.directed:  # What belonged to the old columns fits no more.
            for name in {"edge_attr", "edge_listed", "true_weight", "candidates"} & set(
                data.keys()
            ):
                del data[name]
        device, spread = getattr(data.y, "device", "cpu"), getattr(found, "edge_weight_sd", None)
        spread = torch.full_like(found.edge_weight, torch.nan) if spread is None else spread
        data.edge_index = found.edge_index[:, kept].to(device)
        data.edge_weight, data.edge_weight_std = (
            v[kept].to(device) for v in (found.edge_weight, spread)
        )
        return data

    def __repr__(self) -> str:
        """PyG compares it with the one that a processed dataset was made by."""
        settings = {
            "model": self.model,
            "inference": self.inference,
            "seed": self.seed,
            **self.settings,
        }
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in settings.items())})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "posterior": None}
