"""Two public benchmarks of sensor networks, one for filling gaps and one for forecasts."""

from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

from bgrasp_pyg.datasets.downloaded import DownloadedDataset
from bgrasp_pyg.datasets.files.read import read
from bgrasp_pyg.errors import DataError

_GITHUB = "https://raw.githubusercontent.com/"


class _Tables(DownloadedDataset):
    """Its ``url`` is a folder that holds all the files, if it is not the usual one."""

    url = ""
    addresses: ClassVar[dict[str, str]]
    shapes: ClassVar[dict[str, tuple[int, int]]]
    """Of each file's lines and columns, by which a download is checked."""

    @property
    def sources(self) -> dict[str, str]:
        folders = dict.fromkeys(self.addresses, self.url) if self.url else self.addresses
        return {name: f"{folder.rstrip('/')}/{name}" for name, folder in folders.items()}

    def check_download(self, path: Path) -> None:
        self.table(path, next(name for name in self.shapes if path.name.endswith(name)))

    def table(self, path: Path, name: str | None = None) -> pd.DataFrame:
        """Every line as text, any header included."""
        name = name or path.name
        try:
            table = pd.read_csv(path, header=None, dtype=str)
        except (ValueError, OSError):
            table = pd.DataFrame()
        if table.shape != self.shapes[name] or table.iloc[-1].count() < min(table.shape[1], 3):
            raise DataError(
                f"{path} is not the whole {name}; fetch it again from {self.sources[name]}."
            )
        return table


class AirQuality(_Tables):
    """Hourly PM2.5 at 36 stations in Beijing for a year (AQI-36), on their Delaunay graph.

    ``y`` lacks the readings that the benchmark hides. ``true_readings`` has those that it scores:
    the ones in March, June, September and December.
    """

    shapes: ClassVar = {
        "pm25_missing.txt": (8760, 37),
        "pm25_ground.txt": (8760, 37),
        "pm25_latlng.txt": (37, 3),
    }
    addresses: ClassVar = dict.fromkeys(
        shapes,
        f"{_GITHUB}LMZZML/PriSTI/8ba37cc1a84cf706e767ae071101b3f02c921c9a/data/pm25/SampleData",
    )

    def read(self, path: Path) -> Data:
        shown, truth, places = (_headed(self.table(path.with_name(name))) for name in self.shapes)
        dates = pd.to_datetime(shown.pop("datetime"), format="%Y/%m/%d %H:%M:%S")
        shown, truth = shown.astype(float), truth[shown.columns].astype(float)
        data = read("delaunay", shown.assign(date=dates), _nodes(places))
        is_scored = shown.isna() & dates.dt.month.isin([3, 6, 9, 12]).to_numpy()[:, None]
        data.true_readings = torch.tensor(truth.where(is_scored)[data.node_names].to_numpy().T)
        data.title = "Air quality in Beijing"
        data.credit = "Data from Yi, Zheng, Zhang and Li (2016)."
        return data


class Traffic(_Tables):
    """Speed every 5 minutes at 207 detectors in Los Angeles, for one week of METR-LA.

    Detectors are neighbours where the published kernel of their road distance exceeds 0.3. Its
    values are in ``road_kernel``, aligned with ``edge_index``; they do not centre the prior.
    """

    shapes: ClassVar = {
        "los_speed.csv": (2017, 207),
        "los_adj.csv": (207, 207),
        "graph_sensor_locations.csv": (208, 4),
    }
    addresses: ClassVar = {
        **dict.fromkeys(
            list(shapes)[:2],
            f"{_GITHUB}lehaifeng/T-GCN/219a2346f5bf68d54d91a948e7a41a08f9edc46b/data",
        ),
        "graph_sensor_locations.csv": f"{_GITHUB}liyaguang/DCRNN/"
        "602afd9d767d3aa1c9b3eac51710d6aeee12c227/data/sensor_graph",
    }

    def read(self, path: Path) -> Data:
        speeds, kernel, places = (self.table(path.with_name(name)) for name in self.shapes)
        speeds, kernel = _headed(speeds).astype(float), kernel.astype(float).to_numpy()
        kernel, names = np.maximum(kernel, kernel.T), speeds.columns
        source, target = np.nonzero(np.triu(kernel, 1) > 0.3)
        edges = pd.DataFrame({"source": names[source], "target": names[target]})
        dates = pd.date_range("2012-03-01", periods=len(speeds), freq="5min")
        data = read(edges, speeds.copy().assign(date=dates), _nodes(_headed(places)))
        order = names.get_indexer(data.node_names)
        data.road_kernel = torch.from_numpy(kernel[tuple(order[data.edge_index.numpy()])])
        data.title = "Traffic in Los Angeles"
        data.credit = "Data from Li, Yu, Shahabi and Liu (2018), through Zhao et al. (2019)."
        return data


def _headed(table: pd.DataFrame) -> pd.DataFrame:
    return table[1:].set_axis(list(table.iloc[0]), axis=1).reset_index(drop=True)


def _nodes(places: pd.DataFrame) -> pd.DataFrame:
    coordinates = {
        "lon": places["longitude"].astype(float),
        "lat": places["latitude"].astype(float),
    }
    return pd.DataFrame({"node": places["sensor_id"], **coordinates})
