"""A loop shared with a fork of this process."""

import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import torch

from bgrasp_pyg._internal.machine import available_cores
from bgrasp_pyg._internal.workers import Pipe, forked_worker

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_on_two_cores(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``function`` must have no side effects. Whatever the fork does not deliver, for any reason,
    is done here, so a failure always shows its own cause."""
    if len(items) < 3 or available_cores() == 1 or torch.get_num_threads() > 1:
        return [function(item) for item in items]
    # The first call loads kernels and fills caches, which the fork then has too.
    results, middle = [function(items[0])], (len(items) + 1) // 2

    def serve(_: Pipe, answers: Pipe) -> None:
        pickle.dump([function(item) for item in items[middle:]], answers)
        answers.flush()

    if worker := forked_worker(serve):
        try:
            results += [function(item) for item in items[1:middle]]
            with suppress(EOFError, pickle.UnpicklingError):
                results += pickle.load(worker.answers)
        finally:
            worker.stop()
    return results + [function(item) for item in items[len(results) :]]
