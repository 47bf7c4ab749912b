"""Rank-normalised R-hat and bulk ESS (Vehtari et al. 2021) of ``[chain, draw, variable]``.

They equal ArviZ's, which takes one variable at a time and so is too slow to ask during a run.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

MAX_R_HAT, MIN_ESS = 1.01, 400
_VARIABLES_AT_ONCE = 256


def r_hat(draws: np.ndarray) -> np.ndarray:
    return diagnose(draws)[0]


def ess_bulk(draws: np.ndarray) -> np.ndarray:
    return diagnose(draws)[1]


def diagnose(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both at once. One chain is taken as two, as its halves can still disagree."""
    found = np.full((2, draws.shape[2]), np.nan)
    if draws.shape[1] < 4:
        return found[0], found[1]
    for first in range(0, draws.shape[2], _VARIABLES_AT_ONCE):
        chosen = slice(first, first + _VARIABLES_AT_ONCE)
        halves = _split(draws[..., chosen].transpose(2, 0, 1))
        bulk = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, (1, 2), keepdims=True)))
        with np.errstate(all="ignore"):
            parts = [
                _split(z) if len(draws) == 1 and draws.shape[1] > 7 else z for z in (bulk, folded)
            ]
            found[:, chosen] = np.maximum(*map(_plain_r_hat, parts)), _plain_ess(bulk)
    return found[0], found[1]


def _split(chains: np.ndarray) -> np.ndarray:
    """``[variable, chain, draw]`` with each chain cut in two."""
    half = chains.shape[2] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    flat = chains.reshape(len(chains), -1)
    order, places = flat.argsort(1), np.arange(flat.shape[1])
    ordered = np.take_along_axis(flat, order, 1)
    # Tied values share the mean of their first and last rank.
    differs = np.diff(ordered, axis=1, prepend=-np.inf, append=np.inf) != 0
    first = np.maximum.accumulate(places * differs[:, :-1], axis=1)
    last = np.minimum.accumulate(np.where(differs[:, 1:], places, len(places))[:, ::-1], axis=1)
    table = ndtri((np.arange(2 * len(places) - 1) / 2 + 5 / 8) / (len(places) + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, table[first + last[:, ::-1]], 1)
    return scores.reshape(chains.shape)


def _plain_r_hat(chains: np.ndarray) -> np.ndarray:
    length, within = chains.shape[2], chains.var(2, ddof=1).mean(1)
    return np.sqrt(chains.mean(2).var(1, ddof=1) / within + (length - 1) / length)


def _plain_ess(chains: np.ndarray) -> np.ndarray:
    """Sums the autocorrelations in pairs, while those are positive and falling (Geyer 1992)."""
    (_, count, length), means = chains.shape, chains.mean(2)
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - means[..., None], size)
    covariances = (
        fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), size)[:, :length] / length
    )
    within, total = (
        covariances[:, :1] * length / (length - 1),
        covariances[:, 0] + means.var(1, ddof=1),
    )
    correlations = 1 - (within - covariances) / total[:, None]
    correlations[:, 0] = 1
    most = max((length - 3) // 2, 0)
    even = correlations[:, : 2 * most + 2 : 2]
    pairs = even + correlations[:, 1 : 2 * most + 2 : 2]
    is_summed = np.logical_and.accumulate(pairs[:, :most] > 0, axis=1)
    stop, rows = is_summed.sum(1), np.arange(len(chains))
    tail = np.where((even[rows, stop] > 0) | (pairs[rows, stop] >= 0), even[rows, stop], 0)
    time = 2 * (np.minimum.accumulate(pairs[:, :most], axis=1) * is_summed).sum(1) - 1 + tail
    return count * length / np.maximum(time, 1 / np.log10(count * length))
