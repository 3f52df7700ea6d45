"""A Numba type for `LANES` doubles held in vector registers.

Numba's loop vectoriser cannot keep a block of accumulators in registers, which the hot loop needs.
Every lane goes through the same instructions, so a point's result does not depend on its neighbours.
Numba's cache does not watch this file: after changing it, touch kernel.py and density.py.
It rests on parts of Numba that are not public, and tests/maths/test_simd.py fails if they change.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import njit, types
from numba.core import cgutils, config
from numba.extending import intrinsic, models, overload, register_model

# Four accumulators of this width must fit in the register file.
_FEATURES = getattr(config, "CPU_FEATURES", None)
if _FEATURES is None:
    _FEATURES = binding.get_host_cpu_features().flatten()
LANES = 32 if "+avx512f" in _FEATURES else 8

_intrinsic: Any = intrinsic  # callers do not pass the first argument
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)


class _Lanes(types.Type):
    """The vector's type, as Numba's type inference sees it."""

    def __init__(self) -> None:
        super().__init__(name=f"Lanes{LANES}")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    """And as LLVM does."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _widen(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments as vectors, with each number repeated in every lane."""
    wide = []
    for kind, value in zip(signature.args, args, strict=True):
        if kind != _lanes:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        wide.append(value)
    return wide


def _llvm(name: str) -> Callable[..., Any]:
    """Emits a call to one of LLVM's own vector functions."""

    def emit(builder: Any, *args: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(args))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, args)

    return emit


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> tuple[Any, Callable[..., Any]]:
    """The signature and code generator that `intrinsic` wants."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *_widen(context, builder, signature, args))

    return _lanes(*kinds), generate


def _unary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typer, a: _lanewise(emit, a))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typer, a, b: _lanewise(emit, a, b))


def _define(symbol: Any, emit: Callable[..., Any]) -> None:
    """Makes an operator work when either side is a vector."""
    apply = _binary(emit)
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if _lanes in (a, b) else None)


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)


def _emit_power_of_two(builder: Any, shifted: Any) -> Any:
    """Moves the biased exponent that `_ROUNDER` left in the low bits to its place in a double."""
    bits = builder.shl(builder.bitcast(shifted, _INTEGERS), _INTEGERS([52] * LANES))
    return builder.bitcast(bits, _DOUBLES)


splat = _unary(lambda builder, a: a)
absolute = _unary(_llvm("fabs"))
root = _unary(_llvm("sqrt"))
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
fma: Any = intrinsic(lambda typer, a, b, c: _lanewise(_llvm("fmuladd"), a, b, c))
_power_of_two = _unary(_emit_power_of_two)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of a vector that starts at a flat index of an array."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _DOUBLES.as_pointer())


@_intrinsic
def load(typer: Any, array: Any, start: Any) -> Any:
    """`LANES` doubles from a contiguous array, at a flat index that is not checked."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _lanes(array, types.intp), generate


@_intrinsic
def store(typer: Any, array: Any, start: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _lanes), generate


@njit
def scratch(size: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    padded = np.zeros(size + 8)
    skip = -(np.intp(padded.ctypes.data) // 8) % 8
    return padded[skip : skip + size]


_ROUNDER = 1.5 * 2**52 + 1023  # adding it rounds to an integer, and leaves a biased exponent in the low bits
# Taylor's series of 2^f, economised over |f| <= 1/2: the error is below the rounding of a double.
_TAYLOR = np.polynomial.Polynomial([math.log(2) ** k / math.factorial(k) for k in range(18)])
_ECONOMISED = _TAYLOR.convert(domain=[-0.5, 0.5], kind=np.polynomial.Chebyshev).truncate(12)
_SERIES = tuple(_ECONOMISED.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


@njit(inline="always")
def exp2(power: Any) -> Any:
    """2^power for power <= 0, levelling off at 2^-1000."""
    power = larger(power, -1000.0)
    shifted = power + _ROUNDER
    fraction = power - (shifted - _ROUNDER)
    total = splat(_SERIES[0])
    for k in range(1, len(_SERIES)):
        total = fma(total, fraction, _SERIES[k])
    return total * _power_of_two(shifted)
