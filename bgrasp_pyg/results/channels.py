"""The result of a fit of several channels: a `Posterior` for each, with the same weights."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import bgrasp_pyg
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.results import filling
from bgrasp_pyg.results.posterior import Posterior
from bgrasp_pyg.results.records import RunInfo, Stability
from bgrasp_pyg.results.wording import first_few


def _for_each_channel(name: str) -> Callable[..., pd.DataFrame]:
    def method(self: "ChannelPosterior", *arguments: Any, **settings: Any) -> pd.DataFrame:
        return self._joined(lambda _, own: getattr(own, name)(*arguments, **settings))

    method.__name__, method.__doc__ = name, getattr(Posterior, name).__doc__
    return method


@dataclass(eq=False, repr=False)
class ChannelPosterior(Posterior):
    """Its tables by node have a ``channel`` column, and its verdict covers every channel.

    Attributes:
        channels: Each channel's own result. The other attributes are those of the first.
    """

    channels: dict[str, Posterior] = field(default_factory=dict)

    @classmethod
    def of(cls, channels: dict[str, Posterior]) -> "ChannelPosterior":
        first = next(iter(channels.values()))
        arrays = (first.draws, first.mode, first.sample_stats, dict(first.paths))
        info = _merged({name: own.info for name, own in channels.items()})
        return cls(first.problem, first.model, *arrays, info, channels)

    states = _for_each_channel("states")
    fitted = _for_each_channel("fitted")
    forcing = _for_each_channel("forcing")
    impute = _for_each_channel("impute")
    anomalies = _for_each_channel("anomalies")
    alarms = _for_each_channel("alarms")
    backtest = _for_each_channel("backtest")
    response = _for_each_channel("response")
    variance_shares = _for_each_channel("variance_shares")
    natural_frequencies = _for_each_channel("natural_frequencies")
    driver_covariance = _for_each_channel("driver_covariance")
    set_aside = _for_each_channel("set_aside")
    scalars = _for_each_channel("scalars")
    check = _for_each_channel("check")

    def forecast(
        self,
        steps: int,
        level: float = 0.9,
        series: int | str = -1,
        seed: int = 0,
        covariates: Any = None,
        units: str = "model",
        boundary: Any = None,
    ) -> pd.DataFrame:
        """As `Posterior.forecast`. ``boundary`` has an entry for each channel that it gives."""
        given, settings = (
            self._for_channels(boundary, "boundary"),
            (level, series, seed, covariates, units),
        )
        return self._joined(lambda name, own: own.forecast(steps, *settings, given.get(name)))

    def simulate(
        self, data: Any = None, hold: Any = None, scale: Any = None, level: float = 0.9
    ) -> pd.DataFrame:
        """As `Posterior.simulate`. ``hold`` has an entry for each channel that it affects."""
        held = self._for_channels(hold, "hold")
        each = {} if data is None else bgrasp_pyg.applying.new_channels(self, data)
        return self._joined(
            lambda name, own: own.simulate(each.get(name), held.get(name), scale, level)
        )

    def apply(self, data: Any, seed: int = 0) -> "ChannelPosterior":
        each = bgrasp_pyg.applying.new_channels(self, data)
        applied = self.of(
            {name: own.apply(each[name], seed) for name, own in self.channels.items()}
        )
        applied.info["approximations"] = self.info["approximations"]
        return applied

    def share_stability(self, record: Stability, estimates: dict[str, np.ndarray]) -> None:
        for own in (self, *self.channels.values()):
            own.info["stability"] = record
            own.paths |= estimates
            vars(own).pop("_edges", None)

    def by_channel(self) -> dict[str, Posterior]:
        return self.channels

    def _filled(self) -> pd.DataFrame | None:
        has_gaps = any(own.problem.shown_gaps.any() for own in self.channels.values())
        return self._joined(lambda _, own: filling.wide_table(own), 0) if has_gaps else None

    def _for_channels(self, given: Any, argument: str) -> Mapping[str, Any]:
        if given is None:
            return {}
        if not isinstance(given, Mapping) or not {*map(str, given)} <= self.channels.keys():
            raise SettingError(
                f"The channels have units of their own, so {argument} must say which it is for, as "
                f"in {{{next(iter(self.channels))!r}: {{node: value}}}}. The channels are "
                f"{first_few([*self.channels])}."
            )
        return {str(name): values for name, values in given.items()}

    def _joined(
        self, make: Callable[[str, Posterior], pd.DataFrame], place: int | None = None
    ) -> pd.DataFrame:
        tables, attributes = [], dict[str, Any]()
        for name, own in self.channels.items():
            table = make(name, own)
            after_node = list(table).index("node") + 1 if "node" in table else 0
            table.insert(
                after_node if place is None else place, "channel", name, allow_duplicates=True
            )
            for key, value in table.attrs.items():
                if isinstance(value, list):
                    value = list(dict.fromkeys([*attributes.get(key, []), *value]))
                attributes[key] = (
                    {**attributes.get(key, {}), name: value} if isinstance(value, dict) else value
                )
            tables.append(table)
        filled = [table for table in tables if len(table)] or tables[:1]
        joined = pd.concat(
            filled, ignore_index=tables[0].index.name is None and tables[0].index.dtype.kind == "i"
        )
        joined.attrs = attributes
        return joined


def _merged(infos: dict[str, RunInfo]) -> RunInfo:
    """The first channel's record, with every channel's findings."""
    each: list[Any] = list(infos.values())
    info: Any = copy.deepcopy(each[0])
    info["channels"] = list(infos)
    info["notices"] = [
        f"Channel {name}: {text}" for name, own in infos.items() for text in own["notices"]
    ]
    info["approximations"] = [
        entry
        for own in each
        for entry in own["approximations"]
        if entry["name"] == "sources_as_known"
    ]
    info["seconds"] = {
        name: sum(own["seconds"].get(name, 0.0) for own in each) for name in info["seconds"]
    }
    if all("misfits" in own for own in each):
        info["misfits"] = [
            _in_channel(m, name) for name, own in infos.items() for m in own["misfits"]
        ]
    if all("coupling" in own for own in each):
        # Independent channels add their evidence, and their standard scores in quadrature.
        for key, divisor in (
            ("log_evidence", 1),
            ("model_log_evidence", 1),
            ("lag_score", len(each) ** 0.5),
            ("first_lag_score", len(each) ** 0.5),
        ):
            values = [own["coupling"].get(key) for own in each]
            info["coupling"][key] = None if None in values else sum(values) / divisor
    if all("holdout" in own for own in each):
        info["holdout"] = _pooled([own["holdout"] for own in each])
    if all("applied" in own for own in each):
        worst = min(
            infos,
            key=lambda name: (
                infos[name]["applied"]["fits"] is not False,
                -infos[name]["applied"].get("share_in_alarm", 0),
            ),
        )
        info["applied"] = copy.deepcopy(infos[worst]["applied"]) | {
            "scales": each[0]["applied"]["scales"]
        }
        scores = [own["applied"] for own in each]
        mean, error = _weighted([(s["log_score"], s["se"], s["readings"]) for s in scores])
        info["applied"] |= {
            "log_score": mean,
            "se": error,
            "readings": sum(s["readings"] for s in scores),
        }
        info["applied"] |= {"held_out_log_score": None, "channel": worst}
    return info


def _in_channel(misfit: Any, name: str) -> Any:
    named = {**misfit, "where": f"{misfit['where']}, in channel {name}"}
    return named | (
        {"sentence": f"in channel {name}, {misfit['sentence']}"} if "sentence" in misfit else {}
    )


def _weighted(scores: list[tuple[float, float, int]]) -> tuple[float, float]:
    """The mean per reading and its standard error, from each channel's and its count."""
    total = sum(count for *_, count in scores)
    variance = sum((error * count) ** 2 for _, error, count in scores)
    return sum(mean * count for mean, _, count in scores) / total, math.sqrt(variance) / total


def _pooled(holdouts: list[dict[str, Any]]) -> dict[str, Any]:
    pooled = copy.deepcopy(holdouts[0]) | {
        "readings": sum(own["readings"] for own in holdouts),
        "marginal": None,
    }
    for key in pooled["se"]:
        pooled[key], pooled["se"][key] = _weighted(
            [(h[key], h["se"][key], h["readings"]) for h in holdouts]
        )
    for key, difference in pooled["differences"].items():
        own = [
            (h["differences"][key]["mean"], h["differences"][key]["se"], h["readings"])
            for h in holdouts
        ]
        difference["mean"], difference["se"] = _weighted(own)
    return pooled
