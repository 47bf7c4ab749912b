"""The released constructor and fields of `Metric`."""

from typing import Any

import numpy as np
from torch import Tensor

from bgrasp_pyg.inference.metric import Metric
from bgrasp_pyg.inference.preconditioner import Preconditioner


class Whitening(Metric):
    """``position = centre + [factor @ u_head, scale * u_tail]``, then sheared along ``bend``."""

    def __init__(
        self,
        centre: np.ndarray,
        factor: Any = None,
        scale: Any = None,
        bend: np.ndarray | None = None,
        index: int = 0,
        rate: float = 1.0,
        *,
        root: Preconditioner | None = None,
        direction: np.ndarray | None = None,
    ) -> None:
        if isinstance(factor, Preconditioner):  # As `Metric` itself is called.
            root, direction, factor = factor, scale, None
            index, rate = (index, rate) if bend is None else (bend, index)  # type: ignore[assignment]
            bend = None
        if factor is not None:
            head = np.arange(len(factor))
            root = Preconditioner(np.append(np.ones(len(head)), scale), head, factor, head[:0])
        assert root is not None
        super().__init__(centre, root, direction if bend is None else bend, index, rate)

    @property
    def factor(self) -> np.ndarray:
        return self.root.factor

    @property
    def scale(self) -> np.ndarray:
        return np.delete(self.root.scale, self.root.head)

    @property
    def bend(self) -> np.ndarray | None:
        return self.direction

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> Metric:
        if "root" in state:
            return super().from_state_dict(state)
        given: Any = {k: v.numpy() if isinstance(v, Tensor) else v for k, v in state.items()}
        return cls(**given)
