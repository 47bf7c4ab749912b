"""Holding a GPU for one phase of a fit, where jobs share a machine's GPUs."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Claim = Callable[[], AbstractContextManager[str]]
_claim: ContextVar[Claim | None] = ContextVar("claim", default=None)


@contextmanager
def shared_through(claim: Claim | None) -> Iterator[None]:
    """Within this block, a phase that wants a GPU waits in ``claim()``, which names a free one."""
    token = _claim.set(claim)
    try:
        yield
    finally:
        _claim.reset(token)


@contextmanager
def using(device: str) -> Iterator[str]:
    """The device to use in place of ``device``. A nested phase keeps that of the outer one."""
    claim = _claim.get()
    if claim is None or not device.startswith("cuda"):
        yield device
        return
    with claim() as free, shared_through(lambda: _held(free)):
        try:
            yield free
        finally:
            import torch

            if torch.cuda.is_initialized():
                torch.cuda.empty_cache()


@contextmanager
def _held(device: str) -> Iterator[str]:
    yield device
