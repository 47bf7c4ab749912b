"""One pass of inference: find the density's mode, and draw from there."""

import dataclasses
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.devices import using
from bgrasp_pyg._internal.limits import check_device_memory
from bgrasp_pyg._internal.sizes import GPU_FROM, LOOSE_MAP_ABOVE
from bgrasp_pyg.fitting.collect.correction import Corrected, correct
from bgrasp_pyg.fitting.collect.quantities import named_arrays, watched
from bgrasp_pyg.fitting.prepare.delay_start import delay_start
from bgrasp_pyg.fitting.prepare.sparse_start import sparse_start
from bgrasp_pyg.inference.callback import PosteriorCallback
from bgrasp_pyg.inference.map import MapModule
from bgrasp_pyg.inference.method import Context, Draws, Method
from bgrasp_pyg.inference.running.progress import progress_bar
from bgrasp_pyg.inference.running.trainer import make_trainer, run_trainer
from bgrasp_pyg.likelihood.base import Likelihood, MakeDensity
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.model.layout import Layout

_START_TOLERANCE = 1e-4


@dataclass
class Outcome:
    """``mode`` and the draws are positions of ``density``. Some searches leave ``log_evidence``."""

    density: Likelihood
    mode: Tensor
    losses: list[float]
    map_converged: bool
    map_stalled: bool
    held: list[str]
    draws: Draws
    corrected: Corrected
    seconds: dict[str, float]
    log_evidence: float = math.nan


@dataclass(frozen=True)
class Engine:
    """``trainer`` holds arguments of ``lightning.Trainer``."""

    method: Method
    context: Context = field(default_factory=Context)
    trainer: Mapping[str, Any] = field(default_factory=dict)

    def run(
        self, density: Likelihood, start: Tensor | None = None, make: MakeDensity | None = None
    ) -> Outcome:
        """``start`` holds a guess at the parameters. With ``make``, `sparse_start` improves it."""
        started, device = time.perf_counter(), self.device_for(density)
        watch = partial(_watch, density.layout)
        context = dataclasses.replace(self.context, device=device, watch=watch)
        if start is None and "delay" in density.blocks:
            start = delay_start(density)[: density.layout.dim]
        if make is not None:
            start = sparse_start(density, start, make, context)
        density, point, held = density.prepared(self._pilot)
        if start is not None and not held:
            point = torch.cat([start, point[len(start) :]])
        callback = PosteriorCallback(self.method, context)
        with using(device) as device:
            check_device_memory(density.memory_needed(density.problem, density.layout), device)
            trainer = make_trainer(self._on(device, self.trainer), self.context.progress)
            trainer.callbacks.append(callback)  # type: ignore[attr-defined]
            checkpoint = self.context.checkpoint.child("map")
            module = MapModule(density, point, self._tolerance(density), checkpoint, held)
            with progress_bar("Fitting", "", show=self.context.progress, delay=2):
                run_trainer(trainer, module)
        assert callback.draws is not None
        seconds = {
            "map": time.perf_counter() - started - callback.seconds,
            "draws": callback.seconds,
        }
        search = (module.losses, module.converged, module.stalled, held)
        found = callback.draws, correct(callback.draws), seconds, module.search.log_evidence
        return Outcome(density, module.position, *search, *found)

    def aside(self, name: str, method: Method, records: bool = True) -> "Engine":
        """For a further fit, with checkpoints of its own and none of the user's logging."""
        context = dataclasses.replace(self.context.child(name), records=records)
        return Engine(method, context, self._unlogged)

    def device_for(self, density: Likelihood) -> str:
        """The accelerator that the user names; otherwise a GPU only where it is the cheaper."""
        accelerator = self.trainer.get("accelerator", "auto")
        if accelerator == "auto":
            pays = density.problem.graph.num_nodes >= GPU_FROM and not density.loops_over_time
            if not (pays and torch.cuda.is_available()):
                return "cpu"
        return str(make_trainer(self._unlogged).strategy.root_device)

    def _tolerance(self, density: Likelihood) -> float | None:
        """A method that goes on from the mode needs it to a few hundredths of an sd only."""
        is_enough = self.method.name != "map" and density.information_kind is not None
        return _START_TOLERANCE if is_enough and density.dim <= LOOSE_MAP_ABOVE else None

    @property
    def _unlogged(self) -> dict[str, Any]:
        quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
        return {**self.trainer, **quiet, "callbacks": []}

    @staticmethod
    def _on(device: str, settings: Mapping[str, Any]) -> dict[str, Any]:
        kind, _, index = device.partition(":")
        if kind == "cpu" and settings.get("accelerator", "auto") == "auto":
            return {**settings, "accelerator": "cpu"}
        return {**settings, "devices": [int(index)]} if kind == "cuda" and index else dict(settings)

    def _pilot(self, density: Likelihood) -> Tensor:
        with using(self.device_for(density)) as device:
            checkpoint = self.context.checkpoint.child("pilot")
            module = MapModule(density, density.start(), checkpoint=checkpoint)
            run_trainer(make_trainer(self._on(device, self._unlogged)), module)
        return module.position


relinearized = Collapsed.relinearized


def _watch(layout: Layout, draws: Draws) -> np.ndarray:
    return watched(layout, named_arrays(layout, correct(draws).positions))
