"""Running an inference method once Lightning has found the mode."""

import time

import lightning

from bgrasp_pyg.inference.map import MapModule
from bgrasp_pyg.inference.method import Context, Draws, Method


class PosteriorCallback(lightning.Callback):
    """After a `MapModule`'s fit, runs ``method`` (NUTS, say) from its mode and keeps the draws."""

    def __init__(self, method: Method, context: Context | None = None) -> None:
        self.method, self.context = method, context or Context()
        self.draws: Draws | None = None
        self.seconds = 0.0

    def on_fit_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        assert isinstance(pl_module, MapModule)
        started = time.perf_counter()
        self.draws = self.method.run(pl_module.density, pl_module.position, self.context)
        self.seconds = time.perf_counter() - started
