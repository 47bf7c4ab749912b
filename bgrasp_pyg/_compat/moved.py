"""Released import paths of modules that now live elsewhere, with the names that they had."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PRIVATE = "atomic checks compiled limits machine movable processes spreadsheet"


def _into(old: str, new: str, names: str) -> dict[str, str]:
    return {f"{old}.{name}": f"{new}.{name}" for name in names.split()}


MOVED = {
    **{name: f"_internal.{name}" for name in _PRIVATE.split()},
    **_into("likelihood", "linalg", "probes sine_transform tridiagonal tridiagonal_kernels"),
    **_into("dynamics", "linalg", "lanes compiled_series"),
    **_into("inference", "inference.nuts", "chain kernel pool"),
    **_into("inference", "inference.running", "trainer checkpoints progress recorder convergence"),
    **_into("likelihood", "likelihood.compiled", "replayed model_numpy laplacian_kernels"),
    **_into("likelihood.general", "statespace", "system kernels poisson_kernel steady smoother"),
    **_into("fitting", "fitting.prepare", "preparation candidates fingerprint cost sparse_start"),
    **_into("fitting", "fitting.evaluate", "holdout one_step coupling"),
    **_into("fitting", "fitting.collect", "assembly correction quantities"),
    **dict.fromkeys(("inference.worker", "inference.nuts.worker"), "_internal.pool"),
    **dict.fromkeys(("likelihood.guide", "likelihood.latent.steering"), "likelihood.latent.guided"),
    "_internal.moved": "_compat.moved",
    "inference.peak": "_compat.peak",
    "_internal.sharing": "_internal.pool",
    "fitting.trouble": "fitting.prepare.faults",
    "inference.charts": "inference.transforms.base",
    "inference.quantile_chart": "inference.transforms.quantiles",
    "inference.ridge_chart": "inference.transforms.shear",
    "inference.saturation_chart": "inference.transforms.variances",
    "inference.straightening": "inference.transforms.choice",
    "inference.whitening": "inference.metric",
    "likelihood.general.cells": "statespace.filter",
    "likelihood.kalman_kernels": "statespace.kernels",
    "likelihood.spectral.middle": "likelihood.spectral.lagged",
    "linalg.riccati": "statespace.riccati",
    "likelihood.kalman": "likelihood.general",
    "likelihood.latent_numpy": "likelihood.latent.cpu",
    "likelihood.spectral_kernels": "likelihood.spectral.kernels",
    "likelihood.spectral_numpy": "likelihood.spectral.cpu",
    "likelihood.spectral_paths": "likelihood.spectral.paths",
    "likelihood.stationary_numpy": "likelihood.stationary.cpu",
}
# For the new home of a module, its released names that have changed, or gone elsewhere.
RENAMED = {
    "fitting.prepare.faults": {"Trouble": ":DataFaults", "find_trouble": ":find_faults"},
    "inference.metric": {"Whitening": "_compat.whitening:Whitening"},
    "inference.transforms.base": {
        "Chart": ":Transform",
        "Charted": ":Transformed",
        "Centring": "inference.transforms.pooling:PartialCentring",
        "Positive": "inference.transforms.pooling:Positive",
        "Triangular": "inference.transforms.pooling:BartlettFactor",
        "principal_mirrors": "inference.transforms.pooling:principal_householder",
        **{
            n: f"inference.transforms.weights:{n}"
            for n in ("Softplus", "log_sizes", "with_log_sizes")
        },
        "is_slow": "inference.density:is_slow",
        "has_modes": "inference.density:has_modes",
        "rough_form": "inference.density:low_precision_form",
    },
    "inference.transforms.choice": {"straightened": ":reparameterized"},
    "inference.transforms.shear": {"along_ridge": ":sheared"},
    "likelihood.latent.guided": dict.fromkeys(("Guide", "Steering"), ":GuidedProposal"),
    "likelihood.spectral.lagged": {"Middle": ":LaggedStatistics"},
}
_PREFIX = "bgrasp_pyg."


class MovedModules(MetaPathFinder, Loader):
    """Importing an old path gives the very module that the new path gives."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        is_moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        home = MOVED[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = found = importlib.import_module(_PREFIX + home)
        for old, new in RENAMED.get(home, {}).items():
            place, _, name = new.partition(":")
            setattr(found, old, getattr(importlib.import_module(_PREFIX + (place or home)), name))
