"""One NUTS chain: warm-up in stages, then draws, with checkpoints along the way."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.ops.dual_averaging import DualAveraging

from bgrasp_pyg.inference.density import Evaluator, LogDensity
from bgrasp_pyg.inference.metric import Metric
from bgrasp_pyg.inference.nuts.kernel import WhitenedNUTS
from bgrasp_pyg.inference.running.checkpoints import Checkpoint
from bgrasp_pyg.inference.running.generator import pyro_to_itself
from bgrasp_pyg.inference.running.recorder import Recorder

STATS = ("lp", "diverging", "unstable_step", "n_steps", "step_size")
CAREFUL_TARGETS = (0.9, 0.96, 0.99)
"""The least ``target_accept`` after each retuning."""
# The metric is refined after each stage but the last, which settles the step size.
_STAGE_ENDS = (0.2, 0.6, 1.0)
_FEWEST_TO_REFINE = 60
# Angles. On a standard normal, three of the first give the most ESS a second. Seven of the second
# give the most a draw, which is what counts where their number is set.
_LONGEST_STEP, _LONGEST_FOR_SET_DRAWS = 0.8, 0.58
# Pyro's 0.05 swings the step so widely that its average accepts more than was asked.
_STEADINESS = 0.1
RETUNING_ITERATIONS = 80
# A retuning learns from the latest draws, up to this many and this many numbers.
_MOST_REMEMBERED, _MOST_NUMBERS = 2000, 2_000_000
Report = Callable[[int], None]


class Order(NamedTuple):
    """A retuning sets the draws so far aside, learns the posterior's shape from them, and goes
    on with shorter steps."""

    draws: int
    retunings: int = 0


def _turn_margin(step_size: float) -> float:
    """On a standard normal, a path ends at three or four fifths of a half turn. Short steps mean
    that the posterior is far from one, and that some of its directions need the longer path."""
    return 0.6 if step_size > 0.6 else 0.3


@dataclass
class Chain:
    """Calling it fills an `Order`, and reports the iterations done.

    Attributes:
        record_every, usual_draws: The paths of draws past the usual number are recorded ever less
            often, unless each draw needs its weight.
    """

    density: LogDensity
    metric: Metric
    seed: int
    warmup: int
    target_accept: float
    max_tree_depth: int
    record_every: int
    usual_draws: int
    device: str
    checkpoint: Checkpoint
    may_retune: bool = False
    state: dict[str, Any] | None = None

    def __call__(self, order: Order, report: Report) -> dict[str, Any]:
        """Returns ``positions``, ``stats`` (a column for each of `STATS`) and ``recorder``."""
        self.evaluate = Evaluator(self.density, self.device)
        with pyro_to_itself():
            state = self.state = self.state or self.checkpoint.load() or self._first_state()
            self.metric = Metric.from_state_dict(state["metric"])
            # Draws in u, each with its gradient, since the metric last changed.
            self.seen: list[np.ndarray] = list(state["seen"].numpy())
            torch.set_rng_state(state["rng"])
            ends = [round(share * self.warmup) for share in _STAGE_ENDS]
            for end in ends if self.warmup >= _FEWEST_TO_REFINE else ends[-1:]:
                if state["done"] < end and not state["retunings"]:
                    self._warm_up(state, end, report)
            if state["retunings"] < order.retunings:
                self._refine(state, self.seen, stretches=True)
                state |= self._no_draws() | {"done": self.warmup - RETUNING_ITERATIONS}
                state["retunings"] = order.retunings
            if state["done"] < self.warmup:
                self._warm_up(state, self.warmup, report)
            self._sample(state, order.draws, report)
        return {name: state[name] for name in self._no_draws()}

    def _first_state(self) -> dict[str, Any]:
        torch.default_generator.manual_seed(self.seed)
        # Chains start a posterior sd apart in every direction, so that R-hat can tell them apart.
        u = torch.randn(len(self.metric.centre), dtype=torch.float64)
        for _ in range(30):
            if math.isfinite(self.metric.log_density(self.evaluate, u.numpy())[0]):
                break
            u = u / 2
        return {
            "done": 0,
            "retunings": 0,
            "u": u,
            "step_size": len(u) ** -0.25,
            "tuner": {},
            "seen": u.new_zeros(0),
            "rng": torch.get_rng_state(),
            "metric": self.metric.state_dict(),
            **self._no_draws(),
        }

    def _no_draws(self) -> dict[str, Any]:
        return {
            "positions": torch.zeros(0, self.density.num_parameters, dtype=torch.float64),
            "stats": torch.zeros(0, len(STATS), dtype=torch.float64),
            "recorder": Recorder().state_dict(),
        }

    def _kernel(self, state: dict[str, Any]) -> WhitenedNUTS:
        kernel = WhitenedNUTS(
            partial(self.metric.log_density, self.evaluate),
            (lambda _: 0.0) if state["retunings"] else _turn_margin,
            step_size=state["step_size"],
            adapt_step_size=False,
            max_tree_depth=self.max_tree_depth,
        )
        kernel.start_at(state["u"])
        return kernel

    def _warm_up(self, state: dict[str, Any], end: int, report: Report) -> None:
        """One stage. The step size is tuned here, not in the kernel, so that it can be saved."""
        target = max([self.target_accept, *CAREFUL_TARGETS[: state["retunings"]]])
        kernel = self._kernel(state)
        tuner = DualAveraging(math.log(state["step_size"]), gamma=_STEADINESS)
        longest = _LONGEST_STEP if self.may_retune else _LONGEST_FOR_SET_DRAWS
        vars(tuner).update(state["tuner"])
        while state["done"] < end:
            leapfrogs = kernel.leapfrogs
            self._advance(state, kernel)
            tuner.step(target - float(kernel.accepted) / (kernel.leapfrogs - leapfrogs))
            latest, average = (math.exp(min(log, math.log(longest))) for log in tuner.get_state())
            state["step_size"] = kernel.use_step_size(latest if state["done"] < end else average)
            state["tuner"] = vars(tuner) if state["done"] < end else {}
            if state["done"] == end:
                is_first = len(self.seen) == end
                if end < self.warmup:
                    self._refine(state, self.seen[len(self.seen) // 4 * is_first :])
                self.seen = []
            if self.checkpoint.is_due:
                self._save(state)
            report(max(state["done"], 0))

    def _advance(self, state: dict[str, Any], kernel: WhitenedNUTS) -> tuple[np.ndarray, float]:
        u, potential, gradient = kernel.advance()
        self.seen.append(np.stack([u, gradient]))
        state["u"], state["done"] = torch.from_numpy(u), state["done"] + 1
        return u, potential

    def _refine(
        self, state: dict[str, Any], seen: list[np.ndarray], stretches: bool = False
    ) -> None:
        position = self.metric.position(state["u"].numpy())
        draws, gradients = np.stack(seen, axis=1)
        self.metric, self.seen = self.metric.refined(draws, gradients, stretches), []
        state["u"] = torch.from_numpy(self.metric.coordinates(position))
        state["metric"] = self.metric.state_dict()

    def _sample(self, state: dict[str, Any], draws: int, report: Report) -> None:
        for name in ("positions", "stats"):
            room = max(draws - len(state[name]), 0)
            state[name] = torch.nn.functional.pad(state[name], (0, 0, 0, room))
        kernel, recorder = self._kernel(state), Recorder.from_state_dict(state["recorder"])
        positions, stats = state["positions"].numpy(), state["stats"].numpy()
        remembered = self.may_retune * min(_MOST_REMEMBERED, 10 + _MOST_NUMBERS // self.density.dim)
        report(state["done"])
        for draw in range(state["done"] - self.warmup, draws):
            leapfrogs, divergences = kernel.leapfrogs, kernel.divergence_count
            unstable_before = self.evaluate.unstable_steps
            u, potential = self._advance(state, kernel)
            del self.seen[: max(len(self.seen) - remembered, 0)]
            position = self.metric.position(u)
            positions[draw] = position[: self.density.num_parameters]
            # An explicit scheme's stability limit bounds the model; meeting it is no divergence.
            at_limit = self.evaluate.unstable_steps > unstable_before
            diverged = kernel.divergence_count > divergences and not at_limit
            steps = kernel.leapfrogs - leapfrogs
            stats[draw] = (-potential, diverged, at_limit, steps, kernel.step_size)
            every = self.record_every * (1 + draw // self.usual_draws) ** 2
            if self.density.needs_weights or draw % every == 0:
                rng = np.random.default_rng([self.seed, draw])
                record = self.evaluate.record(torch.from_numpy(position), rng)
                recorder.add(draw, record)

            if draw + 1 == draws or self.checkpoint.is_due:
                state["recorder"] = recorder.state_dict()
                self._save(state)
            report(state["done"])

    def _save(self, state: dict[str, Any]) -> None:
        state.update(seen=torch.from_numpy(np.array(self.seen)), rng=torch.get_rng_state())
        self.checkpoint.save(state)
