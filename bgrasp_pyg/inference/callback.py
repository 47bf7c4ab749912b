"""Running an inference method once Lightning has found the mode."""

import time

import lightning

from bgrasp_pyg.inference.map import MapModule
from bgrasp_pyg.inference.method import Context, Draws, Method
from bgrasp_pyg.inference.transforms.base import position_of


class PosteriorCallback(lightning.Callback):
    """Draws from the posterior once a `MapModule` has been fitted, starting from its mode.

    The draws are in the model's own coordinates, whichever ones the method used.

    Args:
        method: The inference method, such as ``NUTS()``.
        context: The random streams, the device and the checkpoints.
    """

    def __init__(self, method: Method, context: Context | None = None) -> None:
        self.method, self.context = method, context or Context()
        self.draws: Draws | None = None
        self.seconds = 0.0

    def on_fit_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        assert isinstance(pl_module, MapModule)
        started = time.perf_counter()
        with self.context.on_device() as context:
            found = pl_module.search.mode
            searched = found.density if found.density.transforms else pl_module.density
            density, mode = self.method.recharted(searched, found.point, context)
            self.draws = self.method.run(density, mode, context)
        self.draws.positions = position_of(density, self.draws.positions)
        if self.draws.quantiles is not None:
            self.draws.quantiles = position_of(density, self.draws.quantiles)
        self.seconds = time.perf_counter() - started
