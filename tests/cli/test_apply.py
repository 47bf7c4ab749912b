"""`bgrasp apply`, `check` and `gather` on a stored run."""

import json
import os
import signal

import numpy as np
import pandas as pd
import pytest

import bgrasp_pyg as bg
from bgrasp_pyg.cli.exits import plain_exits
from tests.cli.commands import BARE, run_here
from tests.fitting.test_new_readings import NAMES, world


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, (edges, table) = tmp_path_factory.mktemp("apply"), world(rows=240)
    table[NAMES] = np.exp(5 + table[NAMES] / 10)
    table.loc[220, "c"] *= 20
    for name, part in {"edges": edges, "series": table[:200], "new": table[200:]}.items():
        part.to_csv(folder / f"{name}.csv", index=False)
    files = folder / "edges.csv", folder / "series.csv", "data.transforms=[log1p]"
    method = "model=default", "model.boundary=[a]", "inference=laplace", "inference.draws=50"
    assert run_here(*files, *method, *BARE, "holdout=0.2", f"output_dir={folder / 'run'}") == 0
    return folder


def apply(folder, output, *arguments):
    return run_here("apply", folder / "run", *arguments, f"output_dir={output}")


def test_the_stored_result_has_all_that_the_summary_has(folder):
    summary = json.loads((folder / "run" / "summary.json").read_text())
    assert "backtest" in summary and bg.load(folder / "run").summary() == summary


def test_new_readings_give_alarms_and_a_forecast_in_the_files_units(folder, tmp_path):
    assert apply(folder, tmp_path, folder / "new.csv", "level=1e-3", "report=false") == 0
    assert pd.read_csv(tmp_path / "alarms.csv")["node"][0] == "c"
    assert pd.read_csv(tmp_path / "forecast.csv")["mean"].between(50, 500).all()


def test_a_scenario_writes_its_table_and_its_figure(folder, tmp_path):
    assert apply(folder, tmp_path, "hold={a:400}", "scale=[[b,c,0.5]]") == 0
    last = pd.read_csv(tmp_path / "scenario.csv").groupby("node").last()
    assert last["mean"]["a"] == pytest.approx(400) and list(tmp_path.rglob("*.png"))


def test_an_update_goes_into_a_new_folder(folder, tmp_path):
    before = (folder / "run" / "posterior.nc").read_bytes()
    assert apply(folder, tmp_path, folder / "new.csv", "update=true", "report=false") == 0
    assert "previous_mean" in pd.read_csv(tmp_path / "edges.csv")
    assert (folder / "run" / "posterior.nc").read_bytes() == before


@pytest.mark.parametrize(
    ("setting", "words"),
    [("overwrite=flase", "overwrite"), ("hold={attic:1}", "attic"), ("forecast=100000000", "GiB")],
)
def test_a_bad_setting_is_one_line(folder, tmp_path, capsys, setting, words):
    assert apply(folder, tmp_path, folder / "new.csv", setting) == 1
    printed = capsys.readouterr().err
    assert words in printed and "Traceback" not in printed and not list(tmp_path.iterdir())


@pytest.mark.parametrize("setting", ["model.readings=counts", "model.weights_by=[900]"])
def test_check_names_what_would_stop_the_fit(folder, capsys, setting):
    files = folder / "edges.csv", folder / "series.csv"
    assert run_here("check", *files) == 0 and run_here("check", *files, setting) == 1
    assert setting.split("=")[0].removeprefix("model.") in capsys.readouterr().err


def test_a_signal_inside_a_kernel_gives_the_usual_message(capsys):
    previous = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit), plain_exits("Run it again."):
        try:
            os.kill(os.getpid(), signal.SIGTERM)
        except SystemExit as stop:  # This is what numba's dispatcher does with it.
            raise SystemError("CPUDispatcher") from stop
    signal.signal(signal.SIGTERM, previous)
    assert capsys.readouterr().err.strip() == "Terminated. Run it again."
