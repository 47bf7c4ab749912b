"""The plain values that a result holds beside its arrays. They are stored as JSON."""

from typing import Any, NotRequired, TypedDict


class Selection(TypedDict):
    """What ``model=auto`` did. ``gains`` are in nats, and ``left_out`` gives reasons."""

    chosen_by: str | None
    gains: dict[str, float]
    left_out: dict[str, str]
    settings: dict[str, Any]
    repeat: str
    considered: NotRequired[list[str]]


class Coupling(TypedDict):
    """The log Bayes factor against a null model with the parts ``rival``, and `lag_score`."""

    log_evidence: float | None
    lag_score: float | None
    rival: list[str]
    model_log_evidence: NotRequired[float | None]
    """The model's own, by which fits of the same readings can be compared."""
    directed_gain: NotRequired[float | None]
    is_lower_bound: NotRequired[bool]
    by_evidence_alone: NotRequired[bool]
    first_lag_score: NotRequired[float | None]
    chance_in_doubt: NotRequired[float]
    slow_parts: NotRequired[dict[str, Any]]
    """Those that the model lacked, and was given for this test."""


class Stability(TypedDict):
    """Why stability was ``not_checked``, if so, and how each competing model differs."""

    not_checked: str | None
    competing: list[str]


class Misfit(TypedDict):
    """A failed check: ``where`` names the nodes or times at fault."""

    name: str
    what: str
    where: str
    remedy: str
    sentence: NotRequired[str]
    """It takes the place of the others' wording, for a check that simulates nothing."""
    size: NotRequired[float]
    """In units of the least misfit of its kind that matters."""


class Search(TypedDict):
    kind: str
    held: list[str]
    converged: bool
    stalled: NotRequired[bool]
    losses: list[float]


class RunInfo(TypedDict):
    """docs/results.md describes the keys. Those that a result of format 1 may lack are optional."""

    seed: int
    notices: list[str]
    likelihood: dict[str, str]
    map: Search
    inference: dict[str, Any]
    approximations: list[dict[str, Any]]
    fixed: dict[str, float]
    priors: dict[str, dict[str, Any]]
    time_unit: str | None
    seconds: dict[str, float]
    versions: dict[str, str]
    holdout: NotRequired[dict[str, Any]]
    spikes_set_aside: NotRequired[bool]
    set_aside: NotRequired[dict[str, int]]
    plan: NotRequired[dict[str, Any]]
    anomalies: NotRequired[int]
    alarms: NotRequired[int]
    applied: NotRequired[dict[str, Any]]
    channels: NotRequired[list[str]]
    update: NotRequired[dict[str, Any]]
    filling: NotRequired[dict[str, float]]
    backtest: NotRequired[dict[str, float]]
    checks: NotRequired[dict[str, dict[str, float]]]
    misfits: NotRequired[list[Misfit]]
    whiteness: NotRequired[dict[str, float] | None]
    link_threshold: NotRequired[float]
    selection: NotRequired[Selection]
    coupling: NotRequired[Coupling]
    stability: NotRequired[Stability]
