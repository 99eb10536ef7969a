"""The kernels of `model.beamforming.duality.mmse_rates` and `cancellation.successive_rates`, and of their gradients."""

import math

import numpy as np

from torchra.kernels.compilation import kernel
from torchra.kernels.functions import load_complex, scratch, store_complex
from torchra.kernels.lanes import WIDTH, accumulate, load, store, where, zero_like
from torchra.kernels.layout import empty_lanes
from torchra.kernels.matrices import FIRST, gram_entry, invert, left_multiply


class UplinkRates:
    """The rates of `blocks` of lanes, and then their gradient.

    successive: only the users before k interfere with user k. The gradient is then right only if the rates of all
        users that send weigh the same, as in the sum capacity.
    """

    def __init__(self, real: np.dtype, blocks: int, users: int, elements: int, successive: bool = False) -> None:
        self._arguments = (blocks, 8 * WIDTH * users * users * elements, successive)
        self._matrices = empty_lanes(real, blocks, 4 * users * users)
        self._errors = empty_lanes(real, blocks, users)

    def forward(self, channel: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """(blocks, K, 16), from the `channel` (blocks, K M 2, 16) and `amplitudes` (blocks, K, 16)."""
        self._inputs = channel, amplitudes
        _errors(*self._arguments, channel, amplitudes, self._matrices, self._errors)
        # Rounding may spoil a trial far from the optimum, and NaN then rejects it.
        with np.errstate(invalid="ignore", divide="ignore"):
            return -np.log2(self._errors)

    def backward(self, grad_rates: np.ndarray, grad_channel: np.ndarray) -> np.ndarray:
        """The gradient by the amplitudes. `grad_channel` may have no entries, or be the channel itself."""
        grad_amplitudes = np.empty_like(self._errors)
        _gradients(*self._arguments, *self._inputs, self._matrices, grad_rates, grad_channel, grad_amplitudes)
        return grad_amplitudes


@kernel("boolean, " + ", ".join(["{}[:,:,::1]"] * 4))
def _errors(
    first: int, last: int, successive: bool, h: np.ndarray, a: np.ndarray, matrices: np.ndarray, errors: np.ndarray
) -> None:
    """Writes 2^-rate to `errors`. `matrices` gets E = inverse(I + B B^H), and then the lower half of G = H H^H."""
    users = a.shape[1]
    gram = 2 * users * users
    for b in range(first, last):
        for i in range(users):
            for j in range(i + 1):
                lower, upper = 2 * (i * users + j), 2 * (j * users + i)
                real, imag = gram_entry(h, b, users, i, j)
                weight = load(a, (b, i)) * load(a, (b, j))
                store_complex(matrices, b, gram + lower, real, imag)
                store_complex(matrices, b, upper, weight * real, -weight * imag)
                store_complex(matrices, b, lower, weight * real + (1.0 if i == j else 0.0), weight * imag)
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
    users = a.shape[1]
    gram = 2 * users * users
    zero = zero_like(h)
    weights = scratch(users, h)
    product = scratch(gram, h)
    column = scratch(2 * users, h)
    for b in range(first, last):
        common = zero
        for k in range(users):
            weight = load(grad_rates, (b, k)) * (2 / math.log(2))
            common = where(weight * weight > common * common, weight, common)
            store(weights, (0, k), weight / load(matrices, (b, 2 * k * (users + 1))))
            store(grad_a, (b, k), zero)
        for i in range(users):
            for j in range(i + 1):
                lower, upper = 2 * (i * users + j), 2 * (j * users + i)
                real = imag = zero
                if successive:
                    real, imag = common * load(matrices, (b, lower)), common * load(matrices, (b, lower + 1))
                for k in range(0 if successive else users):
                    x = load(weights, (0, k)) * load(matrices, (b, 2 * (i * users + k)))
                    y = load(weights, (0, k)) * load(matrices, (b, 2 * (i * users + k) + 1))
                    u, v = load_complex(matrices, b, 2 * (j * users + k))
                    real += x * u + y * v
                    imag += y * u - x * v
                grad_weight = real * load(matrices, (b, gram + lower)) + imag * load(matrices, (b, gram + lower + 1))
                accumulate(grad_a, (b, i), grad_weight * load(a, (b, j)))
                if j < i:
                    accumulate(grad_a, (b, j), grad_weight * load(a, (b, i)))
                weight = load(a, (b, i)) * load(a, (b, j))
                store_complex(product, FIRST, upper, real * weight, -imag * weight)
                store_complex(product, FIRST, lower, real * weight, imag * weight)
        if grad_h.shape[1]:
            left_multiply(grad_h, product, h, b, column)
