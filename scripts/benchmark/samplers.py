"""The smallest bulk ESS of the weights per second, for this package and its two peers."""

import time
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

import bgrasp_pyg as bg
from bgrasp_pyg._internal.machine import limited_threads
from bgrasp_pyg.likelihood.latent import Latent
from bgrasp_pyg.likelihood.latent.guided import GuidedProposal
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.diagnostics import ess_bulk, r_hat
from scripts.benchmark import direct_peer, numpyro_peer, problems
from scripts.measure import agreement, in_fresh_process, pool, show

CHAINS = 2
TARGET_ACCEPT = 0.7


def main(seeds: int, warmup: int, draws: int, only: list[str] | None = None) -> None:
    for name, data in (("covid", problems.covid()), ("informative", problems.informative())):
        if only and name not in only:
            continue
        plain, start = problems.plain(data), check_densities(data)
        bg.fit(data, problems.paper_model(), "map", progress=False)  # Fills numba's cache.
        settings = {"target_accept_prob": TARGET_ACCEPT}
        rows, ours, theirs = [], [], []
        for seed in range(seeds):
            method = bg.NUTS(chains=CHAINS, warmup=warmup, draws=draws, target_accept=TARGET_ACCEPT)
            started = time.perf_counter()
            posterior = bg.fit(data, problems.paper_model(), method, seed, progress=False)
            ours.append(posterior.draws["x"])
            rows.append(describe("bgrasp_pyg", seed, ours[-1], time.perf_counter() - started))
            rows[-1]["gradients a draw"] = posterior.info["inference"]["leapfrogs_per_draw"]

            with pool(CHAINS) as executor:
                arguments = [(plain, core, seed, warmup, draws, settings) for core in range(CHAINS)]
                chains = list(executor.map(numpyro_peer.run_chain, *zip(*arguments, strict=True)))
            theirs.append(np.stack([chain["x"] for chain in chains]))
            slowest = max(chains, key=lambda chain: chain["seconds"])
            per_draw = {"gradients a draw": slowest["leapfrogs"] / (warmup + draws)}
            rows.append(describe("NumPyro", seed, theirs[-1], slowest["seconds"]) | per_draw)
            rows[-1]["compilation, apart"] = slowest["compile"]

            # The same posterior and algorithm as NumPyro's, so its ESS and step count carry over.
            with limited_threads(1):
                each = direct_peer.seconds_per_leapfrog(plain, start, slowest["step_size"])
            seconds = each * slowest["leapfrogs"]
            rows.append(
                describe("direct PyTorch (extrapolated)", seed, theirs[-1], seconds) | per_draw
            )
        show(f"{name}: {CHAINS} chains of {warmup} + {draws}", rows)
        means = pd.DataFrame(rows).drop(columns="seed").groupby("sampler", sort=False).mean()
        means["we are faster by"] = means["ESS/s"].iloc[0] / means["ESS/s"]
        show(f"{name}: mean over seeds", means.reset_index().to_dict("records"))
        show(
            f"{name}: agreement with NumPyro",
            [agreement(np.concatenate(ours), np.concatenate(theirs))],
        )


def check_densities(data: Data) -> torch.Tensor:
    """Stops unless all three compute one (x, z) density. Returns a point in it."""
    problem, plain = Problem.of(data), problems.plain(data)
    latent = Latent(problem, Layout(problem, problems.paper_model()), GuidedProposal.none(problem))
    point = torch.from_numpy(np.random.default_rng(0).standard_normal(latent.dim))
    constant = plain.y.size * np.log(2 * np.pi * plain.noise_std**2) / 2
    peers = (
        float(direct_peer.potential(plain, point)),
        in_fresh_process(numpyro_peer.potential_at, plain, point.numpy()),
    )
    np.testing.assert_allclose(peers, -latent.value_and_grad(point)[0] - constant, rtol=1e-4)
    return point


def describe(sampler: str, seed: int, x: np.ndarray, seconds: float) -> dict[str, Any]:
    ess = float(ess_bulk(x).min())
    row = {"sampler": sampler, "seed": seed, "R-hat": float(r_hat(x).max()), "ESS": ess}
    return {**row, "seconds": seconds, "ESS/s": ess / seconds}
