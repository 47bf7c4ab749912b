import dataclasses
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.data import Data

import bgrasp_pyg as bg
from bgrasp_pyg.errors import StorageError
from bgrasp_pyg.results.diagnostics import arviz
from bgrasp_pyg.results.netcdf import FORMAT_VERSION
from bgrasp_pyg.results.original_units import original_readings
from tests.problems import diffusion, quiet_fit

# Written by a released version. Never regenerate it: add a folder for each new format instead.
FORMAT_1 = Path(__file__).parents[1] / "data" / "format_1"


def assert_equal(first, second):
    if dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            assert_equal(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in first:
            assert_equal(first[key], second[key])
    elif isinstance(first, torch.nn.Module):
        assert_equal(first.state_dict(), second.state_dict())
    else:
        np.testing.assert_array_equal(first, second)


def test_a_result_reopens_whole(posterior, tmp_path):
    posterior.save(tmp_path)
    loaded = bg.load(tmp_path)
    assert_equal(loaded, posterior)
    assert loaded.forecast(3).equals(posterior.forecast(3))
    assert loaded.summary() == json.loads((tmp_path / "summary.json").read_text())
    opened = arviz().from_netcdf(tmp_path / "posterior.nc")
    assert opened.posterior["weight"].dims == ("chain", "draw", "edge")
    assert opened.observed_data["node"].to_numpy().tolist() == posterior.problem.graph.node_names


def test_every_optional_part_of_the_data_survives(tmp_path):
    data = diffusion(steps=12)
    data.observation_operator, data.noise_cov = torch.rand(3, 6), torch.eye(3) + 0.2
    data.y, data.series, data.initial_state = data.y[:3], torch.arange(12) // 6, torch.rand(6, 2)
    data.edge_weight, data.notes = data.true_weight, ["A note."]
    posterior = quiet_fit(data, bg.Model(baseline=True, noise_per_node=True), "map")
    posterior.save(tmp_path)
    assert_equal(bg.load(tmp_path), posterior)
    assert bg.write_report(bg.load(tmp_path), tmp_path) == []


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_still_opens(tmp_path, version):
    folder = FORMAT_1.with_name(f"format_{version}")
    loaded = bg.load(folder)
    stored = pd.read_csv(folder / "edges.csv", dtype={"source": str, "target": str})
    pd.testing.assert_frame_equal(loaded.edges()[list(stored)], stored, rtol=1e-6)
    summary, expected = loaded.summary(), json.loads((folder / "summary.json").read_text())
    for key in ("converged", "divergences", "holdout", "seed", "approximations"):
        assert summary[key] == expected[key]
    assert expected["model"].items() <= summary["model"].items()
    assert np.isfinite(loaded.forecast(2)["mean"]).all()
    assert all("assumes that the boundary" in own for own in bg.write_report(loaded, tmp_path))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_serves_scenarios_alarms_and_new_rows(version):
    loaded = bg.load(FORMAT_1.with_name(f"format_{version}"))
    problem, last = loaded.problem, loaded.problem.series == loaded.problem.series.max()
    later = Data(y=original_readings(problem)[last][-12:].T.nan_to_num(1.0))
    if problem.covariates:
        later.covariates = problem.covariates.values[last][-12:].transpose(0, 1)
        later.covariate_names = problem.covariates.names
    first = loaded.edges().iloc[0]
    cut = loaded.simulate(scale={(first["source"], first["target"]): 0})
    assert cut["change"].abs().max() > 0 and cut["mean"].notna().all()
    assert np.isfinite(loaded.apply(later).summary()["applied"]["log_score"])
    assert {"start", "end", "node", "score"} <= set(loaded.alarms())
    assert loaded.update(later, "map").summary()["update"]["rows_added"] == 12
    if version < 4:
        assert "Stability was not checked" in str(loaded) and not loaded.edges()["stable"].any()


def test_periods_that_were_stored_with_one_spread_open_with_one_each(tmp_path):
    folder = FORMAT_1.with_name("one_cycle_spread")
    loaded, expected = bg.load(folder), pd.read_csv(folder / "forecast.csv")
    assert loaded.forecast(2)["mean"].to_numpy() == pytest.approx(expected["mean"])
    assert {"cycle_spread_5", "cycle_spread_12"} <= set(loaded.scalars().index)
    loaded.save(tmp_path)
    assert_equal(bg.load(tmp_path), loaded)


def test_an_earlier_result_is_kept_unless_asked(posterior, tmp_path):
    (tmp_path / "edges.csv").write_text("mine")
    with pytest.raises(StorageError, match="overwrite=True"):
        posterior.save(tmp_path)
    assert (tmp_path / "edges.csv").read_text() == "mine"


def test_a_failed_write_leaves_the_old_file(posterior, tmp_path, monkeypatch):
    def fill_the_disk(path, _):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    posterior.save(tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr("pathlib.Path.write_bytes", fill_the_disk)
    with pytest.raises(StorageError, match="No space left"):
        posterior.save(tmp_path, overwrite=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("damage", ["cut", "flipped", "text", "newer", "foreign", "absent"])
def test_unreadable_files_get_a_clear_error(tmp_path, damage):
    file = Path(shutil.copy(FORMAT_1 / "posterior.nc", tmp_path))
    content = bytearray(file.read_bytes())
    with h5py.File(file, "r+") as opened:
        content[opened["posterior/weight"].id.get_chunk_info(0).byte_offset + 9] ^= 1
        opened.attrs["format_version"] = 99
        if damage == "foreign":
            del opened.attrs["format_version"]
    replacements = {"cut": content[:20_000], "flipped": content, "text": b"hello"}
    if damage in replacements:
        file.write_bytes(replacements[damage])
    messages = {
        "newer": "version 99.*upgrade",
        "foreign": "not a bgrasp_pyg",
        "absent": "There is no",
    }
    with pytest.raises(StorageError, match=messages.get(damage, "is damaged")):
        bg.load(tmp_path / "elsewhere" if damage == "absent" else tmp_path)
