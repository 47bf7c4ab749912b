"""Scoring one-step-ahead prediction on the later part of each series."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from bgrasp_pyg.checks import check_number
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.fitting.engine import Engine, relinearized
from bgrasp_pyg.inference.density import Evaluator
from bgrasp_pyg.inference.laplace import Laplace
from bgrasp_pyg.inference.map import MAP
from bgrasp_pyg.inference.method import record_independent_draws
from bgrasp_pyg.inference.recorder import RECORDS_PER_FIT, Recorder
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.kalman import Kalman
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.likelihood.sparse import Sparse
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parameters import Layout
from bgrasp_pyg.model.problem import Problem

FEWEST_TIMES = 4
_SCORED_DRAWS = 100
# On a larger graph the rivals get their MAP alone.
_LAPLACE_UP_TO_NODES = 300
# The sparse path gives totals only, so its rows are scored in this many blocks, by fewer draws.
_SPARSE_BLOCKS, _SPARSE_DRAWS = 8, 4


@dataclass
class Holdout:
    """``held`` marks the rows that the fit does not see."""

    problem: Problem
    held: np.ndarray
    solver: str
    probes: int

    @classmethod
    def of(
        cls, problem: Problem, model: Model, share: float, solver: str, probes: int
    ) -> "Holdout":
        check_number("holdout", share, above=0, below=1)
        if problem.is_stationary or model.clamp:
            what = "stationary snapshots" if problem.is_stationary else "a clamped process"
            raise SettingError(
                f"One-step-ahead scores are not available for {what}; use holdout=0."
            )
        held = np.zeros(len(problem.y), dtype=bool)
        timeline = problem.timeline
        for start, stop in zip(timeline.starts.tolist(), (timeline.ends + 1).tolist(), strict=True):
            count = min(round(share * (stop - start)), max(stop - start - 2, 0))
            held[stop - count : stop] = True
        has_reading = ~problem.y.isnan().all(1).numpy()
        counts = [int((part & has_reading).sum()) for part in (~held, held)]
        if min(counts) < FEWEST_TIMES:
            raise SettingError(
                f"holdout={share:g} leaves {counts[0]} times to fit and {counts[1]} to score, and "
                f"each needs {FEWEST_TIMES}; change holdout, or use a longer series."
            )
        holdout = cls(problem, held, solver, probes)
        if "missing" in holdout._whole(problem, Layout(holdout.training, model)).blocks:
            raise SettingError(
                "Scoring a series with gaps takes the Kalman filter, which this graph or solver "
                "rules out; use holdout=0, or a smaller graph."
            )
        return holdout

    @property
    def training(self) -> Problem:
        return self.problem.with_rows(~self.held)

    def scores(self, layout: Layout, positions: Tensor, engine: Engine) -> dict[str, Any]:
        """Mean log scores per held-out reading, in units of the training part's sd."""
        totals = {"learned": self._block_scores(self.problem, layout, positions)}
        is_cheap = len(positions) > 1 and layout.graph.num_nodes <= _LAPLACE_UP_TO_NODES
        rival_method = Laplace(draws=_SCORED_DRAWS) if is_cheap else MAP()
        for name, (problem, model) in _rivals(self.problem, layout.model).items():
            training = problem.with_rows(~self.held)
            rival = Layout(training, model)
            rival_positions = positions.new_zeros(1, 0)
            if rival.dim:
                outcome = engine.aside(name, rival_method).run(self._whole(training, rival))
                rival_positions = outcome.corrected.positions.flatten(0, 1)
            totals[name] = self._block_scores(problem, rival, rival_positions)

        per_row = (~self.problem.y.isnan()).sum(1).numpy()
        counts = np.array([per_row[rows].sum() for rows in self._blocks(len(totals["learned"]))])
        totals = {
            name: total + counts * math.log(layout.scales.signal) for name, total in totals.items()
        }
        means = {name: _mean_and_error(total, counts) for name, total in totals.items()}
        pairs = (("learned", "no_graph"), ("equal", "no_graph"), ("learned", "equal"))
        return {
            **{name: mean["mean"] for name, mean in means.items()},
            "se": {name: mean["se"] for name, mean in means.items()},
            "differences": {
                f"{a}_vs_{b}": _mean_and_error(totals[a] - totals[b], counts) for a, b in pairs
            },
            "readings": int(counts.sum()),
            "first_times": self.problem.times[self.held & ~np.roll(self.held, 1)].tolist(),
            "rivals_fitted_by": rival_method.name,
            "linearized": not layout.model.has_linear_drift,
        }

    def smooth_whole(
        self, layout: Layout, positions: Tensor, seed: int
    ) -> tuple[Recorder, np.ndarray]:
        """Paths through all the data at the fitted parameters, so forecasts start at its end."""
        density = self._whole(self.problem, layout)
        density = relinearized(density, positions.mean(0))
        chosen = np.linspace(0, len(positions) - 1, RECORDS_PER_FIT).round().astype(int)
        recorder = record_independent_draws(
            Evaluator(density), positions[chosen], seed, weighted=False
        )
        return recorder, chosen[np.array(recorder.kept["draw"])]

    def _whole(self, problem: Problem, layout: Layout) -> Collapsed:
        density = make_likelihood(problem, layout, "collapsed", self.solver, self.probes)
        assert isinstance(density, Collapsed)
        return density

    def _blocks(self, count: int) -> list[np.ndarray]:
        return np.array_split(np.flatnonzero(self.held), count)

    def _block_scores(self, problem: Problem, layout: Layout, positions: Tensor) -> np.ndarray:
        density = self._whole(problem, layout)
        count = min(_SPARSE_DRAWS if isinstance(density, Sparse) else _SCORED_DRAWS, len(positions))
        positions = positions[np.linspace(0, len(positions) - 1, count).round().astype(int)]
        if density.needs_weights:
            path = _latest_readings(problem, layout, positions.mean(0))
            density = density.linearized_about(path, slope_at=path[~self.held])
        if isinstance(density, Spectral | Kalman):
            scores = np.stack([density.row_log_likelihoods(p)[self.held] for p in positions])
        else:
            included, prefixes = ~self.held, []
            blocks = self._blocks(min(_SPARSE_BLOCKS, int(self.held.sum())))
            for block in [np.array([], dtype=int), *blocks]:
                included[block] = True
                prefix = Sparse(problem.with_rows(included), layout, self.probes)
                prefixes.append([float(prefix.log_prob(position)) for position in positions])
            scores = np.diff(prefixes, axis=0).T
        return logsumexp(scores, axis=0) - math.log(count)


def _rivals(problem: Problem, model: Model) -> dict[str, tuple[Problem, Model]]:
    equal = dataclasses.replace(problem.graph, prior_weight=None)
    empty = dataclasses.replace(equal, edges=equal.edges[:, :0])
    # Equal weights get their own best size, which a fixed w_scale would deny them.
    rival = dataclasses.replace(model, spread=0.0, w_scale="auto")
    return {
        "equal": (dataclasses.replace(problem, graph=equal), rival),
        "no_graph": (dataclasses.replace(problem, graph=empty), rival),
    }


def _latest_readings(problem: Problem, layout: Layout, position: Tensor) -> Tensor:
    """A path to linearize about in which no row depends on its own reading or a later one."""
    path = layout.first_mean.repeat(len(problem.y), 1)
    if problem.observation_operator is not None:
        return path
    baseline = layout.unpack(position).baseline
    y = problem.y if baseline is None else problem.y - baseline
    for row in range(len(path)):
        path[row] = torch.where(y[row].isnan(), path[max(row - 1, 0)], y[row])
    if layout.model.effective_scheme != "implicit":
        return path  # These schemes take the reaction at the row before.
    return torch.cat([path[:1], path[:-1]])


def _mean_and_error(totals: np.ndarray, counts: np.ndarray) -> dict[str, float]:
    """The mean per reading, with a Newey-West error, as scores are correlated over time."""
    mean = totals.sum() / counts.sum()
    errors, lags = totals - mean * counts, int(len(totals) ** (1 / 3))
    variance = errors @ errors
    for lag in range(1, lags + 1):
        variance += 2 * (1 - lag / (lags + 1)) * (errors[lag:] @ errors[:-lag])
    variance *= len(totals) / (len(totals) - 1)
    return {"mean": float(mean), "se": float(math.sqrt(variance) / counts.sum())}
