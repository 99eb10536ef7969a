"""A Numba type that holds one number for each of 16 rows, as an LLVM vector.

With its operators, a kernel reads like scalar code for one row, and is always vectorized. A kernel gets its arrays as
pointers: `values[i]` is entry i of all 16 rows. No index is checked.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

Number = Any
"""One number in each lane."""
Entries = Any
"""A pointer to such numbers."""
Table = Any
"""A pointer to plain numbers, which serve all lanes."""

WIDTH = 16
# Products and sums may fuse, but nothing is reordered, so a row's result does not depend on its place.
_FLAGS = ("contract",)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


def _splat(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    """`value` as lanes, if it is a plain number."""
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, lanes.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, _INDICES([0] * WIDTH))


def _among(kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Lanes) and kind.dtype != types.boolean), None)


def _define_operator(function: Any, emit: Callable[..., Any], *, compares: bool = False) -> None:
    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, kinds: Any, keywords: Any) -> Any:
            lanes = _among(kinds)
            return lanes and (Lanes(types.boolean) if compares else lanes)(*kinds)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_splat(context, builder, *pair, _among(signature.args)) for pair in pairs))

    for kinds in ((Lanes,), (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *kinds)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define_operator(_function, lambda builder, a, b, how=_instruction: getattr(builder, how)(a, b, flags=_FLAGS))
_define_operator(operator.neg, lambda builder, a: builder.fneg(a))
for _function, _sign in {operator.gt: ">", operator.lt: "<", operator.eq: "==", operator.ge: ">="}.items():
    _define_operator(_function, lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b), compares=True)

for _function, _instruction in {operator.and_: "and_", operator.or_: "or_", operator.invert: "not_"}.items():

    @infer_global(_function)
    class _MaskTyping(AbstractTemplate):
        def generic(self, kinds: Any, keywords: Any) -> Any:
            return kinds[0](*kinds) if all(kind == Lanes(types.boolean) for kind in kinds) else None

    lower_builtin(_function, types.VarArg(Lanes))(
        lambda context, builder, signature, values, how=_instruction: getattr(builder, how)(*values)
    )


def _llvm(builder: Any, name: str, *values: Any) -> Any:
    vector = values[0].type
    signature = ir.FunctionType(vector, [vector] * len(values))
    full_name = f"llvm.{name}.v{WIDTH}{vector.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), values)


def _unary(emit: Callable[[Any, Any], Any]) -> Any:
    @intrinsic
    def function(typing: Any, x: Any) -> Any:
        return x(x), lambda context, builder, signature, values: emit(builder, values[0])

    return function


sqrt, absolute, nearest, floor = (
    _unary(lambda builder, x, name=name: _llvm(builder, name, x))  # type: ignore[misc]
    for name in ("sqrt", "fabs", "rint", "floor")
)


def series(coefficient: Callable[[int], float], single: int, double: int) -> Any:
    """The sum of coefficient(n) x^n, with as many terms as float32 or float64 needs."""

    def horner(builder: Any, x: Any) -> Any:
        terms = single if isinstance(x.type.element, ir.FloatType) else double
        result, *lower = (ir.Constant(x.type, [coefficient(n)] * WIDTH) for n in reversed(range(terms)))
        for constant in lower:
            result = builder.fadd(builder.fmul(result, x, flags=_FLAGS), constant, flags=_FLAGS)
        return result

    return _unary(horner)


@intrinsic
def power(typing: Any, base: Any, exponent: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _llvm(builder, "pow", values[0], _splat(context, builder, values[1], exponent, base))

    return base(base, exponent), emit


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    lanes = _among((chosen, otherwise))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], (chosen, otherwise), strict=True)
        return builder.select(values[0], *(_splat(context, builder, *pair, lanes) for pair in pairs))

    return lanes(mask, chosen, otherwise), emit


@intrinsic
def everywhere(typing: Any, mask: Any) -> Any:
    """Whether `mask` holds in all lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(WIDTH)
        return builder.icmp_signed("==", builder.bitcast(values[0], bits), bits(-1))

    return types.boolean(mask), emit


@intrinsic
def zero_like(typing: Any, example: Any) -> Any:
    """Lanes of 0 in the precision of some lanes, or of a pointer to them."""
    lanes = example if isinstance(example, Lanes) else example.dtype
    return lanes(example), lambda context, builder, signature, values: ir.Constant(context.get_value_type(lanes), None)


def _float_format(x: Any) -> tuple[Any, int, int]:
    """The integers that are as wide as the lanes `x`, the bits of a mantissa, and the bias of an exponent."""
    bits, mantissa, bias = (32, 23, 127) if isinstance(x.type.element, ir.FloatType) else (64, 52, 1023)
    return ir.VectorType(ir.IntType(bits), WIDTH), mantissa, bias


def _binary_exponent(builder: Any, x: Any) -> Any:
    integers, mantissa, bias = _float_format(x)
    biased = builder.lshr(builder.bitcast(x, integers), integers([mantissa] * WIDTH))
    narrow = builder.trunc(builder.sub(biased, integers([bias] * WIDTH)), _INDICES)
    return builder.sitofp(narrow, x.type)


def _power_of_two(builder: Any, x: Any) -> Any:
    integers, mantissa, bias = _float_format(x)
    for name, limit in ("maxnum", -bias), ("minnum", bias + 1):
        x = _llvm(builder, name, x, x.type([limit] * WIDTH))
    biased = builder.add(builder.sext(builder.fptosi(x, _INDICES), integers), integers([bias] * WIDTH))
    return builder.bitcast(builder.shl(biased, integers([mantissa] * WIDTH)), x.type)


binary_exponent = _unary(_binary_exponent)
"""floor(log2(x)) for x above 0."""
power_of_two = _unary(_power_of_two)
"""2^x for whole numbers x. Beyond the range of the precision, it is 0 or infinite."""


@intrinsic
def after(typing: Any, pointer: Any, count: Any) -> Any:
    """The pointer that is `count` entries further."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.int64), emit


@intrinsic
def look_up(typing: Any, table: Any, index: Any) -> Any:
    """table[index], where the lanes of `index` hold whole numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = values[1]
        places = builder.fptosi(values[1], _INDICES)
        for lane in map(ir.IntType(32), range(WIDTH)):
            value = builder.load(builder.gep(values[0], [builder.extract_element(places, lane)]))
            result = builder.insert_element(result, value, lane)
        return result

    return index(table, index), emit


def _addresses(builder: Any, table: Any, rows: Any, stride: Any) -> Iterator[tuple[Any, Any]]:
    """Each lane's number, and the address of table[rows[lane] * stride]."""
    for lane in map(ir.IntType(32), range(WIDTH)):
        row = builder.load(builder.gep(rows, [lane]))
        yield lane, builder.gep(table, [builder.mul(row, stride)])


@intrinsic
def gather(typing: Any, table: Any, rows: Any, stride: Any, like: Any) -> Any:
    """table[rows[lane] * stride] in each lane, in the precision of the entries `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = ir.Constant(context.get_value_type(like.dtype), ir.Undefined)
        for lane, address in _addresses(builder, *values[:3]):
            value = context.cast(builder, builder.load(address), table.dtype, like.dtype.dtype)
            result = builder.insert_element(result, value, lane)
        return result

    return like.dtype(table, rows, types.int64, like), emit


@intrinsic
def scatter(typing: Any, table: Any, rows: Any, stride: Any, value: Any) -> Any:
    """Writes each lane of `value` to where `gather` reads it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for lane, address in _addresses(builder, *values[:3]):
            number = builder.extract_element(values[3], lane)
            builder.store(context.cast(builder, number, value.dtype, table.dtype), address)

    return types.void(table, rows, types.int64, value), emit
