"""The figures of docs/experiments.md: python -m scripts.experiments FOLDER

Runs each experiment that FOLDER does not hold yet, and measures the paper's claims.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

import bgrasp_pyg as bg
from scripts.measure import BGRASP, run_command, show

SIMULATED = ("heat1d", "stationary", "stationary_linear", "dynamic", "dynamic_linear")
RUNS = {
    "demo": [],
    **{
        name: [f"experiment={name}"]
        for name in (
            "covid",
            "covid_linear",
            "covid_calibrated",
            "covid_counts",
            "chickenpox",
            *SIMULATED,
        )
    },
    "heat1d_rms": ["experiment=heat1d", "data.noise=rms"],
}


def run(name: str, folder: Path) -> dict[str, Any]:
    cost_file = folder / "cost.json"
    if not cost_file.exists():
        seconds, gigabytes, code = run_command(
            [*BGRASP, *RUNS[name], f"output_dir={folder}", "overwrite=true"]
        )
        if code:
            raise SystemExit(f"{name} failed; run bgrasp {' '.join(RUNS[name])} to see why.")
        cost_file.write_text(json.dumps({"seconds": seconds, "GB": gigabytes}))
    summary, edges = (
        json.loads((folder / "summary.json").read_text()),
        pd.read_csv(folder / "edges.csv"),
    )
    return {
        "run": name,
        **{
            key: summary[key]
            for key in ("max_r_hat", "min_ess_bulk", "divergences", "edges_informed")
        },
        "contraction": edges["contraction"].median(),
        **(summary["recovery"] or {}),
        **json.loads(cost_file.read_text()),
    }


def claims(name: str, posterior: bg.Posterior) -> dict[str, Any]:
    edges = posterior.edges()
    top = edges.nlargest(max(len(edges) // 10, 1), "truth")
    row = {
        "run": name,
        "top tenth: mean/truth": (top["mean"] / top["truth"]).median(),
        "MAP/truth": (top["map"] / top["truth"]).median(),
        "in HDI": top["truth"].between(top["hdi_low"], top["hdi_high"]).mean(),
        "median sd of log w": edges["log_sd"].median(),
    }
    if posterior.problem.is_stationary:
        hops = nx.shortest_path_length(posterior.to_networkx(), "Missouri")
        distance = np.minimum(edges["source"].map(hops), edges["target"].map(hops)).clip(upper=3)
        row |= (
            edges["contraction"].groupby(distance).median().add_prefix("contraction at ").to_dict()
        )
    return row


def covid_ranking(name: str, posterior: bg.Posterior) -> dict[str, Any]:
    edges, degree = posterior.edges(), dict(posterior.to_networkx().degree)
    ends = edges[["source", "target"]]
    top = edges.nlargest(10, "mean")
    return {
        "run": name,
        "top 10 at Kentucky or New York": ends.loc[top.index]
        .isin(["Kentucky", "New York"])
        .any(axis=1)
        .sum(),
        "rank correlation with degree": edges["mean"].corr(
            ends.map(degree.get).prod(axis=1), "spearman"
        ),
        "top 3": "; ".join(top["source"][:3] + "-" + top["target"][:3]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description="Runs the experiments and tabulates them.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=RUNS, default=list(RUNS))
    options = parser.parse_args()
    show("Experiments", [run(name, options.folder / name) for name in options.only])
    fits = {name: bg.load(options.folder / name) for name in options.only}
    show(
        "Claims",
        [claims(name, fit) for name, fit in fits.items() if fit.problem.true_weight is not None],
    )
    show("COVID-19", [covid_ranking(name, fit) for name, fit in fits.items() if "covid" in name])
    for name, fit in fits.items():
        if "holdout" in fit.info:
            scores = fit.info["holdout"]
            show(name, [{key: scores[key] for key in ("learned", "equal", "no_graph")}])
            print(fit.summary()["verdict"]["prediction"])


if __name__ == "__main__":
    main()
