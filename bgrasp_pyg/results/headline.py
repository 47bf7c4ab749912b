"""The verdict's first two sentences: which weights to trust, and the step that would help most."""

import numpy as np
import pandas as pd

from bgrasp_pyg.model.scales import Scales
from bgrasp_pyg.results import findings, stability
from bgrasp_pyg.results.advice import LAST_RESORT
from bgrasp_pyg.results.caveats import seems_directed
from bgrasp_pyg.results.estimate import Estimate


def headline(estimate: Estimate, edges: pd.DataFrame, converged: bool) -> str:
    if not converged:
        step = "more draws" if estimate.is_markov_chain else "fewer parts, or inference=nuts"
        return f"Rely on none of these numbers yet, as the run has not converged. Try {step}."
    if findings.coupled(estimate)[0] is False:
        return (
            "These data show no coupling, so trust none of the weights. A longer series, or "
            "readings taken more often, could reveal a weak one."
        )
    return f"{_what_to_trust(estimate, edges)} {_next_step(estimate, edges)}".strip()


def _what_to_trust(estimate: Estimate, edges: pd.DataFrame) -> str:
    """It answers what the weights are if the graph is right, and says so where that is in doubt."""
    total = f"{len(edges):,} weight{'s' * (len(edges) > 1)}"
    is_checked = stability.was_checked(estimate)
    chosen = edges[edges["stable"] if is_checked else stability.is_precise(estimate, edges)]
    if not is_checked and not estimate.has_uncertainty:
        return f"The {total} are a first guess only, with no intervals and no check of stability."
    if chosen.empty:
        why = ", as the data do not pin them down" * (
            not stability.is_precise(estimate, edges).any()
        )
        return f"None of the {total} can be trusted to within a factor of two{why}."
    count = f"all {total}" if len(chosen) == len(edges) > 1 else f"{len(chosen):,} of the {total}"
    closely = f"typically to within {_closeness(estimate, chosen)}"
    sentence = f"{count} can be trusted, {closely}"
    if not is_checked:
        sentence = f"the data pin down {count}, {closely}, but their stability was not checked"
    elif findings.model_fits(estimate)[0] is False:
        # A wrong model can bias every fit alike, so their agreement promises less.
        sentence = (
            f"{count} can be trusted to within a factor of two, and other fits agree {closely}"
        )
    if findings.coupling_in_doubt(estimate):
        return f"If these nodes really are coupled, which the data alone do not prove, {sentence}."
    return f"{sentence[0].upper()}{sentence[1:]}."


def _closeness(estimate: Estimate, edges: pd.DataFrame) -> str:
    """The median reach of a weight's interval and of its range, whichever goes further."""
    kind = "robust" if findings.shows_robust(estimate) else "hdi"
    centre = edges["mean"].fillna(edges["map"])
    ends = edges[[f"{kind}_low", f"{kind}_high", "range_low", "range_high"]]
    reach = np.log(ends.div(centre, axis=0)).abs().max(axis=1)
    if not estimate.has_uncertainty:
        reach = np.maximum(reach, 1.96 * stability.log_sds(estimate, edges))
    factor = float(np.exp(reach.median()))
    return f"{max(factor - 1, 0.01):.0%}" if factor < 1.5 else f"a factor of {factor:.1f}"


def _next_step(estimate: Estimate, edges: pd.DataFrame) -> str:
    """One step, aimed at whatever keeps the most weights from being trusted."""
    if not estimate.has_uncertainty:
        return "For intervals, run it again with inference=auto."
    is_checked = stability.was_checked(estimate)
    causes = {"imprecise": int((~stability.is_precise(estimate, edges)).sum())}
    causes = stability.instability_causes(estimate, edges) if is_checked else causes
    if any(causes.values()) and _noise_is_overstated(estimate):
        return (
            "The noise level that was given is larger than these readings allow, so lower "
            "model.noise_std or give it a prior."
        )
    misfits = findings.largest_misfits(estimate)
    remedies = [misfit["remedy"] for misfit in misfits if misfit["remedy"] != LAST_RESORT]
    if misfits and not findings.was_chosen(estimate) and findings.could_be_chosen(estimate):
        return "The model misses something in these data, so try model=auto."
    if (settings := [r for r in remedies if r.startswith("model.")]) and any(causes.values()):
        return f"The model misses something in these data, so try {settings[0]}."
    cause = max(causes, key=causes.__getitem__)
    if not causes[cause]:
        return ""
    if estimate.problem.graph.is_unknown:
        return "Most candidates are not edges, so a list of the likely ones would help most."
    if edges["faster_than_step"].sum() > causes[cause] / 2:
        return "Readings taken more often would help most."
    if cause == "time" and not estimate.model.weights_by:
        return "Many of the others change over time, so fit each period with model.weights_by."
    if cause == "model" and seems_directed(estimate):
        return "Many of the others depend on the model chosen, so try model.directed=true."
    if cause == "model":
        return (
            "Many of the others depend on the model chosen, so it would help most to add readings "
            "of whatever drives the network."
        )
    return "A longer series would help most."


def _noise_is_overstated(estimate: Estimate) -> bool:
    """Noise alone would make the changes between readings 1.4 times as large as its own sd."""
    problem, given = estimate.problem, estimate.info["fixed"].get("noise_std", 0.0)
    is_in_units = estimate.model.readings == "gaussian" and not problem.is_stationary
    return is_in_units and given > Scales.of(problem).change
