"""Sentences that the terminal and the page share."""

import math
from typing import Any

from bgrasp_pyg.results.posterior import Posterior
from bgrasp_pyg.results.wording import first_few


def describe_method(posterior: Posterior) -> str:
    info, problem = posterior.info, posterior.problem
    method = {
        "nuts": "NUTS",
        "map": "MAP only",
        "laplace": "Laplace approximation",
        "svi": "SVI",
        "langevin": "Langevin sampling",
    }
    name, likelihood = info["inference"]["method"], info["likelihood"]
    rows = (
        f"{int((problem.columns >= 0).sum()):,} {'snapshots' if problem.is_stationary else 'times'}"
    )
    text = (
        f"{problem.graph.num_nodes:,} nodes, {problem.graph.num_edges:,} edges, {rows}. "
        f"{method.get(name, name)}, {likelihood['form']} likelihood ({likelihood['solver']}), "
        f"{info['map']['kind']} MAP."
    )
    if reason := info["inference"].get("reason"):
        text += f" inference=auto chose {name}, as {reason}."
    for entry in info["approximations"]:
        if entry["name"] == "linearized_reaction":
            use = "corrected by importance weights" if entry["corrected"] else "not corrected"
            text += f" Reaction linearized and {use} (Pareto k {entry['pareto_k']:.2f})."
    return text.replace(" 1 snapshots", " 1 snapshot")


def describe_set_aside(posterior: Posterior) -> list[str]:
    """How many of the fitted readings were taken as gaps, and why."""
    if "channels" in posterior.info:
        each = posterior.by_channel().items()
        return [f"Channel {name}: {text}" for name, own in each for text in describe_set_aside(own)]
    if not (causes := posterior.info.get("set_aside")):
        return []
    total = int((~posterior.problem.y.isnan())[posterior.fitted_rows].sum())
    count, why = sum(causes.values()), ", ".join(f"{n:,} {cause}" for cause, n in causes.items())
    return [f"Set aside as gaps: {count:,} of {total:,} readings, or {count / total:.1%} ({why})."]


def describe_recovery(recovery: dict[str, float] | None) -> str:
    parts = []
    if recovery and "log_weight_correlation" in recovery:
        parts.append(f"log-weights correlate {recovery['log_weight_correlation']:.3f}")
    if recovery and "hdi_coverage" in recovery:
        parts.append(f"95% HDIs cover {recovery['hdi_coverage']:.0%} of the weights")
    return f"Against the known truth, {' and '.join(parts)}." if parts else ""


def describe_scores(posterior: Posterior) -> list[str]:
    """Of new readings, of forecasts and of filled gaps, where there are such scores."""
    info, sentences = posterior.info, []
    if applied := info.get("applied"):
        earlier, error = applied["held_out_log_score"], applied["se"]
        sentences.append(
            f"The stored fit gives these {applied['readings']:,} readings a mean log score of "
            f"{applied['log_score']:.3f}"
            + (f" ± {error:.3f}" if error else "")
            + ("." if earlier is None else f"; its own held-out readings had {earlier:.3f}.")
        )
    if errors := info.get("backtest"):
        sentences.append(
            f"Forecasts 1 to {errors['steps']:g} steps ahead, of readings that were not fitted, "
            f"have an RMSE of {errors['rmse']:.4g} and an MAE of {errors['mae']:.4g}."
        )
    if filling := info.get("filling"):
        sentences.append(
            f"On the {filling['cells']:,} gaps whose truth is known, "
            f"the MAE is {filling['mae']:.4g}, "
            f"the CRPS {filling['crps']:.3f}, and 90% intervals cover {filling['coverage_90']:.1%}."
        )
    if count := info.get("anomalies"):
        sentences.append(
            f"anomalies.csv lists {count:,} reading{'s' * (count > 1)} that the fit cannot explain."
        )
    if count := info.get("alarms"):
        sentences.append(f"alarms.csv lists {count:,} episode{'s' * (count > 1)}.")
    return sentences


def describe_parts(posterior: Posterior) -> list[str]:
    """What the model has, and for ``model=auto`` what each part gained and what was not tried."""
    if "channels" in posterior.info:
        each = posterior.by_channel().items()
        return [f"Channel {name}: {text}" for name, own in each for text in describe_parts(own)]
    selection, model = posterior.info.get("selection"), posterior.model
    gains = selection["gains"] if selection else {}
    details = {
        "drivers": f"{model.drivers} driver{'s' * (model.drivers != 1)}",
        "periods": f"cycles of period {', '.join(f'{float(p):.5g}' for p in model.periods)}"
        + f" that enter at {', '.join(map(repr, model.cycle_sources))}" * bool(model.cycle_sources),
        "slow_drivers": f"{model.slow_drivers} slow driver{'s' * (model.slow_drivers != 1)}",
        "levels": "drifting levels" if model.levels == "drifting" else "levels per series",
        "bursts": "bursts" + " per node" * (model.bursts == "per_node"),
        "boundary": f"the boundary {first_few([*map(repr, model.boundary)])}",
        "inputs": f"the inputs {first_few([*map(repr, model.inputs)])}",
        "reaction": "a reaction with inferred parameters",
        **{name: f"{name} per node" for name in model.per_node},
    }
    parts = [
        details.get(name, name.replace("_", " "))
        + (f" ({gains[name]:+,.0f} nats)" if name in gains else "")
        for name in posterior.summary()["structure"]
    ]
    if not selection:
        return [f"The model has {', '.join(parts)}."] if parts else []
    sentences = []
    if selection["chosen_by"]:
        kept = ", ".join(parts) or "the plain model"
        sentences.append(
            f"Chosen by {selection['chosen_by']}: {kept}. To repeat it, add: {selection['repeat']}"
        )
    for reason in dict.fromkeys(selection["left_out"].values()):
        names = [name for name, why in selection["left_out"].items() if why == reason]
        sentences.append(f"Not tried: {', '.join(names)}. {reason[0].upper()}{reason[1:]}.")
    return sentences


def weight_unit(posterior: Posterior) -> str:
    """Such as "per day"; empty where a weight is no plain rate."""
    model, unit = posterior.model, posterior.info["time_unit"] or "unit of time"
    if model.alpha != 2 or model.normalization or posterior.problem.is_stationary:
        return ""
    has_capacity = "capacity" in posterior.structure.names
    return "capacity " * has_capacity + f"per {unit}" + " squared" * model.inertia


def printable(text: str) -> str:
    """A name from a file must not be able to steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def format_number(value: Any, column: str = "") -> str:
    """As the page shows it, in its tables and its tooltips alike."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if not isinstance(value, float):
        return str(value)
    fixed = {
        "r_hat": ".3f",
        **dict.fromkeys(("contraction", "probability", "direction", "link"), ".2f"),
        "ess_bulk": ",.0f",
    }
    return format(value, fixed.get(column, ",.0f" if 1e3 <= abs(value) < 1e7 else ".3g"))
