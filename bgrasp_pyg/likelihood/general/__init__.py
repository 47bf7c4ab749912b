"""The collapsed likelihood of any linear drift and forcing covariance."""

from bgrasp_pyg.likelihood.general.solver import General

Kalman = General
"""Its released name."""

__all__ = ["General", "Kalman"]
