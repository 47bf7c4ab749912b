"""The settings that settle what a file leaves ambiguous."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bgrasp_pyg._internal.checks import check_choice, check_count
from bgrasp_pyg.datasets.edge_values import DIRECTIONS, EDGE_VALUES

# The headers that each role goes by, without case, spaces or punctuation.
ROLES = {
    "source": (
        "source",
        "from",
        "src",
        "origin",
        "node1",
        "nodea",
        "start",
        "u",
        "i",
        "fromnodeid",
        "fromid",
        "sourceid",
    ),
    "target": (
        "target",
        "to",
        "dst",
        "destination",
        "dest",
        "node2",
        "nodeb",
        "end",
        "v",
        "j",
        "tonodeid",
        "toid",
        "targetid",
    ),
    "weight": ("weight", "weights", "w", "edgeweight"),
    "distance": ("distance", "dist", "length", "cost", "km", "distancekm", "distancem"),
    "time": (
        "time",
        "date",
        "datetime",
        "timestamp",
        "t",
        "day",
        "week",
        "month",
        "year",
        "step",
        "snapshot",
    ),
    "node": (
        "node",
        "name",
        "nodename",
        "id",
        "nodeid",
        "state",
        "region",
        "county",
        "location",
        "site",
        "sensor",
        "station",
        "sensorid",
        "stationid",
        "siteno",
        "geo",
        "uniqueid",
        "itemid",
    ),
    "value": ("value", "reading", "y", "measurement", "count", "cases", "obsvalue"),
    "series": ("series", "run", "replicate", "trial"),
    "x": ("x", "lon", "lng", "long", "longitude", "easting"),
    "y": ("y", "lat", "latitude", "northing"),
    "population": ("population", "pop"),
    "noise_std": ("noisestd", "noise", "noisesd"),
    "capacity": ("capacity",),
    "prior_probability": ("priorprobability",),
    "channel": ("channel", "variable", "parameter", "metric", "quantity", "measure", "field"),
}

# These label a series too, unless they turn out to be the nodes.
GROUPS = ("subject", "participant", "session", "experiment", "subjectid", "participantid")
# A column that is called so and counts up is no node.
COUNTERS = ("index", "id", "no", "nr", "row", "rowid", "record", "unnamed0")

OF_THE_FILE = (
    *(
        "columns",
        "encoding",
        "decimal",
        "dayfirst",
        "yearfirst",
        "missing",
        "repeated",
        "unmatched",
    ),
    *("match_case", "resample", "weeks", "timezone", "century", "key", "axes", "channel"),
)
"""The settings that say how a file of readings is written. A result keeps them for new files."""


@dataclass
class Options:
    """`read` describes each setting. ``notes`` collects what the reader had to decide, and
    ``found`` what it learned of the times: their ``zone``, or that they are ``row_numbers``."""

    columns: Mapping[str, Any] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    missing: Sequence[str | float] = ()
    repeated: str = "error"
    unmatched: str = "error"
    match_case: bool = False
    resample: str | float | None = None
    weeks: str | None = None
    timezone: str | None = None
    century: int | None = None
    edge_values: str = "auto"
    directions: str = "error"
    key: str | None = None
    axes: str | Sequence[str] | None = None
    channel: int | str | None = None
    edge_features: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)
    yearfirst: bool | None = None
    unlisted: str = "absent"
    found: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for role in self.columns:
            check_choice("A key of columns", role, ROLES)
        self.decimal = {"point": ".", "comma": ","}.get(self.decimal or "", self.decimal)
        check_choice("decimal", self.decimal, (None, "point", "comma", ".", ","))
        check_choice("dayfirst", self.dayfirst, (None, True, False))
        check_choice("yearfirst", self.yearfirst, (None, True, False))
        check_choice("unlisted", self.unlisted, ("absent", "candidates"))
        check_choice("repeated", self.repeated, ("error", "mean", "sum", "first", "last"))
        check_choice("unmatched", self.unmatched, ("error", "keep", "drop"))
        check_choice("weeks", self.weeks, (None, "iso", "epi"))
        check_choice("edge_values", self.edge_values, EDGE_VALUES)
        check_choice("directions", self.directions, DIRECTIONS)
        if self.century is not None:
            check_count("century", self.century, least=1000)
        self.edge_features = (
            [self.edge_features]
            if isinstance(self.edge_features, str)
            else self.edge_features or ()
        )
        if isinstance(self.missing, str | int | float):
            self.missing = [self.missing]
