"""Pyro's stochastic variational inference, with a low-rank Gaussian guide."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import torch
from pyro import distributions
from pyro.infer.autoguide import AutoLowRankMultivariateNormal, init_to_value
from torch import Tensor

from bgrasp_pyg._internal.checks import check_count, check_number
from bgrasp_pyg.inference.curvature import fits_in_matrix
from bgrasp_pyg.inference.density import Evaluator, LogDensity, WithGradient
from bgrasp_pyg.inference.method import Context, Draws, Method, approximate_draws
from bgrasp_pyg.inference.metric import Metric
from bgrasp_pyg.inference.running.generator import pyro_to_itself
from bgrasp_pyg.inference.running.progress import progress_bar

_FINAL_RATE_SHARE = 0.02
_FIRST_SCALE = 0.7


@dataclass(frozen=True, kw_only=True)
class SVI(Method):
    """Stochastic variational inference, with a Gaussian whose covariance is diagonal plus low rank.

    Args:
        steps: Of the optimiser. By default 4,000, or 1,000 past 1,500 unknowns.
        rank: Of the covariance's low-rank term.
        learning_rate: The optimiser's first step size.
        draws: By default 2,000, or 400 past 1,500 unknowns.
    """

    name = "svi"
    steps: int | None = None
    rank: int = 8
    learning_rate: float = 0.03
    draws: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("steps", 20), ("rank", 1), ("draws", 4)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        check_number("learning_rate", self.learning_rate, above=0)

    def run(self, density: LogDensity, mode: Tensor, context: Context) -> Draws:
        evaluate = Evaluator(density, context.device)
        metric, peak = Metric.at_mode(evaluate, mode), evaluate(mode)[0]
        origin, steps = torch.zeros_like(mode), self._steps(density)

        def model() -> None:
            u = pyro.sample("u", distributions.Normal(origin, 1.0).to_event(1).mask(False))
            point = u.detach().numpy()
            value, gradient = metric.log_density(evaluate, point)
            if not math.isfinite(value):  # Where the model has no path, lead back to the mode.
                value, gradient = peak - float(point @ point), -2 * point
            pyro.factor(
                "log_density", WithGradient.apply(u, value - peak, torch.from_numpy(gradient))
            )

        with pyro_to_itself(), pyro.get_param_store().scope():
            torch.default_generator.manual_seed(context.stream(0))
            guide = AutoLowRankMultivariateNormal(
                model, init_to_value(values={"u": origin}), _FIRST_SCALE, rank=self.rank
            )
            losses = self._optimize(model, guide, steps, context)
            with torch.no_grad():
                fitted = guide.get_posterior()
                u = fitted.sample((self._count(density),))
                log_q = fitted.log_prob(u)

        positions = torch.from_numpy(np.stack([metric.position(point) for point in u.numpy()]))
        details = {"converged": _has_levelled_off(losses, density.dim), "steps": steps}
        return approximate_draws(evaluate, positions, log_q, details, context)

    def gradients_needed(self, density: LogDensity) -> float:
        return self._steps(density) + (
            2 * density.dim + 1000 if fits_in_matrix(density, density.dim) else 60
        )

    def bytes_needed(self, density: LogDensity) -> float:
        return 8.0 * (8 * self._count(density) + 12 * self.rank) * density.dim

    def _optimize(
        self, model: Callable[[], None], guide: Any, steps: int, context: Context
    ) -> np.ndarray:
        """Fits ``guide``, from the checkpoint if there is one, and returns each step's loss."""
        decay = _FINAL_RATE_SHARE ** (1 / steps)
        optimizer = pyro.optim.ClippedAdam({"lr": self.learning_rate, "lrd": decay})
        svi = pyro.infer.SVI(model, guide, optimizer, pyro.infer.Trace_ELBO())
        guide()  # Its first call makes its parameters.
        checkpoint = context.checkpoint.child("svi")
        losses: list[float] = []
        if saved := checkpoint.load():
            guide.load_state_dict(saved["guide"])
            optimizer.set_state(saved["optimizer"])
            torch.set_rng_state(saved["rng"])
            losses = saved["losses"]
        for _ in progress_bar("SVI", "steps", range(len(losses), steps), show=context.progress):
            losses.append(svi.step())
            if len(losses) == steps or checkpoint.is_due:
                state = {"guide": guide.state_dict(), "optimizer": optimizer.get_state()}
                checkpoint.save({**state, "rng": torch.get_rng_state(), "losses": losses})
        return np.array(losses)

    def _steps(self, density: LogDensity) -> int:
        return self.steps or (4000 if fits_in_matrix(density, density.dim) else 1000)

    def _count(self, density: LogDensity) -> int:
        return self.draws or (2000 if fits_in_matrix(density, density.dim) else 400)


def _has_levelled_off(losses: np.ndarray, dim: int) -> bool:
    """Whether the last tenth beat the one before by less than noise plus 0.005 an unknown."""
    *_, earlier, last = np.array_split(losses, 10)
    noise = math.sqrt(last.var() * 2 / len(last))
    return bool(earlier.mean() - last.mean() < 3 * noise + 0.005 * dim)
