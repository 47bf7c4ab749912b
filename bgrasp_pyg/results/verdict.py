"""What a fit can and cannot tell, in numbers and in plain sentences."""

from typing import Any

import numpy as np
import pandas as pd

from bgrasp_pyg.inference.running.convergence import MAX_R_HAT, MIN_ESS
from bgrasp_pyg.results import findings, stability
from bgrasp_pyg.results.agreement import describe_agreement
from bgrasp_pyg.results.caveats import (
    MAX_COUNT_FILTER_ERROR,
    MAX_ERROR_PER_UNKNOWN,
    MAX_FILLING_ERROR,
    MAX_SPARSE_ERROR,
    METHOD_NAMES,
    caveats_of,
    fast_edges,
    named_edges,
    stray_delays,
)
from bgrasp_pyg.results.changes import describe_changes, describe_update
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.headline import headline

__all__ = [
    "INFORMED_CONTRACTION",
    "MAX_COUNT_FILTER_ERROR",
    "MAX_ERROR_PER_UNKNOWN",
    "MAX_FILLING_ERROR",
    "MAX_PARETO_K",
    "MAX_SPARSE_ERROR",
    "MIN_ESS",
    "judge",
]
MAX_PARETO_K = 0.7
INFORMED_CONTRACTION = 0.5
_BARELY_INFORMED = 0.15
# With this many draws, such an R-hat is no chance.
_CHAINS_DISAGREE, _MANY_DRAWS = 1.05, 1000
# Smaller gains in log score, per reading, change no forecast that anyone would notice.
_NEGLIGIBLE_GAIN = 0.001
_FAILURES = {
    "svi": "the loss was still falling, so raise inference.steps",
    "laplace": "the density is not cleanly peaked at the MAP, so use inference=svi or nuts",
    "langevin": "the chain mixed too slowly or was still drifting, so raise inference.steps",
}


def judge(estimate: Estimate, edges: pd.DataFrame, parameters: pd.DataFrame) -> dict[str, Any]:
    """The entries of ``summary.json`` that follow from the diagnostics."""
    numbers: dict[str, Any] = dict.fromkeys(("max_r_hat", "min_ess_bulk", "divergences"))
    if estimate.is_markov_chain:
        both = pd.concat([edges, parameters])
        numbers["max_r_hat"] = float(both["r_hat"].fillna(np.inf).max())
        numbers["min_ess_bulk"] = float(both["ess_bulk"].fillna(0).min())
        numbers["divergences"] = int(estimate.sample_stats["diverging"].sum())
    failures = _convergence_failures(estimate, numbers)
    convergence = _convergence_sentence(estimate, numbers, failures)
    if failures and estimate.is_markov_chain and not numbers["divergences"]:
        convergence += _what_mixed(edges, parameters) or _what_differs(estimate, edges)
    (is_coupled, coupling), (fits, fit) = findings.coupled(estimate), findings.model_fits(estimate)
    is_doubted = is_coupled is not True and "coupling" in estimate.info
    doubt = "coupling is not established" if findings.coupling_in_doubt(estimate) else None
    doubt = "the model does not fit" if fits is False else doubt
    informed, information = _information(estimate, edges, doubt, is_coupled is False)
    helps, prediction, loses = _prediction(estimate.info.get("holdout"), is_doubted)
    if helps and is_doubted:
        helps = is_coupled

    is_informed = (edges["contraction"] >= INFORMED_CONTRACTION).to_numpy()
    is_checked = stability.was_checked(estimate)
    warnings = [convergence] if failures else []
    if informed is not None and informed < len(edges) / 2 and "edge_odds" not in estimate.draws:
        warnings.append(information)
    if fits is False:
        warnings.append(fit)
    if loses:
        warnings.append(prediction)
    warnings += fast_edges(estimate, edges) + stray_delays(estimate, edges) + caveats_of(estimate)
    lead, extra = headline(estimate, edges, not failures), dict[str, str]()
    if applied := estimate.info.get("applied"):
        extra["applied"] = lead = describe_agreement(applied)
        warnings = [lead] * (applied.get("fits") is False) + [w for w in warnings if w != fit]
        fits, fit = applied.get("fits", fits), f"{lead} {_of_the_stored_readings(fits)}"
    if update := estimate.info.get("update"):
        extra["update"] = describe_update(update, edges)
    if "weight_change" in estimate.draws:
        extra["changes"] = describe_changes(estimate)
    return {
        "converged": not failures,
        **numbers,
        "coupled": is_coupled,
        "model_fits": fits,
        "edges": len(edges),
        "edges_informed": informed,
        "graph_helps": helps,
        "replication": stability.replication(estimate, is_informed),
        "edges_stable": int(edges["stable"].sum()) if is_checked else None,
        "verdict": {
            "headline": lead,
            **extra,
            "stability": stability.describe_stability(estimate, edges),
            "coupling": coupling,
            "fit": fit,
            "convergence": convergence,
            "information": information,
            "prediction": prediction,
        },
        "warnings": warnings,
        "recovery": _recovery(edges),
    }


def _of_the_stored_readings(fits: bool | None) -> str:
    outcome = {True: "which passed them", False: "which failed some", None: "where they were run"}
    return f"The other checks were of the stored readings, {outcome[fits]}."


def _convergence_failures(estimate: Estimate, numbers: dict[str, Any]) -> list[str]:
    info, failures = estimate.info, []
    if estimate.is_markov_chain:
        if numbers["max_r_hat"] > MAX_R_HAT or numbers["min_ess_bulk"] < MIN_ESS:
            failures.append(
                f"R-hat is up to {numbers['max_r_hat']:.3f} (limit {MAX_R_HAT}) and bulk ESS down "
                f"to {numbers['min_ess_bulk']:.0f} (limit {MIN_ESS}), so raise inference.draws "
                "and inference.warmup"
            )
        if failures and info["inference"].get("out_of_budget"):
            failures.append(
                "the chains mixed slowly, and inference=auto stopped them at its limit on "
                "gradients; inference=nuts goes on, and inference=laplace is quick"
            )
        if numbers["divergences"]:
            failures.append(
                f"{numbers['divergences']} of {estimate.num_samples} draws diverged, so raise "
                "inference.target_accept toward 0.99"
            )
    elif info["inference"]["method"] == "langevin":
        pass  # It leaves the mode behind at once.
    elif info["map"].get("stalled"):
        failures.append(
            "the search for the MAP stalled where the density still rises, along a curved "
            "ridge, at a kink or at the edge of the model's range, so use inference=nuts, fewer "
            "parts or scheme=implicit"
        )
    elif not info["map"]["converged"]:
        failures.append("the search for the MAP ran out of epochs, so raise trainer.max_epochs")
    if info["inference"].get("converged") is False:
        failures.append(
            _FAILURES.get(info["inference"]["method"], "the method says that it has not")
        )
    for entry in info["approximations"]:
        if entry["name"] == "linearized_reaction" and not _is_trusted(entry["pareto_k"]):
            failures.append(
                "the correction for the nonlinear reaction is unreliable (Pareto k above "
                f"{MAX_PARETO_K}), so use likelihood=latent"
            )
    return failures


def _what_mixed(edges: pd.DataFrame, parameters: pd.DataFrame) -> str:
    """Parts that can imitate each other mix slowly, often while the weights mix well."""
    r_hat, ess = edges["r_hat"].fillna(np.inf).max(), edges["ess_bulk"].fillna(0).min()
    if r_hat > MAX_R_HAT or ess < MIN_ESS or not (parameters["r_hat"] > 0).any():
        return ""
    return (
        f" The weights themselves have R-hat up to {r_hat:.3f} and bulk ESS down to {ess:,.0f}; "
        f"the slowest parameter is {parameters['r_hat'].idxmax()}."
    )


def _what_differs(estimate: Estimate, edges: pd.DataFrame) -> str:
    apart = edges[edges["r_hat"] > _CHAINS_DISAGREE].sort_values("r_hat", ascending=False)
    if "edge_odds" not in estimate.draws or apart.empty or estimate.num_samples < _MANY_DRAWS:
        return ""
    return (
        f" The chains disagree on {len(apart):,} of {len(edges):,} candidate edges: "
        f"{named_edges(apart)}. Candidates that can imitate each other seldom change places, "
        "so an edge list without some of them may help more than further draws."
    )


def _is_trusted(pareto_k: float | None) -> bool:
    return pareto_k is not None and pareto_k <= MAX_PARETO_K


def _convergence_sentence(estimate: Estimate, numbers: dict[str, Any], failures: list[str]) -> str:
    if failures:
        return f"The run has NOT converged; do not rely on its numbers: {'; '.join(failures)}."
    if estimate.is_markov_chain:
        return (
            f"The run converged: R-hat is at most {numbers['max_r_hat']:.3f}, bulk ESS is at "
            f"least {numbers['min_ess_bulk']:,.0f}, and no draw diverged."
        )
    if not estimate.has_uncertainty:
        return "The search for the MAP converged."
    method = estimate.info["inference"]["method"]
    return f"{METHOD_NAMES.get(method, method)} converged; its intervals are approximate."


def _information(
    estimate: Estimate, edges: pd.DataFrame, doubt: str | None, is_uncoupled: bool
) -> tuple[int | None, str]:
    """``doubt`` says why a narrow interval may be about something other than coupling."""
    contraction, probability = edges["contraction"].dropna(), edges["probability"]
    likely = probability[probability >= findings.likely_from(estimate)]
    if is_uncoupled:
        return 0, "Without coupling, the weights below only say how weak any coupling must be."
    if findings.withholds_probability(estimate):
        return None, (
            "No edge gets a probability, as a model that does not fit would be sure of false ones. "
            "The column link ranks the pairs, and the weights say how much and which way."
        )
    if probability.notna().any() and findings.chance_of_coupling(estimate) < 1:
        return None, (
            f"If the nodes are coupled, {len(likely):,} of {len(edges):,} candidate edges are more "
            "likely there than not. But shared shocks could explain them all, so each probability "
            "is halved."
        )
    if probability.notna().any():
        caveat = f", and perhaps many more, as {doubt}" if doubt else ""
        return None if doubt else len(likely), (
            f"{len(likely):,} of {len(edges):,} candidate edges are more likely there than not; "
            f"about {(1 - likely).sum():.1f} of those are expected to be false{caveat}."
        )
    if contraction.empty:
        return None, (
            "This fit does not show which edges the data inform; that takes inference=nuts, "
            "laplace or svi, and weights that may differ."
        )
    informed = int((contraction >= INFORMED_CONTRACTION).sum())
    count = (
        f"{informed:,} of {len(edges):,} edges lost at least half their prior variance (median "
        f"contraction {round(contraction.median(), 2) + 0:.2f})"
    )
    if informed < 0.05 * len(edges) and contraction.median() < _BARELY_INFORMED:
        return informed, (
            f"The data barely inform the weights: {count}. The estimates and their ranking mostly "
            "reflect the prior and the graph's shape."
        )
    if doubt:
        return None, f"Narrow intervals prove little here, as {doubt}; go by the column stable."
    if informed < len(edges) / 2:
        return (
            informed,
            f"The data inform the weights only in part: {count}. The rest mostly reflect the "
            "prior.",
        )
    return informed, f"The data inform the weights: {count}."


def _prediction(
    holdout: dict[str, Any] | None, is_doubted: bool = False
) -> tuple[bool | None, str, bool]:
    """Whether the graph helps, the sentence, and whether learned weights fail to win."""
    if not holdout:
        return None, "Whether the graph helps prediction was not tested; set holdout=0.25.", False

    def gain(pair: str) -> tuple[int, str]:
        mean, error = (holdout["differences"][pair][key] for key in ("mean", "se"))
        is_clear = abs(mean) > max(2 * error, _NEGLIGIBLE_GAIN)
        return int(np.sign(mean)) * is_clear, f"{mean:+.3f} ± {error:.3f}"

    learned, learned_text = gain("learned_vs_no_graph")
    equal, equal_text = gain("equal_vs_no_graph")
    margin, margin_text = gain("learned_vs_equal")
    unit = "nats per held-out reading"
    if is_doubted and max(learned, equal) > 0:
        first = (
            f"Learned weights score {learned_text} {unit} against no graph, but as coupling is "
            "not established, that gain cannot be credited to the graph."
        )
    elif learned > 0:
        first = (
            f"The graph helps prediction: learned weights score {learned_text} {unit} against no "
            "graph."
        )
    elif equal > 0:
        first = (
            f"The graph helps prediction only with equal weights: {equal_text} {unit} against no "
            f"graph, where learned weights score {learned_text}."
        )
    else:
        first = (
            f"The graph does not help prediction: learned weights score {learned_text} {unit} "
            "against no graph."
        )
    outcome = {1: "beat", 0: "do no better than", -1: "lose to"}[margin]
    sentence = f"{first} Learned weights {outcome} equal ones ({margin_text})."
    return max(learned, equal) > 0, sentence, min(learned, margin) <= 0


def _recovery(edges: pd.DataFrame) -> dict[str, float] | None:
    if "truth" not in edges or len(edges := edges[edges["truth"] > 0]) < 2:
        return None
    estimated, truth = edges["log_mean"].fillna(np.log(edges["map"])), np.log(edges["truth"])
    recovery = {}
    if truth.nunique() > 1 and estimated.nunique() > 1:
        recovery["log_weight_correlation"] = float(estimated.corr(truth))
    if edges["hdi_low"].notna().all():
        recovery["hdi_coverage"] = float(
            edges["truth"].between(edges["hdi_low"], edges["hdi_high"]).mean()
        )
    return recovery
