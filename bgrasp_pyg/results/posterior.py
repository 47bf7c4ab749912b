"""The result of a fit."""

import copy
import json
import math
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch_geometric.data import Data

from bgrasp_pyg.atomic import write_text
from bgrasp_pyg.checks import check_choice, check_count
from bgrasp_pyg.dynamics.reactions import ReactionFunction
from bgrasp_pyg.errors import SettingError, StorageError
from bgrasp_pyg.results import netcdf, predictive, tables
from bgrasp_pyg.results.diagnostics import arviz, is_legacy_arviz
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.verdict import judge
from bgrasp_pyg.spreadsheet import write_csv

RESULT_FILES = ("posterior.nc", "edges.csv", "summary.json")


class Posterior(Estimate):
    """What `fit` returns and `load` reopens. Printing it gives the verdict."""

    def edges(self) -> pd.DataFrame:
        """A row per edge, in the input's order: the table of ``edges.csv``."""
        return self._edges.copy()

    def scalars(self) -> pd.DataFrame:
        """A row per inferred scalar, then per baseline and noise factor."""
        return self._parameters.copy()

    def summary(self) -> dict[str, Any]:
        """The content of ``summary.json``."""
        summary = {
            "format_version": netcdf.FORMAT_VERSION,
            **judge(self, self._edges, self._parameters),
            "notes": self.problem.notes,
            "scalars": self._parameters.loc[self.inferred_scalars].to_dict("index"),
            "model": self.model.to_dict(),
            **{key: value for key, value in self.info.items() if key != "notices"},
        }
        return _plain(summary)

    @property
    def converged(self) -> bool:
        return self.summary()["converged"]

    def states(self) -> pd.DataFrame:
        """The smoothed states: a mean and sd for each time and node, less any baseline."""
        return tables.path_table(self, "state")

    def fitted(self) -> pd.DataFrame:
        """The smoothed readings, gaps included: `states` with the baseline, but no noise."""
        return tables.path_table(self, "fitted")

    def forcing(self) -> pd.DataFrame:
        """The mean and sd of z, the standard normal increment that leads to each time."""
        if self.problem.is_stationary:
            raise SettingError("Stationary snapshots have no forcing; use states() instead.")
        return tables.path_table(self, "forcing")

    def forecast(
        self, steps: int, level: float = 0.9, series: int = -1, seed: int = 0
    ) -> pd.DataFrame:
        """The next readings of one series, a row per time and node, at its median step.

        ``low`` and ``high`` bound a central interval of probability ``level``. It carries the
        uncertainty in the parameters, the last state, the forcing and the noise.
        """
        return predictive.forecast(self, steps, level, series, seed)

    def check(self, replicates: int = 200, seed: int = 0) -> pd.DataFrame:
        """Posterior predictive checks. A ``p_value`` near 0 or 1 marks what the model misses."""
        return predictive.predictive_checks(self, replicates, seed)

    def edge_weight(self, statistic: str | None = None) -> Tensor:
        """A column of `edges`, aligned with the input's ``edge_index``; self-loops get 0.

        By default it is the mean, or the MAP where there is nothing else.
        """
        statistic = statistic or ("mean" if self.has_uncertainty else "map")
        known = ("map", "mean", "sd", "hdi_low", "hdi_high") if self.has_uncertainty else ("map",)
        check_choice("statistic", statistic, known)
        return self.problem.graph.per_column(torch.tensor(self._edges[statistic].to_numpy()))

    def sample_edge_weight(self, count: int, seed: int = 0) -> Tensor:
        """``[count, columns]`` joint draws of the weights, aligned with ``edge_index``."""
        check_count("count", count)
        chosen = np.random.default_rng(seed).choice(
            self.num_samples, count, count > self.num_samples
        )
        return self.problem.graph.per_column(torch.from_numpy(self.samples("weight")[chosen]))

    def to_pyg(self) -> Data:
        """The input's ``edge_index``, with `edge_weight` and, if known, ``edge_weight_sd``."""
        graph = self.problem.graph
        return Data(
            edge_index=graph.edge_index.clone(),
            edge_weight=self.edge_weight(),
            edge_weight_sd=self.edge_weight("sd") if self.has_uncertainty else None,
            pos=copy.copy(graph.pos),
            node_names=list(graph.node_names),
            num_nodes=graph.num_nodes,
        )

    def to_networkx(self) -> nx.Graph:
        """Nodes by name. Each edge has its row of `edges`, and the mean (or MAP) as ``weight``."""
        source = self.problem.graph
        graph = nx.Graph()
        graph.add_nodes_from(source.node_names)
        if source.pos is not None:
            nx.set_node_attributes(graph, dict(zip(graph, source.pos.tolist(), strict=True)), "pos")
        for row in self._edges.to_dict("records"):
            weight = row["mean" if self.has_uncertainty else "map"]
            graph.add_edge(row.pop("source"), row.pop("target"), weight=weight, **row)
        return graph

    def to_arviz(self) -> Any:
        """An ``InferenceData`` under ArviZ 0.23, and a ``DataTree`` under 1.x."""
        tree = netcdf.to_tree(self)
        if not is_legacy_arviz():
            return tree
        groups = ("posterior", "sample_stats", "observed_data", "constant_data")
        return arviz().InferenceData(
            **{g: tree[g].to_dataset() for g in groups if g in tree.children}
        )

    def save(self, folder: str | PathLike[str], overwrite: bool = False) -> None:
        """Writes ``posterior.nc``, ``edges.csv`` and ``summary.json``, each atomically."""
        folder = Path(folder)
        if not overwrite and any((folder / name).exists() for name in RESULT_FILES):
            raise StorageError(
                f"{folder} already holds a result; choose another folder, or pass overwrite=True."
            )
        netcdf.write(self, folder / "posterior.nc")
        write_csv(self._edges, folder / "edges.csv")
        self.save_summary(folder)

    def save_summary(self, folder: str | PathLike[str]) -> None:
        write_text(Path(folder) / "summary.json", json.dumps(self.summary(), indent=2) + "\n")

    @cached_property
    def _edges(self) -> pd.DataFrame:
        return tables.edge_table(self)

    @cached_property
    def _parameters(self) -> pd.DataFrame:
        return tables.parameter_table(self)

    def __repr__(self) -> str:
        summary = self.summary()
        sentences = dict.fromkeys([*summary["verdict"].values(), *summary["warnings"]])
        size = f"{summary['edges']:,} edges, by {summary['inference']['method']}"
        return "\n".join([f"Posterior over {size}", *(f"  {sentence}" for sentence in sentences)])


def load(path: str | PathLike[str], reaction: ReactionFunction | None = None) -> Posterior:
    """Reopens a result from its folder or its ``posterior.nc``. No pickle is involved.

    Args:
        reaction: The fit's own reaction, if it had one. Only forecasts and checks need it.
    """
    path = Path(path)
    file = path if path.suffix == ".nc" or path.is_file() else path / "posterior.nc"
    return Posterior(**vars(netcdf.read(file, reaction)))


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
