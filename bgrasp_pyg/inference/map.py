"""The posterior's mode as a Lightning module."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.inference.density import Evaluator, LogDensity
from bgrasp_pyg.inference.method import Context, Draws, Method, record_independent_draws
from bgrasp_pyg.inference.mode import Mode
from bgrasp_pyg.inference.optimize import ITERATIONS_PER_EPOCH, Search
from bgrasp_pyg.inference.running.checkpoints import Checkpoint
from bgrasp_pyg.inference.transforms.base import Transformed

__all__ = ["ITERATIONS_PER_EPOCH", "MAP", "MapModule"]
_RECORDS = 200


@dataclass(frozen=True)
class MAP(Method):
    """The posterior mode (maximum a posteriori) alone, with no intervals for the weights."""

    name = "map"
    stays_at_mode = True

    def run(self, density: LogDensity, mode: Tensor, context: Context) -> Draws:
        count = 2 if context.replaces_paths and not density.needs_weights else _RECORDS
        repeated = mode.expand(count * context.records, -1)
        evaluate = Evaluator(density, context.device)
        recorder = record_independent_draws(evaluate, repeated, context.stream(0))
        return Draws(mode[None, None, : density.num_parameters], recorder)

    def reparameterized(
        self, density: LogDensity, mode: Tensor, context: Context
    ) -> tuple[LogDensity, Tensor]:
        return density, mode

    def gradients_needed(self, density: LogDensity) -> float:
        return 0


class MapModule(lightning.LightningModule):
    """Each epoch is ten L-BFGS iterations of a `Search`. The fit stops when an epoch gains no more.

    Args:
        density: The log density to maximise.
        start: The first position; zero, the prior's centre, by default.
        tolerance: The gain in log density, per unknown, below which it stops. A gain of d leaves
            an error of about sqrt(2 d) posterior sds. By default 1e-9. Past 2,000 unknowns or where
            gradients are slow, it is 1e-4 under the information matrix and otherwise 1e-5.
        checkpoint: Where progress is saved.
        held: Blocks of the density that stay at ``start``.
    """

    def __init__(
        self,
        density: LogDensity,
        start: Tensor | None = None,
        tolerance: float | None = None,
        checkpoint: Checkpoint | None = None,
        held: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.density, self.progress_file = density, checkpoint or Checkpoint()
        self.start = torch.zeros(density.dim, dtype=torch.float64) if start is None else start
        self.held, places = held, np.r_[(slice(0), *(density.blocks[name] for name in held))]
        self.search = Search(Mode.at(density, self.start), tolerance, places)
        self.offset = self.search.offset

    @property
    def position(self) -> Tensor:
        """The best position so far, on the CPU."""
        mode = self.search.mode
        return mode.point if isinstance(self.density, Transformed) else mode.position

    @property
    def losses(self) -> list[float]:
        """Minus the log density at the start and after each epoch."""
        return self.search.losses

    @property
    def converged(self) -> bool:
        return self.search.converged

    @property
    def stalled(self) -> bool:
        """Whether it has stopped gaining where the gradient has not vanished."""
        return self.search.stalled

    def train_dataloader(self) -> Any:
        return [0]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # A move to another device may have made a new parameter.
        self.search.offset = self.offset
        self.search.optimizer.param_groups[0]["params"][:] = [self.offset]
        return self.search.optimizer

    def on_train_start(self) -> None:
        self.search.begin(self.device, self.progress_file.load())

    def training_step(self, batch: Any, batch_index: int) -> None:
        search, was_over = self.search, self.search.is_over
        if not was_over:
            optimizer: Any = self.optimizers()
            search.epoch(optimizer.step)
        self.log("map/loss", self.offset.new_tensor(self.losses[-1]), logger=False, batch_size=1)
        for logger in self.loggers:
            iteration = ITERATIONS_PER_EPOCH * (len(self.losses) - 1)
            logger.log_metrics({"map/loss": self.losses[-1]}, step=iteration)
        if search.is_over:
            self.trainer.should_stop = True
        if not was_over and (search.is_over or self.progress_file.is_due):
            self.progress_file.save(search.state_dict())
