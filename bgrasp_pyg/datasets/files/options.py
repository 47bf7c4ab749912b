"""The settings that settle what a file leaves ambiguous."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bgrasp_pyg._internal.checks import check_choice

# The headers that each role goes by, without case, spaces or punctuation.
ROLES = {
    "source": ("source", "from", "src", "origin", "node1", "nodea", "start", "u", "i"),
    "target": ("target", "to", "dst", "destination", "dest", "node2", "nodeb", "end", "v", "j"),
    "weight": ("weight", "weights", "w", "edgeweight"),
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
    ),
    "value": ("value", "reading", "y", "measurement", "count", "cases"),
    "series": ("series", "run", "replicate", "trial"),
    "x": ("x", "lon", "lng", "long", "longitude", "easting"),
    "y": ("y", "lat", "latitude", "northing"),
    "population": ("population", "pop"),
    "noise_std": ("noisestd", "noise", "noisesd"),
}


@dataclass
class Options:
    """`read` describes each setting. ``notes`` collects what the reader had to decide."""

    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    missing: Sequence[str | float] = ()
    repeated: str = "error"
    unmatched: str = "error"
    match_case: bool = False
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for role in self.columns:
            check_choice("A key of columns", role, ROLES)
        self.decimal = {"point": ".", "comma": ","}.get(self.decimal or "", self.decimal)
        check_choice("decimal", self.decimal, (None, "point", "comma", ".", ","))
        check_choice("dayfirst", self.dayfirst, (None, True, False))
        check_choice("repeated", self.repeated, ("error", "mean", "sum", "first", "last"))
        check_choice("unmatched", self.unmatched, ("error", "keep"))
        if isinstance(self.missing, str | int | float):
            self.missing = [self.missing]
