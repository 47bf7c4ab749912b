"""The arrays that a fit leaves behind."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.model.blocks import Block
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import SCALARS, Model
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem, When
from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.model.scales import Scales
from bgrasp_pyg.model.structure import Structure
from bgrasp_pyg.results.records import RunInfo

FINAL_STATES = ("final_state", "final_memory", "final_hidden")
"""The paths that hold a series' last state, in its order."""


@dataclass(eq=False, repr=False)
class Estimate:
    """Everything that is stored. `Posterior` adds the methods that users call.

    Attributes:
        draws: ``[chain, draw, ...]`` arrays of ``weight``, ``x``, each inferred scalar, and the
            parts' blocks and derived quantities. Any importance correction is already applied.
        mode: The same quantities at the MAP.
        sample_stats: The sampler's ``[chain, draw]`` arrays.
        paths: The ``_mean`` and ``_sd`` by row of ``state``, ``fitted`` and ``forcing``; draws
            of each series' ``final_state [sample, series, N]``; and ``final_draw``, the draw
            that each of those belongs to. Some fits add the other `FINAL_STATES`, the mask
            ``set_aside``, the ``_mean`` and ``_sd`` of the ``filled`` readings, and for each edge
            ``weight_low``, ``weight_high``, ``link``, the `jackknife`'s factors and the
            estimates of `check_stability`.
        info: Plain values: the method, the likelihood, the fixed scalars, checks and timings.
    """

    problem: Problem
    model: Model
    draws: dict[str, np.ndarray]
    mode: dict[str, np.ndarray]
    sample_stats: dict[str, np.ndarray]
    paths: dict[str, np.ndarray]
    info: RunInfo

    @property
    def has_uncertainty(self) -> bool:
        return self.info["inference"]["method"] != "map"

    @property
    def is_markov_chain(self) -> bool:
        return "diverging" in self.sample_stats

    @property
    def inferred_scalars(self) -> list[str]:
        own = [name for name, values in self.draws.items() if values.ndim == 2]
        return [name for name in SCALARS if name in own] + [n for n in own if n not in SCALARS]

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.problem, self.model)

    @cached_property
    def blocks(self) -> dict[str, Block]:
        return self.structure.blocks(self.scales)

    @property
    def step(self) -> float:
        """The median time between readings."""
        dt = self.problem.timeline.dt
        return float(dt[dt > 0].median())

    @property
    def fitted_rows(self) -> np.ndarray:
        """The mask of the rows that were not held out."""
        problem, rows = self.problem, np.ones(len(self.problem.y), dtype=bool)
        first_times = list(self.info.get("holdout", {}).get("first_times", []))
        for start, end in zip(problem.timeline.starts, problem.timeline.ends, strict=True):
            own = problem.times[start : end + 1]
            if first_times and first_times[0] in own[2:]:
                rows[start : end + 1] = own < first_times.pop(0)
        return rows

    @property
    def fitted_problem(self) -> Problem:
        """Without the rows that were held out and the cells that were set aside."""
        cells = self.paths.get("set_aside")
        problem = self.problem.without_cells(None if cells is None else torch.from_numpy(cells))
        return problem.with_rows(self.fitted_rows)

    @property
    def new_rows(self) -> np.ndarray:
        """The mask of the user's rows that the fit has not seen: held out, or applied to."""
        return self.problem.columns >= 0 if "applied" in self.info else ~self.fitted_rows

    @property
    def signal_sd(self) -> float:
        """The unit of the log scores: the fitted rows' sd about each node's mean."""
        stored = self.info.get("applied", {}).get("signal_sd")
        return stored or Scales.of(self.problem.with_rows(self.fitted_rows)).signal

    @cached_property
    def scales(self) -> Scales:
        """Those that set the fit's priors. An applied result keeps its fit's."""
        if stored := self.info.get("applied", {}).get("scales"):
            return Scales.from_dict(stored)
        return Structure(self.fitted_problem, self.model).scales()

    def layout_on(self, problem: Problem) -> Layout:
        """For these or other readings of the nodes, with the scales that the fit had."""
        return Layout(problem, self.model, self.scales)

    def as_signal(self, y: Tensor) -> Tensor:
        for part in self.structure.parts:
            y = part.as_signal(y)
        return y

    @property
    def num_samples(self) -> int:
        chains, draws, _ = self.draws["weight"].shape
        return chains * draws

    def samples(self, name: str) -> np.ndarray:
        """The draws of one quantity with the chains laid end to end."""
        return self.draws[name].reshape(self.num_samples, *self.draws[name].shape[2:])

    def parameters(self, sample: int | None, centre: Any = np.mean) -> Parameters:
        """Those of one draw, or with ``None`` the posterior means, or another ``centre``."""
        chosen = {
            name: torch.tensor(
                centre(self.samples(name), 0) if sample is None else self.samples(name)[sample]
            )
            for name in self.draws
        }
        scalars = {
            **self.info["fixed"],
            **{n: float(chosen.pop(n)) for n in SCALARS if n in chosen},
        }
        for name in chosen.keys() & {"loadings", "slow_loadings"} if sample is None else ():
            chosen[name] = _root_of_mean_square(self.samples(name))
        return Parameters(chosen.pop("weight"), scalars, chosen)  # type: ignore[arg-type]

    def process(self, sample: int | None, period: int = 0) -> Process:
        """The process of one draw, for example for its ``stationary_covariance()``."""
        return self.structure.process(self.structure.in_segment(self.parameters(sample), period))

    def readings(self, sample: int | None, when: When) -> Readings:
        return self.structure.readings(self.parameters(sample), when)


def _root_of_mean_square(loadings: np.ndarray) -> Tensor:
    """The principal axes ``[N, drivers]`` of the mean of B B', each pointing mostly upward."""
    thinned = loadings[:: max(len(loadings) // 50, 1)]
    axes, sizes, _ = np.linalg.svd(np.concatenate(list(thinned), axis=1), full_matrices=False)
    root = (axes * sizes)[:, : loadings.shape[2]] / len(thinned) ** 0.5
    return torch.from_numpy(root * np.where(root.sum(0) < 0, -1, 1))


def absent_reaction(state: torch.Tensor) -> torch.Tensor:
    """Replaces a user's reaction in a loaded result, as code is never stored."""
    raise SettingError(
        "This result used your own reaction, which is not stored; pass it as "
        "bgrasp_pyg.load(path, reaction=...)."
    )
