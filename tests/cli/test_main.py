import dataclasses
import json
import os
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from hydra import compose, initialize_config_dir
from hydra.core.hydra_config import HydraConfig
from hydra.utils import instantiate

import bgrasp_pyg as bg
from bgrasp_pyg.cli import check, folders
from bgrasp_pyg.cli.main import CONFIG_FOLDER
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import OPTIONAL
from bgrasp_pyg.model.problem import Problem
from tests.cli.commands import BARE, TINY, run_here
from tests.problems import diffusion

SHORT = ["inference.warmup=30", "inference.draws=30", "inference.processes=1"]
MAP = [*TINY, *BARE, "inference=map"]
# The form, the scheme, the reaction and beta, as the paper and its supplement have them.
PAPER = {
    "heat1d": ("collapsed", "explicit", "none", 1),
    "stationary": ("stationary", "implicit", "sis", 0.01),
    "stationary_linear": ("stationary", "implicit", "linearized", 1),
    "dynamic": ("latent", "implicit", "sis", 0.01),
    "dynamic_linear": ("latent", "implicit", "linearized", 1),
    "covid": ("collapsed", "implicit", "sis", 0.01),
    "covid_linear": ("collapsed", "implicit", "linearized", 1),
    "covid_calibrated": ("collapsed", "exact", "none", 1),
    "covid_counts": ("collapsed", "exact", "none", 1),
    "chickenpox": ("collapsed", "exact", "none", 1),
    "air_quality": ("collapsed", "exact", "none", 1),
    "traffic": ("collapsed", "exact", "none", 1),
}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize("name", [path.stem for path in (CONFIG_FOLDER / "experiment").iterdir()])
def test_every_experiment_composes_with_every_method(name):
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        for method in ("map", "laplace", "svi", "langevin", "nuts"):
            config = compose("config", [f"experiment={name}", f"inference={method}"], True)
            assert instantiate(config.inference).name == method
    HydraConfig.instance().set_config(config)
    assert config.inference.chains >= 2 and config.inference.draws in ("auto", 1500)
    if "Simulated" not in config.data._target_ and "BGRASP_DATA" not in os.environ:
        pytest.skip("BGRASP_DATA is not set")
    model, data = (instantiate(config[key], _convert_="all") for key in ("model", "data"))
    problem = Problem.of(data[0])
    model = dataclasses.replace(model, **{part: OPTIONAL[part] for part in model.undecided})
    form = make_likelihood(problem, Layout(problem, model)).form
    assert (form, model.effective_scheme, model.reaction, model.beta) == PAPER[name]


@pytest.mark.parametrize("name", ["heat1d", "stationary_linear"])
def test_a_paper_experiment_runs_to_its_verdict(name, tmp_path):
    assert run_here(f"experiment={name}", "inference=map", *BARE) == 0
    assert summary_of(tmp_path / "outputs" / name)["model_fits"] is not None


def test_the_demo_recovers_its_weights(tmp_path, capsys):
    assert run_here("inference=laplace", *BARE) == 0
    assert summary_of(tmp_path / "outputs/demo")["recovery"]["log_weight_correlation"] >= 0.9
    assert "Against the known truth" in capsys.readouterr().out


@pytest.mark.skipif("BGRASP_DATA" not in os.environ, reason="BGRASP_DATA is not set")
def test_the_covid_experiment(tmp_path):
    assert run_here("experiment=covid", "inference=laplace", "inference.draws=200", *BARE) == 0
    assert "barely inform" in summary_of(tmp_path / "outputs/covid")["warnings"][0]


def test_the_same_seed_gives_the_same_edges(tmp_path, capsys):
    for seed in (1, 1, 2):
        assert run_here(*TINY, *BARE, *SHORT, f"seed={seed}") == 0
    first, second, third = (
        (tmp_path / "outputs" / f"demo{n}" / "edges.csv").read_bytes() for n in ("", "-2", "-3")
    )
    assert first == second != third
    printed = capsys.readouterr()
    assert "NOT converged" in printed.out and printed.err == ""


def test_own_files_with_priors_in_the_config(tmp_path):
    data = diffusion()
    pd.DataFrame(data.edge_index.T, columns=["source", "target"]).to_csv("edges.csv", index=False)
    pd.DataFrame(data.y.T).rename_axis("t").to_csv("series.csv")
    files = [
        "data=files",
        "data.edges=edges.csv",
        "data.series=series.csv",
        "inference=laplace",
        *BARE,
    ]
    assert (
        run_here(
            *files,
            "model=default",
            "model.alpha={prior:uniform,low:1,high:4}",
            "data.columns={time:t}",
            "holdout=0.25",
        )
        == 0
    )
    summary = summary_of(tmp_path / "outputs/files")
    assert 1 < summary["scalars"]["alpha"]["mean"] < 4
    assert np.isfinite([summary["holdout"][key] for key in ("learned", "equal", "no_graph")]).all()

    before = (tmp_path / "edges.csv").read_bytes()
    assert run_here(*files, "output_dir=.", "overwrite=true") == 1
    assert (tmp_path / "edges.csv").read_bytes() == before


def test_the_users_own_files_in_the_output_folder_survive(tmp_path):
    own = [tmp_path / "checkpoints" / "model.pt", tmp_path / "figures" / "mine.png"]
    for path in own:
        path.parent.mkdir()
        path.write_text("mine")
    assert run_here(*MAP, "output_dir=.") == 0
    assert [file for path in own for file in path.parent.iterdir()] == own


def test_any_importable_dataset(tmp_path):
    assert (
        run_here(
            "data=pyg",
            "data._target_=tests.problems.diffusion",
            "+data.nodes=5",
            "inference=map",
            *BARE,
        )
        == 0
    )
    assert bg.load(tmp_path / "outputs/pyg").problem.graph.num_nodes == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["inference.drwas=5"], "did you mean inference.draws?"),
        (["inference=map", "inference.draws=5"], "does not apply to the chosen inference"),
        (["experiment=covd"], "covid_calibrated"),
        (["seed=1,2"], "--multirun"),
        (["seed=(1"], "(1"),
        (["data=files"], "data.series"),
        (["data=files", "data.edges=no.csv", "data.series=no.csv"], "Cannot read no.csv"),
        (["model.kappa=-1"], "kappa must be at least 0; got -1."),
        (["inference.chains=0"], "got 0"),
        (["logger.mode=onlien"], "got 'onlien'"),
        ([*MAP, "likelihood=exact"], "got 'exact'"),
        ([*MAP, "holdout=lots"], "got 'lots'"),
        ([*MAP, "model.scheme=explicit", "model.kappa=9"], "unstable"),
        ([*MAP, "output_dir=/dev/null/run"], "Cannot write to /dev/null/run"),
    ],
)
def test_bad_input_gets_one_line(capsys, arguments, message):
    assert run_here(*arguments) == 1
    error = capsys.readouterr().err
    assert error.startswith("Error: ") and error.count("\n") == 1 and message in error


def test_help_and_mistakes_do_not_load_torch():
    program = (
        "import sys, contextlib; from bgrasp_pyg.cli.main import main\n"
        "for sys.argv[1:] in (['--help'], ['sede=1']):\n"
        "    with contextlib.suppress(SystemExit): main()\n"
        "print('torch' in sys.modules, 'numpy' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "experiment=covid" in done.stdout and "did you mean seed?" in done.stderr
    assert done.stdout.endswith("False False\n")


def test_the_quick_help_is_the_page_that_hydra_prints(capsys):
    pages = []
    for arguments in (["--help"], ["seed=0", "--help"], ["experiment=covid", "--help"]):
        assert run_here(*arguments) == 0
        pages.append(capsys.readouterr().out)
    assert pages[0] == pages[1] and "name: covid" in pages[2]


def test_an_earlier_result_is_never_replaced_unasked(tmp_path, capsys):
    edges = tmp_path / "run" / "edges.csv"
    assert run_here(*MAP, "output_dir=run") == 0
    before, changed = edges.read_bytes(), [*MAP, "output_dir=run", "model.alpha=3"]
    assert run_here(*changed) == run_here(*changed, "resume=true") == 1
    assert "its model changed" in capsys.readouterr().err
    assert run_here(*MAP, "output_dir=run", "resume=true") == 0
    assert "already complete" in capsys.readouterr().out and edges.read_bytes() == before
    with folders.claimed(tmp_path / "run"):
        assert run_here(*changed, "overwrite=true") == 1
    assert run_here(*changed, "overwrite=true") == 0 and edges.read_bytes() != before


@pytest.mark.parametrize(
    ("broken", "warning"),
    [
        ("wandb.init", "W&B failed to start"),
        ("wandb.Table", "W&B failed to log"),
        ("jinja2.Environment", "The report"),
    ],
)
def test_a_failure_after_the_fit_never_costs_the_posterior(tmp_path, monkeypatch, broken, warning):
    monkeypatch.setattr(broken, lambda *_, **__: 1 / 0)
    assert run_here(*TINY, "inference=map", f"report={'jinja' in broken}", "output_dir=run") == 0
    assert len(bg.load(tmp_path / "run").edges()) == 11
    assert any(text.startswith(warning) for text in summary_of(tmp_path / "run")["warnings"])


def test_file_names_alone_are_enough(tmp_path, capsys, monkeypatch):
    series = pd.DataFrame(diffusion(nodes=3, steps=60).y.numpy().T, columns=[*"abc"])
    series.to_csv("my series.csv", index=False)
    (tmp_path / "edges.csv").write_text("a,b\nb,c\n")
    for files, count in ((["edges.csv", "my series.csv"], 2), (["my series.csv"], 3)):
        assert run_here(*files, "inference=map", *BARE, f"output_dir={count}") == 0
        summary = summary_of(tmp_path / str(count))
        assert summary["edges"] == count and summary["selection"]["chosen_by"]
    capsys.readouterr()
    monkeypatch.setattr("sys.argv", ["bgrasp-check", "edges.csv", "my series.csv"])
    monkeypatch.setattr("bgrasp_pyg.cli.check.quick_imports", nullcontext)
    check.main()
    printed = capsys.readouterr().out
    assert "no header" in printed and "60" in printed and not (tmp_path / "outputs").exists()
    assert run_here("--version") == 0 and bg.__version__ in capsys.readouterr().out
