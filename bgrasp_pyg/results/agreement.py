"""Whether a stored fit still describes new readings."""

from typing import Any

import numpy as np

from bgrasp_pyg.results import detectors, filtering
from bgrasp_pyg.results.alarms import find_episodes
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.healthy import healthy_of, judged

# The fit fails if this share of the rows is in alarm, or a typical error has grown by this factor.
_MOST_IN_ALARM, _LARGEST_RATIO = 0.2, 1.5


def measure_agreement(applied: Estimate) -> dict[str, Any]:
    """The entries of ``summary()["applied"]`` that judge the new rows."""
    if filtering.obstacle(applied):
        return {"fits": None}
    problem, is_new = applied.problem, applied.new_rows
    found, is_stuck = judged(applied, detectors.GATE)
    episodes = find_episodes(applied, found, is_stuck)
    ratios = np.abs(found.scores[is_new]) / healthy_of(applied).typical_score
    ratios = ratios[~np.isnan(ratios)]
    ratio = float(np.median(ratios)) if len(ratios) else 1.0
    share = sum(own["last"] - own["first"] + 1 for own in episodes) / int(is_new.sum())
    # The median of n such ratios has an sd of 1.17 / sqrt(n).
    is_larger = ratio > max(_LARGEST_RATIO, 1 + 4.7 / max(len(ratios), 1) ** 0.5)
    worst = max(episodes, key=lambda own: (own["last"] - own["first"], own["score"]), default=None)
    return {
        "fits": not (is_larger or share > _MOST_IN_ALARM),
        "alarms": len(episodes),
        "share_in_alarm": share,
        "error_ratio": ratio,
        "worst": worst
        and {
            "node": problem.channel_names[worst["node"]],
            "from": problem.time_label(worst["first"]),
        },
    }


def describe_agreement(applied: dict[str, Any]) -> str:
    if applied.get("fits") is None:
        return "Whether the fit describes these new readings was not checked."
    count, worst = applied["alarms"], applied["worst"]
    alarms = "they raise no alarm"
    if count:
        share, place = applied["share_in_alarm"], f"at {worst['node']!r} from {worst['from']}"
        several = f"{count:,} alarms, the longest" if count > 1 else "one alarm,"
        alarms = f"{share:.0%} of their rows lie in {several} {place}"
    errors = f"a typical error is {applied['error_ratio']:.1f} times that of the fitted readings"
    answer = "still describes" if applied["fits"] else "does NOT describe"
    where = f"in channel {applied['channel']}, " if "channel" in applied else ""
    return f"The fit {answer} these new readings: {where}{alarms}, and {errors}."
