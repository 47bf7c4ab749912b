from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.data import Batch, Data

import bgrasp_pyg as bg
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.problem import Problem
from tests.problems import diffusion, quiet_fit

PATH = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
Y = torch.arange(93.0).view(3, 31).sin().double()


def test_masked_cells_are_missing():
    masked = np.ma.masked_greater(Y.numpy(), 0.9)
    y = Problem.of(bg.as_data(Data(edge_index=PATH, y=masked))).y
    assert y.isnan().T.tolist() == masked.mask.tolist()


@pytest.mark.parametrize("more", [{}, {"x": torch.ones(3, 1)}])
def test_y_the_wrong_way_round(more):
    with pytest.raises(DataError, match=r"pass y\.T"):
        bg.fit(Data(edge_index=PATH, y=Y.T, **more))


def test_edge_attr_is_used_or_noted():
    data = Data(edge_index=PATH, y=Y, edge_attr=torch.tensor([1.0, 1, 5, 5]))
    assert "edge_attr" in bg.as_data(data).notes[0]
    assert bg.as_data(data, edge_values="weight").edge_weight.tolist() == [1, 1, 5, 5]


def test_a_batch_is_independent_series():
    items = [Data(edge_index=PATH, y=Y + n, t=torch.arange(31), num_nodes=3) for n in range(2)]
    assert Problem.of(bg.as_data(Batch.from_data_list(items))).timeline.starts.tolist() == [0, 31]


def test_overlapping_windows_are_one_series():
    windows = [Data(edge_index=PATH, y=Y[:, start : start + 12]) for start in range(20)]
    assert torch.equal(bg.as_data(windows).y, Y)


def test_a_temporal_signals_weights_are_noted_and_may_be_distances():
    signal = SimpleNamespace(edge_index=PATH.numpy(), edge_weight=[1, 1, 9, 9], targets=Y.T.numpy())
    assert "distances" in bg.as_data(signal).notes[0]
    weights = bg.as_data(signal, edge_values="distance").edge_weight
    assert weights[0] > weights[2]


def test_weights_that_differ_by_direction():
    data = Data(edge_index=PATH, y=Y, edge_weight=torch.tensor([1.0, 3, 5, 5]))
    with pytest.raises(ValueError, match="directions"):
        bg.fit(data)
    assert bg.as_data(data, directions="average").edge_weight.tolist() == [2, 2, 5, 5]


def test_covariates_from_a_table_shift_the_fit_and_the_forecast(tmp_path):
    data, rng = diffusion(), np.random.default_rng(0)
    heat, effects = rng.normal(size=203), np.arange(6.0)
    series = pd.DataFrame(data.y.numpy().T + np.outer(heat[:200], effects), columns=[*"abcdef"])
    edges = pd.DataFrame(np.array([*"abcdef"])[data.edge_index.T], columns=["source", "target"])
    pd.DataFrame({"time": range(203), "heat": heat}).to_csv(tmp_path / "heat.csv", index=False)
    read = bg.read(
        edges, series.rename_axis("time").reset_index(), covariates=tmp_path / "heat.csv"
    )
    quiet_fit(read, inference="laplace").save(tmp_path / "run")
    posterior = bg.load(tmp_path / "run")
    cold, hot = (posterior.forecast(3, covariates=np.full((3, 1), level)) for level in (0.0, 1.0))
    shift = (hot["mean"] - cold["mean"]).groupby(hot["node"]).mean()
    assert shift.to_numpy() == pytest.approx(effects, abs=0.25)
    known = (posterior.forecast(3)["mean"] - cold["mean"])[hot["node"] == "f"]
    assert known.to_numpy() == pytest.approx(5 * heat[200:], rel=0.1)
    with pytest.raises(ValueError, match="covariates"):
        posterior.forecast(4)
