"""Holding a GPU for one phase of a fit, where jobs share a machine's GPUs."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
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
    if not device.startswith("cuda"):
        yield device
        return
    import torch  # Only now, so that a job can set the visible devices first.

    claim = _claim.get() or (lambda: nullcontext(device))
    was_strict = torch.are_deterministic_algorithms_enabled()
    with claim() as free, shared_through(lambda: nullcontext(free)):
        if not was_strict:  # Otherwise scatter adds up in another order each time.
            torch.use_deterministic_algorithms(True, warn_only=True)
        try:
            yield free
        finally:
            if not was_strict:
                torch.use_deterministic_algorithms(False)
            torch.cuda.empty_cache()
