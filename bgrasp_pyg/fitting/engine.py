"""One pass of inference: build the density, find its mode, and draw from there."""

import copy
import dataclasses
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.fitting.correction import Corrected, correct
from bgrasp_pyg.inference.callback import PosteriorCallback
from bgrasp_pyg.inference.map import MapModule
from bgrasp_pyg.inference.method import Context, Draws, Method
from bgrasp_pyg.inference.trainer import make_trainer, run_trainer
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.guide import Guide
from bgrasp_pyg.likelihood.latent import Latent
from bgrasp_pyg.likelihood.selection import make_likelihood

# On smaller graphs the compiled CPU kernels beat a GPU's launch overhead.
_GPU_DRAWS_FROM_NODES = 200
_RELINEARIZATIONS = 3
# Jointly with z these have no useful mode: z can fit every reading, which sends the noise to 0.
VARIANCE_BLOCKS = ("noise_std", "noise_factor", "forcing_scale", "forcing_kappa", "forcing_alpha")


@dataclass
class Outcome:
    density: Likelihood
    mode: Tensor
    losses: list[float]
    map_converged: bool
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

    def run(self, density: Likelihood) -> Outcome:
        started, start, held = time.perf_counter(), None, []
        if isinstance(density, Collapsed) and density.needs_weights:
            # The surrogate is best about the smoothed mean at the MAP, which takes a first MAP.
            density, start = self._pilot(density)
        elif isinstance(density, Latent) and density.layout.blocks.keys() - {"x"}:
            density, start = self._centred(density)
            held = [name for name in VARIANCE_BLOCKS if name in density.blocks]

        trainer = make_trainer(self.trainer, self.context.progress)
        on_gpu = density.problem.graph.num_nodes >= _GPU_DRAWS_FROM_NODES
        device = str(trainer.strategy.root_device) if on_gpu else "cpu"
        callback = PosteriorCallback(self.method, dataclasses.replace(self.context, device=device))
        trainer.callbacks.append(callback)  # type: ignore[attr-defined]
        module = MapModule(
            density, start, checkpoint=self.context.checkpoint.child("map"), held=held
        )
        run_trainer(trainer, module)
        assert callback.draws is not None
        seconds = {
            "map": time.perf_counter() - started - callback.seconds,
            "draws": callback.seconds,
        }
        search = (module.position, module.losses, module.converged, held)
        return Outcome(density, *search, callback.draws, correct(callback.draws), seconds)

    def aside(self, name: str, method: Method) -> "Engine":
        """For a further fit, with checkpoints of its own and none of the user's logging."""
        return Engine(method, self.context.child(name), self._unlogged)

    @property
    def _unlogged(self) -> dict[str, Any]:
        return {**self.trainer, "logger": False, "callbacks": []}

    def _pilot(self, density: Collapsed) -> tuple[Collapsed, Tensor]:
        density = relinearized(density, torch.zeros(density.dim, dtype=torch.float64))
        module = MapModule(density, checkpoint=self.context.checkpoint.child("pilot"))
        run_trainer(make_trainer(self._unlogged), module)
        return relinearized(density, module.position), module.position

    def _centred(self, density: Latent) -> tuple[Latent, Tensor]:
        """Guides and starts the latent form from the mode of its linear, unclamped surrogate."""
        problem, layout = density.problem, density.layout
        unclamped = copy.copy(layout)
        unclamped.model = dataclasses.replace(layout.model, clamp=None)
        start = torch.zeros(density.dim, dtype=torch.float64)
        with suppress(NumericalError):  # The prior's centre then has to do.
            surrogate = make_likelihood(problem, unclamped, "collapsed")
            assert isinstance(surrogate, Collapsed)
            start[: layout.dim] = self._pilot(surrogate)[1][: layout.dim]
        return Latent(problem, layout, Guide.of(problem, layout, layout.unpack(start))), start


def relinearized(density: Collapsed, position: Tensor) -> Collapsed:
    for _ in range(_RELINEARIZATIONS if density.needs_weights else 0):
        density = density.linearized_about(density.states(position))
    return density
