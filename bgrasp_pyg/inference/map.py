"""The posterior's mode by L-BFGS, as a Lightning module."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import lightning
import torch
from torch import Tensor

from bgrasp_pyg._internal.sizes import LOOSE_MAP_ABOVE
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.inference.charts import is_slow, rough_form
from bgrasp_pyg.inference.checkpoints import Checkpoint
from bgrasp_pyg.inference.curvature import block_scales
from bgrasp_pyg.inference.density import Evaluator, LogDensity
from bgrasp_pyg.inference.method import Context, Draws, Method, record_independent_draws

ITERATIONS_PER_EPOCH = 10
# The RMS gradient, in posterior sds, above which a search that gains nothing has stalled.
_LARGEST_FINAL_GRADIENT = 0.1
_RECORDS = 200
# Nearer the mode than this many tolerances, a rough value's errors send line searches astray.
_ROUGH_SLACK = 30.0


@dataclass(frozen=True)
class MAP(Method):
    """The mode alone, with no uncertainty in the weights."""

    name = "map"
    stays_at_mode = True

    def run(self, density: LogDensity, mode: Tensor, context: Context) -> Draws:
        repeated = mode.expand(_RECORDS * context.records, -1)
        evaluate = Evaluator(density, context.device)
        recorder = record_independent_draws(evaluate, repeated, context.stream(0))
        return Draws(mode[None, None, : density.num_parameters], recorder)

    def recharted(
        self, density: LogDensity, mode: Tensor, context: Context
    ) -> tuple[LogDensity, Tensor]:
        return density, mode

    def gradients_needed(self, density: LogDensity) -> float:
        return 0


class MapModule(lightning.LightningModule):
    """Each epoch is ten L-BFGS iterations. The fit stops when an epoch no longer gains.

    With many unknowns, it first climbs the density's rough form, if there is one.

    Args:
        start: The first position; zero, the prior's centre, by default.
        tolerance: The gain in log density, per unknown, below which it stops. A gain of d leaves
            an error of about sqrt(2 d) posterior sds. By default 1e-9, and 1e-5 past 2,000
            unknowns or where gradients are slow.
        held: Blocks of the density that stay at ``start``.

    Attributes:
        losses: Minus the log density after each epoch.
        converged, stalled: It has stopped gaining, and the gradient has or has not vanished.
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
        is_loose = density.dim > LOOSE_MAP_ABOVE or is_slow(density)
        self.tolerance = tolerance or (1e-5 if is_loose else 1e-9)
        self.start = torch.zeros(density.dim, dtype=torch.float64) if start is None else start
        self.scales = torch.ones_like(self.start)
        self.offset = torch.nn.Parameter(torch.zeros_like(self.start))
        self.losses: list[float] = []
        self.converged, self.stalled, self.held = False, False, held
        self.is_rough = False
        self._saved = self.progress_file.load()
        self._last: tuple[Tensor, float, Tensor] | None = None

    @property
    def position(self) -> Tensor:
        """The best position so far, on the CPU."""
        return self.start + self.scales * self.offset.detach().cpu()

    def train_dataloader(self) -> Any:
        return [0]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.LBFGS(
            [self.offset],
            max_iter=ITERATIONS_PER_EPOCH,
            max_eval=25 * ITERATIONS_PER_EPOCH,
            history_size=30,
            tolerance_change=1e-12,
            line_search_fn="strong_wolfe",
        )

    def on_fit_start(self) -> None:
        self.evaluate, rough = Evaluator(self.density, self.device), rough_form(self.density)
        self.rough = None if rough is None else Evaluator(rough, self.device)
        if self._saved is None:
            # The scalars are thousands of times stiffer than one edge, which would stall L-BFGS.
            self.scales = block_scales(self.evaluate, self.start)
            for name in self.held:
                self.scales[self.density.blocks[name]] = 0
            self.losses = [-self.evaluate(self.start)[0]]
            self.is_rough = self.density.dim > LOOSE_MAP_ABOVE and self.rough is not None
        else:
            self.scales, self.losses = self._saved["scales"], self._saved["losses"]
            self.converged, self.stalled = self._saved["converged"], self._saved["stalled"]
            self.is_rough = self._saved["is_rough"]
            self.offset.data.copy_(self._saved["offset"])

    def on_train_start(self) -> None:
        if self._saved is not None:
            self.trainer.optimizers[0].load_state_dict(self._saved["optimizer"])

    def training_step(self, batch: Any, batch_index: int) -> None:
        if not (self.converged or self.stalled):
            optimizer: Any = self.optimizers()
            optimizer.step(closure=self._loss_and_gradient)
            self.losses.append(float(self._loss_and_gradient()))
            if self.is_rough and self._has_stopped(1, _ROUGH_SLACK):
                self.is_rough, self._last = False, None
                self.losses[-1] = float(self._loss_and_gradient())
                self.trainer.optimizers[0].state.clear()
            elif self._has_stopped(1):
                self.converged = self._final_gradient() <= _LARGEST_FINAL_GRADIENT
                # A bad history can stall L-BFGS, so it gets one epoch without it.
                self.stalled = not self.converged and self._has_stopped(2)
                self.trainer.optimizers[0].state.clear()
        self.log("map/loss", self.offset.new_tensor(self.losses[-1]), logger=False, batch_size=1)
        for logger in self.loggers:
            iteration = ITERATIONS_PER_EPOCH * (len(self.losses) - 1)
            logger.log_metrics({"map/loss": self.losses[-1]}, step=iteration)
        if is_over := self.converged or self.stalled:
            self.trainer.should_stop = True
        if is_over or self.progress_file.is_due:
            names = ("scales", "losses", "converged", "stalled", "is_rough")
            state = {name: getattr(self, name) for name in names}
            optimizer_state = self.trainer.optimizers[0].state_dict()
            self.progress_file.save(
                {**state, "offset": self.offset.data, "optimizer": optimizer_state}
            )

    def _has_stopped(self, epochs: int, slack: float = 1.0) -> bool:
        if len(self.losses) <= epochs:
            return False
        return (
            self.losses[-1 - epochs] - self.losses[-1]
            < slack * epochs * self.tolerance * self.density.dim
        )

    def _final_gradient(self) -> float:
        position = self.position
        scales = block_scales(self.evaluate, position) * (self.scales > 0)
        return float((scales * self.evaluate(position)[1]).square().mean().sqrt())

    def _loss_and_gradient(self) -> Tensor:
        position = self.position
        if self._last is None or not torch.equal(self._last[0], position):
            evaluate = self.rough if self.is_rough and self.rough else self.evaluate
            try:
                value, gradient = evaluate(position)
            except NumericalError:
                # The line search backs away from a large loss, but an infinite one turns it to NaN.
                value = -self.losses[-1] - abs(self.losses[-1]) - 1e3
                gradient = torch.zeros_like(position)
            self._last = (position, value, gradient)
        _, value, gradient = self._last
        self.offset.grad = (-self.scales * gradient).to(self.device)
        return self.offset.new_tensor(-value)
