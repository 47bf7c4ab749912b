import ast
from pathlib import Path

import pytest

import bgrasp_pyg

PACKAGE = Path(bgrasp_pyg.__file__).parent
LAYERS = [
    "_internal",
    "nn",
    "linalg",
    "dynamics",
    "statespace",
    "model",
    "likelihood",
    "inference",
    "results",
    "datasets",
    "fitting",
    "pyg",
    "reporting",
    "cli",
]


def imported_by(layer):
    for file in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    modules, below = list(imported_by(layer)), LAYERS[: LAYERS.index(layer) + 1]
    used = {parts[1] for parts in modules if parts[0] == "bgrasp_pyg" and len(parts) > 1} & set(
        LAYERS
    )
    assert used <= set(below if layer != "inference" else ["_internal", "linalg", layer])
    assert layer == "cli" or not {"hydra", "omegaconf"} & {parts[0] for parts in modules}


def test_every_public_name_loads():
    assert sorted(bgrasp_pyg.__all__) == sorted(bgrasp_pyg._HOMES)
    assert all(callable(getattr(bgrasp_pyg, name)) for name in bgrasp_pyg.__all__)
