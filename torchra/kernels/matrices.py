"""Small complex matrices on lanes. One lies in a block of an array, row by row, with real and imaginary parts."""

import numpy as np

from torchra.kernels.compilation import inline
from torchra.kernels.lanes import load, store, zero_like

Place = tuple[np.ndarray, int, int]
"""An array, its block, and the entry at which the matrix begins."""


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
        store(matrices, (b, row + 2 * k), zero + 1)
        store(matrices, (b, row + 2 * k + 1), zero)
        for j in range(2 * size):
            store(matrices, (b, row + j), load(matrices, (b, row + j)) * per_pivot)
        for other in range(0, 2 * size * size, 2 * size):
            if other != row:
                real, imag = load(matrices, (b, other + 2 * k)), load(matrices, (b, other + 2 * k + 1))
                store(matrices, (b, other + 2 * k), zero)
                store(matrices, (b, other + 2 * k + 1), zero)
                for j in range(0, 2 * size, 2):
                    x, y = load(matrices, (b, row + j)), load(matrices, (b, row + j + 1))
                    store(matrices, (b, other + j), load(matrices, (b, other + j)) - real * x + imag * y)
                    store(matrices, (b, other + j + 1), load(matrices, (b, other + j + 1)) - real * y - imag * x)


@inline
def multiply(result: Place, left: Place, right: Place, rows: int, inner: int, columns: int, adjoint: bool) -> None:
    """result = left @ right, or left @ right^H with `adjoint`."""
    (out, out_block, out_first), (a, a_block, a_first), (b, b_block, b_first) = result, left, right
    for i in range(rows):
        for j in range(columns):
            real_real = imag_imag = real_imag = imag_real = zero_like(out)
            for k in range(inner):
                p = a_first + 2 * (i * inner + k)
                q = b_first + 2 * (j * inner + k if adjoint else k * columns + j)
                real_real += load(a, (a_block, p)) * load(b, (b_block, q))
                imag_imag += load(a, (a_block, p + 1)) * load(b, (b_block, q + 1))
                real_imag += load(a, (a_block, p)) * load(b, (b_block, q + 1))
                imag_real += load(a, (a_block, p + 1)) * load(b, (b_block, q))
            entry = out_first + 2 * (i * columns + j)
            store(out, (out_block, entry), real_real + imag_imag if adjoint else real_real - imag_imag)
            store(out, (out_block, entry + 1), imag_real - real_imag if adjoint else imag_real + real_imag)
