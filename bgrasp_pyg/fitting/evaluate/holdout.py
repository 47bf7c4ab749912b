"""Scoring one-step-ahead prediction on the later part of each series."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.checks import check_number
from bgrasp_pyg._internal.sizes import FILTER_BUDGET
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.fitting.auto.search import Search, Trial
from bgrasp_pyg.fitting.collect.paths import smooth_paths
from bgrasp_pyg.fitting.collect.quantities import carried_over
from bgrasp_pyg.fitting.engine import Engine, Outcome
from bgrasp_pyg.fitting.evaluate.coupling import uncoupled
from bgrasp_pyg.fitting.evaluate.one_step import Scorer
from bgrasp_pyg.fitting.prepare.faults import DataFaults, find_spikes
from bgrasp_pyg.inference.laplace import Laplace
from bgrasp_pyg.inference.map import MAP
from bgrasp_pyg.inference.running.recorder import Recorder
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.linalg.long_run import long_run_variance
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales

FEWEST_TIMES = 4
_RIVAL_DRAWS = 100
_LEAD_IN = 150


@dataclass
class Holdout:
    """``held`` marks the rows that the fit does not see.

    Attributes:
        set_aside: ``[rows, channels]``, the readings that the filter takes as gaps.
        wild: The log density that each held-out reading gains or pays for being set aside or not.
    """

    problem: Problem
    held: np.ndarray
    solver: str
    probes: int
    set_aside: Tensor | None = None
    wild: np.ndarray | None = None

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
        return cls(problem, held, solver, probes)

    @property
    def training(self) -> Problem:
        return self.problem.with_rows(~self.held)

    def extend_set_aside(self, faults: DataFaults, with_spikes: bool) -> None:
        """Goes on from the training part's cells. A held-out spike is still scored, as a wild one.

        The result is ``log p(readings, which are wild)``, so it cannot flatter the model.
        """
        seen = ~self.problem.y.isnan().numpy()
        cells = np.broadcast_to(faults.useless, seen.shape).copy()
        cells[~self.held] = faults.cells(with_spikes).numpy()
        if with_spikes:
            spikes = find_spikes(self.problem, cells)
            share = (faults.spikes.cells.sum() + 1) / seen[~self.held].sum()
            self.wild = (spikes.log_densities(share) * (seen & ~cells))[self.held]
            cells[self.held] |= spikes.cells[self.held]
        self.set_aside, self._useless = torch.from_numpy(cells & seen), faults.useless

    def scores(
        self,
        outcome: Outcome,
        engine: Engine,
        rival_parts: dict[str, Any],
        fitted: dict[str, Trial] | None = None,
    ) -> dict[str, Any]:
        """Mean log scores per held-out reading, in units of the training part's sd.

        ``fitted`` holds any null models whose mode is known.
        """
        layout, positions = outcome.density.layout, outcome.corrected.positions.flatten(0, 1)
        mode, whole = outcome.mode[: layout.dim], self.problem.without_cells(self.set_aside)
        rows = self._scored_rows(whole, layout)
        scorer = Scorer(self.held[rows], self._filtering(whole.with_rows(rows), layout))
        # A few draws would lose to a mode by their scatter alone, so all models are scored alike.
        by_draws = len(positions) > 1 and outcome.density.solver != "sparse" and scorer.draws > 1
        method = Laplace(draws=_RIVAL_DRAWS) if by_draws else MAP()
        totals, cells = {}, None
        totals["learned"], cells = scorer.scores(
            scorer.density, positions if by_draws else mode[None]
        )
        for name, (problem, model) in _rivals(whole, layout.model, rival_parts).items():
            training = problem.with_rows(~self.held)
            null, known = Layout(training, model), (fitted or {}).get(name)
            start = None
            if known or layout.part_blocks.keys() - {"baseline"}:
                given = (known.layout, known.position) if known else (layout, mode)
                start = carried_over(*given, null)
            if not null.dim or (known and not by_draws):
                rival_positions = positions.new_zeros(1, 0) if start is None else start[None]
            else:
                rival_positions = self._fit_rival(training, null, start, engine.aside(name, method))
            scored = self._filtering(problem.with_rows(rows), null)
            totals[name] = scorer.scores(scored, rival_positions)[0]

        is_scored = ~self.problem.y.isnan().numpy()[self.held]
        if self.set_aside is not None:
            is_scored &= ~self._useless
        unit = (
            0.0 if layout.model.readings == "counts" else math.log(Scales.of(self.training).signal)
        )
        wild = np.zeros(is_scored.shape) if self.wild is None else self.wild
        counts, extra = (scorer.by_block(values.sum(1)) for values in (is_scored, wild))
        totals = {name: total + extra + counts * unit for name, total in totals.items()}
        means = {name: mean_and_error(total, counts) for name, total in totals.items()}
        pairs = (("learned", "no_graph"), ("equal", "no_graph"), ("learned", "equal"))
        return {
            **{name: mean["mean"] for name, mean in means.items()},
            "marginal": None
            if cells is None
            else float((np.nan_to_num(cells) + wild)[is_scored].mean() + unit),
            "se": {name: mean["se"] for name, mean in means.items()},
            "differences": {
                f"{a}_vs_{b}": mean_and_error(totals[a] - totals[b], counts) for a, b in pairs
            },
            "readings": int(counts.sum()),
            "first_times": self.problem.times[self.held & ~np.roll(self.held, 1)].tolist(),
            "rivals_fitted_by": method.name,
            "scored_at": "draws" if by_draws else "mode",
            "gaps_filled": "missing" in scorer.density.blocks,
            "lead_in": None if rows.all() else _LEAD_IN,
            "linearized": not layout.model.has_linear_drift,
        }

    def own_score(self, layout: Layout, position: Tensor) -> dict[str, Any]:
        """The mean log score of the ``held`` rows, with none set aside, in the readings' units."""
        scorer = Scorer(self.held, self._filtering(self.problem, layout))
        totals = scorer.scores(scorer.density, position[None])[0]
        is_scored = ~self.problem.y.isnan() & self.problem.is_past_warm_up[:, None]
        counts = scorer.by_block(is_scored.sum(1).numpy()[self.held])
        found = (
            mean_and_error(totals, counts) if counts.any() else {"mean": math.nan, "se": math.nan}
        )
        return {"log_score": found["mean"], "se": found["se"], "readings": int(counts.sum())}

    def smooth_whole(
        self, layout: Layout, positions: Tensor, seed: int
    ) -> tuple[Recorder, np.ndarray]:
        """Paths through all the data at the fitted parameters, so forecasts start at its end."""
        whole = self.problem.without_cells(self.set_aside)
        return smooth_paths(whole, layout, positions, seed, self.solver, self.probes)

    def _fit_rival(
        self, problem: Problem, layout: Layout, start: Tensor | None, engine: Engine
    ) -> Tensor:
        density = make_likelihood(problem, layout, "collapsed", self.solver, self.probes)
        if isinstance(engine.method, MAP) and density.information_kind and start is not None:
            search = Search(make_likelihood, checkpoint=engine.context.checkpoint)
            point = torch.cat([start, density.start()[len(start) :]])
            return search.fitted(density, point, 0.0, redraws=True, is_rough=False).position[None]
        context = dataclasses.replace(engine.context, records=density.needs_weights)
        found = dataclasses.replace(engine, context=context).run(density, start)
        return found.corrected.positions.flatten(0, 1)

    def _scored_rows(self, problem: Problem, layout: Layout) -> np.ndarray:
        """All rows; or where the filter is slow, those held out and enough to lead up to them."""
        is_slow = len(problem.y) * problem.graph.num_nodes**3 > FILTER_BUDGET
        if (
            not is_slow
            or problem.initial_state is not None
            or problem.given
            or not problem.gaps.any()
        ):
            return np.ones(len(self.held), dtype=bool)
        held = np.flatnonzero(self.held)
        ahead = held[np.searchsorted(held, np.arange(len(self.held))).clip(max=len(held) - 1)]
        return (ahead - np.arange(len(ahead)) <= _LEAD_IN) & (
            problem.series[ahead] == problem.series
        )

    def _filtering(self, problem: Problem, layout: Layout) -> Collapsed:
        density = make_likelihood(problem, layout, "collapsed", self.solver, self.probes, True)
        assert isinstance(density, Collapsed)
        return density


def _rivals(
    problem: Problem, model: Model, parts: dict[str, Any]
) -> dict[str, tuple[Problem, Model]]:
    equal = dataclasses.replace(problem.graph, prior_weight=None, prior_probability=None)
    # Equal weights get their own best size, which a fixed w_scale would deny them.
    null = dataclasses.replace(model, spread=0.0, w_scale="auto", weights="lognormal")
    null = dataclasses.replace(null, edge_model=None)
    return {
        "equal": (
            dataclasses.replace(problem, graph=equal),
            dataclasses.replace(null, weights_by=None),
        ),
        "no_graph": (uncoupled(problem), dataclasses.replace(null, cycle_sources=(), **parts)),
    }


def mean_and_error(totals: np.ndarray, counts: np.ndarray) -> dict[str, float]:
    """The mean per reading, with a Newey-West error, as scores are correlated over time."""
    mean = totals.sum() / counts.sum()
    variance = long_run_variance(totals - mean * counts, int(len(totals) ** (1 / 3)))
    variance *= len(totals) / max(len(totals) - 1, 1)
    return {"mean": float(mean), "se": float(math.sqrt(variance) / counts.sum())}
