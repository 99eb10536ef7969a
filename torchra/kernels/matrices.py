"""Products and inverses of complex matrices on lanes. A number's imaginary part follows its real part."""

from typing import NamedTuple

from torchra.kernels.inlining import inline
from torchra.kernels.lanes import Entries, Number, absolute, after, where, zero_like
from torchra.kernels.steps import Step, kernel

# So many terms of each sum are added at a time, which keeps the operands of a large product in the cache.
_TERMS_AT_ONCE = 32

Complex = tuple[Number, Number]


class Matrix(NamedTuple):
    """Number (i, j) begins at `entries[i * row_stride + j * column_stride]`, and is read as its `conjugate`."""

    entries: Entries
    row_stride: int
    column_stride: int
    conjugate: bool = False

    @property
    def T(self) -> "Matrix":
        return Matrix(self.entries, self.column_stride, self.row_stride, self.conjugate)

    @property
    def H(self) -> "Matrix":
        return Matrix(self.entries, self.column_stride, self.row_stride, not self.conjugate)


class Product(NamedTuple):
    """The sizes of a product. It `adds` to its result or replaces it, and may be wanted only in the `lower` half."""

    rows: int
    terms: int
    columns: int
    adds: int = 0
    lower: int = 0


@inline
def _times_plus(a: Complex, b: Complex, total: Complex) -> Complex:
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@inline
def _read(entries: Entries, place: int, conjugate: bool) -> Complex:
    return entries[place], -entries[place + 1] if conjugate else entries[place + 1]


def multiply(sizes: Product, left: Matrix, right: Matrix, result: Matrix) -> Step:
    """result = left @ right. The conjugates are moved about, so that fewer cases must be compiled."""
    if result.conjugate:
        left, right, result = left.H.T, right.H.T, result.H.T
    if left.conjugate and not right.conjugate and not sizes.lower:
        return _multiply(sizes._replace(rows=sizes.columns, columns=sizes.rows), right.T, left.T, result.T)
    return _multiply(sizes, left, right, result)


@kernel
def _multiply(sizes: Product, left: Matrix, right: Matrix, result: Matrix) -> None:
    """Tiles of 2 x 2 use each operand twice. An odd last row or column is computed twice."""
    out = result.entries
    zero = (zero_like(out), zero_like(out))
    for first in range(0, sizes.terms, _TERMS_AT_ONCE):
        for i in range(0, sizes.rows, 2):
            next_i = min(i + 1, sizes.rows - 1)
            for j in range(0, next_i + 1 if sizes.lower else sizes.columns, 2):
                next_j = min(j + 1, sizes.columns - 1)
                place_00 = i * result.row_stride + j * result.column_stride
                place_01 = i * result.row_stride + next_j * result.column_stride
                place_10 = next_i * result.row_stride + j * result.column_stride
                place_11 = next_i * result.row_stride + next_j * result.column_stride
                sum_00 = sum_01 = sum_10 = sum_11 = zero
                if first or sizes.adds:
                    sum_00 = out[place_00], out[place_00 + 1]
                    sum_01 = out[place_01], out[place_01 + 1]
                    sum_10 = out[place_10], out[place_10 + 1]
                    sum_11 = out[place_11], out[place_11 + 1]
                for k in range(first, min(first + _TERMS_AT_ONCE, sizes.terms)):
                    column = after(left.entries, k * left.column_stride)
                    row = after(right.entries, k * right.row_stride)
                    a_0 = _read(column, i * left.row_stride, left.conjugate)
                    a_1 = _read(column, next_i * left.row_stride, left.conjugate)
                    b_0 = _read(row, j * right.column_stride, right.conjugate)
                    b_1 = _read(row, next_j * right.column_stride, right.conjugate)
                    sum_00 = _times_plus(a_0, b_0, sum_00)
                    sum_01 = _times_plus(a_0, b_1, sum_01)
                    sum_10 = _times_plus(a_1, b_0, sum_10)
                    sum_11 = _times_plus(a_1, b_1, sum_11)
                out[place_00], out[place_00 + 1] = sum_00
                out[place_01], out[place_01 + 1] = sum_01
                out[place_10], out[place_10 + 1] = sum_10
                out[place_11], out[place_11 + 1] = sum_11


@kernel
def add_adjoint(size: int, entries: Entries) -> None:
    """Adds its conjugate transpose to a square matrix whose rows follow each other."""
    for i in range(size):
        for j in range(i + 1):
            lower = 2 * (i * size + j)
            upper = 2 * (j * size + i)
            imag = entries[lower + 1] - entries[upper + 1]
            entries[lower] = entries[upper] = entries[lower] + entries[upper]
            entries[lower + 1] = imag
            entries[upper + 1] = -imag


@kernel
def negate(count: int, entries: Entries) -> None:
    for entry in range(count):
        entries[entry] = -entries[entry]


@kernel
def invert(size: int, matrix: Matrix, both: Entries) -> None:
    """Gauss-Jordan with partial pivoting. The right half of `both` (size, 2 size) ends as the inverse."""
    zero = zero_like(both)
    width = 4 * size
    for i in range(size):
        row = after(both, i * width)
        for j in range(size):
            place = i * matrix.row_stride + j * matrix.column_stride
            row[2 * j], row[2 * j + 1] = _read(matrix.entries, place, matrix.conjugate)
            row[2 * (size + j)] = zero + 1 if i == j else zero
            row[2 * (size + j) + 1] = zero
    for k in range(size):
        pivot_row = after(both, k * width)
        for i in range(k + 1, size):
            _swap_if_larger(pivot_row, after(both, i * width), 2 * k, width)
        real, imag = pivot_row[2 * k], pivot_row[2 * k + 1]
        per_square = 1 / (real * real + imag * imag)
        reciprocal = (real * per_square, -imag * per_square)
        for j in range(2 * k + 2, width, 2):
            pivot_row[j], pivot_row[j + 1] = _times_plus(reciprocal, (pivot_row[j], pivot_row[j + 1]), (zero, zero))
        for i in range(size):
            row = after(both, i * width)
            factor = (-row[2 * k], -row[2 * k + 1])
            for j in range(2 * k + 2, width if i != k else 0, 2):
                row[j], row[j + 1] = _times_plus(factor, (pivot_row[j], pivot_row[j + 1]), (row[j], row[j + 1]))


@inline
def _swap_if_larger(row: Entries, other: Entries, first: int, stop: int) -> None:
    """Swaps two rows from the entry `first` on, in the lanes where the `other` has the larger number there."""
    is_larger = absolute(other[first]) + absolute(other[first + 1]) > absolute(row[first]) + absolute(row[first + 1])
    for j in range(first, stop):
        row[j], other[j] = where(is_larger, other[j], row[j]), where(is_larger, row[j], other[j])
