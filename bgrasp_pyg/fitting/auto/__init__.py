"""``model=auto``: choosing the parts that the data ask for."""

from bgrasp_pyg.fitting.auto.choice import Choice, choose_model

__all__ = ["Choice", "choose_model"]
