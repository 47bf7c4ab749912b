"""Torch's global generator and Pyro's handlers, which all threads share."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import pyro
import torch

_lock = threading.RLock()


@contextmanager
def pyro_to_itself() -> Iterator[None]:
    """Fits in other threads wait, and the generator is left as it was found."""
    with _lock, torch.random.fork_rng(devices=[]), pyro.validation_enabled(False):
        yield
