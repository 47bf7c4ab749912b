"""The processes of one distributed fit, and the collectives between them."""

import io
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from typing import Any

import cloudpickle
import torch
import torch.distributed as dist
from torch import Tensor

from bgrasp_pyg.errors import WorkerError

SECONDS_OF_SILENCE = 120
"""After this, a rank whose connection is still open counts as dead."""
_SECONDS_BETWEEN_BEATS, _SECONDS_TO_UNWIND = 1.0, 10.0
# Rank 0 may work alone for hours. It is the heartbeat that notices a death.
_PATIENCE = timedelta(days=7)
_LEFT_OUT, _SMALL = -1, 1000
_LOST = (
    "Rank {rank} lost another rank of this fit, which died or cannot be reached. Run the same "
    "command with resume=true to go on, with any number of ranks."
)


class FailedElsewhereError(Exception):
    """Another rank raised within `Ranks.together`."""


class Ranks:
    """Every rank must make the same calls in the same order.

    Args:
        on_loss: Ends any processes that this one started, once a rank is lost.
    """

    def __init__(self, device: torch.device, on_loss: Callable[[], None] = lambda: None) -> None:
        self.index, self.count = dist.get_rank(), dist.get_world_size()
        self.device, self.on_loss, self.is_lost = device, on_loss, False
        self.group, self._beats = _groups()
        self._closed = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="bgrasp-heartbeat", daemon=True)
        self._heart.start()

    def broadcast(self, values: Tensor) -> Tensor:
        """Rank 0's ``values``. Elsewhere they give the shape, and may be overwritten."""
        shared = values.to(self.device).contiguous()
        with self._connected():
            dist.broadcast(shared, 0, self.group)
        return shared.to(values.device)

    def broadcast_object(self, item: Any = None, left_out: Sequence[Any] = ()) -> Any:
        """Rank 0's ``item``, with ``None`` in the place of anything ``left_out``.

        Its tensors travel by themselves, as a pickle would copy each several times.
        """
        header: list[Any] = [None, None]
        if not self.index:
            try:
                (packer := _Packer(content := io.BytesIO(), left_out)).dump(item)
                header = [content.getvalue(), [(own.shape, own.dtype) for own in packer.tensors]]
            finally:
                self._broadcast_list(header)
            for own in packer.tensors:
                self.broadcast(own.detach())
            return item
        self._broadcast_list(header)
        if header[0] is None:
            raise WorkerError("Rank 0 could not pickle what the other ranks need.")
        tensors = [self.broadcast(torch.empty(shape, dtype=dtype)) for shape, dtype in header[1]]
        return _Unpacker(io.BytesIO(header[0]), tensors).load()

    def sum(self, values: Tensor) -> Tensor:
        """Over the ranks, in place where it can be. It belongs within `together`."""
        if self._sum(torch.zeros(1)):
            raise FailedElsewhereError
        return self._sum(values)

    @contextmanager
    def together(self) -> Iterator[None]:
        """For work that ends in a `sum`. If it raises on any rank, the first such rank's error is
        raised on all, so that none is left waiting."""
        try:
            yield
        except Exception as error:
            if self.is_lost:
                raise
            own = None if isinstance(error, FailedElsewhereError) else error
            if own is not None:
                self._sum(torch.ones(1))
            errors: list[Any] = [None] * self.count
            with self._connected():
                dist.all_gather_object(errors, portable(own), self.group)
            raise next(each for each in errors if each is not None) from own

    def close(self) -> None:
        self._closed.set()
        if not self.is_lost:
            self._heart.join(SECONDS_OF_SILENCE)

    def _broadcast_list(self, items: list[Any]) -> None:
        with self._connected():
            dist.broadcast_object_list(items, 0, self.group, self.device)

    def _sum(self, values: Tensor) -> Tensor:
        shared = values.to(self.device).contiguous()
        with self._connected():
            dist.all_reduce(shared, group=self.group)
        return shared.to(values.device)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            self.is_lost = True
            self.on_loss()
            raise WorkerError(_LOST.format(rank=self.index)) from error

    def _beat(self) -> None:
        """A collective on NCCL, or with a machine that is gone, could wait for ever."""
        try:
            with self._connected():
                while True:
                    closed = torch.tensor([float(self._closed.wait(_SECONDS_BETWEEN_BEATS))])
                    dist.all_reduce(closed, dist.ReduceOp.MIN, self._beats)
                    if closed:
                        return
        except WorkerError as error:
            if not self._closed.wait(_SECONDS_TO_UNWIND):
                print(f"Error: {error}", file=sys.stderr, flush=True)
                os._exit(1)


class _Packer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, left_out: Sequence[Any]) -> None:
        super().__init__(file)
        self.tensors: list[Tensor] = []
        self.places = {id(each): _LEFT_OUT for each in left_out}

    def persistent_id(self, item: Any) -> int | None:
        is_dense = type(item) is Tensor and item.layout == torch.strided
        if is_dense and (item.numel() > _SMALL or not item.is_cpu) and id(item) not in self.places:
            self.places[id(item)] = len(self.tensors)
            self.tensors.append(item)
        return self.places.get(id(item))


class _Unpacker(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, tensors: list[Tensor]) -> None:
        super().__init__(file)
        self.tensors = tensors

    def persistent_load(self, place: int) -> Tensor | None:
        return None if place == _LEFT_OUT else self.tensors[place]


def portable(error: BaseException | None) -> BaseException | None:
    """The error, or its words if another process could not rebuild it."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return WorkerError(f"{type(error).__name__}: {error}")


@cache
def _groups() -> tuple[Any, Any]:
    silence = timedelta(seconds=SECONDS_OF_SILENCE)
    return dist.new_group(timeout=_PATIENCE), dist.new_group(timeout=silence, backend="gloo")
