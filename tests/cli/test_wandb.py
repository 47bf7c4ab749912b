import json
import shutil

import pandas as pd
import pytest

import bgrasp_pyg as bg
from tests.cli.commands import TINY, started
from tests.cli.wandb_files import of_kind, read_records, values


@pytest.mark.slow
def test_an_offline_run_holds_the_posterior(tmp_path):
    with started(
        [*TINY, "inference.warmup=30", "inference.draws=40", "output_dir=run"], tmp_path
    ) as run:
        printed = run.communicate(timeout=300)[0]
    assert run.returncode == 0 and printed.startswith("Demo: simulated"), printed
    folder = tmp_path / "run"
    records, posterior = read_records(folder), bg.load(folder)

    assert values(of_kind(records, "run")[0].config.update)["inference"]["draws"] == 40
    history = [values(row.item) for row in of_kind(records, "history")]
    assert [row["map/loss"] for row in history if "map/loss" in row] == posterior.info["map"][
        "losses"
    ][1:]
    logged = history[-1]
    for name in posterior.problem.graph.edge_names():
        assert sum(logged[f"posterior/weight/{name}.values"]) == 80
    (files,) = (folder / "wandb").glob("offline-run-*/files")
    assert (files / logged["figures/weights.path"]).read_bytes().startswith(b"\x89PNG")
    table = json.loads((files / logged["edges.path"]).read_text())
    means = pd.DataFrame(table["data"], columns=table["columns"])["mean"]
    assert means.tolist() == pytest.approx(posterior.edges()["mean"].tolist())

    (artifact,) = (entry for entry in of_kind(records, "artifact") if entry.type == "posterior")
    (staged,) = (entry for entry in artifact.manifest.contents if entry.path == "posterior.nc")
    assert (
        bg.load(shutil.copy(staged.local_path, tmp_path / "copy.nc"))
        .edges()
        .equals(posterior.edges())
    )
    assert of_kind(records, "exit")[0].exit_code == 0
