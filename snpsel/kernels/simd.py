"""Vector and bit instructions that Numba does not expose.

They are written as generic LLVM, which lowers them to whatever the CPU has.
Offsets count elements from the start of a contiguous array, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # Callers leave out the first parameter, the typing context.

LOW_BITS = np.uint64(0x5555555555555555)
ONE = np.uint64(1)


class Vector(types.Type):
    """A register of float32 lanes."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"Vector({lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.FloatType(), vector.lanes))


def _pointer(context: Any, builder: Any, signature: Any, args: Any, to: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), context.get_value_type(to).as_pointer())


def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_pointer(context, builder, signature, args, signature.return_type), align=1)


@intrinsic
def load(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Load len(lanes) floats. A tuple's length is part of its type, so known when compiling."""
    return Vector(len(lanes))(array, types.intp, lanes), _load


@intrinsic
def load_word(_: Any, array: Any, offset: Any) -> Any:
    """Load eight bytes from any alignment."""
    return types.uint64(array, types.intp), _load


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Store a vector or a word."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args, value), align=1)

    return types.none(array, types.intp, value), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line ahead of its use. Any address is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _pointer(context, builder, signature, args, types.uint8)
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
        call = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(call, [address, int32(0), int32(3), int32(1)])

    return types.none(array, types.intp), emit


@intrinsic
def splat(_: Any, value: Any, lanes: Any) -> Any:
    """A vector with one value in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)(None)
        for lane in range(len(lanes)):
            vector = builder.insert_element(vector, args[0], ir.IntType(32)(lane))
        return vector

    return Vector(len(lanes))(types.float32, lanes), emit


@intrinsic
def popcount(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _c, builder, _s, args: builder.ctpop(args[0])


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.false_bit)

    return types.int64(types.uint64), emit


def _define(python_operator: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda _c, builder, _s, args: getattr(builder, instruction)(*args)

    @overload(python_operator)
    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants both signatures the same.
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) else None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
