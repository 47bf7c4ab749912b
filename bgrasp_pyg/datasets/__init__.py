"""Built-in problems, readers of users' files, and converters."""

from bgrasp_pyg.datasets.chickenpox import Chickenpox
from bgrasp_pyg.datasets.covid import Covid
from bgrasp_pyg.datasets.graphs import path_graph, planar_graph, us_graph
from bgrasp_pyg.datasets.sensors import AirQuality, Traffic
from bgrasp_pyg.datasets.simulated import Simulated

__all__ = [
    "AirQuality",
    "Chickenpox",
    "Covid",
    "Simulated",
    "Traffic",
    "path_graph",
    "planar_graph",
    "us_graph",
]
