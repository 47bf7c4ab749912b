"""From states to readings: one file for each distribution."""

from bgrasp_pyg.model.readings.gaussian import Path, Readings
from bgrasp_pyg.statespace.update import LOG_TWO_PI

__all__ = ["LOG_TWO_PI", "Path", "Readings"]
