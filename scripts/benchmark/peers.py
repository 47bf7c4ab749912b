"""What a statistician would fit instead. ``y`` is ``[steps, nodes]`` throughout."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize, stats

LAGS = (1, 2, 3, 8, 16, 32)
RIDGES, SHRINKAGES = tuple(10.0 ** np.arange(6)), (0.0, 0.03, 0.1, 0.3, 0.6)
# A shared shock links every pair, and PCMCI+ then tries every subset of the nodes. Past this many
# tests, it starts again with subsets of two.
_MOST_TESTS = 20_000


def autoregression_score(
    y: np.ndarray, seasons: Sequence[Sequence[float]], coupled: bool, share: float = 0.25
) -> float:
    """The held-out log score per reading, in units of the training part's sd.

    Each node gets seasons and its own lags, and each row has Student-t errors. If ``coupled``, a
    ridge VAR is fitted to what those leave, and the errors are correlated. The settings are tuned
    on the last quarter of the training part. So is the choice among ``seasons``, each of which
    lists the periods of its sinusoids.
    """
    split = len(y) - round(share * len(y))
    penalties = (RIDGES, SHRINKAGES) if coupled else ([np.inf], [1.0])
    grid = itertools.product(seasons, LAGS, *penalties)
    best = max(grid, key=lambda tried: _score(y[:split], int(0.75 * split), *tried))
    return _score(y, split, *best) + float(np.log((y[:split] - y[:split].mean(0)).std()))


def _score(
    y: np.ndarray, split: int, periods: Sequence[float], lags: int, ridge: float, shrinkage: float
) -> float:
    angles = np.outer(np.arange(len(y)), 2 * np.pi / np.array(periods))
    seasons = np.column_stack([np.ones(len(y)), np.sin(angles), np.cos(angles)])
    anomalies = y - seasons @ np.linalg.lstsq(seasons[:split], y[:split])[0]
    units = np.diff(anomalies[:split], axis=0).std(0)
    errors, known = _one_step_errors(anomalies / units, split, lags, ridge)[0], split - lags
    covariance = np.cov(errors[:known], rowvar=False)
    covariance += shrinkage * (np.diag(covariance.diagonal()) - covariance)
    root = np.linalg.cholesky(covariance)
    white, size = np.linalg.solve(root, errors.T).T, y.shape[1]

    def log_density(logs: np.ndarray, rows: np.ndarray) -> float:
        student = stats.multivariate_t(
            np.zeros(size), np.exp(logs[1]), df=2 + np.exp(min(logs[0], 20))
        )
        return float(student.logpdf(rows).mean())

    tails = optimize.minimize(
        lambda v: -known * log_density(v, white[:known]), [1.0, 0.0], method="Nelder-Mead"
    )
    volume = np.log(root.diagonal() * units).sum()
    return (log_density(tails.x, white[known:]) - float(volume)) / size


def _one_step_errors(
    z: np.ndarray, split: int, lags: int, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """The errors from row ``lags`` on, and the VAR's coefficients ``[source, lag, target]``."""
    past = np.lib.stride_tricks.sliding_window_view(z[:-1], lags, axis=0)
    errors, known, size = z[lags:].copy(), split - lags, z.shape[1]
    for node in range(size):
        own = past[:, node]
        errors[:, node] -= own @ np.linalg.lstsq(own[:known], errors[:known, node])[0]
    if ridge == np.inf:
        return errors, np.zeros((size, lags, size))
    inputs = past.reshape(len(past), -1)
    gram = inputs[:known].T @ inputs[:known] + ridge * np.eye(size * lags)
    coefficients = np.linalg.solve(gram, inputs[:known].T @ errors[:known])
    return errors - inputs @ coefficients, coefficients.reshape(size, lags, size)


def edge_scores(y: np.ndarray, with_pcmci: bool = True) -> dict[str, np.ndarray]:
    """Each peer's ``[source, target]`` strengths. Those with a choice of input try each."""
    from sklearn.covariance import GraphicalLassoCV

    z, found = stats.zscore(y), {}
    innovations = _one_step_errors(z, len(z), 1, np.inf)[0]
    for name, rows in (("levels", z), ("changes", np.diff(z, axis=0)), ("errors", innovations)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sparse = GraphicalLassoCV().fit(stats.zscore(rows)).precision_
        dense = np.linalg.inv(np.cov(rows, rowvar=False))
        for peer, precision in (("partial correlation", dense), ("graphical lasso", sparse)):
            root = np.sqrt(precision.diagonal())
            found[f"{peer}: {name}"] = -precision / np.outer(root, root)
    lagged = np.linalg.solve(z[:-1].T @ z[:-1] + np.eye(z.shape[1]), z[:-1].T @ z[1:])
    found["VAR: signed"], found["VAR: absolute"] = lagged, np.abs(lagged)
    return found | ({"PCMCI+": _pcmci(z)} if with_pcmci else {})


def _pcmci(z: np.ndarray) -> np.ndarray:
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    class Counted(ParCorr):
        left = _MOST_TESTS

        def run_test(self, *arguments: Any, **settings: Any) -> Any:
            self.left -= 1
            if self.left < 0:
                raise TimeoutError
            return super().run_test(*arguments, **settings)

    # The rule for colliders only orients links, and changes no p-value.
    settings = {"tau_max": 1, "pc_alpha": 0.05, "contemp_collider_rule": "none"}
    try:
        result = PCMCI(DataFrame(z), Counted()).run_pcmciplus(**settings)
    except TimeoutError:
        result = PCMCI(DataFrame(z), ParCorr()).run_pcmciplus(**settings, max_conds_dim=2)
    return -np.log(result["p_matrix"].min(2).clip(1e-300))
