"""Laplace's method with gaps, by data augmentation (Tanner and Wong 1987).

Completed data overstate the information. So the gaps and the parameters are drawn in turn. Given
the gaps, the parameters are ``N(centre + M^-1 g, M^-1)``, with the curvature M of complete data and
that completion's gradient g at the centre. The draws then spread as the readings alone allow.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.inference.density import Evaluator, Imputing, LogDensity
from bgrasp_pyg.inference.method import Context, Draws
from bgrasp_pyg.inference.running.progress import progress_bar
from bgrasp_pyg.inference.running.recorder import Recorder
from bgrasp_pyg.inference.transforms.base import position_of

Spread = Callable[[Tensor, Evaluator, Tensor], tuple[Tensor, Tensor]]
"""For a centre, the present completion and rows of standard normal z: ``M^-1 g``, and the
rows ``M^-1/2 z``."""
_SECONDS, _FEWEST, _MOST = 60.0, 10, 300
_MOST_RECORDS = 100
_RATIOS, _HALVINGS = 30, 8


def completions_for(gaps: Imputing, with_paths: bool = True) -> int:
    """Where little is missing, its share of the variance needs few draws."""
    wanted = min(_SECONDS / gaps.redraw_seconds, 1000 * gaps.missing_share, _MOST)
    return max(int(wanted), _FEWEST if with_paths else _FEWEST // 2)


def augmented_draws(
    density: LogDensity,
    gaps: Imputing,
    centre: Tensor,
    spread: Spread,
    count: int,
    details: dict[str, Any],
    context: Context,
    skew: Tensor | float = 0.0,
) -> Draws:
    """``count`` draws, as many from each completion but the first fifth, which are warm-up.

    ``skew`` leads from a completion's mode to its mean. The next gaps must be drawn from there too.
    """
    kept = min(completions_for(gaps, context.records and not context.replaces_paths), count)
    each, warmup = math.ceil(count / kept), kept // 4
    every, checkpoint = math.ceil(kept / _MOST_RECORDS), context.checkpoint.child("completions")
    state = checkpoint.load() or {"point": centre, "gaps": gaps.gaps, "done": 0, "draws": []}
    state.setdefault("centre", centre)
    state.setdefault("pull", 0 * centre)
    recorder = Recorder.from_state_dict(state["recorder"]) if "recorder" in state else Recorder()
    gaps.gaps, steps = state["gaps"], range(state["done"], warmup + kept)
    for step in progress_bar("Completions", "draws", steps, show=context.progress):
        rng, position = (
            np.random.default_rng(context.stream(4, step)),
            position_of(density, state["point"]),
        )
        number = step - warmup - 1  # The completion whose last draw is the present point.
        is_wanted = context.records and not (context.replaces_paths and number > 0)
        if is_wanted and number >= 0 and number % every == 0:
            with torch.no_grad():
                recorder.add(min(each * (number + 1), count) - 1, gaps.record(position, rng))
        else:
            gaps.redraw(position, rng)
        normal = torch.from_numpy(rng.standard_normal((each if step >= warmup else 1, len(centre))))
        centre = state["centre"]
        evaluate = Evaluator(density, context.device)
        shift, offsets = spread(centre, evaluate, normal)
        shift = _best_step(evaluate, centre, shift)
        # One step falls short where the density is skewed, and the chain would compound that.
        further = spread(centre + shift, evaluate, normal[:1])[0]
        shift = shift + _best_step(evaluate, centre + shift, further)
        offset = _safe_offset(evaluate, centre + shift, offsets[-1], normal[-1])
        shift = shift + skew
        state |= {"point": centre + shift + offset, "gaps": gaps.gaps, "done": step + 1}
        if warmup // 2 <= step < warmup:
            state["pull"] = state["pull"] + shift / (warmup - warmup // 2)
        if step + 1 == warmup and warmup >= _FEWEST:  # Nearer the mean, a step errs less.
            state["centre"] = centre + state["pull"]
        if step >= warmup:
            state["draws"].append((shift, offsets, normal.square().sum(1)))
        if checkpoint.is_due:
            checkpoint.save({**state, "recorder": recorder.state_dict()})

    centre = state["centre"]
    shifts, offsets, squares = (torch.stack(part) for part in zip(*state["draws"], strict=True))
    positions = (centre + shifts[:, None] + offsets).flatten(0, 1)[:count]
    # Laplace's own error is checked on the last completion, with the offsets of any.
    evaluate, tested = Evaluator(density, context.device), offsets.flatten(0, 1)[:_RATIOS]
    log_p = [evaluate.or_impossible(centre + shifts[-1] + offset)[0] for offset in tested]
    ratios = np.array(log_p) + squares.flatten()[:_RATIOS].numpy() / 2
    weights = density.blocks.get("x", slice(None))
    check = _check(shifts[:, weights], positions[:, weights].var(0))
    return Draws(positions[None], recorder, log_ratios=ratios, details=details, check=check)


def _best_step(evaluate: Evaluator, start: Tensor, step: Tensor) -> Tensor:
    """Newton's step, halved for as long as that raises the density."""
    best = evaluate.or_impossible(start + step)[0]
    for _ in range(_HALVINGS):
        if (nearer := evaluate.or_impossible(start + step / 2)[0]) <= best > -math.inf:
            break
        step, best = step / 2, nearer
    return step


def _safe_offset(evaluate: Evaluator, peak: Tensor, offset: Tensor, normal: Tensor) -> Tensor:
    """The offset, halved while it loses over twice the log density that a Gaussian's would.

    Gaps that are drawn far out in a tail would send the next step further still.
    """
    top = evaluate.or_impossible(peak)[0]
    for _ in range(_HALVINGS):
        if top - evaluate.or_impossible(peak + offset)[0] <= float(normal.square().sum()):
            break
        offset = offset / 2
    return offset


def _check(shifts: Tensor, variances: Tensor) -> dict[str, Any]:
    """The chain of a coordinate whose missing share of information is f has the correlation f."""
    missing = (shifts.var(0) / variances).clamp(max=0.99)
    errors = (missing * (1 + missing) / (1 - missing) / len(shifts)).sqrt()
    return {
        "name": "data_augmentation",
        "completions": len(shifts),
        "missing_information": float(missing.median()),
        "monte_carlo_error": float(errors.median()),
    }
