"""The verdict's two leading answers: whether there is any coupling, and whether the model fits."""

import math

from bgrasp_pyg.results.advice import LAST_RESORT
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.records import Coupling, Misfit

CLEAR_EVIDENCE = 5.0
"""In nats: odds of 150 to 1."""
CLEAR_LAG_SCORE = 3.0
_MOST_MISFITS = 2
# The weights could be imitating the very thing that these checks find missing.
_MIMICS_COUPLING = {"cycles", "spikes", "sizes", "lags", "smoothness", "shared", "together"}


def model_fits(estimate: Estimate) -> tuple[bool | None, str]:
    misfits = estimate.info.get("misfits")
    if misfits is None:
        return (
            None,
            "Whether the model fits was not checked; Posterior.check() compares it with the data.",
        )
    if not misfits and estimate.info.get("whiteness", True) is None:
        return None, (
            "Whether the model fits cannot be told: data simulated from it resemble yours, but its "
            "one-step errors could not be tested, which takes 20 times and no clamp."
        )
    if not misfits:
        return True, "The model fits: data simulated from it resemble yours in every check."
    largest = largest_misfits(estimate)
    text = (
        "The model does NOT fit, so its intervals may be too narrow. "
        f"{'Above all' if len(misfits) > len(largest) else 'In short'}, "
        f"{'; and '.join(map(_described, largest))}."
    )
    remedies = dict.fromkeys(m["remedy"] for m in largest if m["remedy"] != LAST_RESORT)
    return False, text + (f" Try {', or '.join(remedies)}." if remedies else "")


def largest_misfits(estimate: Estimate) -> list[Misfit]:
    """Any long real series fails some check, so the verdict spells out only these."""
    misfits = estimate.info.get("misfits", [])
    # A missing cycle makes most of the other checks fail too, so it comes first.
    ranked = sorted(misfits, key=lambda m: (m["name"] != "cycles", -m.get("size", math.inf)))
    return ranked[:_MOST_MISFITS]


def lesser_misfits(estimate: Estimate) -> list[str]:
    largest = largest_misfits(estimate)
    return [_described(each) for each in estimate.info.get("misfits", []) if each not in largest]


def was_chosen(estimate: Estimate) -> bool:
    return bool(estimate.info.get("selection", {}).get("chosen_by"))


def could_be_chosen(estimate: Estimate) -> bool:
    """Whether ``model=auto`` is untried, and would have parts to choose from."""
    model = estimate.model
    is_linear = model.has_linear_drift and not model.clamp and not estimate.problem.is_stationary
    return is_linear and "selection" not in estimate.info


def slow_misfits(found: Coupling | None) -> list[Misfit]:
    """If the test for coupling found that the model lacks a slow part."""
    if not found or "slow_parts" not in found:
        return []
    remedy = " ".join(f"model.{name}={value}" for name, value in found["slow_parts"].items())
    what = "a trend, a shift or other slow changes of level"
    sentence = f"the readings have {what}, which bend the weights; try {remedy}"
    return [Misfit(name="slow", what=what, where="over time", remedy=remedy, sentence=sentence)]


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
        facts.append(f"neighbours predict each other with z = {score:.1f}")
    first = found.get("first_lag_score") or 0.0
    # The test at the first lag has more power, and counts unless the other speaks against it.
    is_predicted = score is not None and score > 0 and max(score, first) > CLEAR_LAG_SCORE
    if is_predicted and score is not None and score <= CLEAR_LAG_SCORE:
        facts[-1] += f" over two steps and {first:.1f} over one"
    figures = ", and ".join(facts)
    failed = {misfit["name"] for misfit in estimate.info.get("misfits", [])}
    if score is not None and score < -CLEAR_LAG_SCORE:
        return None, (
            f"The data cannot tell whether the nodes are coupled: {figures}. A score so far below "
            "zero means that the test does not apply, as with smoothed or resampled readings, or "
            "with nodes that move against each other."
        )
    if evidence <= 0 if evidence is not None else (score or 0) < 2:
        if "cross_correlation" in failed or (score or 0) > CLEAR_LAG_SCORE:
            return None, (
                "The edges of this model explain nothing, but neighbours predict each other in "
                f"some way that it cannot express: {figures}."
            )
        return False, f"There is no evidence of coupling: {figures}."
    if evidence is not None and evidence < CLEAR_EVIDENCE:
        return None, f"The data cannot tell whether the nodes are coupled: {figures}."
    is_decided = found.get("by_evidence_alone", False)
    if score is None and not is_decided:
        return None, (
            f"The data cannot tell coupling from shocks that nodes share: {figures}, but the test "
            "of whether neighbours predict each other could not be run. That takes about 15 times "
            "in a row, of nodes that are read directly."
        )
    if not (is_predicted or is_decided):
        return None, (
            f"The data cannot tell coupling from shocks that nodes share: {figures}, where "
            f"coupling would give over {CLEAR_LAG_SCORE:g}."
        )
    if failed & _MIMICS_COUPLING and not was_chosen(estimate):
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


def withholds_probability(estimate: Estimate) -> bool:
    """A model that does not fit takes edges for whatever it lacks, and is sure of them.

    A result from before the robust intervals keeps its probabilities.
    """
    is_claimed = chance_of_coupling(estimate) == 1 and "whiteness" in estimate.info
    return "edge_odds" in estimate.draws and is_claimed and model_fits(estimate)[0] is False


def shows_robust(estimate: Estimate) -> bool:
    """Whether the robust intervals take the place of the HDIs in what is shown."""
    return "robust_factor" in estimate.paths and model_fits(estimate)[0] is False


def likely_from(estimate: Estimate) -> float:
    """The ``probability`` of an edge that, given coupling, is as likely there as not."""
    return chance_of_coupling(estimate) / 2


def _described(misfit: Misfit) -> str:
    if "sentence" in misfit:
        return misfit["sentence"].partition("; try ")[0]
    return f"the fit does not reproduce {misfit['what']} ({misfit['where']})"
