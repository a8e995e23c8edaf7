"""A float32 vector type for numba, as wide as the processor's registers.

numba does not reliably vectorise `exp` or keep a block of sums in registers, so the kernels spell out their vector
operations. They are plain LLVM, which lowers them for any processor.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.polynomial import Chebyshev, Polynomial

from ..arrays import Floats


def _has_avx512() -> bool:
    features = numba.config.CPU_FEATURES
    return "+avx512f" in (llvmlite.binding.get_host_cpu_features().flatten() if features is None else features)


LANES = 16 if _has_avx512() else 8
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
# 2**x on [-0.5, 0.5], to a relative error of 4e-6.
_EXP2 = Chebyshev.interpolate(np.exp2, 4, domain=[-0.5, 0.5]).convert(kind=Polynomial).coef
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest integer in the low bits


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: Any) -> None:
        super().__init__(manager, vector_type, _FLOATS)


_VECTOR = _Vector()


def aligned(size: int) -> Floats:
    """A flat float32 array that starts on a cache line, so that no vector straddles two."""
    space = np.empty(size + 16, np.float32)
    start = -space.ctypes.data % 64 // 4
    return space[start : start + size]


def tiled(rows: Floats, width: int, fill: float) -> Floats:
    """(item, feature), laid out flat as (tile, feature, item within the tile). The last tile is padded."""
    count, features = rows.shape
    whole = count // width
    flat = aligned(-(-count // width) * features * width)
    tiles = flat.reshape(-1, features, width)
    tiles[:whole] = rows[: whole * width].reshape(whole, width, features).transpose(0, 2, 1)
    if count % width:
        tiles[whole] = fill
        tiles[whole, :, : count % width] = rows[whole * width :].T
    return flat


def _constant(value: float) -> Any:
    return ir.Constant(_FLOATS, [float(value)] * LANES)


def _llvm(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), arguments, **options)


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _llvm(builder, f"fmuladd.v{LANES}f32", _FLOATS, a, b, c)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _FLOATS.as_pointer())


def _unary(result: Any, emit: Callable[[Any, Any], Any]) -> Any:
    return intrinsic(lambda _, a: (result(_VECTOR), lambda context, builder, signature, x: emit(builder, *x)))


def _binary(result: Any, emit: Callable[[Any, Any, Any], Any]) -> Any:
    return intrinsic(
        lambda _, a, b: (result(_VECTOR, _VECTOR), lambda context, builder, signature, x: emit(builder, *x))
    )


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4)

    return _VECTOR(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)

    return types.void(array, types.intp, _VECTOR), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_constant(0), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.Constant(_INTS, [0] * LANES))

    return _VECTOR(types.float32), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), lambda context, builder, signature, x: _fma(builder, *x)


@intrinsic
def bit_count(_: Any, mask: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, x: builder.ctpop(x[0])


def _exp2(builder: Any, x: Any) -> Any:
    """For -126 < x < 127."""
    shifted = builder.fadd(x, _constant(_ROUNDER))
    fraction = builder.fsub(x, builder.fsub(shifted, _constant(_ROUNDER)))
    value = _constant(_EXP2[-1])
    for coefficient in _EXP2[-2::-1]:
        value = _fma(builder, value, fraction, _constant(coefficient))
    exponent = builder.shl(builder.bitcast(shifted, _INTS), ir.Constant(_INTS, [23] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(value, _INTS), exponent), _FLOATS)


def _below(builder: Any, a: Any, b: Any) -> Any:
    """One bit a lane."""
    return builder.zext(builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES)), ir.IntType(64))


def _total(builder: Any, x: Any) -> Any:
    zero = ir.FloatType()(0)
    return _llvm(builder, f"vector.reduce.fadd.v{LANES}f32", ir.FloatType(), zero, x, fastmath=("reassoc",))


def _largest(builder: Any, x: Any) -> Any:
    return _llvm(builder, f"vector.reduce.fmax.v{LANES}f32", ir.FloatType(), x, fastmath=("nnan",))


add = _binary(_VECTOR, lambda builder, a, b: builder.fadd(a, b))
subtract = _binary(_VECTOR, lambda builder, a, b: builder.fsub(a, b))
maximum = _binary(_VECTOR, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
below = _binary(types.int64, _below)
absolute = _unary(_VECTOR, lambda builder, x: _llvm(builder, f"fabs.v{LANES}f32", _FLOATS, x))
exp2 = _unary(_VECTOR, _exp2)
total = _unary(types.float32, _total)
largest = _unary(types.float32, _largest)
