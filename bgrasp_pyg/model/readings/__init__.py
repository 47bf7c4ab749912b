"""From states to readings: one file for each law."""

from bgrasp_pyg.model.readings.gaussian import LOG_TWO_PI, Path, Readings

__all__ = ["LOG_TWO_PI", "Path", "Readings"]
