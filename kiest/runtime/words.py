"""Packing 64 flags into a word, and writing it at any offset; neither goes past an array's end."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from kiest.runtime.jit import intrinsic

_WORD, _FLAGS = ir.IntType(64), ir.VectorType(ir.IntType(8), 64)


def _holds(array: Any, dtype: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == dtype and array.layout == "C"


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """Return the address at an offset into an array of bytes, and how many are left from there."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(array.data, [values[1]]), builder.sub(array.nitems, values[1])


@intrinsic
def pack_word(_: Any, flags: Any, offset: Any) -> Any:
    """Return the 64 flags from ``offset`` on as bits, lowest first."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, left = _locate(context, builder, signature, values)
        source = cgutils.alloca_once_value(builder, builder.bitcast(address, _FLAGS.as_pointer()))
        with builder.if_then(builder.icmp_signed("<", left, _WORD(64)), likely=False):
            padded = cgutils.alloca_once_value(builder, _FLAGS(None))
            cgutils.raw_memcpy(builder, padded, address, left, 1)
            builder.store(padded, source)
        vector = builder.load(builder.load(source), align=1)
        return builder.bitcast(builder.icmp_unsigned("!=", vector, _FLAGS(None)), _WORD)

    return (types.int64(flags, types.int64), build) if _holds(flags, types.boolean) else None


@intrinsic
def write_word(_: Any, array: Any, offset: Any, word: Any) -> Any:
    """Overwrite the eight bytes from ``offset`` on."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, left = _locate(context, builder, signature, values)
        with builder.if_else(builder.icmp_signed(">=", left, _WORD(8)), True) as (whole, part):
            with whole:
                builder.store(values[2], builder.bitcast(address, _WORD.as_pointer()), align=1)
            with part:
                source = cgutils.alloca_once_value(builder, values[2])
                cgutils.raw_memcpy(builder, address, source, left, 1)

    fits = _holds(array, types.uint8)
    return (types.void(array, types.int64, types.int64), build) if fits else None
