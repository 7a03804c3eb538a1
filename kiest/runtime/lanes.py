"""A numba type for a SIMD vector of 16 floats, with one lane for each spin of a block.

LLVM does not vectorise the gather and scatter loops of the solvers by itself. With this type a
kernel states the vector operations, and LLVM maps them on to the registers that the processor has.
Vectors are loaded from the rows of C-ordered ``(n, 16)`` arrays, and support ``+ - * /`` with each
other and with scalars. Arrays of bytes hold small counts, which become float32 when loaded.

The functions under ``@intrinsic`` can be called only from compiled code. Their docstrings describe
that call, but their bodies run during compilation, when each argument is a numba type.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from kiest.runtime.jit import intrinsic
from kiest.runtime.types import Array

WIDTH = 16  # The number of lanes. Sixteen float32 values fill one cache line.
_CACHE_LINE_BYTES = 64
_BYTE_VECTOR = ir.VectorType(ir.IntType(8), WIDTH)
_LANE_INDEX = ir.IntType(32)


def lane_zeros(n_rows: int, dtype: DTypeLike = np.float64) -> Array:
    """Return zeros of shape ``(n_rows, 16)`` that start at the beginning of a cache line."""
    n_bytes = n_rows * WIDTH * np.dtype(dtype).itemsize
    buffer = np.zeros(n_bytes + _CACHE_LINE_BYTES, np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE_BYTES
    aligned: Array = buffer[start : start + n_bytes].view(dtype)
    return aligned.reshape(n_rows, WIDTH)


def to_lanes(values: Array, dtype: DTypeLike = np.float64) -> Array:
    """Transpose ``values``, of shape ``(n_spins, n)``, into ``(n, 16)``. Spare lanes hold zeros."""
    lanes = lane_zeros(values.shape[1], dtype)
    lanes[:, : len(values)] = values.T
    return lanes


class Lanes(types.Type):
    """The numba type of 16 floats that were loaded from an array of the given ``dtype``."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = types.float32 if dtype == types.uint8 else dtype
        super().__init__(f"Lanes({self.dtype})")

    @property
    def vector(self) -> ir.VectorType:
        """The LLVM type that represents these lanes."""
        element = ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType()
        return ir.VectorType(element, WIDTH)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells numba to hold ``Lanes`` as one LLVM vector."""

    def __init__(self, manager: object, lanes_type: Lanes) -> None:
        super().__init__(manager, lanes_type, lanes_type.vector)


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    """Return a vector with ``scalar`` in every lane."""
    zeros = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    in_first_lane = builder.insert_element(zeros, scalar, _LANE_INDEX(0))
    all_from_first_lane = ir.Constant(ir.VectorType(_LANE_INDEX, WIDTH), None)
    return builder.shuffle_vector(in_first_lane, zeros, all_from_first_lane)


def _as_vectors(
    context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
) -> list[ir.Value]:
    """Return the arguments as vectors of the result's type, with scalars repeated in every lane."""
    vectors = []
    for value, value_type in zip(args, signature.args, strict=True):
        if isinstance(value_type, Lanes):
            vectors.append(value)
        else:
            scalar = context.cast(builder, value, value_type, signature.return_type.dtype)
            vectors.append(_broadcast(builder, scalar))
    return vectors


def _row_type(array_type: Any) -> ir.VectorType:
    """Return the LLVM type of one row of an array, as it lies in memory."""
    if array_type.dtype == types.uint8:
        return _BYTE_VECTOR
    return Lanes(array_type.dtype).vector


def _row_pointer(
    context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
) -> ir.Value:
    """Return the address of ``array[row]``, where these are the first two of ``args``."""
    array_type, index_type = signature.args[:2]
    data = context.make_array(array_type)(context, builder, args[0]).data
    index = context.cast(builder, args[1], index_type, types.intp)
    first_entry = builder.mul(index, index.type(WIDTH)) if array_type.ndim == 2 else index
    return builder.bitcast(builder.gep(data, [first_entry]), _row_type(array_type).as_pointer())


def _holds_lanes(array_type: object) -> bool:
    """Test for the type of a C-ordered vector or matrix. Its size is up to the caller."""
    return isinstance(array_type, types.Array) and array_type.ndim <= 2 and array_type.layout == "C"


@intrinsic
def load(typing_context: object, array: Any, row: Any) -> Any:
    """Return ``array[row]`` as lanes. Of a vector, these are the 16 entries from that index on."""
    if not _holds_lanes(array):
        return None

    def codegen(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> ir.Value:
        pointer = _row_pointer(context, builder, signature, args)
        vector = builder.load(pointer, align=1, typ=_row_type(array))
        if vector.type == _BYTE_VECTOR:
            return builder.uitofp(vector, signature.return_type.vector)
        return vector

    return Lanes(array.dtype)(array, row), codegen


@intrinsic
def store(typing_context: object, array: Any, row: Any, value: Any) -> Any:
    """Set ``array[row] = value``, where ``value`` is lanes in the precision of ``array``."""
    if not _holds_lanes(array) or value != Lanes(array.dtype):
        return None

    def codegen(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> None:
        vector = args[2]
        if _row_type(array) == _BYTE_VECTOR:
            vector = builder.fptoui(vector, _BYTE_VECTOR)
        builder.store(vector, _row_pointer(context, builder, signature, args), align=1)

    return types.void(array, row, value), codegen


@intrinsic
def on_stack(typing_context: object, length: Any, like: Any) -> Any:
    """Return an unfilled vector that lasts until the function returns, and needs no allocation.

    ``length`` must be a constant. ``like`` is a NumPy type, or an array of the wanted type.
    """
    if not isinstance(length, types.IntegerLiteral):
        return None
    array_type = types.Array(like.dtype, 1, "C")

    def codegen(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> ir.Value:
        entry_type = context.get_data_type(like.dtype)
        data = cgutils.alloca_once(builder, entry_type, length.literal_value)
        data.align = _CACHE_LINE_BYTES
        entry_bytes = cgutils.intp_t(context.get_abi_sizeof(entry_type))
        array = context.make_array(array_type)(context, builder)
        shape = [cgutils.intp_t(length.literal_value)]
        context.populate_array(
            array, data=data, shape=shape, strides=[entry_bytes], itemsize=entry_bytes, meminfo=None
        )
        return array._getvalue()

    return array_type(length, like), codegen


@intrinsic
def from_bits(typing_context: object, like: Any, word: Any) -> Any:
    """Return the low 16 bits of ``word`` as zeros and ones, in the precision of array ``like``."""

    def codegen(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> ir.Value:
        low_bits = context.cast(builder, args[1], signature.args[1], types.uint16)
        flags = builder.bitcast(low_bits, ir.VectorType(ir.IntType(1), WIDTH))
        return builder.uitofp(flags, signature.return_type.vector)

    return Lanes(like.dtype)(like, word), codegen


@intrinsic
def cast(typing_context: object, like: Any, value: Any) -> Any:
    """Return ``value`` as lanes in the precision of array ``like``. A scalar fills every lane."""

    def codegen(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> ir.Value:
        source_type = signature.args[1]
        target_type = signature.return_type
        if not isinstance(source_type, Lanes):
            scalar = context.cast(builder, args[1], source_type, target_type.dtype)
            return _broadcast(builder, scalar)
        if source_type == target_type:
            return args[1]
        convert = builder.fpext if target_type.dtype.bitwidth == 64 else builder.fptrunc
        return convert(args[1], target_type.vector)

    return Lanes(like.dtype)(like, value), codegen


@intrinsic
def if_positive(typing_context: object, test: Any, then: Any, otherwise: Any) -> Any:
    """Return ``then`` in the lanes where ``test > 0``, and ``otherwise`` in the rest."""

    def codegen(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> ir.Value:
        tested, if_true, if_false = _as_vectors(context, builder, signature, args)
        zeros = tested.type(None)
        return builder.select(builder.fcmp_ordered(">", tested, zeros), if_true, if_false)

    result_type = test
    return result_type(test, then, otherwise), codegen


@intrinsic
def largest(typing_context: object, value: Any) -> Any:
    """Return the largest of the 16 lanes."""

    def codegen(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> ir.Value:
        vector = args[0]
        return call_llvm(builder, "vector.reduce.fmax", vector, vector.type.element)

    return value.dtype(value), codegen


@intrinsic
def product(typing_context: object, value: Any) -> Any:
    """Return the product of the 16 lanes."""

    def codegen(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> ir.Value:
        vector = args[0]
        # Multiply the lower half of the lanes by the upper half, until one lane is left.
        while vector.type.count > 1:
            half = vector.type.count // 2
            indices = ir.VectorType(_LANE_INDEX, half)
            lower = builder.shuffle_vector(vector, vector, indices(list(range(half))))
            upper = builder.shuffle_vector(vector, vector, indices(list(range(half, 2 * half))))
            vector = builder.fmul(lower, upper)
        return builder.extract_element(vector, _LANE_INDEX(0))

    return value.dtype(value), codegen


@intrinsic
def trailing_zeros(typing_context: object, word: Any) -> Any:
    """Return the index of an integer's lowest set bit."""

    def codegen(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> ir.Value:
        is_undefined_for_zero = ir.IntType(1)(0)
        return builder.cttz(args[0], is_undefined_for_zero)

    result_type = word
    return result_type(word), codegen


def call_llvm(
    builder: ir.IRBuilder, name: str, vector: ir.Value, result_type: ir.Type | None = None
) -> ir.Value:
    """Emit a call of the LLVM intrinsic ``name`` on a vector, whose type is the default result."""
    if result_type is None:
        result_type = vector.type
    precision = "f32" if isinstance(vector.type.element, ir.FloatType) else "f64"
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(result_type, [vector.type]),
        f"llvm.{name}.v{WIDTH}{precision}",
    )
    return builder.call(function, [vector])


def _define_operator(operation: Callable[..., object], instruction: str) -> None:
    """Make a binary operator emit ``instruction`` for two lanes, or for lanes and a scalar."""

    def result_type(left: object, right: object) -> Lanes | None:
        non_scalars = {
            operand for operand in (left, right) if not isinstance(operand, types.Number)
        }
        if len(non_scalars) != 1:  # Two scalars, or two different types such as two precisions.
            return None
        operand_type = non_scalars.pop()
        return operand_type if isinstance(operand_type, Lanes) else None

    def codegen(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> ir.Value:
        left, right = _as_vectors(context, builder, signature, args)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    type_callable(operation)(lambda typing_context: result_type)
    lower_builtin(operation, Lanes, Lanes)(codegen)
    lower_builtin(operation, Lanes, types.Number)(codegen)
    lower_builtin(operation, types.Number, Lanes)(codegen)


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.isub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.imul, "fmul")
_define_operator(operator.truediv, "fdiv")
_define_operator(operator.itruediv, "fdiv")
