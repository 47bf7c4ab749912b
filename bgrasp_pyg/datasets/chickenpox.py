"""Chickenpox in the Hungarian counties, from PyTorch Geometric Temporal."""

import json
from pathlib import Path

import torch
from torch_geometric.data import Data

from bgrasp_pyg.datasets.downloaded import DownloadedDataset
from bgrasp_pyg.datasets.files.encoding import decode
from bgrasp_pyg.errors import DataError


class Chickenpox(DownloadedDataset):
    """The standardised weekly changes in 20 counties' cases, on the graph of their borders.

    The transform ``cumsum`` turns them into levels, which the model describes.
    """

    url = (
        "https://raw.githubusercontent.com/benedekrozemberczki/pytorch_geometric_temporal/"
        "master/dataset/chickenpox.json"
    )
    file_name = "chickenpox.json"

    def read(self, path: Path) -> Data:
        try:
            content = json.loads(decode(path.read_bytes(), str(path))[0])
            y = torch.tensor(content["FX"], dtype=torch.float64).T
            edge_index = torch.tensor(content["edges"]).T
            names = sorted(content["node_ids"], key=content["node_ids"].get)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise DataError(
                f"{path} is not the chickenpox file ({error}); fetch it again from {self.url}."
            ) from None
        return Data(
            edge_index=edge_index,
            y=y,
            t=torch.arange(y.size(-1), dtype=torch.float64),
            node_names=names,
            num_nodes=len(names),
            time_unit="week",
            title="Chickenpox in Hungary",
            credit="Data from PyTorch Geometric Temporal (Rozemberczki et al.; MIT licence).",
        )
