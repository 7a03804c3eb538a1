"""Intrinsics that pack 64 booleans into a 64-bit word, and write a word at any byte offset.

Both treat their array as flat, and neither reads or writes past its end.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from kiest.runtime.jit import intrinsic

_WORD = ir.IntType(64)
_FLAGS = ir.VectorType(ir.IntType(8), 64)  # NumPy stores each boolean in a byte.


def _is_c_array(array_type: object, dtype: object) -> bool:
    """Test whether a numba type is that of a C-ordered array of ``dtype``."""
    if not isinstance(array_type, types.Array):
        return False
    return bool(array_type.dtype == dtype and array_type.layout == "C")


def _address_and_bytes_left(
    context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
) -> tuple[ir.Value, ir.Value]:
    """Return the address at an offset into an array of bytes, and the number of bytes from there.

    The array and the offset are the first two of ``args``.
    """
    array = context.make_array(signature.args[0])(context, builder, args[0])
    offset = args[1]
    address = builder.gep(array.data, [offset])
    n_bytes_left = builder.sub(array.nitems, offset)
    return address, n_bytes_left


@intrinsic
def pack_word(typing_context: object, flags: Any, offset: Any) -> Any:
    """Return the 64 booleans from ``offset`` on as the bits of a word, lowest bit first."""
    if not _is_c_array(flags, types.boolean):
        return None

    def codegen(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> ir.Value:
        address, n_bytes_left = _address_and_bytes_left(context, builder, signature, args)
        source = cgutils.alloca_once_value(builder, builder.bitcast(address, _FLAGS.as_pointer()))
        # Near the end of the array, read from a copy that is padded with zeros.
        is_near_end = builder.icmp_signed("<", n_bytes_left, _WORD(64))
        with builder.if_then(is_near_end, likely=False):
            padded = cgutils.alloca_once_value(builder, _FLAGS(None))
            cgutils.raw_memcpy(builder, padded, address, n_bytes_left, 1)
            builder.store(padded, source)
        vector = builder.load(builder.load(source), align=1)
        bits = builder.icmp_unsigned("!=", vector, _FLAGS(None))
        return builder.bitcast(bits, _WORD)

    return types.int64(flags, types.int64), codegen


@intrinsic
def write_word(typing_context: object, array: Any, offset: Any, word: Any) -> Any:
    """Overwrite the eight bytes from ``offset`` on with ``word``, or as many as the array has."""
    if not _is_c_array(array, types.uint8):
        return None

    def codegen(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> None:
        address, n_bytes_left = _address_and_bytes_left(context, builder, signature, args)
        value = args[2]
        has_room = builder.icmp_signed(">=", n_bytes_left, _WORD(8))
        with builder.if_else(has_room, likely=True) as (whole_word, part_of_word):
            with whole_word:
                builder.store(value, builder.bitcast(address, _WORD.as_pointer()), align=1)
            with part_of_word:
                source = cgutils.alloca_once_value(builder, value)
                cgutils.raw_memcpy(builder, address, source, n_bytes_left, 1)

    return types.void(array, types.int64, types.int64), codegen
