"""Numba types for 64 bytes of numbers side by side, and pointers to load them through.

LLVM's own vectoriser guards, peels and unrolls every loop, which on 128 points costs more than the
work. With these types the arithmetic is written as for one number, and LLVM maps it to whatever
vectors the processor has. A vector holds 8 doubles or 16 singles, as its pointer does, so one
function serves both. Nothing here checks an index.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_INDEX = ir.IntType(32)

# For annotations: what kernels pass around in place of Python objects.
Vector = Any
Pointer = Any


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")

    @property
    def layout(self) -> Any:
        single = self.dtype == types.float32
        return ir.VectorType(ir.FloatType() if single else ir.DoubleType(), LANES << single)


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.layout)


def _kind_of(given: Any) -> _Vector:
    """That of the first vector, or else of the first pointer; with neither, of doubles."""
    own = [x for kind in (_Vector, types.CPointer) for x in given if isinstance(x, kind)]
    return _Vector(own[0].dtype if own else types.float64)


def _shuffled(builder: Any, value: Any, order: Any) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(_INDEX, len(order))(list(order)))


def _operation(vectors: str, result: Callable[[_Vector], Any] = lambda own: own) -> Any:
    """Make a function that emits code callable from kernels.

    `vectors` has "v" for each argument that is a vector, or a number that stands for one, and "."
    for any other.
    """

    def register(emit: Callable[..., Any], name: Any = None) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            # LLVM would unroll the loops around this, which costs more than a few turns of them.
            builder.function.attributes.add("optsize")
            kind, converted = _kind_of(signature.args), []
            for value, given, wanted in zip(values, signature.args, vectors, strict=True):
                if wanted == "v" and not isinstance(given, _Vector):
                    number = context.cast(builder, value, given, kind.dtype)
                    first = builder.insert_element(kind.layout(None), number, _INDEX(0))
                    value = _shuffled(builder, first, [0] * kind.layout.count)
                converted.append(value)
            return emit(builder, *converted)

        if name is None:
            name = emit
            lower_builtin(name, *[types.Any] * len(vectors))(lower)
        else:
            for pair in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
                lower_builtin(name, *pair)(lower)

        def typer(a: Any, b: Any = None, c: Any = None, d: Any = None) -> Any:
            known = name is emit or isinstance(a, _Vector) or isinstance(b, _Vector)
            return result(_kind_of((a, b, c, d))) if known else None

        type_callable(name)(lambda context: typer)
        return name

    return register


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


for _name, _instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    for _prefix in "", "i":
        _operation("vv")(_arithmetic(_instruction), getattr(operator, _prefix + _name))


@_operation("v")
def filled(builder: Any, value: Any) -> Any:
    """With doubles."""
    return value


@_operation("v.")
def filled_like(builder: Any, value: Any, like: Any) -> Any:
    return value


@_operation("v", lambda own: types.int64)
def lanes(builder: Any, value: Any) -> Any:
    return ir.IntType(64)(value.type.count)


@_operation("vvvv")
def if_below(builder: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", value, limit), then, otherwise)


@_operation("vv", lambda own: types.boolean)
def any_below(builder: Any, value: Any, limit: Any) -> Any:
    bits = ir.IntType(value.type.count)
    marks = builder.bitcast(builder.fcmp_ordered("<", value, limit), bits)
    return builder.icmp_unsigned("!=", marks, bits(0))


@_operation("vv")
def larger(builder: Any, value: Any, other: Any) -> Any:
    """A NaN in `value` stays, as in `smaller`."""
    return builder.select(builder.fcmp_ordered("<", value, other), other, value)


@_operation("vv")
def smaller(builder: Any, value: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", other, value), other, value)


@_operation("v", lambda own: own.dtype)
def total(builder: Any, value: Any) -> Any:
    while (half := value.type.count // 2) >= 1:
        parts = (_shuffled(builder, value, range(k, k + half)) for k in (0, half))
        value = builder.fadd(*parts)
    return builder.extract_element(value, _INDEX(0))


def _bits(value: Any) -> tuple[Callable[[int], Any], Any]:
    """Integer constants of a vector's shape, and NumPy's facts about its numbers."""
    count = value.type.count
    facts = np.finfo(np.float64 if count == LANES else np.float32)
    return lambda x: ir.VectorType(ir.IntType(facts.bits), count)([x] * count), facts


@_operation("v")
def power_of_two(builder: Any, rounded: Any) -> Any:
    """The number whose biased exponent is in the low bits."""
    constant, facts = _bits(rounded)
    bits = builder.bitcast(rounded, constant(0).type)
    return builder.bitcast(builder.shl(bits, constant(facts.nmant)), rounded.type)


@_operation("v", lambda own: types.UniTuple(own, 2))
def fraction_and_exponent(builder: Any, value: Any) -> Any:
    """Of a positive normal number, with the fraction within a factor of sqrt(2) from 1."""
    constant, facts = _bits(value)
    least = constant(np.array(0.5**0.5, facts.dtype).view(f"i{facts.bits // 8}").item())
    bits, places = builder.bitcast(value, least.type), constant(facts.nmant)
    exponent = builder.ashr(builder.sub(bits, least), places)
    fraction = builder.bitcast(builder.sub(bits, builder.shl(exponent, places)), value.type)
    short = builder.trunc(exponent, ir.VectorType(_INDEX, value.type.count))
    pair = builder.insert_value(ir.ArrayType(value.type, 2)(None), fraction, 0)
    return builder.insert_value(pair, builder.sitofp(short, value.type), 1)


def _address(builder: Any, pointer: Any, at: Any, count: int = 0) -> Any:
    number = pointer.type.pointee
    count = count or LANES << (number == ir.FloatType())
    return builder.bitcast(builder.gep(pointer, [at]), ir.VectorType(number, count).as_pointer())


@_operation("..")
def load(builder: Any, pointer: Any, at: Any) -> Any:
    return builder.load(_address(builder, pointer, at), align=4)


@_operation("..v", lambda own: types.none)
def store(builder: Any, pointer: Any, at: Any, value: Any) -> Any:
    """Through a pointer to singles, 8 doubles become 8 singles."""
    address = _address(builder, pointer, at, value.type.count)
    if address.type.pointee != value.type:
        value = builder.fptrunc(value, address.type.pointee)
    builder.store(value, address, align=4)
    return ir.IntType(8).as_pointer()(None)


@_operation("...v")
def load_before(builder: Any, pointer: Any, at: Any, end: Any, filler: Any) -> Any:
    """As `load` for doubles, but from `end` on nothing is read, and the lanes get `filler`."""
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
    result = builder.phi(filler.type)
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


def _recast(dtype: Any) -> Any:
    def typed(typing: Any, pointer: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.bitcast(values[0], context.get_value_type(signature.return_type))

        return types.CPointer(dtype)(pointer), emit

    return intrinsic(typed)


# The same memory, for numbers of another type.
as_singles, as_integers = _recast(types.float32), _recast(types.int64)
as_counters = _recast(types.uint32)
