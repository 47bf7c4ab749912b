"""Warnings about a result: its approximations, and what its model leaves out."""

import pandas as pd

from bgrasp_pyg.inference import langevin
from bgrasp_pyg.likelihood.gaps import FEW_GAPS
from bgrasp_pyg.results.checks import STATISTICS
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.physical import strays_from_its_lag
from bgrasp_pyg.results.wording import first_few

MAX_COUNT_FILTER_ERROR = 0.01
MAX_ERROR_PER_UNKNOWN = 0.3
MAX_SPARSE_ERROR = 0.2
MAX_FILLING_ERROR = 0.05
MAX_NOISE_SHARE = 0.1
# Of `Problem.incidental_ratio`. The bias is then one posterior sd or more.
_SCALARS_TRUSTED_UP_TO = 100
_CLEARLY_DIRECTED = 5.0
METHOD_NAMES = {
    "laplace": "The Laplace approximation",
    "svi": "Variational inference",
    "langevin": "Langevin sampling",
}


def caveats_of(estimate: Estimate) -> list[str]:
    info, caveats = estimate.info, list(estimate.info["notices"])
    if estimate.model.normalization == "sym":
        caveats.append(
            'Under the "sym" normalization only ratios of weights are identified; their overall '
            "size comes from the prior."
        )
    if seems_directed(estimate):
        caveats.append(
            "The edges seem to act one way: model.directed=true raises the log evidence by "
            f"{info['coupling']['directed_gain']:,.0f}."
        )
    is_adjusted = any("adjustment" in entry for entry in info["approximations"])
    is_biased = estimate.problem.incidental_ratio > _SCALARS_TRUSTED_UP_TO and not is_adjusted
    if is_biased and estimate.has_uncertainty and "applied" not in info:
        caveats.append(
            "With so many nodes or series, and so few times in each, the scalars' intervals can be "
            "narrower than their bias; inference=langevin with solver=sparse adjusts for that."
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
            "error_per_unknown" in entry
            and (error := entry["error_per_unknown"]) > MAX_ERROR_PER_UNKNOWN
        ):
            caveats.append(
                f"{METHOD_NAMES[entry['name']]} is off by about {error:.1f} posterior sds per "
                "unknown; treat its intervals as rough, or use inference=nuts."
            )
        if entry["name"] == "sparse" and entry["gradient_error"] > MAX_SPARSE_ERROR:
            caveats.append(
                f"The sparse path may shift estimates by up to {entry['gradient_error']:.1f} "
                "posterior sds; raise probes, or use solver=dense."
            )
        if entry["name"] == "langevin" and entry["step_bias"] > langevin.MAX_STEP_BIAS:
            caveats.append(
                f"Langevin's step may bias the sds by {entry['step_bias']:.0%}; halve "
                "inference.step_size and double inference.steps."
            )
        if (
            entry["name"] == "langevin"
            and entry.get("gradient_error", 0) > langevin.MAX_GRADIENT_ERROR
        ):
            caveats.append(
                "Langevin's low-precision gradients may shift estimates by "
                f"{entry['gradient_error']:.1f} posterior sds; set inference.rough=false."
            )
        if entry["name"] == "count_filter" and entry["error_per_count"] > max(
            MAX_COUNT_FILTER_ERROR, 3 * entry["monte_carlo_error"]
        ):
            caveats.append(
                f"The filter for counts is off by {entry['error_per_count']:.3f} nats a count; "
                "likelihood=latent is exact."
            )
        if (
            entry["name"] == "data_augmentation"
            and entry["monte_carlo_error"] > MAX_ERROR_PER_UNKNOWN
        ):
            caveats.append(
                f"The gaps hold {entry['missing_information']:.0%} of the information about a "
                f"typical weight, so {entry['completions']} draws of them leave an error of "
                f"{entry['monte_carlo_error']:.1f} posterior sds; fit a period with fewer gaps."
            )
        if entry["name"] == "edge_model_at_mode" and entry["sd_ratio"] < 1 - MAX_SPARSE_ERROR:
            caveats.append(
                "The edge_model's parameters are held at their mode, which leaves the weights' sds "
                f"at {entry['sd_ratio']:.0%} of what they should be; use a smaller module."
            )
        if entry["name"] == "sources_as_known" and entry["noise_share"] > MAX_NOISE_SHARE:
            caveats.append(
                f"Up to {entry['noise_share']:.0%} of the changes that an edge passes on are its "
                "source's measurement noise, which the model takes for signal. That shrinks the "
                "edge's weight; means over several steps would have less noise."
            )
        if entry["name"] == "imputation" and entry["solver_error"] > MAX_FILLING_ERROR:
            caveats.append(
                "The solver for the gaps did not converge, so the longest may be filled badly; "
                "leave out the nodes that have hardly any readings."
            )
        if entry["name"] == "gaps_optimized" and entry["missing_share"] > FEW_GAPS:
            caveats.append(
                f"This method optimises the missing {entry['missing_share']:.0%} of the readings "
                "instead of integrating them out, which understates the noise; inference=nuts, "
                "langevin and svi do not."
            )
    if info["inference"].get("at_saddle"):
        caveats.append(
            "The data can be explained about as well with some edges as without them, which one "
            "Gaussian follows badly; treat the weak edges as undecided, or use inference=nuts."
        )
    missed = [STATISTICS[name] for name, row in info.get("checks", {}).items() if _is_extreme(row)]
    if missed and "misfits" not in info:  # A result of format 1 has only these checks.
        caveats.append(
            f"Data simulated from the fit do not reproduce {'; '.join(missed)}. The model misses "
            "something in these data, so its intervals may be too narrow."
        )
    return caveats


def seems_directed(estimate: Estimate) -> bool:
    coupling = estimate.info.get("coupling")
    return bool(coupling and (coupling.get("directed_gain") or 0) > _CLEARLY_DIRECTED)


def fast_edges(estimate: Estimate, edges: pd.DataFrame) -> list[str]:
    fast = edges[edges["faster_than_step"]]
    was_chosen = estimate.info.get("selection", {}).get("chosen_by")
    sentence = (
        f"These edges ran off, to a coupling faster than one step: {named_edges(fast)}. "
        "Their weights are shown at the largest that the step can resolve. Look for a copied "
        "node, a spike or a node on another scale, or "
        + ("take readings more often." if was_chosen else "use model=auto.")
    )
    return [sentence] if len(fast) else []


def stray_delays(estimate: Estimate, edges: pd.DataFrame) -> list[str]:
    stray = edges[strays_from_its_lag(estimate)]
    sentence = (
        f"The delay of {named_edges(stray)} is far longer than the lag at which the two nodes' "
        "changes correlate most. A cycle can cause that, so do not trust the travel time; try "
        "giving the cycle's length in model.periods."
    )
    return [sentence] if len(stray) else []


def _is_extreme(check: dict[str, float]) -> bool:
    return check["p_value"] in (0, 1) and check["replicates"] >= 100


def named_edges(edges: pd.DataFrame) -> str:
    ends = zip(edges["source"][:5], edges["target"][:5], strict=True)
    return first_few([f"{source!r} - {target!r}" for source, target in ends], len(edges))
