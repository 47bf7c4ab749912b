"""One pass of inference: build the density, find its mode, and draw from there."""

import dataclasses
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from bgrasp_pyg.inference.callback import PosteriorCallback
from bgrasp_pyg.inference.map import MapModule
from bgrasp_pyg.inference.method import Context, Draws, Method
from bgrasp_pyg.inference.trainer import make_trainer, run_trainer
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.collapsed import Collapsed

# On smaller graphs the compiled CPU kernels beat a GPU's launch overhead.
_GPU_DRAWS_FROM_NODES = 200
_RELINEARIZATIONS = 3


@dataclass
class Outcome:
    density: Likelihood
    mode: Tensor
    losses: list[float]
    map_converged: bool
    draws: Draws
    seconds: dict[str, float]


@dataclass(frozen=True)
class Engine:
    """``trainer`` holds arguments of ``lightning.Trainer``."""

    method: Method
    context: Context = field(default_factory=Context)
    trainer: Mapping[str, Any] = field(default_factory=dict)

    def run(self, density: Likelihood) -> Outcome:
        started, start = time.perf_counter(), None
        checkpoint = self.context.checkpoint
        if isinstance(density, Collapsed) and density.needs_weights:
            # The surrogate is best about the smoothed mean at the MAP, which takes a first MAP.
            density = relinearized(density, torch.zeros(density.dim, dtype=torch.float64))
            pilot = MapModule(density, checkpoint=checkpoint.child("pilot"))
            run_trainer(make_trainer({**self.trainer, "logger": False, "callbacks": []}), pilot)
            start = pilot.position
            density = relinearized(density, start)

        trainer = make_trainer(self.trainer, self.context.progress)
        on_gpu = density.problem.graph.num_nodes >= _GPU_DRAWS_FROM_NODES
        device = str(trainer.strategy.root_device) if on_gpu else "cpu"
        callback = PosteriorCallback(self.method, dataclasses.replace(self.context, device=device))
        trainer.callbacks.append(callback)  # type: ignore[attr-defined]
        module = MapModule(density, start, checkpoint=checkpoint.child("map"))
        run_trainer(trainer, module)
        assert callback.draws is not None
        seconds = {
            "map": time.perf_counter() - started - callback.seconds,
            "draws": callback.seconds,
        }
        return Outcome(
            density, module.position, module.losses, module.converged, callback.draws, seconds
        )


def relinearized(density: Collapsed, position: Tensor) -> Collapsed:
    for _ in range(_RELINEARIZATIONS):
        density = density.linearized_about(density.states(position))
    return density
