"""The forms in which graph-ML code holds a series."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.transforms import ToSparseTensor

import bgrasp_pyg as bg
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.problem import Problem
from tests.problems import quiet_fit

EDGES = bg.datasets.path_graph(6).edge_index
Y = torch.randn(6, 60, generator=torch.Generator().manual_seed(0)).double()
MASK = Y < 1
BY_TIME, BOTH = Y.T[..., None], torch.stack([100 + Y, Y], dim=-1)


def item(y, **more):
    return Data(edge_index=EDGES, y=y, **more)


def windows(y=Y, starts=range(49), order=lambda y: y):
    return [item(order(y[:, start : start + 12])) for start in starts]


def tsl(**more):
    return SimpleNamespace(target=BY_TIME, targets={"y": BY_TIME}, edge_index=EDGES, **more)


SHUFFLED = np.random.default_rng(0).permutation(49)
FORMS = {
    "adj_t": lambda: bg.as_data(ToSparseTensor()(item(Y, num_nodes=6))),
    "adj_t in a list": lambda: bg.as_data([ToSparseTensor()(item(y, num_nodes=6)) for y in Y.T]),
    "one channel": lambda: bg.as_data(item(Y[..., None])),
    "time first": lambda: bg.as_data(item(BY_TIME)),
    "a channel": lambda: bg.as_data(item(BOTH), channel=1),
    "named axes": lambda: bg.as_data(
        item(BOTH.permute(2, 1, 0)), axes="channel,time,node", channel=1
    ),
    "shuffled windows": lambda: bg.as_data(windows(starts=SHUFFLED)),
    "windows by fours": lambda: bg.as_data(windows(starts=range(48, -1, -4))),
    "windows of tsl": lambda: bg.as_data(windows(order=lambda y: y.T[..., None])),
    "windows with channels": lambda: bg.as_data(windows(BOTH), channel=1),
    "steps of tsl": lambda: bg.as_data([item(y[None], x=BY_TIME[:12]) for y in BY_TIME]),
    "a subset": lambda: bg.as_data(torch.utils.data.Subset([item(y) for y in Y.T] * 2, range(60))),
    "a tsl dataset": lambda: bg.as_data(tsl()),
    "PyG's time": lambda: bg.as_data(
        [item(Y[:, t], time=torch.tensor([t])) for t in range(59, -1, -1)]
    ),
    "an array": lambda: bg.read(EDGES.numpy(), BY_TIME.numpy()),
    "tensors": lambda: bg.read(EDGES, Y.T),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_same_series(name):
    problem = Problem.of(FORMS[name]())
    assert torch.equal(problem.y, Y.T) and problem.timeline.steps == (1.0,)
    assert problem.graph.edges.sort(0).values.unique(dim=1).tolist() == [
        [*range(5)],
        [*range(1, 6)],
    ]


@pytest.mark.parametrize(
    "source",
    [
        item(Y * MASK, mask=MASK),
        tsl(mask=MASK.T[..., None]),
        SimpleNamespace(
            edge_index=EDGES, targets=list((Y * MASK).T.numpy()), mask=list(MASK.T.numpy())
        ),
    ],
)
def test_a_mask_marks_the_readings(source):
    assert torch.equal(bg.as_data(source).y.isnan(), ~MASK)


def test_windows_with_a_stretch_left_out_count_each_reading_once():
    problem = Problem.of(bg.as_data(windows(starts=[*range(10), *range(30, 49)])))
    assert torch.equal(problem.y, torch.cat([Y.T[:21], Y.T[30:]])) and problem.series.max() == 1


@pytest.mark.parametrize("source", [windows(BOTH), item(BOTH)])
def test_nodes_by_times_by_channels_is_kept_whole(source):
    assert torch.equal(bg.as_data(source).y, BOTH)


@pytest.mark.parametrize("source", [windows(BOTH, order=lambda y: y.mT), item(Y[:, :6, None])])
def test_unclear_axes_are_refused_with_the_setting(source):
    with pytest.raises(DataError, match=r"shape \[.*axes="):
        bg.as_data(source)


def test_an_array_of_runs(tmp_path):
    np.save(path := tmp_path / "runs.npy", Y.T.reshape(4, 15, 6))
    with pytest.raises(DataError, match=r"axes=\[run,time,node\]"):
        bg.read(EDGES.numpy(), path)
    for edges in (None, EDGES.numpy()):
        problem = Problem.of(bg.read(edges, path, axes=["run", "time", "node"]))
        assert torch.equal(problem.y, Y.T) and problem.series.max() == 3


def test_a_frame_with_two_levels_of_columns():
    columns = pd.MultiIndex.from_product([[*"abcdef"], ["speed"]])
    frame = pd.DataFrame(Y.T.numpy(), pd.date_range("2024-01-01", periods=60), columns)
    assert bg.read(None, frame).node_names == [*"abcdef"]


def test_a_fit_under_inference_mode_is_the_same():
    expected = quiet_fit(item(Y), inference=bg.Laplace(draws=20)).edges()
    with torch.inference_mode():
        assert quiet_fit(item(Y.clone()), inference=bg.Laplace(draws=20)).edges().equals(expected)
