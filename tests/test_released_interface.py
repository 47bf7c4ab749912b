"""What a program written against a release may use. Never regenerate a file: add another."""

import importlib
import inspect
import json
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import bgrasp_pyg as bg
from bgrasp_pyg.cli.main import CONFIG_FOLDER
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from tests.problems import diffusion

RELEASED = json.loads((Path(__file__).parent / "data" / "release_0.1.json").read_text())
MODULES = json.loads((Path(__file__).parent / "data" / "released_modules.json").read_text())


@pytest.mark.parametrize(("path", "signature"), RELEASED["signatures"].items())
def test_names_and_signatures(path, signature):
    """In a signature, * marks a keyword-only argument and = one with a default."""
    found = resolve_name(path)
    if signature is None:
        return
    now, then = inspect.signature(found).parameters, signature.split()
    positional = [name.strip("=") for name in then if not name.startswith("*")]
    assert [n for n, p in now.items() if p.kind != p.KEYWORD_ONLY][: len(positional)] == positional
    assert {name.strip("*=") for name in then} <= now.keys()
    required = {name for name, parameter in now.items() if parameter.default is parameter.empty}
    assert required <= {name.strip("*") for name in then}


@pytest.mark.parametrize(("choice", "keys"), RELEASED["config"].items())
def test_config_keys(choice, keys):
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        settings = OmegaConf.to_container(compose("config", [choice]))
    for key in keys.split():
        group = settings
        for name in key.split("."):
            assert name in group, key
            group = group[name]


@pytest.mark.parametrize(("method", "columns"), RELEASED["columns"].items())
def test_output_columns(posterior, method, columns):
    result = getattr(posterior, method)(*{"forecast": [1], "check": [5]}.get(method, []))
    if method == "summary":
        assert set(columns.split()) <= result.keys()
    else:
        assert list(result)[: len(columns.split())] == columns.split()


@pytest.mark.parametrize("module", sorted(MODULES["0.1"].keys() | MODULES["0.2"].keys()))
def test_released_modules_import_with_their_names(module):
    found = importlib.import_module(module)
    names = MODULES["0.2"].get(module, "").split()
    assert not {name for name in names if not hasattr(found, name)}


def test_the_released_search_finds_the_same_peak_by_steps():
    from bgrasp_pyg.inference.peak import Peak, find_peak, first_peak, is_settled

    problem = Problem.of(diffusion())
    density = make_likelihood(problem, Layout(problem, bg.Model(per_node=["forcing"])))
    found, stepped = find_peak(density, density.start()), first_peak(density, density.start())
    assert stepped.climb("cpu", 80, held=stepped.spreads) > 1
    assert any(is_settled(stepped) for _ in range(6))
    for peak in (stepped, Peak.from_state_dict(density, found.state_dict())):
        assert peak.log_evidence == pytest.approx(found.log_evidence, abs=1)
    root = found.root()
    np.testing.assert_allclose(root.T @ found.precision @ root, np.eye(density.dim), atol=1e-6)
