"""COVID-19 cases in the US states, from The New York Times."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

from bgrasp_pyg._internal.checks import check_choice
from bgrasp_pyg.datasets.downloaded import DownloadedDataset
from bgrasp_pyg.datasets.files.formats import read_table
from bgrasp_pyg.datasets.files.names import Matcher
from bgrasp_pyg.datasets.files.options import Options
from bgrasp_pyg.datasets.files.series import read_long
from bgrasp_pyg.datasets.graphs import us_graph
from bgrasp_pyg.datasets.transforms import transform as apply_transforms
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.simulation import noise_by_rule

_LAST_DAY = pd.Timestamp("2023-03-23")
_PAPER_DURATION = 5.0
_CREDIT = (
    "Data from The New York Times, based on reports from state and local health agencies "
    "(github.com/nytimes/covid-19-data), for non-commercial use. Populations and outlines from "
    "the US Census Bureau."
)


class Covid(DownloadedDataset):
    """Weekly series on the US graph. A week ends on Monday and takes its largest count.

    Args:
        series: ``"paper"`` is cumulative cases per head. Its first week is the known first state,
            its weeks span five units of time, and its noise follows the paper's rule.
            ``"new_cases"`` is the square root of new cases per 100,000 in each whole week.
            ``"counts"`` is the new cases themselves; a downward revision leaves a gap.
        root: The folder for the download; by default the user's cache.
        transform: A PyG transform.
        url: Another address of the file.
        dayfirst: For a re-saved file that is ambiguous; see `read`.
        decimal: The same.
        encoding: The same.
    """

    url = "https://raw.githubusercontent.com/nytimes/covid-19-data/master/us-states.csv"
    file_name = "us-states.csv"

    def __init__(
        self,
        root: str | None = None,
        series: str = "paper",
        transform: Callable[[Data], Data] | None = None,
        url: str | None = None,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        check_choice("series", series, ("paper", "new_cases", "counts"))
        self.series = series
        columns = {"time": "date", "node": "state", "value": "cases"}
        self.options = Options(columns, encoding, decimal, dayfirst)
        super().__init__(root, transform, url)

    def daily_cases(self, path: Path) -> pd.DataFrame:
        """Cumulative cases by day and state, without the territories."""
        states = us_graph().node_names
        grid = read_long(read_table(path, self.options), Matcher(states))
        if grid.dates is None:
            raise DataError(f"{path} has no dates in its date column; restore the original file.")
        found = Matcher(grid.nodes)
        if absent := [state for state in states if found.index(state) is None]:
            raise DataError(f"{path} has no row for {absent[0]}; restore the original file.")
        columns = np.array([found.index(state) for state in states])
        return pd.DataFrame(grid.values[columns].T, pd.DatetimeIndex(grid.dates), states)

    def read(self, path: Path) -> Data:
        daily, data = self.daily_cases(path), us_graph()
        weekly = _weekly(daily)
        if len(weekly) < 4:
            raise DataError(f"{path} covers {len(weekly)} weeks; restore the original file.")
        data.credit = _CREDIT
        if self.series == "paper":
            share = torch.from_numpy(weekly.to_numpy().T.copy()) / data.population[:, None]
            data.y, data.initial_state, data.initial_time = share[:, 1:], share[:, 0], 0.0
            data.t = torch.linspace(0, _PAPER_DURATION, len(weekly), dtype=torch.float64)[1:]
            data.dates = list(weekly.index[1:].strftime("%Y-%m-%d"))
            data.noise_std = noise_by_rule("paper", share.nan_to_num())
            data.title = "COVID-19: cumulative cases per head"
            return data
        weekly = weekly[weekly.index <= daily.index[-1]]
        data.y = torch.from_numpy(weekly.to_numpy().T.copy())
        data.t = torch.from_numpy(np.arange(len(weekly), dtype=float))
        data.dates, data.time_unit = list(weekly.index.strftime("%Y-%m-%d")), "week"
        if self.series == "counts":
            data = apply_transforms(data, "difference")
            data.y = data.y.masked_fill(data.y < 0, torch.nan)
            data.title = "COVID-19: weekly new cases"
            return data
        data.title = "COVID-19: square root of weekly new cases per 100,000"
        return apply_transforms(data, ["difference", "per_100k", "clip", "sqrt"])

    def check_download(self, path: Path) -> None:
        # The archive is closed, so a cut file lacks a state's last day or ends within a row.
        last = self.daily_cases(path).iloc[-1]
        lines = path.read_bytes().strip().splitlines()
        ends_whole = lines[-1].count(b",") == lines[0].count(b",")
        if last.name < _LAST_DAY or last.isna().any() or not ends_whole:
            raise DataError("The file stops early.")


def _weekly(daily: pd.DataFrame) -> pd.DataFrame:
    """Zero before a state's first report; a later week without one stays missing."""
    weekly = daily.resample("W-MON").max()
    return weekly.mask(~weekly.notna().cummax(), 0.0)
