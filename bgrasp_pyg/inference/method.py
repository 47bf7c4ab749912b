"""What every inference method takes and returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.devices import using
from bgrasp_pyg._internal.sizes import FULL_MATRIX_UP_TO
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.inference.density import Evaluator, LogDensity, imputing, nominal_seconds
from bgrasp_pyg.inference.running.checkpoints import Checkpoint
from bgrasp_pyg.inference.running.recorder import RECORDS_PER_FIT, Recorder
from bgrasp_pyg.inference.transforms.choice import reparameterized

# Past this many recorded cells in all, fewer draws of the path are taken.
_CELL_BUDGET = 1e7
_FEWEST_RECORDS = 10
_FEWEST_RATIOS = 30
_SECONDS_FOR_RECORDS, _SECONDS_FOR_COMPLETIONS = 1.0, 15.0
# A path is drawn in plain torch, whose overhead outweighs a small model's compiled gradient.
_RECORD_OVERHEAD = 0.006


@dataclass(frozen=True)
class Context:
    """The circumstances of a run, as against the method's own settings.

    Attributes:
        watch: From draws to the ``[chain, draw, variable]`` quantities that must converge.
        records: Whether the paths and the method's checks are wanted, or only the draws.
        replaces_paths: The caller draws its own paths, and keeps the method's only if that fails.
        most_gradients: For each chain, after which a sampler that could go on stops.
    """

    seed: int = 0
    device: str = "cpu"
    progress: bool = False
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    records: bool = True
    replaces_paths: bool = False
    watch: "Callable[[Draws], np.ndarray] | None" = None
    most_gradients: float | None = None

    def watched(self, draws: "Draws") -> np.ndarray:
        return draws.positions.numpy() if self.watch is None else self.watch(draws)

    @contextmanager
    def on_device(self) -> Iterator["Context"]:
        """Holds the device, and gives the context with the one that was free."""
        with using(self.device) as device:
            yield replace(self, device=device)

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
        quantiles: Where draws are few: positions at the lower ends of some 95% intervals of every
            coordinate, and then at their upper ends.
        check: The method's own measure of its error, for the result's ``approximations``.
    """

    positions: Tensor
    recorder: Recorder
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    log_ratios: np.ndarray | None = None
    details: dict[str, Any] = field(default_factory=dict)
    quantiles: Tensor | None = None
    check: dict[str, Any] | None = None


class Method(ABC):
    """Turns a log density and its mode into draws. Subclasses are dataclasses of settings."""

    name: ClassVar[str]
    samples: ClassVar[bool] = False
    """Whether it moves through `LogDensity.for_sampling`'s density."""
    stays_at_mode: ClassVar[bool] = False
    """Whether it is centred on the joint mode, and so optimises any gaps that are unknowns."""

    @abstractmethod
    def run(self, density: LogDensity, mode: Tensor, context: Context) -> Draws: ...

    @abstractmethod
    def gradients_needed(self, density: LogDensity) -> float:
        """A rough count of gradients, one after another, for an estimate of the time."""

    def reparameterized(
        self, density: LogDensity, mode: Tensor, context: Context
    ) -> tuple[LogDensity, Tensor]:
        """The density in the coordinates that the method prefers, and its mode in those."""
        return reparameterized(density, mode, context.device)

    def recharted(
        self, density: LogDensity, mode: Tensor, context: Context
    ) -> tuple[LogDensity, Tensor]:
        """The released name of `reparameterized`, which a subclass may still override."""
        return self.reparameterized(density, mode, context)

    @property
    def workers(self) -> int:
        """How many further processes it will use."""
        return 0

    def settings(self) -> dict[str, Any]:
        """Those that change the draws. The number of processes does not."""
        return {"method": self.name, **{k: v for k, v in vars(self).items() if k != "processes"}}

    def bytes_needed(self, density: LogDensity) -> float:
        """A rough size of the method's own arrays."""
        return 8.0 * 100 * density.dim


def records_for(density: LogDensity) -> int:
    """How many draws get a path, or a check."""
    affordable = int(_SECONDS_FOR_RECORDS / (nominal_seconds(density) + _RECORD_OVERHEAD))
    if gaps := imputing(density):
        affordable = int(_SECONDS_FOR_COMPLETIONS / gaps.redraw_seconds)
    return min(max(affordable, _FEWEST_RECORDS), RECORDS_PER_FIT)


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
        enough = draw + 1 >= records_for(evaluate.on_host) or (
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
    if not context.records:
        return Draws(
            positions[None, :, : evaluate.density.num_parameters], Recorder(), details=details
        )
    count = records_for(evaluate.on_host) if positions.size(1) <= FULL_MATRIX_UP_TO else 0
    tested = positions[: max(count, _FEWEST_RATIOS)]
    is_replaced = context.replaces_paths and not evaluate.density.needs_weights
    log_p = np.array([evaluate.or_impossible(position)[0] for position in tested])
    return Draws(
        positions[None, :, : evaluate.density.num_parameters],
        record_independent_draws(
            evaluate, positions[:2] if is_replaced else positions, context.stream(1)
        ),
        log_ratios=log_p - log_q[: len(tested)].numpy(),
        details=details,
    )
