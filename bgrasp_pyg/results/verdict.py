"""What a fit can and cannot tell, in numbers and in plain sentences."""

from typing import Any

import numpy as np
import pandas as pd

from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.predictive import STATISTICS

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_PARETO_K = 0.7
INFORMED_CONTRACTION = 0.5
_BARELY_INFORMED = 0.15
_FEW_GAPS = 0.02
MAX_ERROR_PER_UNKNOWN = 0.3
MAX_SPARSE_ERROR = 0.2
# Smaller gains in log score, per reading, change no forecast that anyone would notice.
_NEGLIGIBLE_GAIN = 0.001
_METHOD_NAMES = {"laplace": "The Laplace approximation", "svi": "Variational inference"}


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
    informed, information = _information(edges)
    helps, prediction, loses = _prediction(estimate.info.get("holdout"))

    warnings = [convergence] if failures else []
    if informed is not None and informed < len(edges) / 2:
        warnings.append(information)
    if loses:
        warnings.append(prediction)
    warnings += _caveats(estimate)
    return {
        "converged": not failures,
        **numbers,
        "edges": len(edges),
        "edges_informed": informed,
        "graph_helps": helps,
        "verdict": {
            "convergence": convergence,
            "information": information,
            "prediction": prediction,
        },
        "warnings": warnings,
        "recovery": _recovery(edges),
    }


def _convergence_failures(estimate: Estimate, numbers: dict[str, Any]) -> list[str]:
    info, failures = estimate.info, []
    if estimate.is_markov_chain:
        if numbers["max_r_hat"] > MAX_R_HAT or numbers["min_ess_bulk"] < MIN_ESS:
            failures.append(
                f"R-hat is up to {numbers['max_r_hat']:.3f} (limit {MAX_R_HAT}) and bulk ESS down "
                f"to {numbers['min_ess_bulk']:.0f} (limit {MIN_ESS}), so raise inference.draws "
                "and inference.warmup"
            )
        if numbers["divergences"]:
            failures.append(
                f"{numbers['divergences']} of {estimate.num_samples} draws diverged, so raise "
                "inference.target_accept toward 0.99"
            )
    elif not info["map"]["converged"]:
        failures.append("the search for the MAP ran out of epochs, so raise trainer.max_epochs")
    if info["inference"].get("converged") is False:
        failures.append(
            "the loss was still falling, so raise inference.steps"
            if info["inference"]["method"] == "svi"
            else "the density is not cleanly peaked at the MAP, so use inference=svi or nuts"
        )
    for entry in info["approximations"]:
        if entry["name"] == "linearized_reaction" and not _is_trusted(entry["pareto_k"]):
            failures.append(
                "the correction for the nonlinear reaction is unreliable (Pareto k above "
                f"{MAX_PARETO_K}), so use likelihood=latent"
            )
    return failures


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
    return f"{_METHOD_NAMES.get(method, method)} converged; its intervals are approximate."


def _information(edges: pd.DataFrame) -> tuple[int | None, str]:
    contraction = edges["contraction"].dropna()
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
    if informed < len(edges) / 2:
        return (
            informed,
            f"The data inform the weights only in part: {count}. The rest mostly reflect the "
            "prior.",
        )
    return informed, f"The data inform the weights: {count}."


def _prediction(holdout: dict[str, Any] | None) -> tuple[bool | None, str, bool]:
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
    if learned > 0:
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


def _caveats(estimate: Estimate) -> list[str]:
    info, caveats = estimate.info, list(estimate.info["notices"])
    if estimate.model.normalization == "sym":
        caveats.append(
            'Under the "sym" normalization only ratios of weights are identified; their overall '
            "size comes from the prior."
        )
    if info["inference"].get("saturated_trees", 0) > 0.05 * estimate.num_samples:
        caveats.append("Many draws hit the limit on tree depth; raise inference.max_tree_depth.")
    if unstable := info["inference"].get("unstable_trees"):
        caveats.append(
            f"{unstable} of {estimate.num_samples} trajectories reached weights at which the "
            "explicit step is unstable. The posterior leaves those out; scheme=implicit does not."
        )
    for entry in info["approximations"]:
        if (
            entry["name"] in _METHOD_NAMES
            and (error := entry["error_per_unknown"]) > MAX_ERROR_PER_UNKNOWN
        ):
            caveats.append(
                f"{_METHOD_NAMES[entry['name']]} is off by about {error:.1f} posterior sds per "
                "unknown; treat its intervals as rough, or use inference=nuts."
            )
        if entry["name"] == "sparse" and entry["gradient_error"] > MAX_SPARSE_ERROR:
            caveats.append(
                f"The sparse path may shift estimates by up to {entry['gradient_error']:.1f} "
                "posterior sds; raise probes, or use solver=dense."
            )
        if entry["name"] == "gaps_optimized" and entry["missing_share"] > _FEW_GAPS:
            caveats.append(
                f"The MAP optimises the missing {entry['missing_share']:.0%} of the readings "
                "instead of integrating them out, which understates the noise; inference=svi does "
                "not."
            )
    missed = [STATISTICS[name] for name, row in info.get("checks", {}).items() if _is_extreme(row)]
    if missed:
        caveats.append(
            f"Data simulated from the fit do not reproduce {'; '.join(missed)}. The model misses "
            "something in these data, so its intervals may be too narrow."
        )
    return caveats


def _is_extreme(check: dict[str, float]) -> bool:
    return check["p_value"] in (0, 1) and check["replicates"] >= 100


def _recovery(edges: pd.DataFrame) -> dict[str, float] | None:
    if "truth" not in edges or len(edges) < 2 or not (edges["truth"] > 0).all():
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
