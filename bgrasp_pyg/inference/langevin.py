"""Unadjusted underdamped Langevin steps, split as BAOAB (Leimkuhler and Matthews 2013).

With the momentum p, the gradient g and a preconditioner C, all ``[dim]``, a step of size h is::

    p += h/2 C' g     v += h/2 C p      p = keep p + sqrt(1 - keep^2) z      v += h/2 C p
    p += h/2 C' g(v)

It takes one gradient, and is exact for a Gaussian, so the number of steps hardly grows with dim.
It never compares two values, so it takes a low-precision form where that is close enough, and a
gradient that is adjusted for its bias.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from bgrasp_pyg._internal.checks import check_choice, check_count, check_number
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.inference.curvature import block_scales, curvature_at, difference_rows
from bgrasp_pyg.inference.density import (
    Evaluator,
    LogDensity,
    adjusted_form,
    information_kind,
    low_precision_form,
)
from bgrasp_pyg.inference.method import Context, Draws, Method, record_independent_draws
from bgrasp_pyg.inference.preconditioner import Preconditioner
from bgrasp_pyg.inference.running.progress import progress_bar
from bgrasp_pyg.inference.transforms.base import Transformed
from bgrasp_pyg.inference.transforms.choice import reparameterized
from bgrasp_pyg.inference.transforms.shear import scalar_places, sheared
from bgrasp_pyg.linalg.arrowhead import Arrowhead

_FRICTION = 0.4
_STEPS_BETWEEN_TUNINGS = 40
# No step is ever rejected, so a gradient is cut to this many sds (a tamed Langevin algorithm).
_TAMED = 8.0
_BATCHES = 10
# In sds. A shorter difference would magnify a low-precision gradient's error.
_NUDGE = 0.3
# The shortest 95% interval is sought among those that leave these shares out below.
TAILS = (0.001, 0.005, 0.01, 0.015, 0.02, 0.025)
MAX_STEP_BIAS = 0.1
MAX_GRADIENT_ERROR = 0.1
MAX_DRIFT = 2.0
MIN_ESS = 20


@dataclass(frozen=True, kw_only=True)
class Langevin(Method):
    """One chain of unadjusted Langevin steps, for graphs that are too large for NUTS.

    It keeps running means and variances, and only a few draws.

    >>> Langevin(steps=1500).warmup_steps
    500

    Args:
        steps: Each takes one gradient. The first third are warm-up.
        step_size: In posterior sds. Halve it if the result warns of its bias.
        draws: How many are kept. By default 200, or 50 past 100,000 unknowns.
        rough: Whether the sparse solver may use faster gradients of lower precision.
    """

    name = "langevin"
    samples = True
    steps: int = 750
    step_size: float = 0.5
    draws: int | None = None
    rough: bool = True

    def __post_init__(self) -> None:
        check_count("steps", self.steps, least=6 * _BATCHES)
        check_number("step_size", self.step_size, above=0, below=2)
        check_choice("rough", self.rough, (True, False))
        if self.draws is not None:
            check_count("draws", self.draws, least=4)

    @property
    def warmup_steps(self) -> int:
        return self.steps // 3

    def reparameterized(
        self, density: LogDensity, mode: Tensor, context: Context
    ) -> tuple[LogDensity, Tensor]:
        """The mode is no typical draw on a large graph, so it is not worth finding again."""
        straight = reparameterized(density, mode, context.device, climbs=False)
        return sheared(*straight, context.device)

    def run(self, density: LogDensity, mode: Tensor, context: Context) -> Draws:
        with torch.no_grad():
            density, mode = density.for_sampling(mode)
        given, density = density, adjusted_form(density) or density
        exact, checkpoint = Evaluator(density, context.device), context.checkpoint.child("langevin")
        state = checkpoint.load() or self._first_state(exact, mode)
        cheaper = low_precision_form(density) if self.rough else None
        evaluate = exact if cheaper is None else Evaluator(cheaper, context.device)
        if _gradient_error(evaluate, exact, mode, state["first_scale"]) > MAX_GRADIENT_ERROR / 2:
            evaluate = exact
        remaining = range(state["done"], self.steps)
        for step in progress_bar("Langevin", "steps", remaining, show=context.progress):
            self._step(evaluate, state, step, np.random.default_rng(context.stream(3, step)))
            if step < self.warmup_steps:
                self._tune(evaluate, state, step)
            else:
                self._keep(state, step - self.warmup_steps)
            state["done"] = step + 1
            if state["done"] == self.steps or checkpoint.is_due:
                checkpoint.save(state)
        error = _gradient_error(evaluate, exact, state["v"], state["scale"])
        draws = self._draws(exact, state, context, error)
        if density is not given and draws.check:
            unadjusted = Evaluator(given, context.device)
            draws.check["adjustment"] = _gradient_error(
                unadjusted, exact, state["v"], state["scale"]
            )
        return draws

    def gradients_needed(self, density: LogDensity) -> float:
        return 1.15 * self.steps + 60

    def bytes_needed(self, density: LogDensity) -> float:
        return 8.0 * (7 * self._count(density) + 3 * _BATCHES + 40) * density.dim

    def _count(self, density: LogDensity) -> int:
        wanted = self.draws or (200 if density.dim <= 100_000 else 50)
        return min(wanted, self.steps - self.warmup_steps)

    def _first_state(self, evaluate: Evaluator, mode: Tensor) -> dict[str, Any]:
        density, zeros = evaluate.density, torch.zeros_like(mode)
        state: dict[str, Any] = {
            "done": 0,
            "v": mode.clone(),
            "p": zeros.clone(),
            "gradient": evaluate(mode)[1],
            "scalars": torch.tensor(scalar_places(density), dtype=torch.long),
            "power": block_scales(evaluate, mode) ** -2,
            "origin": mode.clone(),
            "sums": zeros.repeat(_BATCHES, 1),
            "counts": zeros.new_zeros(_BATCHES),
            "kept": zeros.repeat(self._count(density), 1),
            **{name: zeros.clone() for name in ("squares", "pushes", "products")},
        }
        if information_kind(density) == "fisher":
            root = Preconditioner.of(curvature_at(evaluate, mode))
            state |= {"root": root.state_dict(), "scale": state["power"].rsqrt()}
        else:
            self._precondition(evaluate, state)
        return state | {"first_scale": state["scale"]}

    def _precondition(self, evaluate: Evaluator, state: dict[str, Any]) -> None:
        """A scale for each coordinate, from its mean squared gradient, and a matrix for scalars."""
        state["scale"], scalars = state["power"].rsqrt(), state["scalars"].tolist()
        nudges = _NUDGE * state["scale"]
        block = difference_rows(evaluate, state["v"], scalars, nudges, state["gradient"])[
            :, scalars
        ]
        curvature = Arrowhead(
            state["power"].numpy(), state["scalars"].numpy(), (block + block.T) / 2
        )
        # With no rejection step, no direction may be wider than the prior.
        state["root"] = Preconditioner.of(curvature, least=1.0).state_dict()

    def _step(
        self, evaluate: Evaluator, state: dict[str, Any], step: int, rng: np.random.Generator
    ) -> None:
        root = Preconditioner.from_state_dict(state["root"])

        def push(gradient: Tensor) -> Tensor:
            return (
                size
                / 2
                * torch.from_numpy(root.transposed(gradient.numpy())).clamp(-_TAMED, _TAMED)
            )

        # The first steps leave the mode, which may be many sds from any draw.
        is_early = step < min(_STEPS_BETWEEN_TUNINGS, self.warmup_steps // 2)
        size = self.step_size * (0.6 if is_early else 1.0)
        keep = math.exp(-size * _FRICTION * (3 if is_early else 1))
        p = state["p"] + push(state["gradient"])
        fresh = keep * p + math.sqrt(1 - keep**2) * torch.from_numpy(rng.standard_normal(len(p)))
        state["v"] = state["v"] + size / 2 * torch.from_numpy(root.apply((p + fresh).numpy()))
        try:
            state["gradient"] = evaluate(state["v"])[1]
        except NumericalError as error:
            raise NumericalError(
                f"Langevin step {step} left the model's range ({error}); halve inference.step_size."
            ) from error
        state["p"] = fresh + push(state["gradient"])

    def _tune(self, evaluate: Evaluator, state: dict[str, Any], step: int) -> None:
        rate = max(1 / (step + 20), 0.01)
        state["power"] = (1 - rate) * state["power"] + rate * state["gradient"] ** 2
        if (step + 1) % _STEPS_BETWEEN_TUNINGS == 0 and information_kind(
            evaluate.on_host
        ) != "fisher":
            self._precondition(evaluate, state)
        state["origin"] = state["v"]

    def _keep(self, state: dict[str, Any], step: int) -> None:
        total, offset = self.steps - self.warmup_steps, state["v"] - state["origin"]
        state["sums"][step * _BATCHES // total] += offset
        state["counts"][step * _BATCHES // total] += 1
        state["squares"] += offset**2
        state["pushes"] += state["gradient"]
        state["products"] += offset * state["gradient"]
        state["kept"][step * len(state["kept"]) // total] = state["v"]

    def _draws(
        self, evaluate: Evaluator, state: dict[str, Any], context: Context, error: float
    ) -> Draws:
        total, size = float(state["counts"].sum()), evaluate.density.num_parameters
        mean, batches = state["sums"].sum(0) / total, state["sums"] / state["counts"][:, None]
        variance = (state["squares"] / total - mean**2).clamp_min(1e-300)
        # Under the exact posterior, cov(v, gradient) = -1 for every coordinate (Stein's identity).
        heat = mean * state["pushes"] / total - state["products"] / total
        mean_error = batches.var(0) / _BATCHES
        drift = (batches[: _BATCHES // 2].mean(0) - batches[_BATCHES // 2 :].mean(0)).abs()
        blocks = evaluate.density.blocks.values()
        check: dict[str, Any] = {
            "name": "langevin",
            "step_bias": abs(float((heat * (1 + mean_error / variance)).mean()) - 1) / 2,
            "gradient_error": error,
            "least_ess": min(float(1 / (mean_error / variance)[b].mean()) for b in blocks),
            "drift": max(float((drift**2 / variance)[b].mean().sqrt()) for b in blocks),
        }
        # The error of the estimated mean belongs in an interval too.
        sd = (variance + 2 * mean_error).sqrt()[:size]
        scores = ndtri([*TAILS, *(0.95 + tail for tail in TAILS)])
        quantiles = (state["origin"] + mean)[:size] + torch.outer(torch.from_numpy(scores), sd)
        is_transformed = (
            isinstance(evaluate.density, Transformed) and evaluate.density.geometry.exponential
        )
        return Draws(
            state["kept"][None, :, :size],
            record_independent_draws(evaluate, state["kept"], context.stream(1)),
            details={"converged": check["least_ess"] >= MIN_ESS and check["drift"] <= MAX_DRIFT},
            quantiles=quantiles if is_transformed else None,
            check=check,
        )


def _gradient_error(rough: Evaluator, exact: Evaluator, v: Tensor, scale: Tensor) -> float:
    """The RMS shift, in sds with the other unknowns held, in the block where it is largest."""
    if rough is exact:
        return 0.0
    value, gradient = rough.or_impossible(v)
    if value == -math.inf:
        return math.inf
    shift = scale * (gradient - exact(v)[1])
    return max(float(shift[b].square().mean().sqrt()) for b in exact.density.blocks.values())
