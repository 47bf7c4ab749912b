"""The plain model's collapsed likelihood in JAX, with our priors, under NumPyro and nutpie.

The peer takes the first row as given and each baseline as its node's mean, and its compilation
is not counted. All three favour it. Each sampler runs two chains on two cores.
"""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.fft import dst
from threadpoolctl import threadpool_limits

import bgrasp_pyg as bg
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.diagnostics import ess_bulk
from scripts.measure import pool, show
from scripts.worlds import make_world

CHAINS, WARMUP, DRAWS = 2, 500, 1000
SCALARS = ("w_scale", "kappa", "forcing_scale", "noise_std")


def make_log_density(edges: np.ndarray, y: np.ndarray, priors: np.ndarray) -> Callable[[Any], Any]:
    """``priors`` holds the median and the sigma of each of `SCALARS`."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    (rows, size), centred = y.shape, y - y.mean(0)
    # The sine transform makes the covariance of each mode's MA(1) errors diagonal.
    later, earlier = dst(np.stack([centred[1:], centred[:-1]]), type=1, axis=1, norm="ortho")
    cosines = np.cos(np.pi * np.arange(1, rows) / rows)[:, None]

    def log_density(position: Any) -> Any:
        w_scale, kappa, forcing, noise = priors[:, 0] * jnp.exp(priors[:, 1] * position[-4:])
        half = jnp.zeros((size, size)).at[tuple(edges)].set(w_scale * jnp.exp(position[:-4]))
        adjacency = half + half.T
        rates, basis = jnp.linalg.eigh(jnp.diag(kappa**2 + adjacency.sum(0)) - adjacency)
        kept = jnp.exp(-rates)
        errors = later @ basis - (earlier @ basis) * kept
        variance = -(forcing**2) * jnp.expm1(-2 * rates) / (2 * rates)
        variance = variance + noise**2 * (1 + kept * (kept - 2 * cosines))
        return -(jnp.sum(errors**2 / variance + jnp.log(variance)) + position @ position) / 2

    return log_density


def run_chain(sampler: str, core: int, seed: int, *problem: np.ndarray) -> tuple[np.ndarray, float]:
    """The log-weights ``[draw, edge]``, and the seconds of warm-up and sampling."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[core]})
    log_density = make_log_density(*problem)
    start = 0.1 * np.random.default_rng([seed, core]).standard_normal(problem[0].shape[1] + 4)
    run = (_numpyro if sampler == "NumPyro" else _nutpie)(log_density, start, 2 * seed + core)
    with threadpool_limits(1):
        started = time.perf_counter()
        draws = np.asarray(run())
        seconds = time.perf_counter() - started
    median, sigma = problem[2][0]
    return draws[:, :-4] + np.log(median) + sigma * draws[:, -4:-3], seconds


def _numpyro(log_density: Callable[[Any], Any], start: np.ndarray, seed: int) -> Callable[[], Any]:
    import jax
    from numpyro.infer.hmc import hmc

    begin, advance = hmc(lambda position: -log_density(position), algo="NUTS")

    def chain(key: Any) -> Any:
        def step(state: Any, _: None) -> tuple[Any, Any]:
            state = advance(state)
            return state, state.z

        first = begin(jax.numpy.asarray(start), WARMUP, rng_key=key)
        return jax.lax.scan(step, first, length=WARMUP + DRAWS)[1][WARMUP:]

    key = jax.random.PRNGKey(seed)
    whole = jax.jit(chain).lower(key).compile()
    return lambda: whole(key)


def _nutpie(log_density: Callable[[Any], Any], start: np.ndarray, seed: int) -> Callable[[], Any]:
    import jax
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    compiled = jax.jit(jax.value_and_grad(log_density)).lower(start).compile()

    def evaluate(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(position)
        return float(value), np.asarray(gradient)

    model = from_pyfunc(
        len(start),
        lambda: evaluate,
        lambda *_: lambda position: {"position": position},
        [np.dtype(float)],
        [start.shape],
        ["position"],
        make_initial_point_fn=lambda _: start,
    )
    settings = {"chains": 1, "tune": WARMUP, "draws": DRAWS, "seed": seed, "progress_bar": False}
    return lambda: nutpie.sample(model, **settings).posterior["position"][0]


def main(seeds: int) -> None:
    data = make_world("plain", 0, nodes=50, steps=600).data()
    problem = Problem.of(data)
    priors = [Layout(problem, bg.Model()).priors[name] for name in SCALARS]
    table = np.array([(p.median, p.sigma) for p in priors if isinstance(p, LogNormal)])
    given = (problem.graph.edges.numpy(), problem.y.numpy(), table)
    bg.fit(data, bg.Model(), "map", progress=False)  # Fills numba's cache.
    rows = []
    for seed in range(seeds):
        started = time.perf_counter()
        ours = np.log(bg.fit(data, bg.Model(), "nuts", seed, progress=False).draws["weight"])
        runs = {"bgrasp_pyg": (ours, time.perf_counter() - started)}
        for sampler in ("nutpie", "NumPyro"):
            with pool(CHAINS) as executor:
                jobs = [executor.submit(run_chain, sampler, c, seed, *given) for c in range(CHAINS)]
                chains, seconds = zip(*(job.result() for job in jobs), strict=True)
            runs[sampler] = (np.stack(chains), max(seconds))
        for sampler, (draws, took) in runs.items():
            ess = float(ess_bulk(draws).min())
            shift = (draws.mean((0, 1)) - ours.mean((0, 1))) / ours.std((0, 1))
            row = {
                "sampler": sampler,
                "seed": seed,
                "ESS": ess,
                "seconds": took,
                "ESS/s": ess / took,
            }
            rows.append(row | {"rms shift from ours, in sds": float(np.sqrt((shift**2).mean()))})
    show("50 nodes, 600 steps: the least bulk ESS of the weights", rows)
