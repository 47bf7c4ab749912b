"""What every inference method takes and returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.inference.checkpoints import Checkpoint
from bgrasp_pyg.inference.curvature import FULL_MATRIX_UP_TO
from bgrasp_pyg.inference.density import Evaluator, LogDensity
from bgrasp_pyg.inference.recorder import RECORDS_PER_FIT, Recorder

# Past this many recorded cells in all, fewer draws of the path are taken.
_CELL_BUDGET = 1e7
_FEWEST_RECORDS = 10
_FEWEST_RATIOS = 30


@dataclass(frozen=True)
class Context:
    """The circumstances of a run, as against the method's own settings."""

    seed: int = 0
    device: str = "cpu"
    progress: bool = False
    checkpoint: Checkpoint = field(default_factory=Checkpoint)

    def child(self, name: str) -> "Context":
        return replace(self, checkpoint=self.checkpoint.child(name))

    def stream(self, *key: int) -> int:
        """A seed for one purpose, independent of those of every other seed and key."""
        return int(np.random.SeedSequence(self.seed, spawn_key=key).generate_state(1, np.uint64)[0])


@dataclass
class Draws:
    """A method's output.

    Attributes:
        positions: ``[chain, draw, parameters]``.
        recorder: Its ``draw`` numbers count through the chains in turn.
        stats: The sampler's own ``[chain, draw]`` arrays, under ArviZ's names.
        log_ratios: For an approximation q, ``log p - log q`` at some draws, up to a constant.
        details: Plain values that describe the run; ``converged`` where the method can tell.
    """

    positions: Tensor
    recorder: Recorder
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    log_ratios: np.ndarray | None = None
    details: dict[str, Any] = field(default_factory=dict)


class Method(ABC):
    """Turns a log density and its mode into draws. Subclasses are dataclasses of settings."""

    name: ClassVar[str]

    @abstractmethod
    def run(self, density: LogDensity, mode: Tensor, context: Context) -> Draws: ...

    @abstractmethod
    def gradients_needed(self, density: LogDensity) -> float:
        """A rough count of gradients, one after another, for an estimate of the time."""

    def settings(self) -> dict[str, Any]:
        """Those that change the draws. The number of processes does not."""
        return {"method": self.name, **{k: v for k, v in vars(self).items() if k != "processes"}}

    def bytes_needed(self, density: LogDensity) -> float:
        """A rough size of the method's own arrays."""
        return 8.0 * 100 * density.dim


def record_independent_draws(
    evaluate: Evaluator, positions: Tensor, seed: int, weighted: bool = True
) -> Recorder:
    """Records the first of ``positions [draws, dim]``: all of them, if they need weights."""
    recorder, rng = Recorder(), np.random.default_rng(seed)
    cells = 0
    for draw, position in enumerate(positions):
        try:
            record = evaluate.record(position, rng)
        except NumericalError:  # An approximation can reach where the model has no path.
            continue
        if not weighted:
            record.pop("log_weight", None)
        recorder.add(draw, record)
        cells += record["state"].size if "state" in record else 0
        enough = draw + 1 >= RECORDS_PER_FIT or (
            cells > _CELL_BUDGET and draw + 1 >= _FEWEST_RECORDS
        )
        if enough and "log_weight" not in record:
            break
    return recorder


def standard_normal(seed: int, *shape: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def approximate_draws(
    evaluate: Evaluator, positions: Tensor, log_q: Tensor, details: dict[str, Any], context: Context
) -> Draws:
    """Packs an approximation's ``positions [draws, dim]``, with the ratios that test it."""
    tested = positions[
        : RECORDS_PER_FIT if positions.size(1) <= FULL_MATRIX_UP_TO else _FEWEST_RATIOS
    ]
    log_p = np.array([evaluate.or_impossible(position)[0] for position in tested])
    return Draws(
        positions[None, :, : evaluate.density.num_parameters],
        record_independent_draws(evaluate, positions, context.stream(1)),
        log_ratios=log_p - log_q[: len(tested)].numpy(),
        details=details,
    )
