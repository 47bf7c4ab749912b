"""Runs a tape's instructions in numba, on one flat array.

An instruction is a row of unsigned integers: its code, two lengths, and for its result and its two
operands a start and two strides. Unsigned indices spare numba the test for a negative one, which
would keep the loops from vectorising.
"""

import math
from typing import Any

import numpy as np

from bgrasp_pyg._internal.compiled import compiled

ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, EQUAL = range(6)
COPY, EXP, EXPM1, LOG, LOG1P, SQRT = range(6, 12)
# The second operand of an accumulation is its result, which may be broadcast.
ACCUMULATE, PRODUCT, MOVE, MOVE_AND_ADD = range(12, 16)
WORDS = 12
_ZERO: Any = np.uint64(0)
_ONE: Any = np.uint64(1)


@compiled
def _value(code: int, x: float, y: float) -> float:
    if code == ACCUMULATE:
        return x + y
    if code <= DIVIDE:
        if code <= SUBTRACT:
            return x + y if code == ADD else x - y
        return x * y if code == MULTIPLY else x / y
    if code <= EQUAL:
        return x**y if code == POWER else 1.0 * (x == y)
    if code <= EXPM1:
        return x if code == COPY else math.exp(x) if code == EXP else math.expm1(x)
    return math.log(x) if code == LOG else math.log1p(x) if code == LOG1P else math.sqrt(x)


@compiled
def _loop(cells: np.ndarray, word: np.ndarray, code: int, step: int, left: int, right: int) -> None:
    for i in range(word[1]):
        out, a, b = word[3] + i * word[4], word[6] + i * word[7], word[9] + i * word[10]
        for j in range(word[2]):
            cells[out + j * step] = _value(code, cells[a + j * left], cells[b + j * right])


@compiled
def _arithmetic(cells: np.ndarray, word: np.ndarray, code: int) -> None:
    """Constant strides let each copy of the loop vectorise."""
    if word[8] == _ZERO:
        _loop(cells, word, code, _ONE, _ZERO, _ONE)
    elif word[11] == _ZERO:
        _loop(cells, word, code, _ONE, _ONE, _ZERO)
    else:
        _loop(cells, word, code, _ONE, _ONE, _ONE)


@compiled
def _accumulate(cells: np.ndarray, word: np.ndarray) -> None:
    for i in range(word[1]):
        out, a, total = word[3] + i * word[4], word[6] + i * word[7], 0.0
        if word[5]:
            for j in range(word[2]):
                cells[out + j] += cells[a + j]
        else:
            for j in range(word[2]):
                total += cells[a + j]
            cells[out] += total


@compiled
def _product(cells: np.ndarray, word: np.ndarray) -> None:
    """Here an operand's first stride says whether it is transposed, and the result's is the
    length that is summed over."""
    rows, columns, inner = np.intp(word[1]), np.intp(word[2]), np.intp(word[4])
    out = cells[word[3] :][: rows * columns].reshape(rows, columns)
    a, b = cells[word[6] :][: rows * inner], cells[word[9] :][: inner * columns]
    if word[7] and word[10]:
        np.dot(a.reshape(inner, rows).T, b.reshape(columns, inner).T, out)
    elif word[7]:
        np.dot(a.reshape(inner, rows).T, b.reshape(inner, columns), out)
    elif word[10]:
        np.dot(a.reshape(rows, inner), b.reshape(columns, inner).T, out)
    else:
        np.dot(a.reshape(rows, inner), b.reshape(inner, columns), out)


@compiled
def _run_tuned(cells: np.ndarray, word: np.ndarray, code: int) -> bool:
    """Runs the instruction if it has a fast loop, and says whether it did."""
    is_dense = word[5] == _ONE and max(word[8], word[11]) == _ONE
    if code == PRODUCT:
        _product(cells, word)
    elif code == ACCUMULATE and word[8] == _ONE and word[5] <= _ONE:
        _accumulate(cells, word)
    elif is_dense and code == ADD:
        _arithmetic(cells, word, ADD)
    elif is_dense and code == SUBTRACT:
        _arithmetic(cells, word, SUBTRACT)
    elif is_dense and code == MULTIPLY:
        _arithmetic(cells, word, MULTIPLY)
    elif is_dense and code == DIVIDE:
        _arithmetic(cells, word, DIVIDE)
    elif code == COPY and word[5] == _ONE and word[8] == _ONE:
        _loop(cells, word, COPY, _ONE, _ONE, _ZERO)
    elif code == COPY and word[5] == _ONE and word[8] == _ZERO:
        _loop(cells, word, COPY, _ONE, _ZERO, _ZERO)
    else:
        return False
    return True


@compiled
def run(words: np.ndarray, cells: np.ndarray, places: np.ndarray, tuned: bool | None) -> None:
    """A move takes its offsets from ``places [count, 2]``, starting at its second word.

    If ``tuned`` is None, numba leaves out products and the fast loops, which are slow to compile.
    """
    for k in range(len(words)):
        word = words[k]
        code = int(np.intp(word[0]))
        if tuned is not None:  # noqa: SIM102  (numba prunes this test only if it stands alone)
            if _run_tuned(cells, word, code):
                continue
        if code >= MOVE:
            for j in range(word[1], word[1] + word[2]):
                out, value = word[3] + places[j, 0], cells[word[6] + places[j, 1]]
                cells[out] = value if code == MOVE else cells[out] + value
        else:
            _loop(cells, word, code, word[5], word[8], word[11])
