"""The kernels of `model.beamforming.duality.mmse_rates` and `cancellation.successive_rates`, and of their gradients."""

import math

import numpy as np

from torchra.kernels.compilation import kernel
from torchra.kernels.functions import scratch
from torchra.kernels.lanes import WIDTH, accumulate, load, store, where, zero_like
from torchra.kernels.layout import empty_lanes
from torchra.kernels.matrices import invert


class UplinkRates:
    """The rates of `blocks` of lanes, and then their gradient.

    successive: only the users before k interfere with user k. The gradient is then right only if the rates of all
        users that send weigh the same, as in the sum capacity.
    """

    def __init__(self, real: np.dtype, blocks: int, users: int, elements: int, successive: bool = False) -> None:
        self._head = (blocks, 8 * WIDTH * users * users * elements, successive)
        self._matrices, self._errors = empty_lanes(real, blocks, 4 * users * users), empty_lanes(real, blocks, users)

    def forward(self, channel: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """(blocks, K, 16), from the `channel` (blocks, K M 2, 16) and `amplitudes` (blocks, K, 16)."""
        self._inputs = channel, amplitudes
        _errors(*self._head, channel, amplitudes, self._matrices, self._errors)
        # Rounding may spoil a trial far from the optimum, and NaN then rejects it.
        with np.errstate(invalid="ignore", divide="ignore"):
            return -np.log2(self._errors)

    def backward(self, grad_rates: np.ndarray, grad_channel: np.ndarray) -> np.ndarray:
        """The gradient by the amplitudes. `grad_channel` may have no entries, or be the channel itself."""
        grad_amplitudes = np.empty_like(self._errors)
        _gradients(*self._head, *self._inputs, self._matrices, grad_rates, grad_channel, grad_amplitudes)
        return grad_amplitudes


@kernel("boolean, " + ", ".join(["{}[:,:,::1]"] * 4))
def _errors(
    first: int, last: int, successive: bool, h: np.ndarray, a: np.ndarray, matrices: np.ndarray, errors: np.ndarray
) -> None:
    """Writes 2^-rate to `errors`. `matrices` gets E = inverse(I + B B^H), and then the lower half of G = H H^H."""
    users, zero = a.shape[1], zero_like(h)
    row_size, gram = h.shape[1] // users, 2 * users * users
    for b in range(first, last):
        for i in range(users):
            for j in range(i + 1):
                real, other_real, imag, other_imag = zero, zero, zero, zero
                for m in range(0, row_size, 2):
                    p, q = i * row_size + m, j * row_size + m
                    real += load(h, (b, p)) * load(h, (b, q))
                    other_real += load(h, (b, p + 1)) * load(h, (b, q + 1))
                    imag += load(h, (b, p + 1)) * load(h, (b, q))
                    other_imag += load(h, (b, p)) * load(h, (b, q + 1))
                real, imag = real + other_real, imag - other_imag
                weight, lower, upper = load(a, (b, i)) * load(a, (b, j)), 2 * (i * users + j), 2 * (j * users + i)
                store(matrices, (b, gram + lower), real)
                store(matrices, (b, gram + lower + 1), imag)
                store(matrices, (b, upper), weight * real)
                store(matrices, (b, upper + 1), -weight * imag)
                store(matrices, (b, lower), weight * real + (1.0 if i == j else 0.0))
                store(matrices, (b, lower + 1), weight * imag)
        invert(matrices, b, users, errors, b)
        for k in range(0 if successive else users):
            store(errors, (b, k), load(matrices, (b, 2 * k * (users + 1))))


@kernel("boolean, " + ", ".join(["{}[:,:,::1]"] * 6))
def _gradients(
    first: int,
    last: int,
    successive: bool,
    h: np.ndarray,
    a: np.ndarray,
    matrices: np.ndarray,
    grad_rates: np.ndarray,
    grad_h: np.ndarray,
    grad_a: np.ndarray,
) -> None:
    """They are (X * a a^T) H and Re(X * G^T) a, with X = E diag(w_k / E_kk) E and w = 2 grad / ln 2; or X = w E."""
    users, zero = a.shape[1], zero_like(h)
    row_size, gram = h.shape[1] // users, 2 * users * users
    weights, product, column = scratch(users, h), scratch(gram, h), scratch(2 * users, h)
    for b in range(first, last):
        common = zero
        for k in range(users):
            weight = load(grad_rates, (b, k)) * (2 / math.log(2))
            common = where(weight * weight > common * common, weight, common)
            store(weights, (0, k), weight / load(matrices, (b, 2 * k * (users + 1))))
            store(grad_a, (b, k), zero)
        for i in range(users):
            for j in range(i + 1):
                lower, upper, real, imag = 2 * (i * users + j), 2 * (j * users + i), zero, zero
                if successive:
                    real, imag = common * load(matrices, (b, lower)), common * load(matrices, (b, lower + 1))
                for k in range(0 if successive else users):
                    p, q = 2 * (i * users + k), 2 * (j * users + k)
                    x, y = (
                        load(weights, (0, k)) * load(matrices, (b, p)),
                        load(weights, (0, k)) * load(matrices, (b, p + 1)),
                    )
                    real += x * load(matrices, (b, q)) + y * load(matrices, (b, q + 1))
                    imag += y * load(matrices, (b, q)) - x * load(matrices, (b, q + 1))
                overlap = real * load(matrices, (b, gram + lower)) + imag * load(matrices, (b, gram + lower + 1))
                accumulate(grad_a, (b, i), overlap * load(a, (b, j)))
                if j < i:
                    accumulate(grad_a, (b, j), overlap * load(a, (b, i)))
                weight = load(a, (b, i)) * load(a, (b, j))
                store(product, (0, upper), real * weight)
                store(product, (0, upper + 1), -imag * weight)
                store(product, (0, lower), real * weight)
                store(product, (0, lower + 1), imag * weight)
        for m in range(0, row_size if grad_h.shape[1] else 0, 2):
            for j in range(users):
                store(column, (0, 2 * j), load(h, (b, j * row_size + m)))
                store(column, (0, 2 * j + 1), load(h, (b, j * row_size + m + 1)))
            for i in range(users):
                real, other_real, imag, other_imag = zero, zero, zero, zero
                for j in range(0, 2 * users, 2):
                    x, y = load(product, (0, 2 * i * users + j)), load(product, (0, 2 * i * users + j + 1))
                    real, other_real = real + x * load(column, (0, j)), other_real + y * load(column, (0, j + 1))
                    imag, other_imag = imag + x * load(column, (0, j + 1)), other_imag + y * load(column, (0, j))
                store(grad_h, (b, i * row_size + m), real - other_real)
                store(grad_h, (b, i * row_size + m + 1), imag + other_imag)
