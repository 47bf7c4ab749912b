import numpy as np
import pytest
import torch

import bgrasp_pyg as bg
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.likelihood import selection
from bgrasp_pyg.likelihood.sparse import Sparse
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from tests.likelihood.cases import build
from tests.problems import diffusion, quiet_fit


def choose(name, model=None, **choices):
    problem, layout, _ = build(name)
    return selection.make_likelihood(
        problem, Layout(problem, model) if model else layout, **choices
    )


@pytest.mark.parametrize(
    ("name", "model", "expected"),
    [
        ("default", None, "Spectral"),
        ("implicit_sis", None, "Spectral"),
        ("gaps", None, "General"),
        ("noise_per_node", None, "General"),
        ("operator", None, "General"),
        ("default", bg.Model(clamp=True), "Latent"),
    ],
)
def test_auto_takes_the_fastest_valid_form(name, model, expected):
    assert type(choose(name, model)).__name__ == expected


def test_large_graphs_take_the_sparse_path_where_it_is_valid(monkeypatch):
    monkeypatch.setattr("bgrasp_pyg._internal.sizes.SPECTRAL_UP_TO", 5)
    assert isinstance(choose("default"), Sparse)
    assert isinstance(choose("exact_uneven"), Spectral)


def test_an_invalid_choice_says_what_would_work():
    with pytest.raises(SettingError, match="evenly spaced"):
        choose("exact_uneven", solver="sparse")
    with pytest.raises(SettingError, match='"latent"'):
        choose("default", bg.Model(clamp=True), form="collapsed")


@pytest.mark.parametrize("probes", [4, 32])
def test_the_sparse_path_reports_its_true_error(probes):
    problem = Problem.of(diffusion(nodes=150, steps=40))
    layout = Layout(problem, bg.Model())
    position, sparse = 0.5 * torch.randn(layout.dim).double(), Sparse(problem, layout, probes)
    error = (
        sparse.value_and_grad(position)[1] - Spectral(problem, layout).value_and_grad(position)[1]
    )
    reported = sparse.approximations(position)[0]["gradient_error"]
    assert reported == pytest.approx(error[layout.blocks["x"]].square().mean().sqrt(), rel=0.5)


def test_sparse_and_dense_fits_agree():
    data = diffusion(nodes=80, steps=40)
    sparse, dense = (
        quiet_fit(data, inference="map", solver=s, holdout=0.2) for s in ("sparse", "dense")
    )
    assert np.log(sparse.mode["weight"]) == pytest.approx(np.log(dense.mode["weight"]), abs=0.02)
    for score in ("learned", "equal", "no_graph"):
        assert sparse.info["holdout"][score] == pytest.approx(
            dense.info["holdout"][score], abs=2e-3
        )
    assert [entry["name"] for entry in sparse.summary()["approximations"]] == ["sparse"]
