"""A numba type for one row of an array, held in vector registers.

A row is one cache line: `WIDTH` doubles, or twice as many singles. Written as a loop over columns,
a sum of rows goes through memory and an overlap test for each term, which takes several times as
long. Lanes add, subtract and multiply, also by a float.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LINE = 64
"""In bytes."""
WIDTH = LINE // 8


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        super().__init__(f"Lanes({dtype})")
        self.dtype, self.rows = dtype, types.Array(dtype, 2, "C")

    @property
    def vector(self) -> Any:
        element = ir.DoubleType() if self.dtype == types.float64 else ir.FloatType()
        return ir.VectorType(element, 8 * LINE // self.dtype.bitwidth)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_end_type: Any) -> None:
        super().__init__(manager, front_end_type, front_end_type.vector)


def _address(context: Any, builder: Any, lanes: _Lanes, array: Any, row: Any) -> Any:
    data = context.make_array(lanes.rows)(context, builder, array).data
    first = builder.gep(data, [builder.mul(row, row.type(lanes.vector.count))])
    return builder.bitcast(first, lanes.vector.as_pointer())


def _spread(builder: Any, vector: Any, value: Any) -> Any:
    if value.type == vector:
        return value
    first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    """Of the same precision as the array ``like``."""
    lanes = _Lanes(like.dtype)
    return lanes(like), lambda *_: lanes.vector(None)


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """``array[row]``. Nothing checks the bounds, or that a row is a `LINE` long."""
    lanes = _Lanes(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, lanes, *arguments), align=4)

    return lanes(lanes.rows, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    """``array[row] = lanes``, as unchecked as `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, lanes, *arguments[:2]), align=4)

    return types.void(lanes.rows, types.intp, lanes), generate


@intrinsic
def prefetch(typing: Any, array: Any, row: Any) -> Any:
    """Asks the cache for ``array[row]``, which may lie past the end."""
    lanes = _Lanes(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_address(context, builder, lanes, *arguments), byte)
        builder.call(function, [address, word(0), word(2), word(1)])  # To read, into L2, data.

    return types.void(lanes.rows, types.intp), generate


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum over the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (vector,) = arguments
        while (half := vector.type.count // 2) > 0:
            places = ir.VectorType(ir.IntType(32), half)
            low, high = (places(list(range(first, first + half))) for first in (0, half))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, p) for p in (low, high)))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return lanes.dtype(lanes), generate


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = signature.return_type.vector
        operands = (_spread(builder, vector, argument) for argument in arguments)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        return right(right if left == right else right.dtype, right), generate

    @overload(operation, strict=False)
    def choose(left: Any, right: Any) -> Any:
        if isinstance(right, _Lanes) and (left == right or isinstance(left, types.Float)):
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
