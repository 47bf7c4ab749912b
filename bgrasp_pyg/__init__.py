"""Bayesian inference of graph edge weights from noisy readings on the nodes."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from bgrasp_pyg._compat.moved import MovedModules

__version__ = "0.4.0"

sys.meta_path.append(MovedModules())

# Names load on first use, so that `bgrasp --help` need not wait for torch.
_HOMES = {
    "Auto": "inference.auto",
    "BgraspError": "errors",
    "DiffusionLoss": "pyg.loss",
    "HalfNormal": "model.priors",
    "InferEdgeWeights": "pyg.transform",
    "Langevin": "inference.langevin",
    "Laplace": "inference.laplace",
    "LogNormal": "model.priors",
    "MAP": "inference.map",
    "Model": "model.model",
    "NUTS": "inference.nuts",
    "Posterior": "results.posterior",
    "SVI": "inference.svi",
    "Uniform": "model.priors",
    "as_data": "datasets.convert",
    "fit": "fitting.fit",
    "load": "results.posterior",
    "read": "datasets.files.read",
    "simulate": "model.simulation",
    "transform": "datasets.transforms",
    "write_report": "reporting.page",
}

# `Posterior` imports the last three lazily, to avoid a cycle.
_MODULES = {
    "datasets": "datasets",
    "nn": "nn",
    "notebook": "reporting.notebook",
    "applying": "fitting.applying",
    "channels": "results.channels",
}

__all__ = [
    "MAP",
    "NUTS",
    "SVI",
    "Auto",
    "BgraspError",
    "DiffusionLoss",
    "HalfNormal",
    "InferEdgeWeights",
    "Langevin",
    "Laplace",
    "LogNormal",
    "Model",
    "Posterior",
    "Uniform",
    "as_data",
    "fit",
    "load",
    "read",
    "simulate",
    "transform",
    "write_report",
]

if TYPE_CHECKING:
    from bgrasp_pyg.datasets.convert import as_data
    from bgrasp_pyg.datasets.files.read import read
    from bgrasp_pyg.datasets.transforms import transform
    from bgrasp_pyg.errors import BgraspError
    from bgrasp_pyg.fitting.fit import fit
    from bgrasp_pyg.inference.auto import Auto
    from bgrasp_pyg.inference.langevin import Langevin
    from bgrasp_pyg.inference.laplace import Laplace
    from bgrasp_pyg.inference.map import MAP
    from bgrasp_pyg.inference.nuts import NUTS
    from bgrasp_pyg.inference.svi import SVI
    from bgrasp_pyg.model.model import Model
    from bgrasp_pyg.model.priors import HalfNormal, LogNormal, Uniform
    from bgrasp_pyg.model.simulation import simulate
    from bgrasp_pyg.pyg.loss import DiffusionLoss
    from bgrasp_pyg.pyg.transform import InferEdgeWeights
    from bgrasp_pyg.reporting.page import write_report
    from bgrasp_pyg.results.posterior import Posterior, load


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "datasets", "nn"]
