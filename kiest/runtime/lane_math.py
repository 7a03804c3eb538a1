"""Elementary functions on lanes, accurate to about the rounding of float32 or float64.

LLVM would call the scalar C library once for each lane, so these emit polynomials instead.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from kiest.runtime.jit import intrinsic
from kiest.runtime.lanes import WIDTH, Lanes, call_llvm

# ln 2 in two parts. The first has so few bits that its product with an exponent is exact.
_LN2_HEAD = 0.693359375
_LN2_TAIL = -2.1219444005469058e-4


class _Precision(NamedTuple):
    """The constants that differ between float32 and float64.

    Attributes
    ----------
    fraction_bits, exponent_bias
        The layout of the type, from IEEE 754.
    min_exp_argument
        A floor on the argument of ``exp``, which keeps the square of the result a normal number.
    n_exp_terms, n_log_terms
        The lengths of the two series, after which the next term is about one rounding error.
    min_square
        A number that ``log1p`` adds to z². It is too small to change the result, but it keeps the
        powers of z² normal numbers. Arithmetic on subnormal numbers is slow.
    """

    fraction_bits: int
    exponent_bias: int
    min_exp_argument: float
    n_exp_terms: int
    n_log_terms: int
    min_square: float


_FLOAT32 = _Precision(
    fraction_bits=23,
    exponent_bias=127,
    min_exp_argument=-40.0,
    n_exp_terms=7,
    n_log_terms=7,
    min_square=1e-9,
)
_FLOAT64 = _Precision(
    fraction_bits=52,
    exponent_bias=1023,
    min_exp_argument=-300.0,
    n_exp_terms=13,
    n_log_terms=16,
    min_square=1e-18,
)


class _Emitter:
    """Writes vector instructions in the precision of one type of lanes."""

    def __init__(self, builder: ir.IRBuilder, lanes_type: Lanes) -> None:
        n_bits = lanes_type.dtype.bitwidth
        self.builder = builder
        self.float_type = lanes_type.vector
        self.integer_type = ir.VectorType(ir.IntType(n_bits), WIDTH)
        self.precision = _FLOAT32 if n_bits == 32 else _FLOAT64

    def floats(self, value: ir.Value | float) -> ir.Value:
        """Return a Python float as a constant vector, and a vector as it is."""
        return self.float_type([value] * WIDTH) if isinstance(value, float) else value

    def integers(self, value: int) -> ir.Value:
        """Return a constant vector of integers that are as wide as the floats."""
        return self.integer_type([value] * WIDTH)

    def multiply_add(
        self, a: ir.Value | float, b: ir.Value | float, c: ir.Value | float
    ) -> ir.Value:
        """Return ``a * b + c``, which LLVM may fuse into one instruction."""
        product = self.builder.fmul(self.floats(a), self.floats(b), flags=("contract",))
        return self.builder.fadd(product, self.floats(c), flags=("contract",))

    def polynomial(self, x: ir.Value, coefficients: Sequence[ir.Value | float]) -> ir.Value:
        """Return Σ_k c_k x^k, for the ``coefficients`` c, by Estrin's scheme.

        The sum is rewritten as Σ_k (c_2k + c_2k+1 x) (x²)^k, a polynomial of half the length in x².
        The pairs do not depend on one another, so the processor can compute them at the same time.
        """
        if len(coefficients) == 1:
            return coefficients[0]
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        paired = [self.multiply_add(x, odd, even) for even, odd in pairs]
        unpaired = coefficients[2 * len(paired) :]
        square = self.builder.fmul(x, x, flags=("contract",))
        return self.polynomial(square, [*paired, *unpaired])


def _lane_function(emit: Callable[[_Emitter, ir.Value], ir.Value]) -> Any:
    """Turn a function that emits the instructions for f(x) into an intrinsic f on lanes."""

    def define(typing_context: object, lanes_type: Any) -> Any:
        def codegen(
            context: object, builder: ir.IRBuilder, signature: object, args: Sequence[ir.Value]
        ) -> ir.Value:
            return emit(_Emitter(builder, lanes_type), args[0])

        return lanes_type(lanes_type), codegen

    define.__name__ = emit.__name__
    define.__doc__ = emit.__doc__
    return intrinsic(define)


@_lane_function
def absolute(emitter: _Emitter, x: ir.Value) -> ir.Value:
    """Return ``|x|``."""
    return call_llvm(emitter.builder, "fabs", x)


@_lane_function
def sqrt(emitter: _Emitter, x: ir.Value) -> ir.Value:
    """Return the square root of ``x``."""
    return call_llvm(emitter.builder, "sqrt", x)


@_lane_function
def exp(emitter: _Emitter, x: ir.Value) -> ir.Value:
    """Return ``exp(x)``, floored so that its square is a normal number. It must not overflow.

    With n = round(x / ln 2) and r = x - n ln 2, exp(x) = 2^n exp(r). Since |r| <= ln 2 / 2, a
    short Taylor series gives exp(r), and 2^n is built from its bits.
    """
    builder = emitter.builder
    precision = emitter.precision
    floor = emitter.floats(precision.min_exp_argument)
    x = builder.select(builder.fcmp_ordered(">", x, floor), x, floor)

    # Adding 1.5 * 2**fraction_bits rounds x / ln 2 to the integer n, held in the lowest bits.
    shift = 1.5 * 2.0**precision.fraction_bits
    shifted_n = emitter.multiply_add(x, 1 / math.log(2), shift)
    # Numba lets LLVM reorder any instruction that has no flags, which would undo the rounding.
    n = builder.fsub(shifted_n, emitter.floats(shift), flags=("contract",))

    r = emitter.multiply_add(n, -_LN2_HEAD, x)
    r = emitter.multiply_add(n, -_LN2_TAIL, r)
    coefficients = [1 / math.factorial(k) for k in range(precision.n_exp_terms)]
    exp_r = emitter.polynomial(r, coefficients)

    n_as_integer = builder.bitcast(shifted_n, emitter.integer_type)
    biased_exponent = builder.add(n_as_integer, emitter.integers(precision.exponent_bias))
    power_of_two = builder.shl(biased_exponent, emitter.integers(precision.fraction_bits))
    return builder.fmul(exp_r, builder.bitcast(power_of_two, emitter.float_type))


def _emit_log1p(emitter: _Emitter, x: ir.Value) -> ir.Value:
    """Emit log(1 + x) = 2 atanh z = z Σ_k 2 z^2k / (2k + 1), where z = x / (x + 2).

    For -0.5 <= x <= 1, |z| is at most 1/3, and the series converges quickly.
    """
    builder = emitter.builder
    z = builder.fdiv(x, builder.fadd(x, emitter.floats(2.0)))
    coefficients = [2 / (2 * k + 1) for k in range(emitter.precision.n_log_terms)]
    z_squared = emitter.multiply_add(z, z, emitter.precision.min_square)
    return builder.fmul(z, emitter.polynomial(z_squared, coefficients))


@_lane_function
def log1p(emitter: _Emitter, x: ir.Value) -> ir.Value:
    """Return ``log(1 + x)`` for ``-0.5 <= x <= 1``."""
    return _emit_log1p(emitter, x)


@_lane_function
def log(emitter: _Emitter, x: ir.Value) -> ir.Value:
    """Return ``log(x)`` for a positive, normal ``x``.

    The bits of x give x = 2^n m with 1 <= m < 2, and so log(x) = n ln 2 + log1p(m - 1).
    """
    builder = emitter.builder
    bits = builder.bitcast(x, emitter.integer_type)
    fraction_bits = emitter.integers(emitter.precision.fraction_bits)
    biased_exponent = builder.lshr(bits, fraction_bits)
    n = builder.sub(biased_exponent, emitter.integers(emitter.precision.exponent_bias))
    mantissa_bits = builder.sub(bits, builder.shl(n, fraction_bits))
    mantissa = builder.bitcast(mantissa_bits, emitter.float_type)
    log_mantissa = _emit_log1p(emitter, builder.fsub(mantissa, emitter.floats(1.0)))
    return emitter.multiply_add(builder.sitofp(n, emitter.float_type), math.log(2), log_mantissa)
