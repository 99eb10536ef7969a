"""Small complex matrices on lanes. One lies in a block of an array, row by row, with real and imaginary parts."""

import numpy as np

from torchra.kernels.compilation import inline
from torchra.kernels.functions import Number, load_complex, store_complex
from torchra.kernels.lanes import load, store, zero_like

Place = tuple[np.ndarray, int, int]
"""An array, its block, and the entry at which the matrix begins."""
# A plain 0 is a type of its own to Numba, which would compile the functions again for it.
FIRST = np.int64(0)


@inline
def invert(matrices: np.ndarray, b: int, size: int, per_pivots: np.ndarray, pivot_block: int) -> None:
    """Gauss-Jordan in place, on the matrix at the beginning of block `b`. It also writes 1 / pivot for each row.

    A positive definite matrix needs no pivoting, and its pivots are Cholesky's |L_kk|^2.
    """
    zero = zero_like(matrices)
    for k in range(size):
        row = 2 * k * size
        per_pivot = 1 / load(matrices, (b, row + 2 * k))
        store(per_pivots, (pivot_block, k), per_pivot)
        store_complex(matrices, b, row + 2 * k, zero + 1, zero)
        for j in range(2 * size):
            store(matrices, (b, row + j), load(matrices, (b, row + j)) * per_pivot)
        for other in range(0, 2 * size * size, 2 * size):
            if other != row:
                real, imag = load_complex(matrices, b, other + 2 * k)
                store_complex(matrices, b, other + 2 * k, zero, zero)
                for j in range(0, 2 * size, 2):
                    x, y = load_complex(matrices, b, row + j)
                    u, v = load_complex(matrices, b, other + j)
                    store_complex(matrices, b, other + j, u - real * x + imag * y, v - real * y - imag * x)


@inline
def sum_of_products(left: Place, right: Place, count: int, stride: int, conjugate: bool) -> tuple[Number, Number]:
    """The sum over k < `count` of left[k] * right[k * stride]. With `conjugate`, `right` is conjugated."""
    a, a_block, a_first = left
    b, b_block, b_first = right
    real_real = imag_imag = real_imag = imag_real = zero_like(a)
    for k in range(count):
        a_real, a_imag = load_complex(a, a_block, a_first + 2 * k)
        b_real, b_imag = load_complex(b, b_block, b_first + 2 * k * stride)
        real_real += a_real * b_real
        imag_imag += a_imag * b_imag
        real_imag += a_real * b_imag
        imag_real += a_imag * b_real
    if conjugate:
        return real_real + imag_imag, imag_real - real_imag
    return real_real - imag_imag, imag_real + real_imag


@inline
def gram_entry(h: np.ndarray, b: int, rows: int, i: int, j: int) -> tuple[Number, Number]:
    """(H H^H)_ij for the matrix H that fills block `b`."""
    row_size = h.shape[1] // rows
    return sum_of_products((h, b, i * row_size), (h, b, j * row_size), row_size // 2, 1, True)


@inline
def multiply(result: Place, left: Place, right: Place, size: int) -> None:
    """result = left @ right, for square matrices."""
    out, out_block, out_first = result
    a, a_block, a_first = left
    b, b_block, b_first = right
    for row in range(0, 2 * size * size, 2 * size):
        for j in range(0, 2 * size, 2):
            real, imag = sum_of_products((a, a_block, a_first + row), (b, b_block, b_first + j), size, size, False)
            store_complex(out, out_block, out_first + row + j, real, imag)


@inline
def left_multiply(result: np.ndarray, square: np.ndarray, h: np.ndarray, b: int, column: np.ndarray) -> None:
    """result[b] = square[0] @ h[b]. `column` is work space for one column of H, so `result` may be `h` itself."""
    rows = column.shape[1] // 2
    row_size = h.shape[1] // rows
    for m in range(0, row_size, 2):
        for i in range(rows):
            real, imag = load_complex(h, b, i * row_size + m)
            store_complex(column, FIRST, 2 * i, real, imag)
        for i in range(rows):
            real, imag = sum_of_products((square, FIRST, 2 * i * rows), (column, FIRST, FIRST), rows, 1, False)
            store_complex(result, b, i * row_size + m, real, imag)
