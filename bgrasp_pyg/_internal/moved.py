"""Released import paths of modules that now live elsewhere."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PRIVATE = "atomic checks compiled limits machine movable processes spreadsheet"
_LINEAR_ALGEBRA = "probes sine_transform tridiagonal tridiagonal_kernels"
MOVED = {
    **{name: f"_internal.{name}" for name in _PRIVATE.split()},
    **{f"likelihood.{name}": f"linalg.{name}" for name in _LINEAR_ALGEBRA.split()},
    **{f"dynamics.{name}": f"linalg.{name}" for name in ("lanes", "compiled_series")},
    **{f"inference.{n}": f"inference.nuts.{n}" for n in ("chain", "kernel", "pool", "worker")},
    "likelihood.guide": "likelihood.latent.steering",
    "likelihood.kalman": "likelihood.general",
    "likelihood.latent_numpy": "likelihood.latent.cpu",
    "likelihood.spectral_kernels": "likelihood.spectral.kernels",
    "likelihood.spectral_numpy": "likelihood.spectral.cpu",
    "likelihood.spectral_paths": "likelihood.spectral.paths",
    "likelihood.stationary_numpy": "likelihood.stationary.cpu",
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
        home = _PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = importlib.import_module(home)
