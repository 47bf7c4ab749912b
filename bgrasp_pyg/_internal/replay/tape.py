"""A list of steps on the storages of real tensors, whose strides say how each step reads them."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.replay import interpreter as codes

Operand = Tensor | float


class NotReplayableError(Exception):
    """The function does something that a recording cannot repeat."""


class Instruction(NamedTuple):
    """``head`` is the code and two lengths. ``operands`` start with the result, and each is a
    storage, an offset and two strides."""

    head: tuple[int, int, int]
    operands: list[tuple[int, int, int, int]]


class Call(NamedTuple):
    """A Python function of arrays. What is no tensor is passed on as it is."""

    function: Callable[..., tuple]
    inputs: list[Any]
    outputs: Sequence[Any]


def key_of(value: Any) -> int:
    """Views share a storage, and so need no step of their own."""
    return value.untyped_storage().data_ptr() if isinstance(value, Tensor) else id(value)


class Tape:
    """Attributes:
    varying: By `key_of`, all that depends on the point. While one is held, no other can take
        its address.
    constants: The same for the other tensors that instructions read.
    """

    def __init__(self, point: Tensor) -> None:
        self.steps: list[Instruction | Call] = []
        self.varying: dict[int, Any] = {key_of(point): point}
        self.constants: dict[int, Tensor] = {}
        self.places: list[np.ndarray] = [np.zeros((0, 2), dtype=np.int64)]

    def varies(self, values: Sequence[Any]) -> bool:
        return any(
            key_of(v) in self.varying or (isinstance(v, list) and self.varies(v)) for v in values
        )

    def map(self, code: int, out: Tensor, left: Operand, right: Operand | None = None) -> Tensor:
        """``out = code(left, right)``, with broadcasting. ``out`` may itself be broadcast."""
        tensors = [out, *(self._tensor(x) for x in (left, left if right is None else right))]
        self._note(*tensors)
        if not out.numel():
            return out
        strides = [x.expand(out.shape).stride() for x in tensors]
        *outer, (rows, *by_row), (columns, *by_column) = _merged(out.shape, strides, code)
        for index in itertools.product(*(range(dim[0]) for dim in outer)):
            operands = []
            for k, x in enumerate(tensors):
                shift = sum(i * dim[k + 1] for i, dim in zip(index, outer, strict=True))
                operands.append((key_of(x), _offset(x) + shift, by_row[k], by_column[k]))
            self.steps.append(Instruction((code, rows, columns), operands))
        return out

    def product(self, out: Tensor, left: Tensor, right: Tensor) -> None:
        """``out = left @ right``, all of them matrices."""
        if not left.numel() or not right.numel():
            self.map(codes.COPY, out, 0.0)
            return
        factors = [x if x.T.is_contiguous() else self.contiguous(x) for x in (left, right)]
        self._note(out, *factors)
        operands = [(key_of(x), _offset(x), int(not x.is_contiguous()), 0) for x in factors]
        first = (key_of(out), _offset(out), left.size(1), 0)
        self.steps.append(Instruction((codes.PRODUCT, len(out), out.size(1)), [first, *operands]))

    def move(self, code: int, out: Tensor, source: Operand, targets: Tensor, read: Tensor) -> None:
        """From the offsets ``read`` in ``source``'s storage to ``targets`` in that of ``out``."""
        self._note(out, source := self._tensor(source))
        head = (code, sum(map(len, self.places)), targets.numel())
        self.places.append(torch.stack([targets, read.expand_as(targets)], -1).view(-1, 2).numpy())
        if targets.numel():
            self.steps.append(Instruction(head, [(key_of(x), 0, 0, 0) for x in (out, source)]))

    def call(
        self, function: Callable[..., tuple], inputs: Sequence[Any], outputs: Sequence[Any]
    ) -> None:
        given = [
            self.contiguous(x) if isinstance(x, Tensor) and self.varies([x]) else x for x in inputs
        ]
        self.varying |= {key_of(x): x for x in outputs if key_of(x)}
        self.steps.append(Call(function, given, outputs))

    def contiguous(self, x: Tensor) -> Tensor:
        return x if x.is_contiguous() else self.map(codes.COPY, x.new_empty(x.shape), x)

    def _note(self, out: Tensor, *operands: Tensor) -> None:
        if out.numel():
            self.varying[key_of(out)] = out
        self.constants |= {key_of(x): x for x in operands if key_of(x) not in self.varying}

    @staticmethod
    def _tensor(x: Operand) -> Tensor:
        return x if isinstance(x, Tensor) else torch.tensor(x, dtype=torch.float64, device="cpu")


def offsets_of(x: Operand) -> Tensor:
    """Each element's place in its storage."""
    if not isinstance(x, Tensor):
        return torch.tensor(0, device="cpu")
    every = torch.arange(storage_length(x), device="cpu")
    return every.as_strided(x.shape, x.stride(), x.storage_offset())


def storage_length(x: Tensor) -> int:
    return x.untyped_storage().nbytes() // x.element_size()


def _offset(x: Tensor) -> int:
    return int(x.storage_offset())


def _merged(shape: Sequence[int], strides: list[tuple[int, ...]], code: int) -> list[list[int]]:
    """At least two dimensions, each a length and three strides, with the densest last."""
    leading = 2 if code == codes.ACCUMULATE else 1
    dims = [list(dim) for dim in zip(shape, *strides, strict=True) if dim[0] > 1]
    merged: list[list[int]] = []
    for dim in sorted(dims, key=lambda dim: -dim[leading]):
        if merged and merged[-1][1:] == [dim[0] * stride for stride in dim[1:]]:
            dim[0] *= merged.pop()[0]
        merged.append(dim)
    return [[1, 0, 0, 0]] * (2 - len(merged)) + merged
