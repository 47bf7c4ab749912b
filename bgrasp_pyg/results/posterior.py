"""The result of a fit.

Drawing and applying lie above this folder, so the package's root lends them, on first use.
"""

import copy
import dataclasses
import json
import math
from collections.abc import Callable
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

import bgrasp_pyg
from bgrasp_pyg._internal.atomic import write_text
from bgrasp_pyg._internal.checks import check_choice, check_count
from bgrasp_pyg._internal.limits import check_memory
from bgrasp_pyg._internal.spreadsheet import write_csv
from bgrasp_pyg.dynamics.reactions import ReactionFunction
from bgrasp_pyg.errors import SettingError, StorageError
from bgrasp_pyg.model.edge_network import Trained
from bgrasp_pyg.results import (
    alarms,
    backtest,
    changes,
    filling,
    netcdf,
    physical,
    predictive,
    responses,
    scenarios,
    tables,
)
from bgrasp_pyg.results.diagnostics import arviz, is_legacy_arviz
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.verdict import judge

RESULT_FILES = (
    "posterior.nc",
    "edges.csv",
    "summary.json",
    "filled.csv",
    "effects.csv",
    "changes.csv",
)
_STATISTICS = ("map", "mean", "sd", "hdi_low", "hdi_high", "robust_low", "robust_high", "link")


class Posterior(Estimate):
    """What `fit` returns and `load` reopens. Printing it gives the verdict."""

    def edges(self) -> pd.DataFrame:
        """A row per edge, in the input's order: the table of ``edges.csv``."""
        return self._edges.copy()

    def scalars(self) -> pd.DataFrame:
        """A row per inferred scalar, then per baseline, per-node factor and other entry."""
        return self._parameters.copy()

    def summary(self) -> dict[str, Any]:
        """The content of ``summary.json``."""
        summary = {
            "format_version": netcdf.FORMAT_VERSION,
            **judge(self, self._edges, self._parameters),
            "structure": [name for name in self.structure.names if name != "baseline"],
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
        """The smoothed states: a mean and sd for each time and node, less any baseline.

        They include any drifting level and what the node reads of slow drivers.
        """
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
        self,
        steps: int,
        level: float = 0.9,
        series: int | str = -1,
        seed: int = 0,
        covariates: Any = None,
        units: str = "model",
        boundary: Any = None,
    ) -> pd.DataFrame:
        """The next readings of one series, a row per time and node, at its median step.

        ``low`` and ``high`` bound a central interval of probability ``level``. It carries the
        uncertainty in the parameters, the last state, the forcing and the noise. ``covariates``
        gives their next values, unless the data already hold them. ``units="original"`` undoes any
        transforms of the readings.

        ``boundary`` gives the next readings of any boundary nodes, in the file's units: as a file
        or a DataFrame with a column for the time, or as values by name. A node that it lacks stays
        at its last reading, and the table's ``attrs["assumed"]`` says so.
        """
        if isinstance(boundary, str | PathLike):
            boundary = bgrasp_pyg.applying.read_table(self, boundary)
        return predictive.forecast(self, steps, level, series, seed, covariates, units, boundary)

    def impute(self, level: float = 0.9) -> pd.DataFrame:
        """The readings with their gaps filled, in the rows of `fitted`, with transforms undone.

        ``low`` and ``high`` bound a central interval of probability ``level`` for the reading that
        was missed. Where one is ``observed``, all three columns hold it.
        """
        return filling.imputed_table(self, level)

    def anomalies(
        self, level: float = 0.05, *, false_discovery_rate: float | None = None
    ) -> pd.DataFrame:
        """A row for each reading that earlier ones and its neighbours do not explain.

        ``p`` is its two-sided tail probability. Under the model, a share ``level`` of the rows is
        expected to be false (Benjamini and Hochberg 1995). Transforms are undone.
        """
        rate = level if false_discovery_rate is None else false_discovery_rate
        return self._remembered(f"anomalies {rate!r}", lambda: alarms.anomalies(self, rate))

    def alarms(self) -> pd.DataFrame:
        """The episodes in which the readings depart from the model, a row for each.

        An alarm is raised by a spike, a shift that lasts, a rise in noise or a stuck sensor. Its
        thresholds come from the model and the fitted rows alone.

        Returns:
            ``series``; ``start`` and ``end``, as dates where the readings have those; the ``node``
            most at fault; the ``score``, which is the largest statistic over its threshold; the
            ``kind`` of fault; and the number of ``rows``.
        """
        return self._remembered("alarms", lambda: alarms.alarms(self))

    def simulate(
        self, data: Any = None, hold: Any = None, scale: Any = None, level: float = 0.9
    ) -> pd.DataFrame:
        """Runs the fitted model without its readings, to ask what an intervention would change.

        It uses the boundaries, the inputs and the first row, and no other reading. The runs with
        and without the intervention share each draw of the parameters and of the random forcing.

        Args:
            data: Readings as for `apply`, over whose times it runs; by default the fit's own.
            hold: ``{node: value}`` fixes nodes, in the file's units. A value is a number, one for
                each time, or a Series indexed by time. A DataFrame or a file gives several.
            scale: ``{(source, target): factor}`` multiplies weights. A factor of 0 cuts the edge.
            level: The probability of the intervals.

        Returns:
            A row per time and node, in the file's units: ``mean``, ``low`` and ``high`` with the
            intervention; ``change``, ``change_low`` and ``change_high`` against none; and the
            actual ``reading``. ``attrs`` holds any ``warnings``, and for each node the share of
            its variance that is ``unreached`` by any intervention.
        """
        fitted, problem = self, self.problem
        if isinstance(hold, str | PathLike):
            hold = bgrasp_pyg.applying.read_table(self, hold)
        if data is not None:
            fitted, (problem, *_) = bgrasp_pyg.applying.prepared_for(self, data)
        return scenarios.simulate(fitted, self._edges, problem, hold, scale, level, self)

    def update(self, data: Any, inference: Any = None, seed: int = 0) -> "Posterior":
        """A new fit of the stored rows and further ones, from this mode and with these parts.

        Rows that overlap the stored ones count once, and must agree with them. This result is not
        changed. The new one's `edges` has ``previous_mean``, and its verdict says what moved.

        Args:
            data: Readings as for `apply`.
            inference: As for `fit`. By default it is this fit's method, or Laplace's where
                ``inference="auto"`` had chosen to sample.
            seed: Of the new draws.
        """
        return bgrasp_pyg.applying.update(self, data, inference, seed)

    def backtest(self, steps: int = 3) -> pd.DataFrame:
        """The errors of forecasts 1 to ``steps`` ahead, with transforms undone.

        They are made from each held-out row, or without a holdout from every row.
        """
        return backtest.backtest(self, steps)

    def apply(self, data: Any, seed: int = 0) -> "Posterior":
        """The same parameters on other readings of these nodes, without a fit.

        ``data`` is what `fit` takes, or a file or DataFrame of readings. Nodes are matched by name,
        and one that is absent is a gap. This result's transforms are applied, and its cycles keep
        their phase. ``summary()["applied"]`` has the readings' score.
        """
        return bgrasp_pyg.applying.apply(self, data, seed)

    def response(self, node: str | int, steps: int, level: float = 0.9) -> pd.DataFrame:
        """How a shock of one unit at ``node`` spreads: a row per step and node, from step 0.

        Each is in its own node's units. A nonlinear reaction counts by its mean slope.
        """
        return responses.response(self, node, steps, level)

    def variance_shares(self) -> pd.DataFrame:
        """The share of each node's variance that is its own, its neighbours', the drivers' and so
        on. Local forcing counts with the drivers. A large graph has its best-connected nodes only.
        """
        return responses.variance_shares(self)

    def natural_frequencies(self) -> pd.DataFrame:
        """Under ``inertia``: a row per mode, with its ``frequency`` in cycles per unit of time, a
        95% interval, and its ``damping_ratio``."""
        return physical.natural_frequencies(self)

    def driver_covariance(self) -> pd.DataFrame:
        """The posterior mean of B B', the covariance per unit of time that the drivers add."""
        if "loadings" not in self.draws:
            raise SettingError("This fit has no drivers; set model.drivers=1 or auto.")
        names, loadings = self.problem.graph.node_names, self.samples("loadings")
        check_memory(16.0 * len(names) ** 2, "B B'", "use draws['loadings'] instead")
        flat = loadings.transpose(1, 0, 2).reshape(len(names), -1)
        return pd.DataFrame(flat @ flat.T / len(loadings), names, names)

    def set_aside(self) -> pd.DataFrame:
        """A row for each reading that the fit took as a gap, with the value fitted there."""
        return tables.set_aside_table(self)

    def plot(self) -> Any:
        """A Matplotlib figure of the weights on the graph, and the strongest edges."""
        return bgrasp_pyg.notebook.plot(self)

    def _repr_html_(self) -> str:
        return bgrasp_pyg.notebook.as_html(self)

    def check(self, replicates: int = 200, seed: int = 0) -> pd.DataFrame:
        """Posterior predictive checks. A ``p_value`` near 0 or 1 marks what the model misses."""
        return predictive.predictive_checks(self, replicates, seed)

    def effects(self) -> pd.DataFrame:
        """Under ``edge_model="linear"``: what a unit of each feature adds to a log-weight."""
        return changes.effect_table(self)

    def predict_weights(self, data: Data) -> Tensor:
        """The median weights that the ``edge_model`` gives any graph with the same features.

        They are aligned with its ``edge_index``. Self-loops get 1.
        """
        return changes.predicted_weights(self, data).to(self._dtype(None))

    def changes(self) -> pd.DataFrame:
        """Under ``weights_by``: a row per edge and later period, with its weight's ``ratio`` to the
        first period's, and the ``probability`` that it changed at all."""
        return self._changes.copy()

    def edge_weight(
        self,
        statistic: str | None = None,
        dtype: torch.dtype | None = None,
        self_loops: float = 1.0,
    ) -> Tensor:
        """A column of `edges`, aligned with the input's ``edge_index``.

        By default it is the mean, or the MAP where there is nothing else, in the dtype of the
        input's ``y``. The model ignores self-loops. They get ``self_loops``, and an sd of 0, as a
        weight of 0 would take a node's own features out of a ``GCNConv``.
        """
        values, is_sd = self._column(statistic), statistic == "sd"
        return self.problem.graph.per_column(values, self_loops * (not is_sd)).to(
            self._dtype(dtype)
        )

    def sample_edge_weight(
        self, count: int, seed: int = 0, dtype: torch.dtype | None = None, self_loops: float = 1.0
    ) -> Tensor:
        """``[count, columns]`` joint draws of the weights, laid out as `edge_weight` is."""
        check_count("count", count)
        chosen = np.random.default_rng(seed).choice(
            self.num_samples, count, count > self.num_samples
        )
        draws = torch.from_numpy(self.samples("weight")[chosen])
        return self.problem.graph.per_column(draws, self_loops).to(self._dtype(dtype))

    def adjacency(self, statistic: str | None = None, dtype: torch.dtype | None = None) -> Tensor:
        """A column of `edges` as a matrix ``[source, target]``, with a diagonal of zeros."""
        graph = self.problem.graph
        check_memory(16.0 * graph.num_nodes**2, "The matrix", "use edge_weight() instead")
        matrix = torch.zeros(graph.num_nodes, graph.num_nodes, dtype=torch.float64)
        matrix[graph.edges[0], graph.edges[1]] = self._column(statistic)
        return (matrix if graph.directed else matrix + matrix.T).to(self._dtype(dtype))

    def to_pyg(self, dtype: torch.dtype | None = None) -> Data:
        """The input's ``edge_index``, with `edge_weight` and, if known, ``edge_weight_sd``.

        That is also set as ``edge_weight_std``.
        A directed fit gives a column for each row of `edges`, from its source to its target.
        """
        graph = self.problem.graph

        def aligned(name: str) -> Tensor:
            values = torch.tensor(self._edges[name].to_numpy())
            values = values if graph.directed else graph.per_column(values, float(name != "sd"))
            return values.to(self._dtype(dtype))

        return Data(
            edge_index=(graph.edges if graph.directed else graph.edge_index).clone(),
            edge_weight=aligned("mean" if self.has_uncertainty else "map"),
            edge_weight_sd=aligned("sd") if self.has_uncertainty else None,
            edge_weight_std=aligned("sd") if self.has_uncertainty else None,
            edge_probability=aligned("probability") if "edge_odds" in self.draws else None,
            pos=copy.copy(graph.pos),
            node_names=list(graph.node_names),
            num_nodes=graph.num_nodes,
        )

    def _column(self, statistic: str | None) -> Tensor:
        statistic = statistic or ("mean" if self.has_uncertainty else "map")
        check_choice("statistic", statistic, _STATISTICS if self.has_uncertainty else ("map",))
        return torch.tensor(self._edges[statistic].to_numpy())

    def _dtype(self, wanted: torch.dtype | None) -> torch.dtype:
        return wanted or getattr(torch, self.problem.text.get("dtype", "float64"))

    def to_networkx(self) -> nx.Graph:
        """Nodes by name. Each edge has its row of `edges`, and the mean (or MAP) as ``weight``."""
        source = self.problem.graph
        graph = nx.DiGraph() if source.directed else nx.Graph()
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
        """Writes ``posterior.nc``, ``edges.csv`` and ``summary.json``, each atomically.

        Where the readings have gaps, it adds ``filled.csv``; and ``effects.csv`` and
        ``changes.csv`` where the model has those.
        """
        folder = Path(folder)
        if not overwrite and any((folder / name).exists() for name in RESULT_FILES):
            raise StorageError(
                f"{folder} already holds a result; choose another folder, or pass overwrite=True."
            )
        netcdf.write(self, folder / "posterior.nc", self.by_channel())
        write_csv(self._edges, folder / "edges.csv")
        self.save_summary(folder)
        for name in RESULT_FILES[3:]:
            (folder / name).unlink(missing_ok=True)
        if "edge_effect" in self.draws:
            write_csv(self.effects().reset_index(), folder / "effects.csv")
        if "weight_change" in self.draws:
            write_csv(self._changes, folder / "changes.csv")
        if (filled := self._filled()) is not None:
            write_csv(filled, folder / "filled.csv")

    def save_record(self, folder: str | PathLike[str]) -> None:
        """Writes ``posterior.nc`` and ``summary.json`` again, after ``info`` has gained entries."""
        netcdf.write(self, Path(folder) / "posterior.nc", self.by_channel())
        self.save_summary(folder)

    def by_channel(self) -> dict[str, "Posterior"]:
        """Each channel's own result. A single channel has the name ``""``, and is this result."""
        return {"": self}

    def _filled(self) -> pd.DataFrame | None:
        return filling.wide_table(self) if self.problem.shown_gaps.any() else None

    def save_summary(self, folder: str | PathLike[str]) -> None:
        write_text(Path(folder) / "summary.json", json.dumps(self.summary(), indent=2) + "\n")

    def _remembered(self, name: str, make: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """A table that takes a pass of the filter is made once."""
        tables = vars(self).setdefault("_tables", {})
        if name not in tables:
            tables[name] = make()
        return tables[name].copy()

    @cached_property
    def _edges(self) -> pd.DataFrame:
        return tables.edge_table(self)

    @cached_property
    def _changes(self) -> pd.DataFrame:
        return changes.change_table(self)

    @cached_property
    def _parameters(self) -> pd.DataFrame:
        return tables.parameter_table(self)

    def __repr__(self) -> str:
        summary = self.summary()
        sentences = dict.fromkeys([*summary["verdict"].values(), *summary["warnings"]])
        size = f"{summary['edges']:,} edges, by {summary['inference']['method']}"
        return "\n".join([f"Posterior over {size}", *(f"  {sentence}" for sentence in sentences)])


def load(
    path: str | PathLike[str],
    reaction: ReactionFunction | None = None,
    edge_model: torch.nn.Module | None = None,
) -> Posterior:
    """Reopens a result from its folder or its ``posterior.nc``. No pickle is involved.

    Args:
        reaction: The fit's own reaction, if it had one. Only forecasts and checks need it.
        edge_model: A module of the fit's own architecture, which gets the stored parameters. Only
            `Posterior.predict_weights` needs it.
    """
    path = Path(path)
    file = path if path.suffix == ".nc" or path.is_file() else path / "posterior.nc"
    found, channels = netcdf.read_with_channels(file, reaction)
    if edge_model is not None and isinstance(trained := found.model.edge_model, Trained):
        found.model = dataclasses.replace(found.model, edge_model=trained.with_module(edge_model))
    if not channels:
        return Posterior(**vars(found))
    each = {name: Posterior(**vars(own)) for name, own in channels.items()}
    return bgrasp_pyg.channels.ChannelPosterior(**vars(found), channels=each)


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
