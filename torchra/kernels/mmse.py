"""The kernels of `model.beamforming.duality.mmse_rates`, and of its gradient.

With G = H H^H and E = inverse(I + G * a a^T), the rates are -log2 E_kk. Their gradients by H and by a are
(X * a a^T) H and Re(X * G^T) a, where X = E diag(w_k / E_kk) E and w is 2 / ln 2 times the gradient by the rates.
"""

import math

from torchra.kernels.arguments import Pointer
from torchra.kernels.blocks import Blocks
from torchra.kernels.functions import log
from torchra.kernels.lanes import Entries, after, zero_like
from torchra.kernels.matrices import Matrix, Product, multiply
from torchra.kernels.steps import Step, kernel


class UplinkRates:
    """The steps for a `channel` of K `users` and M `elements`, and its `amplitudes` (K,)."""

    def __init__(self, blocks: Blocks, users: int, elements: int, channel: Matrix, amplitudes: Pointer) -> None:
        blocks.work += 8 * users * users * (elements + users)
        self._users = users
        self._elements = elements
        self._channel = channel
        self._amplitudes = amplitudes
        self._gram, self._errors, self._weighted, self._slopes = (blocks.reserve(2 * users * users) for _ in range(4))

    def _square(self, entries: Pointer) -> Matrix:
        return Matrix(entries, 2 * self._users, 2)

    def forward(self, rates: Pointer) -> list[Step]:
        sizes = Product(self._users, self._elements, self._users, lower=1)
        return [
            multiply(sizes, self._channel, self._channel.H, self._square(self._gram)),
            _rates(self._users, self._gram, self._amplitudes, self._errors, self._weighted, rates),
        ]

    def backward(self, grad_rates: Pointer, grad_amplitudes: Pointer, grad_channel: Matrix | None) -> list[Step]:
        """They follow those of `forward`."""
        users = self._users
        errors, weighted, slopes = map(self._square, (self._errors, self._weighted, self._slopes))
        steps = [
            _weigh_columns(users, self._errors, grad_rates, self._weighted),
            multiply(Product(users, users, users, lower=1), weighted, errors.H, slopes),
            _gradients(users, self._gram, self._amplitudes, self._slopes, grad_amplitudes),
        ]
        if grad_channel is None:
            return steps
        # As the transposed product, it reads each column of H only once. X is Hermitian, so X^T is its conjugate.
        sizes = Product(self._elements, users, users)
        return [*steps, multiply(sizes, self._channel.T, slopes.T.H, grad_channel.T)]


@kernel
def _rates(users: int, gram: Entries, a: Entries, errors: Entries, column: Entries, rates: Entries) -> None:
    """Writes E to `errors`. The sweep operator turns the lower half of a matrix into that of -E."""
    width = 2 * users
    zero = zero_like(gram)
    for i in range(users):
        for j in range(i + 1):
            place = i * width + 2 * j
            errors[place] = a[i] * a[j] * gram[place]
            errors[place + 1] = a[i] * a[j] * gram[place + 1]
        errors[i * (width + 2)] += 1
    for k in range(users):
        for i in range(k):
            column[2 * i] = errors[k * width + 2 * i]
            column[2 * i + 1] = -errors[k * width + 2 * i + 1]
        for i in range(k, users):
            column[2 * i] = errors[i * width + 2 * k]
            column[2 * i + 1] = errors[i * width + 2 * k + 1]
        per_pivot = 1 / errors[k * (width + 2)]
        for i in range(users):
            row = after(errors, i * width)
            real = column[2 * i] * per_pivot
            imag = column[2 * i + 1] * per_pivot
            for j in range(0, 2 * i + 2 if i != k else 0, 2):
                row[j] = row[j] - real * column[j] - imag * column[j + 1]
                row[j + 1] = row[j + 1] - imag * column[j] + real * column[j + 1]
            place = max(i, k) * width + 2 * min(i, k)
            errors[place] = real
            errors[place + 1] = imag if i > k else -imag
        errors[k * (width + 2)] = -per_pivot
    for i in range(users):
        for j in range(i + 1):
            real = errors[i * width + 2 * j]
            imag = errors[i * width + 2 * j + 1] if i != j else zero
            errors[i * width + 2 * j] = errors[j * width + 2 * i] = -real
            errors[i * width + 2 * j + 1] = -imag
            errors[j * width + 2 * i + 1] = imag
    for k in range(users):
        # Rounding may spoil a trial far from the optimum, and NaN then rejects it.
        rates[k] = log(errors[k * (width + 2)]) * (-1 / math.log(2))


@kernel
def _weigh_columns(users: int, errors: Entries, grad_rates: Entries, weighted: Entries) -> None:
    for k in range(users):
        weight = grad_rates[k] * (2 / math.log(2)) / errors[2 * k * (users + 1)]
        for i in range(users):
            place = 2 * (i * users + k)
            weighted[place] = weight * errors[place]
            weighted[place + 1] = weight * errors[place + 1]


@kernel
def _gradients(users: int, gram: Entries, a: Entries, slopes: Entries, grad_a: Entries) -> None:
    """Turns the lower half of X in `slopes` into the whole of X * a a^T."""
    for i in range(users):
        total = zero_like(a)
        for j in range(i + 1):
            lower = 2 * (i * users + j)
            upper = 2 * (j * users + i)
            real, imag = slopes[lower], slopes[lower + 1]
            grad_weight = real * gram[lower] + imag * gram[lower + 1]
            total += grad_weight * a[j]
            if j < i:
                grad_a[j] += grad_weight * a[i]
            weight = a[i] * a[j]
            slopes[upper] = slopes[lower] = weight * real
            slopes[upper + 1] = -weight * imag
            slopes[lower + 1] = weight * imag
        grad_a[i] = total
