"""Kernels for any formula: each computes `count` new entries from those at some places, or passes their gradient back.

All entries of a formula lie in one array of values, and their gradients at the same places of another.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torchra.kernels import functions
from torchra.kernels.inlining import inline
from torchra.kernels.lanes import Entries, Number, Table, after, everywhere, power, sqrt, where, zero_like
from torchra.kernels.steps import Step, kernel

Derivatives = tuple[Number, Number, Number]


class Operation(NamedTuple):
    """Both kernels take (count, the first new place, operands, values), and `backward` the gradients too."""

    forward: Callable[..., Step]
    backward: Callable[..., Step]


class Operand(NamedTuple):
    """The `places` of its entries, and whether it `needs_gradient`."""

    places: Table
    needs_gradient: int


class PickSizes(NamedTuple):
    """The shape of the choices of `pick`."""

    groups: int
    choices: int
    length: int


def _named(function: Callable[..., None], rule: Callable[..., Any]) -> Callable[..., Step]:
    function.__name__ = function.__qualname__ = f"{rule.__name__}_{function.__name__}"
    return kernel(function)


def _binary(rule: Callable[[Number, Number, Number], Derivatives]) -> Operation:
    """`rule(a, b, g)` gives the value, and g times its derivatives by a and by b."""
    compiled = inline(rule)

    def forward(count: int, first: int, a: Operand, b: Operand, values: Entries) -> None:
        for i in range(count):
            values[first + i] = compiled(values[a.places[i]], values[b.places[i]], zero_like(values))[0]

    def backward(count: int, first: int, a: Operand, b: Operand, values: Entries, grads: Entries) -> None:
        for i in range(count):
            _, grad_a, grad_b = compiled(values[a.places[i]], values[b.places[i]], grads[first + i])
            if a.needs_gradient:
                grads[a.places[i]] += grad_a
            if b.needs_gradient:
                grads[b.places[i]] += grad_b

    return Operation(_named(forward, rule), _named(backward, rule))


def _unary(rule: Callable[[Number, Number, Number], tuple[Number, Number]]) -> Operation:
    """`rule(x, y, g)` gives the value, and g times its derivative, for which it may use the value y."""
    compiled = inline(rule)

    def forward(count: int, first: int, x: Operand, values: Entries) -> None:
        for i in range(count):
            values[first + i] = compiled(values[x.places[i]], zero_like(values), zero_like(values))[0]

    def backward(count: int, first: int, x: Operand, values: Entries, grads: Entries) -> None:
        for i in range(count):
            grads[x.places[i]] += compiled(values[x.places[i]], values[first + i], grads[first + i])[1]

    return Operation(_named(forward, rule), _named(backward, rule))


@_binary
def add(a: Number, b: Number, g: Number) -> Derivatives:
    return a + b, g, g


@_binary
def subtract(a: Number, b: Number, g: Number) -> Derivatives:
    return a - b, g, -g


@_binary
def multiply(a: Number, b: Number, g: Number) -> Derivatives:
    return a * b, g * b, g * a


@_binary
def divide(a: Number, b: Number, g: Number) -> Derivatives:
    return a / b, g / b, -g / b * (a / b)


@_binary
def raise_to(a: Number, b: Number, g: Number) -> Derivatives:
    """For an exponent that needs no gradient."""
    return power(a, b), where(b == 0, 0.0, g * b * power(a, b - 1)), zero_like(g)


@_binary
def maximum(a: Number, b: Number, g: Number) -> Derivatives:
    """The first wins a tie, and a NaN stays."""
    is_second = (a < b) | ~(b == b)
    return where(is_second, b, a), where(is_second, 0.0, g), where(is_second, g, 0.0)


@_binary
def less(a: Number, b: Number, g: Number) -> Derivatives:
    """A truth is 1 or 0."""
    return where(a < b, 1.0, zero_like(a)), zero_like(g), zero_like(g)


@_binary
def equal(a: Number, b: Number, g: Number) -> Derivatives:
    return where(a == b, 1.0, zero_like(a)), zero_like(g), zero_like(g)


@_unary
def identity(x: Number, y: Number, g: Number) -> tuple[Number, Number]:
    return x, g


@_unary
def square_root(x: Number, y: Number, g: Number) -> tuple[Number, Number]:
    return sqrt(x), 0.5 * g / y


@_unary
def reciprocal_root(x: Number, y: Number, g: Number) -> tuple[Number, Number]:
    return 1 / sqrt(x), -0.5 * g * y * y * y


@_unary
def exp(x: Number, y: Number, g: Number) -> tuple[Number, Number]:
    return functions.exp(x), g * y


@_unary
def expm1(x: Number, y: Number, g: Number) -> tuple[Number, Number]:
    return functions.expm1(x), g * (y + 1)


@_unary
def log(x: Number, y: Number, g: Number) -> tuple[Number, Number]:
    return functions.log(x), g / x


@_unary
def log1p(x: Number, y: Number, g: Number) -> tuple[Number, Number]:
    return functions.log1p(x), g / (1 + x)


@_unary
def sin(x: Number, y: Number, g: Number) -> tuple[Number, Number]:
    cosine, sine = functions.cos_sin(x * (0.5 / math.pi))
    return sine, g * cosine


@_unary
def cos(x: Number, y: Number, g: Number) -> tuple[Number, Number]:
    cosine, sine = functions.cos_sin(x * (0.5 / math.pi))
    return cosine, -g * sine


def _where(count: int, first: int, mask: Operand, a: Operand, b: Operand, values: Entries) -> None:
    for i in range(count):
        values[first + i] = where(values[mask.places[i]] == 0, values[b.places[i]], values[a.places[i]])


def _where_backward(
    count: int, first: int, mask: Operand, a: Operand, b: Operand, values: Entries, grads: Entries
) -> None:
    for i in range(count):
        is_second = values[mask.places[i]] == 0
        if a.needs_gradient:
            grads[a.places[i]] += where(is_second, 0.0, grads[first + i])
        if b.needs_gradient:
            grads[b.places[i]] += where(is_second, grads[first + i], 0.0)


def _sum(count: int, first: int, terms: Operand, length: int, values: Entries) -> None:
    for i in range(count):
        total = zero_like(values)
        for k in range(i * length, (i + 1) * length):
            total += values[terms.places[k]]
        values[first + i] = total


def _sum_backward(count: int, first: int, terms: Operand, length: int, values: Entries, grads: Entries) -> None:
    for i in range(count):
        for k in range(i * length, (i + 1) * length):
            grads[terms.places[k]] += grads[first + i]


def _dot(count: int, first: int, a: Operand, b: Operand, length: int, values: Entries) -> None:
    for i in range(count):
        total = zero_like(values)
        for k in range(i * length, (i + 1) * length):
            total += values[a.places[k]] * values[b.places[k]]
        values[first + i] = total


def _dot_backward(count: int, first: int, a: Operand, b: Operand, length: int, values: Entries, grads: Entries) -> None:
    for i in range(count):
        g = grads[first + i]
        for k in range(i * length, (i + 1) * length):
            if a.places[k] == b.places[k]:
                grads[a.places[k]] += (g + g) * values[a.places[k]]
                continue
            if a.needs_gradient:
                grads[a.places[k]] += g * values[b.places[k]]
            if b.needs_gradient:
                grads[b.places[k]] += g * values[a.places[k]]


def _scale(count: int, first: int, factors: Operand, x: Operand, groups: int, length: int, values: Entries) -> None:
    for group in range(groups):
        factor = values[factors.places[group]]
        for i in range(group * length, (group + 1) * length):
            values[first + i] = factor * values[x.places[i]]


def _scale_backward(
    count: int, first: int, factors: Operand, x: Operand, groups: int, length: int, values: Entries, grads: Entries
) -> None:
    for group in range(groups):
        factor = values[factors.places[group]]
        total = zero_like(values)
        for i in range(group * length, (group + 1) * length):
            g = grads[first + i]
            if x.needs_gradient:
                grads[x.places[i]] += g * factor
            if factors.needs_gradient:
                total += g * values[x.places[i]]
        if factors.needs_gradient:
            grads[factors.places[group]] += total


def _pick(count: int, first: int, index: Operand, choices: Operand, sizes: PickSizes, values: Entries) -> None:
    for group in range(sizes.groups):
        result = after(values, first + group * sizes.length)
        for i in range(sizes.length):
            result[i] = zero_like(values)
        for choice in range(sizes.choices):
            is_chosen = values[index.places[group]] == choice
            places = after(choices.places, (group * sizes.choices + choice) * sizes.length)
            # The lanes of a block belong to few drops, so most choices are nobody's.
            for i in range(0 if everywhere(~is_chosen) else sizes.length):
                result[i] = where(is_chosen, values[places[i]], result[i])


def _pick_backward(
    count: int, first: int, index: Operand, choices: Operand, sizes: PickSizes, values: Entries, grads: Entries
) -> None:
    for group in range(sizes.groups):
        result = after(grads, first + group * sizes.length)
        for choice in range(sizes.choices):
            is_chosen = values[index.places[group]] == choice
            places = after(choices.places, (group * sizes.choices + choice) * sizes.length)
            for i in range(0 if everywhere(~is_chosen) else sizes.length):
                grads[places[i]] += where(is_chosen, result[i], 0.0)


select = Operation(kernel(_where), kernel(_where_backward))
"""(mask, a, b): a where the mask is true, and else b."""
total = Operation(kernel(_sum), kernel(_sum_backward))
"""(terms, length): each entry is the sum of that many terms."""
dot = Operation(kernel(_dot), kernel(_dot_backward))
"""(a, b, length): each entry is the sum of that many products."""
scale = Operation(kernel(_scale), kernel(_scale_backward))
"""(factors, x, groups, length): each group of entries of x has one factor."""
pick = Operation(kernel(_pick), kernel(_pick_backward))
"""(index, choices, sizes): each group takes one of its choices, by an index that may differ from lane to lane."""
