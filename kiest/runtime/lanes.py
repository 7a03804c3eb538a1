"""A numba type for 16 floats that move together: one lane for each spin of a block.

LLVM does not vectorise the gather and scatter loops of the solvers by itself. With this type a
kernel says so outright, and LLVM maps the lanes on to whatever registers the processor has. Values
are loaded from the rows of C-ordered ``(n, 16)`` arrays, and take ``+ - * /`` with each other and
with scalars. Arrays of bytes hold small counts, which are float32 once loaded.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from kiest.runtime.jit import intrinsic
from kiest.runtime.types import Array

WIDTH = 16
_CACHE_LINE = 64
_BYTES = ir.VectorType(ir.IntType(8), WIDTH)


def lane_zeros(n_rows: int, dtype: Any = np.float64) -> Array:
    """Return ``(n_rows, 16)`` zeros whose rows do not straddle cache lines."""
    size = n_rows * WIDTH * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(n_rows, WIDTH)


def to_lanes(values: Array, dtype: Any = np.float64) -> Array:
    """Lay out up to 16 rows, one for each spin, as lanes; spare lanes hold zeros."""
    lanes = lane_zeros(values.shape[1], dtype)
    lanes[:, : len(values)] = values.T
    return lanes


class Lanes(types.Type):
    """The numba type of 16 floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = types.float32 if dtype == types.uint8 else dtype
        super().__init__(f"Lanes({self.dtype})")

    @property
    def vector(self) -> ir.VectorType:
        return ir.VectorType(
            ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), WIDTH
        )


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


def _broadcast(builder: Any, scalar: Any) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    index = ir.IntType(32)
    first = builder.insert_element(blank, scalar, index(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(index, WIDTH), None))


def _coerce(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return the arguments as vectors of the result's type, with scalars repeated."""
    dtype = signature.return_type.dtype
    return [
        value
        if isinstance(kind, Lanes)
        else _broadcast(builder, context.cast(builder, value, kind, dtype))
        for value, kind in zip(values, signature.args, strict=True)
    ]


def _row_type(array: Any) -> ir.VectorType:
    return _BYTES if array.dtype == types.uint8 else Lanes(array.dtype).vector


def _row_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, row = signature.args[:2]
    data = context.make_array(array)(context, builder, values[0]).data
    rows = builder.bitcast(data, _row_type(array).as_pointer())
    return builder.gep(rows, [context.cast(builder, values[1], row, types.intp)])


def _holds_lanes(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 2 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Return ``array[row]``."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _row_pointer(context, builder, signature, values)
        value = builder.load(pointer, align=1, typ=_row_type(array))
        return (
            builder.uitofp(value, signature.return_type.vector) if value.type == _BYTES else value
        )

    return (Lanes(array.dtype)(array, row), build) if _holds_lanes(array) else None


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Set ``array[row] = value``."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = builder.fptoui(values[2], _BYTES) if _row_type(array) == _BYTES else values[2]
        builder.store(value, _row_pointer(context, builder, signature, values), align=1)

    fits = _holds_lanes(array) and value == Lanes(array.dtype)
    return (types.void(array, row, value), build) if fits else None


@intrinsic
def from_bits(_: Any, like: Any, word: Any) -> Any:
    """Return the low 16 bits of ``word`` as zeros and ones, in the precision of array ``like``."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        short = context.cast(builder, values[1], signature.args[1], types.uint16)
        flags = builder.bitcast(short, ir.VectorType(ir.IntType(1), WIDTH))
        return builder.uitofp(flags, signature.return_type.vector)

    return Lanes(like.dtype)(like, word), build


@intrinsic
def cast(_: Any, like: Any, value: Any) -> Any:
    """Return lanes, or a repeated scalar, in the precision of array ``like``."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source, target = signature.args[1], signature.return_type
        if not isinstance(source, Lanes):
            return _broadcast(builder, context.cast(builder, values[1], source, target.dtype))
        if source == target:
            return values[1]
        convert = builder.fpext if target.dtype.bitwidth == 64 else builder.fptrunc
        return convert(values[1], target.vector)

    return Lanes(like.dtype)(like, value), build


@intrinsic
def if_positive(_: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """Return ``then`` in the lanes where ``test > 0``, and ``otherwise`` in the rest."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        test, then, otherwise = _coerce(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", test, test.type(None)), then, otherwise)

    return test(test, then, otherwise), build


@intrinsic
def largest(_: Any, value: Any) -> Any:
    """Return the largest of the 16 lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_llvm(builder, "vector.reduce.fmax", values[0], values[0].type.element)

    return value.dtype(value), build


@intrinsic
def product(_: Any, value: Any) -> Any:
    """Return the product of the 16 lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, index = values[0], ir.IntType(32)
        while n := vector.type.count // 2:
            low, high = (ir.VectorType(index, n)(list(range(k, k + n))) for k in (0, n))
            vector = builder.fmul(
                *(builder.shuffle_vector(vector, vector, half) for half in (low, high))
            )
        return builder.extract_element(vector, index(0))

    return value.dtype(value), build


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    """Return the place of an integer's lowest set bit."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return word(word), build


def call_llvm(builder: Any, name: str, vector: Any, result: Any = None) -> Any:
    """Emit a call of the LLVM intrinsic ``name`` on one vector."""
    suffix = "f32" if isinstance(vector.type.element, ir.FloatType) else "f64"
    kind = ir.FunctionType(result or vector.type, [vector.type])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}{suffix}")
    return builder.call(function, [vector])


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def result_type(left: Any, right: Any) -> Lanes | None:
        kinds = {kind for kind in (left, right) if not isinstance(kind, types.Number)}
        only = kinds.pop() if len(kinds) == 1 else None
        return only if isinstance(only, Lanes) else None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _coerce(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    type_callable(operation)(lambda context: result_type)
    for pair in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *pair)(build)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
