"""The result of a fit.

Drawing and applying live in higher layers. They are imported lazily, to avoid a cycle.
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
        """Returns the table of ``edges.csv``: a row per edge, in the input's order.

        Weights are rates per unit of the data's time, which is a day for dates. The manual's page
        on results defines every column.
        """
        return self._edges.copy()

    def scalars(self) -> pd.DataFrame:
        """Returns a row per inferred scalar, baseline and per-node factor, with its interval."""
        return self._parameters.copy()

    def summary(self) -> dict[str, Any]:
        """Returns the content of ``summary.json``: the verdict, diagnostics and scores."""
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
        """Whether the inference method passed its own checks of convergence."""
        return self.summary()["converged"]

    def states(self) -> pd.DataFrame:
        """Returns the smoothed states F: a ``mean`` and an ``sd`` for each time and node.

        They are in the model's units, without the baseline. They include any drifting level and
        the slow drivers.
        """
        return tables.path_table(self, "state")

    def fitted(self) -> pd.DataFrame:
        """Returns the smoothed readings: a ``mean`` and an ``sd`` for each time and node.

        These are the `states` with their baselines and cycles, but without measurement noise.
        """
        return tables.path_table(self, "fitted")

    def forcing(self) -> pd.DataFrame:
        """Returns the ``mean`` and ``sd`` of the standardised process noise, by time and node."""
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
        """Predicts the next readings of one series, at its median time step.

        The intervals carry the uncertainty in the parameters, the last state, the forcing and the
        measurement noise.

        Args:
            steps: How many time steps to predict.
            level: The probability of the central intervals.
            series: The number or label of the series to continue; by default the last.
            seed: Seeds the simulated paths.
            covariates: Their future values, unless the data already hold them. A table is matched
                by time and by name.
            units: ``"model"``, or ``"original"`` to undo any transforms of the readings.
            boundary: The future readings of any boundary nodes, in the file's units: a file or a
                DataFrame with a time column, or values by node name. A node that it lacks stays at
                its last reading, and the result's ``attrs["assumed"]`` says so.

        Returns:
            A row per time and node, with ``mean``, ``sd``, ``low`` and ``high``.
        """
        if isinstance(boundary, str | PathLike):
            boundary = bgrasp_pyg.applying.read_table(self, boundary)
        return predictive.forecast(self, steps, level, series, seed, covariates, units, boundary)

    def impute(self, level: float = 0.9) -> pd.DataFrame:
        """Fills the gaps in the readings.

        Args:
            level: The probability of the central interval for each reading that was missed.

        Returns:
            A row per time and node, in the file's units, with ``mean``, ``low`` and ``high``.
            Where a reading was ``observed``, all three columns hold it.
        """
        return filling.imputed_table(self, level)

    def anomalies(
        self, level: float = 0.05, *, false_discovery_rate: float | None = None
    ) -> pd.DataFrame:
        """Lists the readings that earlier readings and their neighbours do not explain.

        Args:
            level: The false discovery rate: the share of the listed readings that are expected to
                be sound if the model is right (Benjamini and Hochberg 1995).
            false_discovery_rate: Another name for ``level``, which elsewhere means a coverage.

        Returns:
            A row per anomaly, with its ``reading`` and what was ``expected``, in the file's units,
            and its two-sided tail probability ``p``.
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
            seed: Seeds the new draws.

        Returns:
            A result for all the rows.
        """
        return bgrasp_pyg.applying.update(self, data, inference, seed)

    def backtest(self, steps: int = 3) -> pd.DataFrame:
        """Measures the errors of forecasts made from each held-out row, or else from every row.

        Args:
            steps: The longest horizon, in time steps.

        Returns:
            A row per horizon, with the ``rmse`` and the ``mae`` in the file's units.
        """
        return backtest.backtest(self, steps)

    def apply(self, data: Any, seed: int = 0) -> "Posterior":
        """Uses the fitted parameters on new readings of the same nodes, without fitting again.

        The readings are read with the fit's own settings and transforms. If they follow the fit's
        last row, the filter continues from there. A single row is enough.

        Args:
            data: A file, a DataFrame, or anything that `fit` takes. Nodes are matched by name, and
                one that is absent is a gap.
            seed: Seeds the draws of the states.

        Returns:
            A result whose `alarms`, `anomalies`, `impute` and `forecast` are about the new
            readings. Its ``summary()["applied"]`` has their log score.
        """
        return bgrasp_pyg.applying.apply(self, data, seed)

    def response(self, node: str | int, steps: int, level: float = 0.9) -> pd.DataFrame:
        """Traces how a shock at one node spreads (the impulse response).

        A nonlinear reaction counts by its mean slope.

        Args:
            node: The name or number of the node that gets a shock of one unit.
            steps: How many time steps to follow it for.
            level: The probability of the central intervals.

        Returns:
            A row per step and node, from step 0, each in its own node's units.
        """
        return responses.response(self, node, steps, level)

    def variance_shares(self) -> pd.DataFrame:
        """Splits each node's variance by its cause.

        Returns:
            A row per node, which adds up to 1: its own shocks, its neighbours', the drivers, the
            cycles and so on. Local forcing counts with the drivers. A large graph lists only its
            best-connected nodes.
        """
        return responses.variance_shares(self)

    def natural_frequencies(self) -> pd.DataFrame:
        """Lists the modes of a network that was fitted with ``inertia``.

        Returns:
            A row per mode, with its ``frequency`` in cycles per unit of time, a 95% interval from
            ``low`` to ``high``, and its ``damping_ratio``.
        """
        return physical.natural_frequencies(self)

    def driver_covariance(self) -> pd.DataFrame:
        """Returns ``[nodes, nodes]``: the covariance per unit of time that the drivers add."""
        if "loadings" not in self.draws:
            raise SettingError("This fit has no drivers; set model.drivers=1 or auto.")
        names, loadings = self.problem.graph.node_names, self.samples("loadings")
        check_memory(16.0 * len(names) ** 2, "B B'", "use draws['loadings'] instead")
        flat = loadings.transpose(1, 0, 2).reshape(len(names), -1)
        return pd.DataFrame(flat @ flat.T / len(loadings), names, names)

    def set_aside(self) -> pd.DataFrame:
        """Returns a row per reading that the fit treated as a gap, with its fitted value."""
        return tables.set_aside_table(self)

    def plot(self) -> Any:
        """Returns a Matplotlib figure of the weights on the graph, and of the strongest edges."""
        return bgrasp_pyg.notebook.plot(self)

    def _repr_html_(self) -> str:
        return bgrasp_pyg.notebook.as_html(self)

    def check(self, replicates: int = 200, seed: int = 0) -> pd.DataFrame:
        """Compares the data with data sets simulated from the fit (posterior predictive checks).

        Args:
            replicates: How many data sets to simulate.
            seed: Seeds them.

        Returns:
            A row per statistic. A ``p_value`` near 0 or 1 marks something that the model misses.
        """
        return predictive.predictive_checks(self, replicates, seed)

    def effects(self) -> pd.DataFrame:
        """Returns what a unit of each feature adds to a log-weight, under a linear edge model."""
        return changes.effect_table(self)

    def predict_weights(self, data: Data) -> Tensor:
        """Predicts weights from edge features, for a graph that needs no readings.

        Args:
            data: A graph with the features that the ``edge_model`` was fitted to.

        Returns:
            ``[columns]``, the median weights, aligned with its ``edge_index``. Self-loops get 1.
        """
        return changes.predicted_weights(self, data).to(self._dtype(None))

    def changes(self) -> pd.DataFrame:
        """Compares the segments of a fit with ``weights_by``.

        Returns:
            A row per edge and later ``segment`` (also called ``period``), with the ``ratio`` of its
            weight to the first segment's, and the ``probability`` that it changed at all.
        """
        return self._changes.copy()

    def edge_weight(
        self,
        statistic: str | None = None,
        dtype: torch.dtype | None = None,
        self_loops: float = 1.0,
    ) -> Tensor:
        """Gives the weights as a tensor for a PyG layer.

        Args:
            statistic: A column of `edges`; by default the mean, or the MAP if there are no draws.
            dtype: By default that of the input's ``y``.
            self_loops: The value for self-loops, which the model ignores. A weight of 0 would take
                a node's own features out of a ``GCNConv``. Their sd is always 0.

        Returns:
            ``[columns]``, aligned with the input's ``edge_index``.
        """
        values, is_sd = self._column(statistic), statistic == "sd"
        return self.problem.graph.per_column(values, self_loops * (not is_sd)).to(
            self._dtype(dtype)
        )

    def sample_edge_weight(
        self, count: int, seed: int = 0, dtype: torch.dtype | None = None, self_loops: float = 1.0
    ) -> Tensor:
        """Draws whole sets of weights from the posterior.

        Args:
            count: How many sets.
            seed: Seeds the choice of draws.
            dtype: As for `edge_weight`.
            self_loops: As for `edge_weight`.

        Returns:
            ``[count, columns]``, aligned with the input's ``edge_index``.
        """
        check_count("count", count)
        chosen = np.random.default_rng(seed).choice(
            self.num_samples, count, count > self.num_samples
        )
        draws = torch.from_numpy(self.samples("weight")[chosen])
        return self.problem.graph.per_column(draws, self_loops).to(self._dtype(dtype))

    def adjacency(self, statistic: str | None = None, dtype: torch.dtype | None = None) -> Tensor:
        """Gives the weights as a dense matrix.

        Args:
            statistic: As for `edge_weight`.
            dtype: As for `edge_weight`.

        Returns:
            ``[source, target]``, with zeros on the diagonal.
        """
        graph = self.problem.graph
        check_memory(16.0 * graph.num_nodes**2, "The matrix", "use edge_weight() instead")
        matrix = torch.zeros(graph.num_nodes, graph.num_nodes, dtype=torch.float64)
        matrix[graph.edges[0], graph.edges[1]] = self._column(statistic)
        return (matrix if graph.directed else matrix + matrix.T).to(self._dtype(dtype))

    def to_pyg(self, dtype: torch.dtype | None = None) -> Data:
        """Converts the result to a PyG graph.

        Args:
            dtype: As for `edge_weight`.

        Returns:
            The input's ``edge_index`` with ``edge_weight``, and its sd as both ``edge_weight_sd``
            and ``edge_weight_std``. A directed fit has a column for each row of `edges`.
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
        """Returns a graph whose edges hold their rows of `edges`, and the mean as ``weight``."""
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
        """Returns an ``InferenceData`` under ArviZ 0.23, and a ``DataTree`` under 1.x."""
        tree = netcdf.to_tree(self)
        if not is_legacy_arviz():
            return tree
        groups = ("posterior", "sample_stats", "observed_data", "constant_data")
        return arviz().InferenceData(
            **{g: tree[g].to_dataset() for g in groups if g in tree.children}
        )

    def save(self, folder: str | PathLike[str], overwrite: bool = False) -> None:
        """Writes ``posterior.nc``, ``edges.csv`` and ``summary.json``, each atomically.

        It adds ``filled.csv`` if the readings have gaps, and ``effects.csv`` and ``changes.csv`` if
        the model has those.

        Args:
            folder: Where to write. It is created if need be.
            overwrite: Whether to replace a result that is already there.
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
        """Returns each channel's own result by name. A single channel has the name ``""``."""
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
        path: The folder, or the file.
        reaction: The fit's own reaction, if it had one. Only forecasts and checks need it.
        edge_model: A module of the fit's own architecture, which gets the stored parameters. Only
            `Posterior.predict_weights` needs it.

    Returns:
        The result as it was saved, from this release or any earlier one.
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
