"""One log density, summed over the ranks of a distributed fit.

Rank 0 runs the fit. It broadcasts each density once, and then each position. Every rank evaluates
its own share, and the values and gradients are summed. No other rank decides anything, so machines
that round differently cannot take different branches.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from bgrasp_pyg._internal.ranks import Ranks
from bgrasp_pyg.model.problem import Problem

_GRADIENT, _DENSITY, _STOP = range(3)


class Share(NamedTuple):
    """One rank's terms of the likelihood. ``density`` adds the whole prior to them.

    Attributes:
        places: The coordinates that it takes, if not all.
    """

    density: "Divisible"
    places: Tensor | None = None


class Divisible(Protocol):
    dim: int
    problem: Problem

    def share(self, ranks: Ranks) -> Share: ...

    def value_and_grad(self, position: Tensor) -> tuple[float, Tensor]: ...

    def prior_value_and_grad(self, position: Tensor) -> tuple[float, Tensor]: ...

    def to(self, device: torch.device | str) -> "Divisible": ...


class Distributed:
    """Rank 0 calls `value_and_grad` and at last `stop`. Every other rank calls `serve`."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks, self.is_stopped = ranks, False
        self._whole: Divisible | None = None
        self._share: Share | None = None

    def value_and_grad(self, density: Divisible, position: Tensor) -> tuple[float, Tensor]:
        if density is not self._whole:
            self._whole = self._share = None
            self._order(_DENSITY)
            self._take(density)
            self._whole = density
        self._order(_GRADIENT)
        return self._summed(self.ranks.broadcast(position))

    def stop(self, result: Any = None) -> None:
        """The other ranks' `serve` returns ``result``."""
        if not (self.is_stopped or self.ranks.is_lost):
            self.is_stopped, self._whole, self._share = True, None, None
            self._order(_STOP)
            self.ranks.broadcast_object(result)
        self.ranks.close()

    def serve(self) -> Any:
        dim = 0
        try:
            while (order := self._order()) != _STOP:
                try:
                    if order == _DENSITY:
                        self._share = None
                        dim = self._take()
                    else:
                        empty = torch.empty(dim, dtype=torch.float64, device=self.ranks.device)
                        self._summed(self.ranks.broadcast(empty))
                except Exception:  # Rank 0 has the same error, and decides what follows from it.
                    if self.ranks.is_lost:
                        raise
            return self.ranks.broadcast_object()
        finally:
            self.ranks.close()

    def _order(self, order: int = _STOP) -> int:
        return int(self.ranks.broadcast(torch.tensor([order])))

    def _take(self, density: Divisible | None = None) -> int:
        with self.ranks.together(), leading(None):
            if density is not None:
                self.ranks.broadcast_object(density, density.problem.truths)
            else:
                density = self.ranks.broadcast_object().to(self.ranks.device)
            self._share = density.share(self.ranks)
            self.ranks.sum(torch.zeros(1))
        return density.dim

    def _summed(self, position: Tensor) -> tuple[float, Tensor]:
        assert self._share is not None
        density, places = self._share
        with self.ranks.together(), leading(None):
            value, gradient = density.value_and_grad(
                position if places is None else position[places]
            )
            total = position.new_zeros(len(position) + 1)
            total[slice(-1) if places is None else places] = gradient
            if self.ranks.index:
                prior, slope = density.prior_value_and_grad(position)
                value -= prior
                total[: len(slope)] -= slope
            total[-1] = value
            total = self.ranks.sum(total)
        return float(total[-1]), total[:-1]


_led: ContextVar[Distributed | None] = ContextVar("led", default=None)


@contextmanager
def leading(distributed: Distributed | None) -> Iterator[None]:
    """Within this block, every likelihood that can be split is."""
    token = _led.set(distributed)
    try:
        yield
    finally:
        _led.reset(token)


def led() -> Distributed | None:
    """The ranks that wait for this process's orders, if any do."""
    found = _led.get()
    return None if found is None or found.is_stopped else found
