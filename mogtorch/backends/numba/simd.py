"""A Numba type for eight doubles side by side, and pointers to load them through.

LLVM's own vectoriser guards, peels and unrolls every loop, which on 128 points costs more than the
work. With this type the arithmetic is written as for one number, and LLVM maps it to whatever
vectors the processor has. Nothing here checks an index.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD

# For annotations: what kernels pass around in place of Python objects.
Vector = Any
Pointer = Any


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


_VECTOR = _Vector()


def _repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INDEX(0))
    return _shuffled(builder, first, [0] * LANES)


def _shuffled(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(_INDEX, LANES)(order))


def _operation(result: Any, *kinds: Any) -> Any:
    """Make a function that emits code callable from kernels. A number may stand for a vector.

    `kinds` has `_VECTOR` for such an argument, and None for any other.
    """

    def register(emit: Callable[..., Any], name: Any = None) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            converted = [
                _repeated(builder, context.cast(builder, value, given, types.float64))
                if wanted is _VECTOR and given != _VECTOR
                else value
                for value, given, wanted in zip(values, signature.args, kinds, strict=True)
            ]
            return emit(builder, *converted)

        if name is None:
            name = emit
            lower_builtin(name, *[types.Any] * len(kinds))(lower)
        else:
            for pair in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
                lower_builtin(name, *pair)(lower)

        def typer(a: Any, b: Any = None, c: Any = None, d: Any = None) -> Any:
            return result if name is emit or _VECTOR in (a, b) else None

        type_callable(name)(lambda context: typer)
        return name

    return register


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


for _name, _instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    for _prefix in "", "i":
        _operation(_VECTOR, _VECTOR, _VECTOR)(
            _arithmetic(_instruction), getattr(operator, _prefix + _name)
        )


@_operation(_VECTOR, _VECTOR)
def filled(builder: Any, value: Any) -> Any:
    return value


@_operation(_VECTOR, _VECTOR, _VECTOR, _VECTOR, _VECTOR)
def if_below(builder: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", value, limit), then, otherwise)


@_operation(types.float64, _VECTOR)
def total(builder: Any, value: Any) -> Any:
    for half in 4, 2, 1:
        value = builder.fadd(value, _shuffled(builder, value, [k ^ half for k in range(LANES)]))
    return builder.extract_element(value, _INDEX(0))


@_operation(_VECTOR, _VECTOR)
def power_of_two(builder: Any, rounded: Any) -> Any:
    """Two to the whole number in the low bits."""
    exponent = builder.add(builder.bitcast(rounded, _INTEGERS), _INTEGERS([1023] * LANES))
    return builder.bitcast(builder.shl(exponent, _INTEGERS([52] * LANES)), _DOUBLES)


@_operation(types.UniTuple(_VECTOR, 2), _VECTOR)
def fraction_and_exponent(builder: Any, value: Any) -> Any:
    """Of a positive normal number, with the fraction within a factor of sqrt(2) from 1."""
    bits, places = builder.bitcast(value, _INTEGERS), _INTEGERS([52] * LANES)
    exponent = builder.ashr(builder.sub(bits, _INTEGERS([_SQRT_HALF_BITS] * LANES)), places)
    fraction = builder.bitcast(builder.sub(bits, builder.shl(exponent, places)), _DOUBLES)
    whole = builder.sitofp(builder.trunc(exponent, ir.VectorType(_INDEX, LANES)), _DOUBLES)
    pair = builder.insert_value(ir.ArrayType(_DOUBLES, 2)(None), fraction, 0)
    return builder.insert_value(pair, whole, 1)


def _address(builder: Any, pointer: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [at]), _DOUBLES.as_pointer())


@_operation(_VECTOR, None, None)
def load(builder: Any, pointer: Any, at: Any) -> Any:
    return builder.load(_address(builder, pointer, at), align=8)


@_operation(types.none, None, None, _VECTOR)
def store(builder: Any, pointer: Any, at: Any, value: Any) -> Any:
    builder.store(value, _address(builder, pointer, at), align=8)
    return ir.IntType(8).as_pointer()(None)


@_operation(_VECTOR, None, None, None, _VECTOR)
def load_before(builder: Any, pointer: Any, at: Any, end: Any, filler: Any) -> Any:
    """As `load`, but from `end` on nothing is read, and the lanes get `filler`."""
    left = builder.sub(end, at)
    with builder.if_else(builder.icmp_signed(">=", left, left.type(LANES)), True) as (full, part):
        with full:
            whole = builder.load(_address(builder, pointer, at), align=8), builder.block
        with part:
            some = filler
            for lane in range(LANES - 1):
                inside = builder.icmp_signed(">", left, left.type(lane))
                place = builder.add(at, builder.select(inside, at.type(lane), at.type(0)))
                own = builder.insert_element(
                    some, builder.load(builder.gep(pointer, [place])), _INDEX(lane)
                )
                some = builder.select(inside, own, some)
            partial = some, builder.block
    result = builder.phi(_DOUBLES)
    result.add_incoming(*whole)
    result.add_incoming(*partial)
    return result


@intrinsic
def at(typing: Any, source: Any, offset: Any) -> Any:
    """A pointer into a contiguous array, or further along another. It keeps nothing alive."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = values[0]
        if isinstance(source, types.Array):
            start = context.make_array(source)(context, builder, start).data
        return builder.gep(start, [values[1]])

    return types.CPointer(source.dtype)(source, types.int64), emit
