"""The operators of linear algebra."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchra.accelerator.tracing.graph import Graph, Memory, NodeSteps, Numbers, UntraceableError
from torchra.accelerator.tracing.traced import Traced, as_traced, computed, graph_of, numbers_of, signed_places
from torchra.kernels import elementwise
from torchra.kernels.arguments import Pointer
from torchra.kernels.matrices import Matrix, Product, add_adjoint, invert, multiply, negate


class Matrices(NamedTuple):
    """Complex matrices whose numbers lie at even distances: the place at which each begins, and their strides."""

    numbers: Numbers
    firsts: list[int]
    row_stride: int
    column_stride: int
    conjugate: bool = False

    def at(self, entries: Pointer, number: int) -> Matrix:
        """One of them among the values, or among the gradients."""
        return Matrix(entries.after(self.firsts[number]), self.row_stride, self.column_stride, self.conjugate)


def in_a_row(numbers: Numbers) -> Matrices:
    """For new `numbers` (count, rows, columns, 2)."""
    return Matrices(numbers, numbers.places[:, 0, 0, 0].tolist(), 2 * numbers.places.shape[2], 2)


def own_copy(graph: Graph, value: Tensor) -> Numbers:
    """The numbers of `value` at new places, one after the other. Only their first user writes their gradients."""
    numbers = numbers_of(graph, value)
    return graph.apply(elementwise.identity, numbers.places.shape, numbers)


def _matrices(graph: Graph, value: Tensor) -> Matrices:
    """`value` (count, rows, columns), which is copied only if it must be."""
    traced = as_traced(graph, value)
    real, imag = np.moveaxis(signed_places(traced), -1, 0)
    _, rows, columns = real.shape
    row_stride = int(real[0, min(1, rows - 1), 0] - real[0, 0, 0])
    column_stride = int(real[0, 0, min(1, columns - 1)] - real[0, 0, 0])
    offsets = row_stride * np.arange(rows)[:, None] + column_stride * np.arange(columns)
    conjugate = bool(imag[0, 0, 0] < 0)
    is_even = (real == real[:, :1, :1] + offsets).all() and (imag == (-1 - real if conjugate else real + 1)).all()
    # A number that comes twice would get only one of its two gradients.
    if is_even and real.min() > 0 and len(set(offsets.flat)) == offsets.size:
        return Matrices(Numbers(real, traced.sources), real[:, 0, 0].tolist(), row_stride, column_stride, conjugate)
    return in_a_row(own_copy(graph, traced))


def _batched_product(a: Tensor, b: Tensor) -> Tensor:
    if not a.dtype.is_complex or 0 in (*a.shape, *b.shape):
        return (a.unsqueeze(-1) * b.unsqueeze(1)).sum(2)
    graph = graph_of(a, b)
    left, right = _matrices(graph, a), _matrices(graph, b)
    count, rows, terms = a.shape
    columns = b.shape[2]
    is_gram = rows == columns and left[1:] == (right.firsts, right.column_stride, right.row_stride, not right.conjugate)

    def steps(first: int, memory: Memory, backward: bool) -> NodeSteps:
        forward, reverse = [], []
        for number in range(count):
            x, y, product = (matrices.at(memory.values, number) for matrices in (left, right, result))
            grad_x, grad_y, gradient = (matrices.at(memory.grads, number) for matrices in (left, right, result))
            forward.append(multiply(Product(rows, terms, columns), x, y, product))
            if backward and is_gram:
                # Both operands add (G + G^H) X to the gradient by X.
                reverse.append(add_adjoint(rows, gradient.entries))
            if backward and left.numbers.needs_gradient:
                reverse.append(multiply(Product(rows, columns, terms, adds=1), gradient, y.H, grad_x))
            if backward and right.numbers.needs_gradient and not is_gram:
                reverse.append(multiply(Product(terms, rows, columns, adds=1), x.H, gradient, grad_y))
        return NodeSteps(forward, reverse)

    places, sources = graph.add(2 * count * rows * columns, [left.numbers, right.numbers], steps)
    graph.work += 12 * count * rows * terms * columns
    result = in_a_row(Numbers(places.reshape(count, rows, columns, 2), sources))
    return computed(graph, result.numbers, a.dtype)


def _inverse(matrix: Tensor) -> Tensor:
    """With Y the inverse and G its gradient, that of the matrix is -Y^H G Y^H."""
    if not matrix.dtype.is_complex:
        return _inverse(matrix.to(matrix.dtype.to_complex())).real
    graph = graph_of(matrix)
    size = matrix.shape[-1]
    given = _matrices(graph, matrix.reshape(-1, size, size))
    count = len(given.firsts)

    def steps(first: int, memory: Memory, backward: bool) -> NodeSteps:
        work = Matrix(memory.blocks.reserve(2 * size * size), 2 * size, 2)
        forward, reverse = [], []
        for number in range(count):
            forward.append(
                invert(size, given.at(memory.values, number), memory.values.after(first + 4 * size * size * number))
            )
            if backward:
                adjoint = result.at(memory.values, number).H
                reverse += [
                    multiply(Product(size, size, size), adjoint, result.at(memory.grads, number), work),
                    negate(2 * size * size, work.entries),
                    multiply(Product(size, size, size, adds=1), work, adjoint, given.at(memory.grads, number)),
                ]
        return NodeSteps(forward, reverse)

    places, sources = graph.add(4 * count * size * size, [given.numbers], steps)
    graph.work += 16 * count * size**3
    numbers = Numbers(places.reshape(count, size, 2 * size, 2)[:, :, size:], sources)
    result = in_a_row(numbers)._replace(row_stride=4 * size)
    return computed(graph, numbers, matrix.dtype).view(matrix.shape)


def _no_failures(matrix: Tensor) -> Tensor:
    """A matrix that cannot be factored gives NaN or infinity."""
    return torch.zeros(matrix.shape[:-2], dtype=torch.int32, device="cpu")


def _solve(matrix: Tensor, right_side: Tensor, left: bool = True, check_errors: bool = False) -> tuple[Tensor, ...]:
    """torch also returns the factors and the pivots, which only its own gradient reads."""
    if not left or right_side.ndim < matrix.ndim or not isinstance(matrix, Traced):
        raise UntraceableError("this kind of system has no kernel")
    return _inverse(matrix) @ right_side, matrix, _no_failures(matrix), _no_failures(matrix)


def _cholesky(matrix: Tensor, upper: bool = False, check_errors: bool = False) -> tuple[Tensor, Tensor]:
    """Column by column."""
    columns: list[Tensor] = []
    for k in range(matrix.shape[-1]):
        column = matrix[..., k:, k : k + 1]
        if columns:
            earlier = torch.cat(columns, -1)[..., k:, :]
            column = column - earlier @ earlier[..., :1, :].mH
        scaled = column * column[..., :1, :].real.rsqrt()
        columns.append(torch.cat([torch.zeros_like(matrix[..., :k, :1]), scaled], -2))
    factor = torch.cat(columns, -1)
    return factor.mH if upper else factor, _no_failures(matrix)


def _solve_triangular(
    matrix: Tensor, right_side: Tensor, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    if not left or unitriangular or not isinstance(matrix, Traced):
        raise UntraceableError("this kind of system has no kernel")
    return _inverse(matrix.triu() if upper else matrix.tril()) @ right_side


LINEAR_ALGEBRA: dict[str, Callable[..., Any]] = {
    "bmm": _batched_product,
    "mm": lambda a, b: _batched_product(a[None], b[None])[0],
    "mv": lambda a, b: _batched_product(a[None], b[None, :, None])[0, :, 0],
    "linalg_inv_ex": lambda matrix, check_errors=False: (_inverse(matrix), _no_failures(matrix)),
    "_linalg_solve_ex": _solve,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
}
