"""One NUTS chain: warm-up in stages, then draws, with checkpoints along the way."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch

from bgrasp_pyg.inference.checkpoints import Checkpoint
from bgrasp_pyg.inference.density import Evaluator, LogDensity
from bgrasp_pyg.inference.nuts.kernel import WhitenedNUTS
from bgrasp_pyg.inference.recorder import Recorder
from bgrasp_pyg.inference.whitening import Whitening

STATS = ("lp", "diverging", "unstable_step", "n_steps", "step_size")
# The whitening is refined after each stage but the last, which settles the step size.
_STAGE_ENDS = (0.2, 0.6, 1.0)
_FEWEST_TO_REFINE = 60
# On a standard normal, a path then ends at four fifths of a half turn.
_TURN_MARGIN = 0.3
# A standard normal allows steps of about 1.6 dim^(-1/4). Far shorter ones mean a curved posterior.
_SHORT_STEP = 1.1
# The further stages' lengths, in warm-ups, and their targets without and after a divergence.
_FURTHER_STAGES, _CAREFUL, _VERY_CAREFUL = (2.0, 0.4), 0.9, 0.97


@dataclass
class Chain:
    """Calling it takes the chain up to a number of draws, and reports the iterations done.

    Attributes:
        is_patient: Where warm-up ends on a short step, it goes on for longer and more carefully.
    """

    density: LogDensity
    whitening: Whitening
    seed: int
    warmup: int
    target_accept: float
    max_tree_depth: int
    record_every: int
    device: str
    checkpoint: Checkpoint
    is_patient: bool = False
    state: dict[str, Any] | None = None

    def __call__(self, draws: int, report: Callable[[int], None]) -> dict[str, Any]:
        """Returns ``positions``, ``stats`` (a column for each of `STATS`) and ``recorder``."""
        self.evaluate = Evaluator(self.density, self.device)
        with torch.random.fork_rng(devices=[]), pyro.validation_enabled(False):
            state = self.state = self.state or self.checkpoint.load() or self._first_state()
            self.whitening = Whitening.from_state_dict(state["whitening"])
            ends = [round(share * self.warmup) for share in _STAGE_ENDS]
            for end in ends if self.warmup >= _FEWEST_TO_REFINE else ends[-1:]:
                if state["done"] < end:
                    self._warm_up(state, end, report)
            if self.is_patient and self.warmup >= _FEWEST_TO_REFINE:
                self._warm_up_further(state, report)
            self._sample(state, draws, report)
        return state

    def _first_state(self) -> dict[str, Any]:
        torch.default_generator.manual_seed(self.seed)
        # Chains start a posterior sd apart in every direction, so that R-hat can tell them apart.
        u = torch.randn(len(self.whitening.centre), dtype=torch.float64)
        for _ in range(30):
            if math.isfinite(self.whitening.log_density(self.evaluate, u.numpy())[0]):
                break
            u = u / 2
        return {
            "done": 0,
            "further_stages": 0,
            "target_accept": self.target_accept,
            "u": u,
            "step_size": len(u) ** -0.25,
            "rng": torch.get_rng_state(),
            "whitening": self.whitening.state_dict(),
            "positions": u.new_zeros(0, self.density.num_parameters),
            "stats": u.new_zeros(0, len(STATS)),
            "recorder": Recorder().state_dict(),
        }

    def _kernel(self, state: dict[str, Any], adapt_for: int) -> WhitenedNUTS:
        torch.set_rng_state(state["rng"])
        kernel = WhitenedNUTS(
            partial(self.whitening.log_density, self.evaluate),
            0.0 if state["further_stages"] else _TURN_MARGIN,
            step_size=state["step_size"],
            adapt_step_size=adapt_for > 0,
            target_accept_prob=state["target_accept"],
            max_tree_depth=self.max_tree_depth,
        )
        kernel.start_at(state["u"], adapt_for)
        return kernel

    def _warm_up(self, state: dict[str, Any], end: int, report: Callable[[int], None]) -> None:
        start = state["done"]
        u, _ = self._adapt(state, end - start, end < self.warmup, lambda n: report(start + n))
        state["done"] = end
        self._save(state, u)

    def _warm_up_further(self, state: dict[str, Any], report: Callable[[int], None]) -> None:
        if (
            not state["further_stages"]
            and state["step_size"] * len(state["u"]) ** 0.25 > _SHORT_STEP
        ):
            return
        for length in _FURTHER_STAGES[state["further_stages"] :]:
            state["target_accept"] = max(state["target_accept"], _CAREFUL)
            state["further_stages"] += 1
            refines, count = (
                state["further_stages"] < len(_FURTHER_STAGES),
                round(length * self.warmup),
            )
            u, diverged = self._adapt(state, count, refines, lambda _: report(self.warmup))
            if diverged:
                state["target_accept"] = max(state["target_accept"], _VERY_CAREFUL)
            self._save(state, u)

    def _adapt(
        self, state: dict[str, Any], count: int, refines: bool, report: Callable[[int], None]
    ) -> tuple[np.ndarray, bool]:
        """One stage. Gives its last point, and whether its second half had a divergence."""
        kernel, draws, gradients, early = self._kernel(state, count), [], [], 0
        for done in range(count):
            u, _, gradient = kernel.advance()
            draws.append(u)
            gradients.append(gradient)
            early = kernel.diverged_leaves if 2 * done < count else early
            report(done + 1)
        if refines:
            skipped = len(draws) // 4 if state["done"] == 0 else 0
            position = self.whitening.position(u)
            settled = (np.stack(values[skipped:]) for values in (draws, gradients))
            self.whitening = self.whitening.refined(*settled)
            u = self.whitening.coordinates(position)
        state.update(step_size=kernel.step_size, whitening=self.whitening.state_dict())
        return u, kernel.diverged_leaves > early

    def _sample(self, state: dict[str, Any], draws: int, report: Callable[[int], None]) -> None:
        for name in ("positions", "stats"):
            room = max(draws - len(state[name]), 0)
            state[name] = torch.nn.functional.pad(state[name], (0, 0, 0, room))
        kernel, recorder = self._kernel(state, 0), Recorder.from_state_dict(state["recorder"])
        positions, stats = state["positions"].numpy(), state["stats"].numpy()
        report(state["done"])
        for draw in range(state["done"] - self.warmup, draws):
            leapfrogs, divergences = kernel.leapfrogs, kernel.divergence_count
            unstable_before = self.evaluate.unstable_steps
            u, potential, _ = kernel.advance()
            position = self.whitening.position(u)
            positions[draw] = position[: self.density.num_parameters]
            # An explicit scheme's stability limit bounds the model; meeting it is no divergence.
            at_limit = self.evaluate.unstable_steps > unstable_before
            diverged = kernel.divergence_count > divergences and not at_limit
            steps = kernel.leapfrogs - leapfrogs
            stats[draw] = (-potential, diverged, at_limit, steps, kernel.step_size)
            if draw % self.record_every == 0:
                rng = np.random.default_rng([self.seed, draw])
                record = self.evaluate.record(torch.from_numpy(position), rng)
                recorder.add(draw, record)

            state["done"] += 1
            if draw + 1 == draws or self.checkpoint.is_due:
                state["recorder"] = recorder.state_dict()
                self._save(state, u)
            report(state["done"])

    def _save(self, state: dict[str, Any], u: np.ndarray) -> None:
        state.update(u=torch.from_numpy(u), rng=torch.get_rng_state())
        self.checkpoint.save(state)
