"""Batched linear algebra that avoids known faults of torch. Every factorization in torchra goes through here."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# With several threads, MKL's batched LU crashes, hangs or is silently wrong from about 150 rows (pytorch #141358).
# One matrix at a time is right, and from this size on it costs no more.
_MOST_BATCHED_ROWS = 96
# On ROCm, `inv` and `solve` are reported to be silently wrong above 65,536 matrices (pytorch #196745).
_MOST_FACTORIZATIONS = 32_768
# On CUDA, `eigh` is reported to fail above about 32,000 matrices, and it takes much workspace for each.
_MOST_EIGENPROBLEMS = 4096
# On CUDA, `eigh` in complex64 is reported to lose orthogonality above this size (pytorch #192483).
_MOST_SINGLE_PRECISION_ROWS = 16


def solve(matrix: Tensor, right_side: Tensor) -> Tensor:
    """X (..., N, C) with `matrix` (..., N, N) @ X = `right_side` (..., N, C). A singular matrix raises no error."""
    return _in_batches(lambda a, b: torch.linalg.solve_ex(a, b)[:1], _most_lu(matrix), matrix, right_side)[0]


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of each of `matrix` (..., N, N). A singular matrix raises no error."""
    return _in_batches(lambda a: torch.linalg.inv_ex(a)[:1], _most_lu(matrix), matrix)[0]


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of each of `matrix` (..., N, N); NaN for one that is not positive definite."""
    factor, failed = _in_batches(torch.linalg.cholesky_ex, _MOST_FACTORIZATIONS, matrix)
    return torch.where((failed == 0)[..., None, None], factor, torch.nan)


def solve_lower(lower: Tensor, right_side: Tensor) -> Tensor:
    """`solve` for a lower triangular matrix."""

    def substitute(a: Tensor, b: Tensor) -> list[Tensor]:
        return [torch.linalg.solve_triangular(a, b, upper=False)]

    return _in_batches(substitute, _MOST_FACTORIZATIONS, lower, right_side)[0]


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues (..., N) and the eigenvectors (..., N, N) of a complex Hermitian `matrix`."""
    exact = matrix.to(torch.complex128) if matrix.shape[-1] > _MOST_SINGLE_PRECISION_ROWS else matrix
    values, vectors = _in_batches(torch.linalg.eigh, _MOST_EIGENPROBLEMS, exact)
    return values.to(matrix.dtype.to_real()), vectors.to(matrix.dtype)


def svd(matrix: Tensor) -> Sequence[Tensor]:
    """U, the singular values and V^H of each of `matrix` (..., N, N)."""
    return _in_batches(torch.linalg.svd, _MOST_EIGENPROBLEMS, matrix)


def pseudo_inverse(matrix: Tensor) -> Tensor:
    """The pseudo-inverse (..., N, K) of a complex `matrix` (..., K, N)."""

    def invert(a: Tensor) -> Tensor:
        return _in_batches(lambda part: [torch.linalg.pinv(part)], _MOST_EIGENPROBLEMS, a)[0]

    if not torch.compiler.is_compiling():
        return invert(matrix)
    # Under `torch.compile` the complex `pinv` loses a conjugation (torch 2.13), so this inverts the real form.
    rows, columns = matrix.shape[-2:]
    real, imag = torch.view_as_real(matrix.resolve_conj()).unbind(-1)
    result = invert(torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2))
    return torch.complex(result[..., :columns, :rows], result[..., columns:, :rows])


def determinant_3x3(matrix: Tensor) -> Tensor:
    """(...) for `matrix` (..., 3, 3), as the triple product of its columns."""
    first, second, third = matrix.unbind(-1)
    return (torch.linalg.cross(first, second) * third).sum(-1)


def orthonormal_basis(columns: Tensor) -> Tensor:
    """Orthonormal columns (..., M, K) that span `columns`, with zeros for each that adds nothing to the span.

    This is Gram-Schmidt, applied twice against rounding. On a GPU, torch's `qr` loops over the batch.
    """
    basis = torch.zeros_like(columns)
    rounding = 8 * torch.finfo(columns.dtype).eps
    for k, column in enumerate(columns.split(1, -1)):
        earlier = basis[..., :k]
        rest = column
        for _ in range(2 if k else 0):
            rest = rest - earlier @ (earlier.mH @ rest)
        length, before = (torch.linalg.vector_norm(vector, dim=-2, keepdim=True) for vector in (rest, column))
        basis[..., k : k + 1] = torch.where(length > rounding * before, rest / length, 0)
    return basis


def _most_lu(matrix: Tensor) -> int:
    return 1 if matrix.shape[-1] > _MOST_BATCHED_ROWS and matrix.device.type == "cpu" else _MOST_FACTORIZATIONS


def _in_batches(function: Callable[..., Sequence[Tensor]], most: int, *matrices: Tensor) -> Sequence[Tensor]:
    """The results of `function`, which gets at most `most` of each of `matrices` (..., rows, columns) at once."""
    lead = matrices[0].shape[:-2]
    if lead.numel() <= most:
        return function(*matrices)
    pieces = zip(*(matrix.flatten(0, -3).split(most) for matrix in matrices), strict=True)
    results = zip(*(function(*piece) for piece in pieces), strict=True)
    return [torch.cat(parts).unflatten(0, lead) for parts in results]
