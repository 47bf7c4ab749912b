"""The released home of the methods that run a fit's filter."""

from bgrasp_pyg.results.alarms import anomalies
from bgrasp_pyg.results.backtest import backtest
from bgrasp_pyg.results.filtering import obstacle

__all__ = ["anomalies", "backtest", "obstacle"]
