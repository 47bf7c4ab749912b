"""A tape laid out in one flat array, ready to run."""

import itertools
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from bgrasp_pyg._internal.replay import interpreter
from bgrasp_pyg._internal.replay.tape import Call, Instruction, Tape, key_of, storage_length

_CACHE_LINE = 8


class Program:
    """Calling it gives the value and the gradient at a point. One thread may call at a time."""

    def __init__(self, tape: Tape, point: Tensor, value: Tensor, gradient: Tensor) -> None:
        steps, last_uses = _needed(tape, {key_of(value), key_of(gradient)})
        self.starts, length = _addresses(tape, key_of(point), steps, last_uses)
        spare = np.zeros(length + _CACHE_LINE)
        # With a fixed alignment, every process rounds its vectorised sums alike.
        self.cells = spare[-(spare.ctypes.data // 8) % _CACHE_LINE :][:length]
        for key, constant in tape.constants.items():
            whole = constant.detach().as_strided([storage_length(constant)], [1], 0)
            self.cells[self.starts[key] :][: len(whole)] = whole.numpy()
        self.point, self.value, self.gradient = map(self._view, (point, value, gradient))

        places, held = np.concatenate(tape.places).astype(np.uint64), dict[int, Any]()
        heads = [step.head[0] for step in steps if isinstance(step, Instruction)]
        tuned = interpreter.PRODUCT in heads or None
        self.stages: list[Callable[[], None]] = []
        for is_call, group in itertools.groupby(steps, lambda step: isinstance(step, Call)):
            if is_call:
                self.stages += [self._caller(step, tape, held) for step in group]
            else:
                words = np.array([self._words(step) for step in group], dtype=np.uint64)
                self.stages.append(partial(interpreter.run, words, self.cells, places, tuned))

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self.point[...] = point
        for stage in self.stages:
            stage()
        return float(self.value), self.gradient.copy()

    def _view(self, x: Tensor) -> np.ndarray:
        start = self.starts[key_of(x)] + int(x.storage_offset()) if x.numel() else 0
        return self.cells[start : start + x.numel()].reshape(x.shape)

    def _words(self, step: Any) -> list[int]:
        words = list(step.head)
        for key, offset, *strides in step.operands:
            words += [self.starts[key] + offset, *strides]
        return words + [0] * (interpreter.WORDS - len(words))

    def _caller(self, step: Any, tape: Tape, held: dict[int, Any]) -> Callable[[], None]:
        """``held`` carries what is no array from one call to a later one."""
        arguments, numbers, passed = list(step.inputs), [], []
        for place, x in enumerate(step.inputs):
            if not isinstance(x, Tensor):
                passed += [(place, key_of(x))] if key_of(x) in tape.varying else []
            elif key_of(x) not in tape.varying:
                arguments[place] = np.array(x.detach().numpy(), order="C")[()]
            elif x.dim():
                arguments[place] = self._view(x)
            else:
                numbers.append((place, self._view(x)))
        targets = [self._view(x) if isinstance(x, Tensor) else key_of(x) for x in step.outputs]
        function = step.function

        def call() -> None:
            for place, cell in numbers:
                arguments[place] = cell[()]
            for place, key in passed:
                arguments[place] = held[key]
            for target, result in zip(targets, function(*arguments), strict=True):
                if isinstance(target, int):
                    held[target] = result
                else:
                    target[...] = result

        return call


def _keys(step: Instruction | Call) -> tuple[list[int], list[int]]:
    """Those that the step writes, and those that it reads."""
    if isinstance(step, Call):
        return [*map(key_of, step.outputs)], [*map(key_of, step.inputs)]
    written, *read = (operand[0] for operand in step.operands)
    return [written], read


def _needed(tape: Tape, results: set[int]) -> tuple[list[Instruction | Call], dict[int, int]]:
    """The steps that lead to ``results``, and the last of them that uses each storage."""
    steps, wanted = [], set(results)
    for step in reversed(tape.steps):
        written, read = _keys(step)
        if wanted.intersection(written):
            steps.append(step)
            wanted.update(read)
    steps.reverse()
    last_uses, inside = dict[int, int](), dict[int, list[int]]()
    for number, step in enumerate(steps):
        written, read = _keys(step)
        if isinstance(step, Call):  # What a call saves for a later one may hold its inputs.
            inside |= {key_of(x): read for x in step.outputs if not isinstance(x, Tensor)}
        for key in (*written, *read):
            last_uses |= dict.fromkeys([key, *inside.get(key, [])], number)
    return steps, last_uses | dict.fromkeys(results, len(steps))


def _addresses(
    tape: Tape, point: int, steps: list[Instruction | Call], last_uses: dict[int, int]
) -> tuple[dict[int, int], int]:
    """Each storage's start, and the length of all. Reusing a place keeps the work in the cache."""
    tensors = {**tape.constants, **tape.varying}
    lengths = {key: storage_length(x) for key, x in tensors.items() if isinstance(x, Tensor)}
    starts, end = dict[int, int](), 0
    free, ending = defaultdict[int, list[int]](list), defaultdict[int, list[int]](list)

    def place(key: int) -> None:
        nonlocal end
        if free[lengths[key]]:
            starts[key] = free[lengths[key]].pop()
            return
        starts[key] = end + (-end % _CACHE_LINE if lengths[key] >= _CACHE_LINE else 0)
        end = starts[key] + lengths[key]

    for key in (*tape.constants, point):
        place(key)
    for number, step in enumerate(steps):
        for key in _keys(step)[0]:
            if key in lengths and key not in starts:
                place(key)
                ending[last_uses[key]].append(key)
        for key in ending.pop(number, []):
            free[lengths[key]].append(starts[key])
    return starts, end
