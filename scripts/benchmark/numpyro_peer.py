"""NumPyro's NUTS on the paper's (x, z) posterior."""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from scripts.benchmark.problems import GAMMA, PSI, Plain

# Enough for the paper's tolerance of 1e-6 at beta = 0.01; `samplers` checks the density.
FIXED_POINT_ROUNDS = 2


def make_potential(problem: Plain) -> Callable[[Any], Any]:
    """One inverse per gradient and a few products per step: far cheaper than Newton's solves."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    (steps, size), count = problem.y.shape, problem.edges.shape[1]
    rate, identity = problem.dt * problem.beta, jnp.eye(size)

    def potential(position: Any) -> Any:
        x, z = position[:count], position[count:].reshape(steps, size)
        half = jnp.zeros((size, size)).at[tuple(problem.edges)].set(jnp.exp(x))
        degree = (half + half.T).sum(1)
        scale = jnp.where(degree > 0, degree, 1) ** -0.5
        shifted = identity + (jnp.diag(degree) - half - half.T) * jnp.outer(scale, scale)
        inverse = jnp.linalg.inv(
            (1 - rate * (PSI - GAMMA)) * identity + problem.dt * shifted @ shifted
        )

        def step(before: Any, kick: Any) -> tuple[Any, Any]:
            state = rhs = before + kick
            for _ in range(FIXED_POINT_ROUNDS):
                state = inverse @ (rhs - rate * PSI * state**2)
            return state, state

        _, states = jax.lax.scan(step, jnp.asarray(problem.first), problem.dt**0.5 * z)
        return (position @ position + jnp.sum(((states - problem.y) / problem.noise_std) ** 2)) / 2

    return potential


def potential_at(problem: Plain, position: np.ndarray) -> float:
    return float(make_potential(problem)(position))


def run_chain(
    problem: Plain, core: int, seed: int, warmup: int, draws: int, settings: dict[str, Any]
) -> dict[str, Any]:
    """One chain on one core, compiled ahead of time as a whole."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[core]})
    import jax
    from numpyro.infer.hmc import hmc

    # JAX inverts through SciPy's BLAS, whose spare threads would fight over this one core.
    threadpool_limits(1)
    initialize, advance = hmc(make_potential(problem), algo="NUTS")
    count = problem.edges.shape[1]

    def chain(key: Any) -> Any:
        start_key, key = jax.random.split(key)
        start = 0.1 * jax.random.normal(start_key, (count + problem.y.size,))
        state = initialize(start, warmup, rng_key=key, trajectory_length=None, **settings)

        def iterate(state: Any, _: None) -> tuple[Any, Any]:
            state = advance(state)
            return state, (state.z[:count], state.num_steps, state.adapt_state.step_size)

        return jax.lax.scan(iterate, state, length=warmup + draws)[1]

    key, started = jax.random.fold_in(jax.random.PRNGKey(seed), core), time.perf_counter()
    compiled = jax.jit(chain).lower(key).compile()
    ready = time.perf_counter()
    x, leapfrogs, step_sizes = map(np.asarray, compiled(key))
    return {
        "x": x[warmup:],
        "leapfrogs": int(leapfrogs.sum()),
        "step_size": float(step_sizes[-1]),
        "compile": ready - started,
        "seconds": time.perf_counter() - ready,
    }
