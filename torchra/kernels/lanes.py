"""A Numba type that holds one number for each of 16 rows, as an LLVM vector.

With its operators, a kernel reads like scalar code for one row, and is always vectorized. In memory, lanes are the
last axis of an array.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

WIDTH = 16
# In bytes. Lanes that begin on a cache line load faster.
CACHE_LINE = 64
# Products and sums may fuse, but nothing is reordered, so a row's result does not depend on its place.
_FLAGS = ("contract",)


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
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [0] * WIDTH))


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
_define_operator(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), compares=True)
_define_operator(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), compares=True)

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
def zero_like(typing: Any, array: Any) -> Any:
    """Lanes of 0 in the precision of `array`."""
    lanes = Lanes(array.dtype)
    return lanes(array), lambda context, builder, signature, values: ir.Constant(context.get_value_type(lanes), None)


def _pointer(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """The address of array[*index, 0], as one of lanes."""
    parts = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    index = [*(context.cast(builder, value, kind, types.intp) for value, kind in parts), cgutils.intp_t(0)]
    first = cgutils.get_item_pointer(
        context, builder, kinds[0], context.make_array(kinds[0])(context, builder, values[0]), index
    )
    return builder.bitcast(first, context.get_value_type(Lanes(kinds[0].dtype)).as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """array[*index, :]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature.args, values), align=4)

    return Lanes(array.dtype)(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, signature.args, values), align=4)

    return types.void(array, index, value), emit


@intrinsic
def accumulate(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """array[*index, :] += value."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature.args, values)
        builder.store(builder.fadd(builder.load(pointer, align=4), values[2], flags=_FLAGS), pointer, align=4)

    return types.void(array, index, value), emit


@intrinsic
def look_up(typing: Any, table: Any, index: Any) -> Any:
    """table[index] for a flat `table`, where `index` holds whole numbers that lie within it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, result = context.make_array(table)(context, builder, values[0]).data, values[1]
        places = builder.fptosi(values[1], ir.VectorType(ir.IntType(32), WIDTH))
        for lane in map(ir.IntType(32), range(WIDTH)):
            value = builder.load(builder.gep(data, [builder.extract_element(places, lane)]))
            result = builder.insert_element(result, value, lane)
        return result

    return index(table, index), emit
