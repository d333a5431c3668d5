"""Four float64 values in the four lanes of one register, as a numba type.

The hot loops are short and branchy, which defeats automatic vectorising. Written with lanes they use vector
instructions by construction, and LLVM splits them on processors with narrower registers. `+ - * /` work on lanes,
and a plain number stands for four copies of itself. Indices are neither checked nor wrapped.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vec4 = Any

WIDTH = 4
SMALLEST_LOG = -345.0
SMALLEST = math.exp(SMALLEST_LOG)  # 1e-150: the product of two is still a normal number, and subnormal ones are slow

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSE = ("contract",)  # a product and a sum may become one instruction
_INTEGERS = 1.5 * 2.0**52  # adding this rounds to a whole number, which then stands in the lowest bits
_LOG_2_HIGH = 0.693145751953125  # few bits, so that its multiples are exact
_LOG_2_LOW = 1.4286068203094173e-06


class _Vec4Type(types.Type):
    """The numba type of four lanes."""


_VEC4 = _Vec4Type("Vec4")


@register_model(_Vec4Type)
class _Vec4Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)  # type: ignore[no-untyped-call]


def _floats(value: float) -> Any:
    return ir.Constant(_FLOATS, [value] * WIDTH)


def _bits(value: int) -> Any:
    return ir.Constant(_BITS, [value] * WIDTH)


def _shuffle(builder: Any, first: Any, second: Any, *indices: int) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), list(indices)))


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _VEC4:
        return value
    one = builder.insert_element(_floats(0.0), context.cast(builder, value, kind, types.float64), ir.IntType(32)(0))
    return _shuffle(builder, one, one, 0, 0, 0, 0)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_widen(context, builder, *pair) for pair in zip(values, signature.args, strict=True)))

    return lower


def _operation(emit: Callable[..., Any], result: Any = _VEC4) -> Callable[..., Any]:
    """A function for kernels, from one that writes its instructions: `emit(builder, *lanes)`."""

    def stub() -> None:
        raise TypeError(f"{emit.__name__} works only inside a kernel")

    type_callable(stub)(lambda context: lambda a, b=None, c=None, d=None: result)
    lower_builtin(stub, types.VarArg(types.Any))(_lowering(emit))
    return stub


def _arithmetic(instruction: str, *symbols: Any) -> None:
    lower = _lowering(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE))
    for symbol in symbols:
        type_callable(symbol)(lambda context: lambda a, b: _VEC4 if _VEC4 in (a, b) else None)
        for pair in ((_Vec4Type, _Vec4Type), (_Vec4Type, types.Number), (types.Number, _Vec4Type)):
            lower_builtin(symbol, *pair)(lower)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kind = signature.args[:2]
    many = isinstance(index_kind, types.BaseTuple)
    pairs = (
        zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True) if many else [(values[1], index_kind)]
    )
    index = [context.cast(builder, value, each, types.intp) for value, each in pairs]
    array = context.make_array(kind)(context, builder, values[0])
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, array, index), _FLOATS.as_pointer())


def _load(typing: Any, array: Any, index: Any) -> Any:
    """Four values along an array's last axis, from an index or a tuple of them."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8, typ=_FLOATS)

    return _VEC4(array, index), lower


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes = _widen(context, builder, values[2], signature.args[2])
        builder.store(lanes, _address(context, builder, signature, values), align=8)

    return types.none(array, index, value), lower


load: Callable[..., Vec4] = intrinsic(_load)
store: Callable[..., None] = intrinsic(_store)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    """The second value wins if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    """The second value wins if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _built_in(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), [x])

    return _operation(emit)


def _across(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        x = combine(builder, x, _shuffle(builder, x, x, 2, 3, 0, 1))
        return builder.extract_element(combine(builder, x, _shuffle(builder, x, x, 1, 0, 3, 2)), ir.IntType(32)(0))

    return _operation(emit, types.float64)


larger = _operation(_larger)
smaller = _operation(_smaller)
root = _built_in("sqrt")
absolute = _built_in("fabs")
highest = _across(_larger)
lowest = _across(_smaller)
summed = _across(lambda builder, a, b: builder.fadd(a, b))


@_operation
def broadcast(builder: Any, x: Any) -> Any:
    """Four copies of a number."""
    return x


@_operation
def if_below(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, and `otherwise` in the rest."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@_operation
def four_sums(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sum of each argument's lanes, side by side."""
    ab = builder.fadd(_shuffle(builder, a, b, 0, 4, 2, 6), _shuffle(builder, a, b, 1, 5, 3, 7))
    cd = builder.fadd(_shuffle(builder, c, d, 0, 4, 2, 6), _shuffle(builder, c, d, 1, 5, 3, 7))
    return builder.fadd(_shuffle(builder, ab, cd, 0, 1, 4, 5), _shuffle(builder, ab, cd, 2, 3, 6, 7))


@_operation
def mantissa(builder: Any, x: Any) -> Any:
    """The m of x = m × 2ᵉ with 1 ≤ m < 2, for a positive normal number."""
    fraction = builder.and_(builder.bitcast(x, _BITS), _bits(2**52 - 1))
    return builder.bitcast(builder.or_(fraction, _bits(1023 << 52)), _FLOATS)


@_operation
def exponent(builder: Any, x: Any) -> Any:
    """The e of `mantissa`. Placed in the lowest bits of 2⁵², it needs no conversion from an integer."""
    biased = builder.or_(builder.lshr(builder.bitcast(x, _BITS), _bits(52)), _bits((1023 + 52) << 52))
    return builder.fsub(builder.bitcast(biased, _FLOATS), _floats(2.0**52 + 1023))


@_operation
def exp(builder: Any, x: Any) -> Any:
    """eˣ for x ≤ 0, raised to at least SMALLEST, as is NaN. It is 2ⁿ eʳ with |r| ≤ ½ log 2, by Taylor's series."""

    def fused(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)

    x = _larger(builder, x, _floats(SMALLEST_LOG))
    shifted = fused(x, _floats(1 / math.log(2)), _floats(_INTEGERS))
    n = builder.fsub(shifted, _floats(_INTEGERS))
    r = fused(n, _floats(-_LOG_2_LOW), fused(n, _floats(-_LOG_2_HIGH), x))
    series = _floats(1 / math.factorial(12))
    for power in range(11, -1, -1):
        series = fused(series, r, _floats(1 / math.factorial(power)))
    scale = builder.shl(builder.bitcast(shifted, _BITS), _bits(52))
    return builder.bitcast(builder.add(builder.bitcast(series, _BITS), scale), _FLOATS)


def span(*bounds: Any) -> range:
    """`range`, for a function whose loops are short or already in lanes. It tells LLVM not to unroll them.

    Unrolling makes such loops no faster, and would double the time that the first run waits for the compiler.
    """
    return range(*bounds)


@type_callable(span)
def _type_span(context: Any) -> Any:
    return lambda a, b=None, c=None: (
        types.range_state64_type if a != types.uint64 else types.unsigned_range_state64_type
    )


@lower_builtin(span, types.VarArg(types.Any))  # type: ignore[untyped-decorator]
def _lower_span(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.function.attributes.add("optsize")
    kind = signature.return_type.dtype
    bounds = [context.cast(builder, *pair, kind) for pair in zip(values, signature.args, strict=True)]
    return context.get_function(range, signature.return_type(*[kind] * len(bounds)))(builder, bounds)


def padded(count: int) -> int:
    """A length that holds whole lanes."""
    return -(-count // WIDTH) * WIDTH
