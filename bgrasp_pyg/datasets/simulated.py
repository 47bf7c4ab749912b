"""Simulated problems with a known truth, the paper's among them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch_geometric.data import Data, Dataset, InMemoryDataset

from bgrasp_pyg._internal.checks import check_choice, check_count
from bgrasp_pyg.datasets.graphs import path_graph, planar_graph, us_graph
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.simulation import simulate


class Simulated(InMemoryDataset):
    """One data set drawn by `simulate`.

    Args:
        model: The true model, or its arguments.
        graph: ``"us"``, ``"path"``, ``"planar"``, or any PyG graph (of a dataset, the first).
        num_nodes: For ``"path"`` and ``"planar"``.
        initial: The known first state: ``"bump"``, a Gaussian over the node order; ``"uniform"``,
            U(0, 0.1); or ``None`` to leave it unknown.
        source: Node names and their sources, for one stationary snapshot instead of a series.
        steps: As for `simulate`.
        dt: As for `simulate`.
        noise: As for `simulate`.
        seed: As for `simulate`.
        title: The heading of the report.
        transform: A PyG transform.
    """

    def __init__(
        self,
        model: Model | Mapping[str, Any],
        graph: str | Data | Dataset = "us",
        num_nodes: int = 32,
        steps: int = 100,
        dt: float = 1.0,
        initial: str | None = None,
        source: Mapping[str, float] | None = None,
        noise: str | None = None,
        seed: int = 0,
        title: str = "Simulated data",
        transform: Callable[[Data], Data] | None = None,
    ) -> None:
        super().__init__(None, transform)
        check_choice("initial", initial, (None, "bump", "uniform"))
        check_count("seed", seed, least=0)
        structure = _structure(graph, num_nodes, seed)
        size = structure.num_nodes
        first_states = {
            "bump": np.exp(-(((np.linspace(0, 1, size) - 0.5) / 0.25) ** 2)),
            "uniform": np.random.default_rng([seed, 1]).uniform(0, 0.1, size),
        }
        data = simulate(
            structure,
            model if isinstance(model, Model) else Model(**model),
            steps=steps,
            dt=dt,
            initial_state=first_states[initial] if initial else None,
            source=_sources(structure, source) if source else None,
            noise=noise,
            seed=seed,
        )
        data.title = title
        self.data, self.slices = self.collate([data])


def _structure(graph: str | Data | Dataset, num_nodes: int, seed: int) -> Data:
    if isinstance(graph, Data | Dataset):
        return graph if isinstance(graph, Data) else graph[0]
    check_choice("graph", graph, ("us", "path", "planar"))
    if graph == "us":
        return us_graph()
    return path_graph(num_nodes) if graph == "path" else planar_graph(num_nodes, seed)


def _sources(graph: Data, source: Mapping[str, float]) -> list[float]:
    names = [str(name) for name in getattr(graph, "node_names", range(graph.num_nodes))]
    by_name = {str(name): value for name, value in source.items()}
    if unknown := sorted(set(by_name) - set(names)):
        raise SettingError(f"source names {unknown[0]!r}, which is not a node; try {names[0]!r}.")
    return [by_name.get(name, 0.0) for name in names]
