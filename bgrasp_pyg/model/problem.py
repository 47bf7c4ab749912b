"""A PyG ``Data``, checked and laid out for the likelihoods."""

import dataclasses
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.limits import check_cell_count
from bgrasp_pyg._internal.movable import Movable, on_host
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.calendar import Calendar, compact, local, shown
from bgrasp_pyg.model.covariate_table import Covariates
from bgrasp_pyg.model.given import Given, series_lengths
from bgrasp_pyg.model.graph import Graph
from bgrasp_pyg.model.units import Units

TEXT_FIELDS = ("title", "credit", "time_unit", "outline", "timezone", "read_settings")
KNOWN_STATE, LEAD_IN = -1, -2
"""The ``columns`` of the rows that are none of the user's: a known first state, and the earlier
readings from which new ones go on."""
_TRUTHS = ("true_state", "true_forcing", "true_readings")


class When(NamedTuple):
    """The rows that readings belong to: their ``times`` and ``series``, both ``[rows]``, and
    ``covariates`` as in `Covariates`. ``given [rows, N]`` holds any readings that drive others."""

    times: Tensor
    covariates: Tensor | None = None
    series: Tensor | None = None
    given: Tensor | None = None


@dataclass(frozen=True)
class Problem(Movable):
    """The readings in rows, sorted by series and time. docs/data.md describes the ``Data``.

    A known first state has a row of its own, in which nothing is observed.

    Attributes:
        y: ``[rows, channels]``, NaN where nothing was observed. The channels are the nodes,
            unless there is an ``observation_operator [channels, N]``.
        columns: For each row, its column in the user's ``y``, or `KNOWN_STATE` or `LEAD_IN`.
        dates: In UTC. ``text`` has the ``timezone`` in which they are shown.
        initial_state: ``[series, N]``.
        source: ``[rows, N]``. It makes every row a stationary snapshot.
        noise_std, noise_cov: Known noise levels ``[channels]``, or their covariance.
        population: ``[channels]``, the exposure of counts.
        units: Any transforms that made ``y``.
        true_readings: ``[rows, channels]``, what some of the gaps hide, to score their filling.
        resolution: ``[channels]``, the step to which each is rounded; 0 where it is not.
        capacity: ``[N]``, where the data state it.
        given: Set by `fit` for a model with a boundary, inputs or delays.
        series_names: The user's label for each series, where those are not its number.
        starts_with_fit: False for readings that start later than the fitted ones, by which time any
            drifting levels have left the baseline.
    """

    graph: Graph
    y: Tensor
    times: np.ndarray
    series: np.ndarray
    columns: np.ndarray
    dates: np.ndarray | None = None
    initial_state: Tensor | None = None
    source: Tensor | None = None
    observation_operator: Tensor | None = None
    noise_std: Tensor | None = None
    noise_cov: Tensor | None = None
    true_weight: Tensor | None = None
    true_state: Tensor | None = None
    true_forcing: Tensor | None = None
    text: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    population: Tensor | None = None
    covariates: Covariates | None = None
    units: Units | None = None
    true_readings: Tensor | None = None
    resolution: Tensor | None = None
    capacity: Tensor | None = None
    given: Given | None = None
    series_names: list[Any] | None = None
    starts_with_fit: bool = True

    @classmethod
    def of(
        cls,
        data: Any,
        directed: bool | str = False,
        with_features: bool = False,
        may_be_one_row: bool = False,
    ) -> "Problem":
        y = _array(data, "y", allow_missing=True)
        if y is None or y.dim() not in (1, 2) or y.numel() == 0:
            found = "none" if y is None else f"shape {list(y.shape)}"
            raise DataError(f"The data need readings y with shape [nodes, times]; got {found}.")
        y = y.reshape(len(y), -1)
        channels, count = y.shape
        check_cell_count(channels, count)
        if y.isnan().all() and not may_be_one_row:
            raise DataError("Every reading in y is missing; there is nothing to fit.")
        operator = _array(data, "observation_operator", (channels, None))
        num_nodes = channels if operator is None else operator.size(1)
        if "num_nodes" in data and data.num_nodes != num_nodes:
            raise DataError(
                f"The graph has {data.num_nodes} nodes but y has {channels} rows; y must be "
                "[nodes, times], with NaN for a node that was not observed."
            )
        graph = Graph.of(data, num_nodes, directed)
        if with_features:
            graph = graph.with_features(data)
        source = _array(data, "source", (num_nodes, count), broadcast=True)
        times, series, columns = _arrange(data, count, stationary=source is not None)
        if source is None and len(set(series)) == len(series) and not may_be_one_row:
            raise DataError(
                "The readings have one time per series; give more times, or a `source` to fit "
                "them as stationary snapshots."
            )

        def in_rows(values: Tensor | None) -> Tensor | None:
            if values is None:
                return None
            padded = torch.cat([values.T, values.new_full((1, len(values)), torch.nan)])
            return padded[torch.from_numpy(columns)]

        first = _array(data, "initial_state", (num_nodes, len(set(series))), broadcast=True)
        truth = getattr(data, "true_weight", None)
        rows = in_rows(y)
        assert rows is not None
        is_single = getattr(data.y, "dtype", None) in (torch.float32, np.float32)
        precision = {"dtype": "float32"} if is_single else {}
        problem = cls(
            graph,
            rows,
            times,
            series,
            columns,
            dates=_dates(data, count, columns),
            initial_state=None if first is None or source is not None else first.T.contiguous(),
            source=in_rows(source),
            observation_operator=operator,
            noise_std=_noise_levels(data, channels),
            noise_cov=_noise_covariance(data, channels),
            true_weight=None if truth is None else graph.per_edge(truth, is_truth=True),
            true_state=in_rows(_array(data, "true_state", (num_nodes, count))),
            true_forcing=in_rows(_array(data, "true_forcing", (num_nodes, count), True)),
            text={name: str(data[name]) for name in TEXT_FIELDS if name in data} | precision,
            notes=list(getattr(data, "notes", None) or []),
            population=_population(data, channels),
            capacity=_capacity(data, graph),
            series_names=None if source is not None else series_labels(data),
            covariates=Covariates.of(data, channels, count, columns),
            true_readings=in_rows(_array(data, "true_readings", (channels, count), True)),
        )
        original = _array(data, "original_y", allow_missing=True)
        if original is None or original.shape != y.shape:
            return problem
        return problem._with_units(Units(tuple(data.transforms_applied), in_rows(original)))  # type: ignore[arg-type]

    def _with_units(self, units: Units) -> "Problem":
        """Only if they still lead to the readings, which the user may have changed since."""
        if self.population is None and {"per_capita", "per_100k"} & set(units.steps):
            return self
        expected = units.stages(self.series, self.population)[-1]
        # A sum after a difference starts from a row that is gone, so only its changes can be known.
        errors = (expected - self.y).diff(dim=0) if "cumsum" in units.steps else expected - self.y
        is_off = errors.abs().nanmedian() > 1e-5 * self.y.nan_to_num().abs().mean()
        return self if is_off else dataclasses.replace(self, units=units)

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.times, self.series).to(self.y.device)

    @property
    def first_step(self) -> float:
        """The least of the first three. Every training part has those, so all agree on it."""
        steps = np.diff(self.times)[np.diff(self.series) == 0]
        return float(steps[:3].min())

    @property
    def incidental_ratio(self) -> float:
        """The unknown first states, over the rows of a series. Their priors, and the baselines',
        bias the scalars by an amount that more of them do not shrink: in sds, it goes as the root
        of this ratio."""
        if self.is_stationary or self.initial_state is not None:
            return 0.0
        return self.graph.num_nodes * len(self.timeline.starts) ** 2 / len(self.y)

    @property
    def truths(self) -> list[Tensor]:
        """The known paths, which no likelihood reads."""
        return [values for name in _TRUTHS if (values := getattr(self, name)) is not None]

    @property
    def when(self) -> When:
        covariates = self.covariates.values if self.covariates else None
        series = torch.from_numpy(self.series).to(self.y.device, torch.long)
        return When(torch.from_numpy(self.times).to(self.y), covariates, series, self._given)

    @cached_property
    def _given(self) -> Tensor | None:
        return self.given.filled(self.times, self.series) if self.given else None

    @property
    def shown_y(self) -> Tensor:
        """``y`` with the readings of any boundary, which the model does not explain."""
        if self.given is None:
            return self.y
        return torch.where(self.given.is_boundary, self.given.readings, self.y)

    @cached_property
    def is_past_warm_up(self) -> Tensor:
        """``[rows]``: those that the likelihood scores; see `Given`."""
        places = np.concatenate([np.arange(length) for length in series_lengths(self.series)])
        return torch.from_numpy(places >= (self.given.warm_up if self.given else 0)).to(
            self.y.device
        )

    @property
    def is_stationary(self) -> bool:
        return self.source is not None

    @property
    def gaps(self) -> Tensor:
        """``[rows, channels]``: the cells that could hold a reading but do not."""
        has_column = torch.from_numpy(self.columns != KNOWN_STATE).to(self.y.device)
        gaps = self.y.isnan() & has_column[:, None]
        return gaps & ~self.given.is_boundary if self.given else gaps

    @property
    def shown_gaps(self) -> Tensor:
        """The `gaps` in the user's own rows."""
        return self.gaps & torch.from_numpy(self.columns >= 0)[:, None]

    @property
    def zone(self) -> str | None:
        return self.text.get("timezone")

    def calendar(self, series: int = -1) -> Calendar | None:
        """That of one series, if the readings have dates."""
        if self.dates is None:
            return None
        rows = self.series == self.series[self.timeline.ends[series]]
        return Calendar.of(self.dates[rows], self.times[rows], self.zone)

    def row_labels(self, rows: np.ndarray) -> dict[str, Any]:
        """The columns ``series``, ``time`` and any ``date`` of a table, as the user wrote them."""
        series = self.series[rows]
        labels = {
            "series": series if self.series_names is None else np.array(self.series_names)[series]
        }
        labels["time"] = self.times[rows]
        return (
            labels if self.dates is None else labels | {"date": shown(self.dates[rows], self.zone)}
        )

    @property
    def channel_names(self) -> list[str]:
        if self.observation_operator is None:
            return self.graph.node_names
        return [f"channel {index}" for index in range(self.y.size(1))]

    def with_rows(self, keep: np.ndarray) -> "Problem":
        """The problem without some rows. Every series must keep its first."""
        changes: dict[str, Any] = {}
        for name in ("y", "times", "series", "columns", "dates", *_TRUTHS):
            if (values := getattr(self, name)) is not None:
                changes[name] = values[keep]
        if self.covariates:
            changes["covariates"] = self.covariates.with_rows(keep)
        if self.units:
            changes["units"] = Units(self.units.steps, self.units.original[keep])
        if self.given:
            changes["given"] = self.given.with_readings(self.given.readings[keep])
        return dataclasses.replace(self, **changes)

    def with_series(self, keep: np.ndarray) -> "Problem":
        """The problem with the series, or snapshots, of the mask ``keep [rows]`` alone."""
        first, source = self.initial_state, self.source
        return dataclasses.replace(
            self.with_rows(keep),
            initial_state=None if first is None else first[keep[on_host(self.timeline.starts)]],
            source=None if source is None else source[keep],
        )

    def with_blank_rows(self, counts: np.ndarray) -> "Problem":
        """With ``counts[row]`` rows before each row, evenly spaced after the one before it."""
        later = np.arange(len(counts)).repeat(counts + 1)
        ahead = np.cumsum(counts + 1)[later] - 1 - np.arange(len(later))
        is_new, share = ahead > 0, ahead / (counts + 1)[later]
        problem = self.with_rows(later)
        changes: dict[str, Any] = {"true_state": None, "true_forcing": None}
        changes["times"] = problem.times - share * (problem.times - self.times[later - 1])
        is_added = is_new & (problem.columns != LEAD_IN)
        changes["columns"] = np.where(
            is_added, self.columns.max() + np.cumsum(is_added), problem.columns
        )
        if problem.dates is not None:
            assert self.dates is not None
            dates = problem.dates.astype("datetime64[us]")
            for number in np.unique(problem.series[is_new]):
                rows, own = is_new & (problem.series == number), self.series == number
                calendar = Calendar.of(self.dates[own], self.times[own], self.zone)
                dates[rows] = calendar.dates_of(changes["times"][rows])
            changes["dates"] = compact(dates)

        def blank(values: Tensor) -> Tensor:
            return values.masked_fill(torch.from_numpy(is_new)[:, None], torch.nan)

        if problem.units:
            changes["units"] = Units(problem.units.steps, blank(problem.units.original))
        if problem.true_readings is not None:
            changes["true_readings"] = blank(problem.true_readings)
        return dataclasses.replace(problem, y=blank(problem.y), **changes)

    def without_cells(self, cells: Tensor | None) -> "Problem":
        """The problem with the readings of the mask ``cells [rows, channels]`` taken as gaps."""
        if cells is None:
            return self
        given = self.given
        given = given and given.with_readings(given.readings.masked_fill(cells, torch.nan))
        return dataclasses.replace(self, y=self.y.masked_fill(cells, torch.nan), given=given)

    def with_readings(self, y: Tensor) -> "Problem":
        return dataclasses.replace(self, y=y)

    def time_label(self, row: int) -> str:
        """A row's date or time, for messages."""
        if self.dates is None:
            return f"time {self.times[row]:g}"
        return str(np.datetime_as_string(local(self.dates[[row]], self.zone)[0], unit="auto"))


def _array(
    data: Any,
    name: str,
    shape: tuple[int | None, ...] | None = None,
    allow_missing: bool = False,
    broadcast: bool = False,
) -> Tensor | None:
    given = getattr(data, name, None)
    if given is None:
        return None
    try:
        if not isinstance(given, Tensor):
            given = torch.from_numpy(np.ma.filled(np.ma.array(given, float, copy=True), np.nan))
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers: {error}.") from None
    values = given.detach().cpu().double()
    if broadcast and shape and values.shape == shape[:1]:
        values = values[:, None].repeat(1, shape[1] or 1)
    if shape and (
        values.dim() != len(shape)
        or any(want not in (None, got) for want, got in zip(shape, values.shape, strict=True))
    ):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise DataError(f"{name} must have shape [{wanted}]; got {list(values.shape)}.")
    bad = values.isinf() if allow_missing else ~values.isfinite()
    if bad.any():
        remedy = "use NaN for a missing value" if allow_missing else "it must be finite"
        raise DataError(
            f"{name} holds {values[bad][0].item()} at {bad.nonzero()[0].tolist()}; {remedy}."
        )
    return values


def _arrange(data: Any, count: int, stationary: bool) -> tuple[np.ndarray, ...]:
    """Each row's time, series and column in the user's ``y``."""
    columns = np.arange(count)
    if stationary:
        return np.zeros(count), columns, columns
    labels = getattr(data, "series", None)
    labels = np.zeros(count) if labels is None else on_host(labels)
    if labels.shape != (count,):
        raise DataError(f"series must label each of y's {count} columns; got {labels.shape}.")
    _, first, series = np.unique(labels, return_index=True, return_inverse=True)
    series = np.argsort(np.argsort(first))[series]
    times = _times(data, count)
    columns = np.lexsort((times, series))
    times, series = times[columns], series[columns]
    continues = np.diff(series, prepend=-1) == 0
    steps = np.diff(times, prepend=np.nan)
    if (continues & (steps == 0)).any():
        raise DataError(
            f"t holds {times[continues & (steps == 0)][0]:g} twice in one series; merge the two "
            "columns, or tell them apart with `series`."
        )

    if getattr(data, "initial_state", None) is None:
        return times, series, columns
    starts = np.flatnonzero(~continues)
    before = getattr(data, "initial_time", None)
    if before is None:
        before = times[starts] - (np.median(steps[continues]) if continues.any() else 1.0)
    before = on_host(before).astype(float)
    if before.size not in (1, len(starts)) or not (before < times[starts]).all():
        raise DataError(f"initial_time must come before each series' first time; got {before}.")
    return (
        np.insert(times, starts, before),
        np.insert(series, starts, series[starts]),
        np.insert(columns, starts, -1),
    )


def series_labels(data: Any) -> list[Any] | None:
    """The label of each series, in their order of appearance, unless those only count them."""
    given, names = getattr(data, "series", None), getattr(data, "series_names", None)
    labels = [0] if given is None else list(dict.fromkeys(on_host(given).tolist()))
    if names is not None:
        labels = [names[int(label)] for label in labels]
    if all(re.fullmatch(r"0|[1-9]\d{0,8}", str(label).removesuffix(".0")) for label in labels):
        labels = [int(float(label)) for label in labels]
    return None if labels == list(range(len(labels))) else labels


def _times(data: Any, count: int) -> np.ndarray:
    given = _array(data, "t", (count,))
    if given is None:
        return np.arange(count, dtype=float)
    times = given.numpy()
    if str(getattr(data.t, "dtype", "")).endswith("float32") and count > 1:
        # Single precision makes an even grid look uneven, which would cost speed for nothing.
        even = np.linspace(times[0], times[-1], count)
        if np.abs(times - even).max() <= 4 * np.finfo(np.float32).eps * np.abs(times).max():
            return even
    return times


def _dates(data: Any, count: int, columns: np.ndarray) -> np.ndarray | None:
    if getattr(data, "dates", None) is None:
        return None
    try:
        dates = np.array(data.dates, dtype="datetime64[us]").reshape(count)
    except ValueError as error:
        raise DataError(f"dates must give an ISO date for each column of y: {error}.") from None
    return compact(np.append(dates, np.datetime64("NaT", "us"))[columns])


def _population(data: Any, channels: int) -> Tensor | None:
    """Only counts use it, so it is they that object to a bad one."""
    try:
        return _array(data, "population", (channels,), allow_missing=True)
    except DataError:
        return (
            None
            if getattr(data, "population", None) is None
            else torch.full((channels,), torch.nan, dtype=torch.float64)
        )


def _capacity(data: Any, graph: Graph) -> Tensor | None:
    capacity = _array(data, "capacity", (graph.num_nodes,))
    if capacity is not None and not (capacity > 0).all():
        node = int((capacity <= 0).nonzero()[0])
        raise DataError(
            f"Node {graph.node_names[node]!r} has the capacity {capacity[node]:g}; give each node "
            "a positive one."
        )
    return capacity


def _noise_levels(data: Any, channels: int) -> Tensor | None:
    levels = _array(data, "noise_std")
    if levels is None:
        return None
    if levels.shape not in ((), (1,), (channels,)) or not (levels > 0).all():
        raise DataError(
            f"noise_std must be one positive number or {channels} of them; got shape "
            f"{list(levels.shape)} with least value {levels.min().item():g}."
        )
    return levels.expand(channels).clone()


def _noise_covariance(data: Any, channels: int) -> Tensor | None:
    covariance = _array(data, "noise_cov", (channels, channels))
    if covariance is None:
        return None
    if getattr(data, "noise_std", None) is not None:
        raise DataError("The data have both noise_std and noise_cov; give one of them.")
    asymmetry = (covariance - covariance.T).abs().max() / covariance.abs().max()
    if not asymmetry < 1e-6 or torch.linalg.cholesky_ex(covariance).info:
        raise DataError("noise_cov must be symmetric and positive definite; check its entries.")
    return (covariance + covariance.T) / 2
