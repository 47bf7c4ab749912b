"""The verdict's two leading answers: whether there is any coupling, and whether the model fits."""

from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.records import Misfit

CLEAR_EVIDENCE = 5.0
"""In nats: odds of 150 to 1."""
CLEAR_LAG_SCORE = 3.0
# These failures could be the very thing that the weights stand in for.
_MIMICS_COUPLING = {"cycles", "spikes", "sizes", "lags", "smoothness", "shared", "together"}


def model_fits(estimate: Estimate) -> tuple[bool | None, str]:
    misfits = estimate.info.get("misfits")
    if misfits is None:
        return (
            None,
            "Whether the model fits was not checked; Posterior.check() compares it with the data.",
        )
    if not misfits:
        return True, "The model fits: data simulated from it resemble yours in every check."
    return False, (
        "The model does NOT fit, so its intervals may be too narrow and its weights wrong. Data "
        f"simulated from the fit do not reproduce {'; '.join(map(_described, misfits))}."
    )


def coupled(estimate: Estimate) -> tuple[bool | None, str]:
    found = estimate.info.get("coupling")
    if not found or (found["log_evidence"] is None and found["lag_score"] is None):
        return None, (
            "Whether the nodes are coupled at all was not tested; that takes a series with a "
            "linear drift and the collapsed likelihood."
        )
    evidence, score = found["log_evidence"], found["lag_score"]
    facts = []
    if evidence is not None:
        bound = "at least " if found.get("is_lower_bound") else ""
        facts.append(
            f"the log evidence against the same model without edges is {bound}{evidence:+,.1f}"
        )
    if score is not None:
        facts.append(f"neighbours foretell each other with z = {score:.1f}")
    figures = ", and ".join(facts)
    foretold = score is None or score > CLEAR_LAG_SCORE
    if (evidence is not None and evidence <= 0) or (
        evidence is None and score is not None and score < 2
    ):
        return False, f"There is no evidence of coupling: {figures}."
    if evidence is not None and evidence < CLEAR_EVIDENCE:
        return None, f"The data cannot tell whether the nodes are coupled: {figures}."
    if not foretold:
        return None, (
            f"The data cannot tell coupling from shocks that nodes share: {figures}, where "
            f"coupling would give over {CLEAR_LAG_SCORE:g}."
        )
    failed = {misfit["name"] for misfit in estimate.info.get("misfits", [])}
    was_chosen = bool(estimate.info.get("selection", {}).get("chosen_by"))
    if failed & _MIMICS_COUPLING and not (was_chosen and score is not None):
        return None, (
            f"This model cannot tell whether the nodes are coupled: {figures}, but what it misses "
            "in the data could do the same. Try model=auto."
        )
    return True, f"The nodes are coupled: {figures}."


def coupling_in_doubt(estimate: Estimate) -> bool:
    """Under any forcing but white, shared shocks are themselves evidence about the weights."""
    was_tested = "coupling" in estimate.info and estimate.model.forcing == "white"
    return was_tested and coupled(estimate)[0] is not True


def chance_of_coupling(estimate: Estimate) -> float:
    """The draws take it for granted that edges explain what nodes share. Where shared shocks could
    do so too, the two get even odds, and no edge can be more probable than that."""
    if not coupling_in_doubt(estimate):
        return 1.0
    # A result that was stored without it keeps its probabilities.
    return estimate.info["coupling"].get("chance_in_doubt", 1.0)


def likely_from(estimate: Estimate) -> float:
    """The ``probability`` of an edge that, given coupling, is as likely there as not."""
    return chance_of_coupling(estimate) / 2


def _described(misfit: Misfit) -> str:
    return f"{misfit['what']} ({misfit['where']}; try {misfit['remedy']})"
