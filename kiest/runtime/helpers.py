"""Functions that only kernels call, in a form that is quick to compile.

Numba would treat each as a program of its own: it would optimise the function with all that it
calls, and make machine code of it. A function four calls deep would be compiled five times. It
would also count the references to each array, and pass a named tuple as hundreds of numbers.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, compiler
from numba.core.registry import cpu_target
from numba.core.typing import templates
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model

from kiest.runtime.jit import OPTIONS, Library


class _Unfinished(Library):
    """LLVM's code for a helper, which is left to be optimised within the kernel that calls it."""

    def __init__(self, codegen: object, name: str) -> None:
        super().__init__(codegen, name)
        self.callees: dict[object, None] = {}

    def add_linking_library(self, library: object) -> None:
        """Only list what the helper calls, so that the kernel links each function once."""
        self.callees[library] = None

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Address(types.Type):
    """The numba type of a named tuple that is passed by its address."""

    def __init__(self, target: Any) -> None:
        assert all(isinstance(field, types.Array | types.BaseNamedTuple) for field in target)
        self.target = target
        super().__init__(f"&{target}")


@register_model(_Address)
class _AddressModel(models.PrimitiveModel):
    """Tells numba to hold an ``_Address`` as a pointer without a type, which is short to write."""

    def __init__(self, manager: object, address_type: _Address) -> None:
        super().__init__(manager, address_type, cgutils.voidptr_t)


def _as_passed(value_type: Any) -> Any:
    """Return the type in which a helper receives a value."""
    if isinstance(value_type, types.BaseNamedTuple):
        return _Address(value_type)
    return types.unliteral(value_type)


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):
    """Gives an ``_Address`` the fields of its tuple."""

    key = _Address

    def generic_resolve(self, address: _Address, name: str) -> Any:  # type: ignore[override]
        return _as_passed(address.target[address.target.fields.index(name)])


@lower_getattr_generic(_Address)
def _load_field(
    context: Any, builder: ir.IRBuilder, address: _Address, pointer: ir.Value, name: str
) -> ir.Value:
    index = address.target.fields.index(name)
    layout = context.get_value_type(address.target)
    # An array is made of 8-byte numbers alone, so no padding lies between the fields.
    offset = sum(map(context.get_abi_sizeof, list(layout.elements)[:index]))
    field = builder.gep(pointer, [cgutils.intp_t(offset)])
    if isinstance(address.target[index], types.BaseNamedTuple):
        return field
    return builder.load(builder.bitcast(field, layout.elements[index].as_pointer()))


def helper(function: Callable[..., object], is_inlined: bool = False) -> Any:
    """Let kernels call ``function``, which may not make or return an array.

    A named tuple among its arguments must hold only arrays and such tuples, and is read by name.
    """

    @cache
    def compiled(argument_types: tuple[Any, ...]) -> Any:
        options = OPTIONS | {"nopython": True, "_nrt": False, "no_cpython_wrapper": True}
        flags = cpu_target.options.parse_as_flags(compiler.Flags(), options)
        flags.no_compile = True
        flags.forceinline = is_inlined
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = _Unfinished(target.codegen(), function.__name__)
        return compiler.compile_extra(
            typing, target, function, argument_types, None, flags, {}, library
        )

    class Call(templates.AbstractTemplate):
        key = function

        def generic(self, given: Sequence[Any], keywords: object) -> Any:
            result = compiled(tuple(map(_as_passed, given)))
            return result.signature.return_type(*map(types.unliteral, given))

    templates.infer_global(function, types.Function(Call))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> ir.Value:
        result = compiled(tuple(map(_as_passed, signature.args)))
        context.add_linking_libs([result.library, *result.library.callees])
        passed = [
            builder.bitcast(cgutils.alloca_once_value(builder, value), cgutils.voidptr_t)
            if isinstance(value_type, types.BaseNamedTuple)
            else value
            for value, value_type in zip(args, signature.args, strict=True)
        ]
        return context.call_internal(builder, result.fndesc, result.signature, passed)

    return function


def inlined(function: Callable[..., object]) -> Any:
    """Make a helper whose body replaces each call, as one in an inner loop must."""
    return helper(function, is_inlined=True)
