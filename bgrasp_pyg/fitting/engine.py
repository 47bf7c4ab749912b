"""One pass of inference: find the density's mode, and draw from there."""

import dataclasses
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
from bgrasp_pyg._internal.sizes import GPU_FROM
from bgrasp_pyg.fitting.correction import Corrected, correct
from bgrasp_pyg.fitting.quantities import named_arrays, watched
from bgrasp_pyg.fitting.sparse_start import sparse_start
from bgrasp_pyg.inference.callback import PosteriorCallback
from bgrasp_pyg.inference.charts import position_of
from bgrasp_pyg.inference.density import LogDensity
from bgrasp_pyg.inference.map import MapModule
from bgrasp_pyg.inference.method import Context, Draws, Method
from bgrasp_pyg.inference.peak import find_peak
from bgrasp_pyg.inference.trainer import make_trainer, run_trainer
from bgrasp_pyg.likelihood.base import Likelihood, MakeDensity
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.model.layout import Layout


@dataclass
class Outcome:
    """``mode`` and the draws are positions of ``density``."""

    density: Likelihood
    mode: Tensor
    losses: list[float]
    map_converged: bool
    map_stalled: bool
    held: list[str]
    draws: Draws
    corrected: Corrected
    seconds: dict[str, float]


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
        if make is not None:
            start = sparse_start(density, start, make, context)
        density, point, held = density.prepared(self._pilot)
        if start is not None and not held:
            point = torch.cat([start, point[len(start) :]])
        searched, callback = density, PosteriorCallback(self.method, context)
        with using(device) as device:
            check_device_memory(density.memory_needed(density.problem, density.layout), device)
            if density.geometry.scaled:
                searched, point = self._pooled(density, point, device, "peak")  # type: ignore[assignment]
            trainer = make_trainer(self._on(device, self.trainer), self.context.progress)
            trainer.callbacks.append(callback)  # type: ignore[attr-defined]
            checkpoint = self.context.checkpoint.child("map")
            module = MapModule(searched, point, checkpoint=checkpoint, held=held)
            run_trainer(trainer, module)
        assert callback.draws is not None
        seconds = {
            "map": time.perf_counter() - started - callback.seconds,
            "draws": callback.seconds,
        }
        search = (module.losses, module.converged, module.stalled, held)
        mode = position_of(searched, module.position)
        return Outcome(density, mode, *search, callback.draws, correct(callback.draws), seconds)

    def aside(self, name: str, method: Method, records: bool = True) -> "Engine":
        """For a further fit, with checkpoints of its own and none of the user's logging."""
        return Engine(
            method, dataclasses.replace(self.context.child(name), records=records), self._unlogged
        )

    def device_for(self, density: Likelihood) -> str:
        """The accelerator that the user names; otherwise a GPU only where it is the cheaper."""
        accelerator = self.trainer.get("accelerator", "auto")
        if accelerator == "auto":
            pays = density.problem.graph.num_nodes >= GPU_FROM and not density.loops_over_time
            if not (pays and torch.cuda.is_available()):
                return "cpu"
        return str(make_trainer(self._unlogged).strategy.root_device)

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
            searched, start = density, density.start()
            if density.geometry.scaled:
                searched, start = self._pooled(density, start, device, "pilot-peak")  # type: ignore[assignment]
            module = MapModule(searched, start, checkpoint=self.context.checkpoint.child("pilot"))
            run_trainer(make_trainer(self._on(device, self._unlogged)), module)
        return position_of(searched, module.position)

    def _pooled(
        self, density: Likelihood, start: Tensor, device: str, name: str
    ) -> tuple[LogDensity, Tensor]:
        """Coordinates in which the spreads of pooled blocks have a useful mode."""
        checkpoint = self.context.checkpoint.child(name)
        peak = find_peak(density, start, device, self.context.progress, checkpoint=checkpoint)
        return peak.density, peak.point


def relinearized(density: Collapsed, position: Tensor) -> Collapsed:
    return density.relinearized(position)


def _watch(layout: Layout, draws: Draws) -> np.ndarray:
    return watched(layout, named_arrays(layout, correct(draws).positions))
