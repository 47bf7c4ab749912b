"""The arrays that a fit leaves behind."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.model.model import SCALARS, Model
from bgrasp_pyg.model.parameters import Parameters, make_process
from bgrasp_pyg.model.problem import Problem


@dataclass(eq=False, repr=False)
class Estimate:
    """Everything that is stored. `Posterior` adds the methods that users call.

    Attributes:
        draws: ``[chain, draw, ...]`` arrays of ``weight``, ``x``, each inferred scalar,
            ``baseline`` and ``noise_factor``. Any importance correction is already applied.
        mode: The same quantities at the MAP.
        sample_stats: The sampler's ``[chain, draw]`` arrays.
        paths: The ``_mean`` and ``_sd`` by row of ``state``, ``fitted`` and ``forcing``; draws
            of each series' ``final_state [sample, series, N]``; and ``final_draw``, the draw
            that each of those belongs to.
        info: Plain values: the method, the likelihood, the fixed scalars, checks and timings.
    """

    problem: Problem
    model: Model
    draws: dict[str, np.ndarray]
    mode: dict[str, np.ndarray]
    sample_stats: dict[str, np.ndarray]
    paths: dict[str, np.ndarray]
    info: dict[str, Any]

    @property
    def has_uncertainty(self) -> bool:
        return self.info["inference"]["method"] != "map"

    @property
    def is_markov_chain(self) -> bool:
        return "diverging" in self.sample_stats

    @property
    def inferred_scalars(self) -> list[str]:
        return [name for name in SCALARS if name in self.draws]

    @property
    def num_samples(self) -> int:
        chains, draws, _ = self.draws["weight"].shape
        return chains * draws

    def samples(self, name: str) -> np.ndarray:
        """The draws of one quantity with the chains laid end to end."""
        return self.draws[name].reshape(self.num_samples, *self.draws[name].shape[2:])

    def parameters(self, sample: int) -> Parameters:
        values = {name: self.samples(name)[sample] for name in self.draws}
        scalars = {**self.info["fixed"], **{n: float(values[n]) for n in self.inferred_scalars}}
        baseline, noise_factor = (
            torch.from_numpy(values[name].copy()) if name in values else None
            for name in ("baseline", "noise_factor")
        )
        return Parameters(
            torch.from_numpy(values["weight"].copy()), scalars, baseline, noise_factor
        )

    def process(self, sample: int) -> Process:
        """The process of one draw, for example for its ``stationary_covariance()``."""
        return make_process(self.problem.graph, self.model, self.parameters(sample))


def absent_reaction(state: torch.Tensor) -> torch.Tensor:
    """Stands in for a user's reaction in a loaded result, as code is never stored."""
    raise SettingError(
        "This result used your own reaction, which is not stored; pass it as "
        "bgrasp_pyg.load(path, reaction=...)."
    )
