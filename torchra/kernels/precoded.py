"""The kernel of the rates under a fixed precoder (`formulations.fixed_precoder`), and of their gradient.

The channel H is in units of sqrt(noise / power). The beams are the columns of H^H C, where C = inverse(G + L) with
G = H H^H and a diagonal loading L; for MRT, C = I. User i receives T_ik of beam k, with T = G C, and that beam has the
squared length (C^H T)_kk. Each row of H is first scaled by a constant, which gives G + L a diagonal of ones.
"""

import math

import numpy as np

from torchra.kernels.compilation import inline, kernel
from torchra.kernels.functions import Number, load_complex, scratch, store_complex
from torchra.kernels.lanes import WIDTH, accumulate, load, sqrt, store, where, zero_like
from torchra.kernels.layout import empty_lanes
from torchra.kernels.matrices import FIRST, gram_entry, invert, left_multiply, multiply

_ZF, _RZF, _MRT = range(3)
_KINDS = {"zf": _ZF, "rzf": _RZF, "mrt": _MRT}
# The vectors that the forward pass keeps, each with one entry per user. The interference includes the noise.
_SCALE, _POWER, _PER_LENGTH, _SIGNAL, _INTERFERENCE = range(5)
_SIGNATURE = "int64, boolean, float64[::1], {}[:,:,::1], {}[:,:,::1], {}[:,:,::1], {}[:,:,:,::1]"


class PrecodedRates:
    """The rates of blocks of lanes, and then their gradient.

    `shares` (blocks, K, 16) are each user's part of the power limit, before a downlink divides it among its streams.
    `snr` is power / noise, and `zf_loading` the loading of the users' correlations whose limit is zero forcing.
    """

    def __init__(
        self, shares: np.ndarray, elements: int, precoder: str, uplink: bool, snr: float, zf_loading: float
    ) -> None:
        blocks, users, _ = shares.shape
        # A weaker user counts as not reached, so that the squares below stay in range.
        numbers = np.array([snr, zf_loading, np.finfo(shares.dtype).tiny ** (1 / 3)], float)
        self._arguments = (blocks, 24 * WIDTH * users * users * elements, _KINDS[precoder], uplink, numbers)
        self._shares = shares
        self._vectors = empty_lanes(shares.dtype, blocks, 5, users)
        self._matrices = empty_lanes(shares.dtype, blocks, 6 * users * users)

    def forward(self, channel: np.ndarray) -> np.ndarray:
        """(blocks, K, 16), from the `channel` (blocks, K M 2, 16)."""
        _forward(*self._arguments, channel, self._shares, self._matrices, self._vectors)
        with np.errstate(invalid="ignore"):
            return np.log1p(self._vectors[:, _SIGNAL] / self._vectors[:, _INTERFERENCE]) / math.log(2)

    def backward(self, grad_rates: np.ndarray, channel: np.ndarray) -> None:
        """Replaces the `channel` by its gradient."""
        _backward(*self._arguments, channel, grad_rates, self._matrices, self._vectors)


@inline
def _gain(matrices: np.ndarray, vectors: np.ndarray, b: int, users: int, i: int, k: int) -> Number:
    """The power gain from the unit beam k to user i."""
    scale = load(vectors, (b, _SCALE, i))
    real, imag = load_complex(matrices, b, 2 * (2 * users * users + i * users + k))
    return (real * real + imag * imag) * load(vectors, (b, _PER_LENGTH, k)) * _reciprocal(scale * scale)


@inline
def _reciprocal(x: Number) -> Number:
    """1 / x, or 0 for 0."""
    return where(x > 0, 1 / x, 0.0)


@kernel(_SIGNATURE)
def _forward(
    first: int,
    last: int,
    kind: int,
    uplink: bool,
    numbers: np.ndarray,
    h: np.ndarray,
    shares: np.ndarray,
    matrices: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """`matrices` gets C, G and T."""
    snr, zf_loading, weakest = numbers
    users = shares.shape[1]
    zero = zero_like(h)
    size = 2 * users * users
    pivots = scratch(users, h)
    for b in range(first, last):
        for i in range(users):
            for j in range(users):
                real, imag = gram_entry(h, b, users, i, j)
                store_complex(matrices, b, size + 2 * (i * users + j), real, imag)
        count = zero
        for k in range(users):
            share = where(snr * load(matrices, (b, size + 2 * k * (users + 1))) > weakest, load(shares, (b, k)), 0.0)
            store(vectors, (b, _POWER, k), share)
            count += where(share > 0, zero + 1, 0.0)
        for k in range(users):
            power = load(vectors, (b, _POWER, k)) * (zero + 1 if uplink else _reciprocal(count))
            loaded = snr * load(matrices, (b, size + 2 * k * (users + 1)))
            loaded += _reciprocal(power) if kind == _RZF else zero
            store(vectors, (b, _POWER, k), power)
            store(vectors, (b, _SCALE, k), where(power > 0, 1 / sqrt(loaded), 0.0))
        for i in range(users):
            for j in range(users):
                scale = snr * load(vectors, (b, _SCALE, i)) * load(vectors, (b, _SCALE, j))
                for entry in range(2 * (i * users + j), 2 * (i * users + j) + 2):
                    value = scale * load(matrices, (b, size + entry))
                    store(matrices, (b, size + entry), value)
                    store(matrices, (b, entry), zero if kind == _MRT else value)
            store(matrices, (b, 2 * i * (users + 1)), zero + (1 + zf_loading if kind == _ZF else 1.0))
        if kind != _MRT:
            invert(matrices, b, users, pivots, FIRST)
        multiply((matrices, b, 2 * size), (matrices, b, size), (matrices, b, FIRST), users)
        for k in range(users):
            length = zero
            for entry in range(2 * k, size, 2 * users):
                length += load(matrices, (b, entry)) * load(matrices, (b, 2 * size + entry))
                length += load(matrices, (b, entry + 1)) * load(matrices, (b, 2 * size + entry + 1))
            store(vectors, (b, _PER_LENGTH, k), _reciprocal(length))
        for k in range(users):
            interference = zero + 1
            for i in range(users):
                gain = _gain(matrices, vectors, b, users, i if uplink else k, k if uplink else i)
                if i == k:
                    store(vectors, (b, _SIGNAL, k), gain * load(vectors, (b, _POWER, i)))
                else:
                    interference += gain * load(vectors, (b, _POWER, i))
            store(vectors, (b, _INTERFERENCE, k), interference)


@kernel(_SIGNATURE)
def _backward(
    first: int,
    last: int,
    kind: int,
    uplink: bool,
    numbers: np.ndarray,
    h: np.ndarray,
    grad_rates: np.ndarray,
    matrices: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """With X the gradient by T and Y that by C, the one by G is (X - C Y) C."""
    snr, zf_loading, _ = numbers
    users = grad_rates.shape[1]
    zero = zero_like(h)
    size = 2 * users * users
    x, y, z = scratch(size, h), scratch(size, h), scratch(size, h)
    column = scratch(2 * users, h)
    by_lengths = scratch(users, h)
    for b in range(first, last):
        for k in range(users):
            by_length = zero
            per_length = load(vectors, (b, _PER_LENGTH, k))
            for i in range(users):
                receiver, sender = (k, i) if uplink else (i, k)
                signal = load(vectors, (b, _SIGNAL, receiver))
                interference = load(vectors, (b, _INTERFERENCE, receiver))
                by_gain = load(grad_rates, (b, receiver)) * load(vectors, (b, _POWER, sender))
                by_gain *= (zero + 1 if i == k else -signal / interference) / (math.log(2) * (signal + interference))
                by_length -= by_gain * _gain(matrices, vectors, b, users, i, k) * per_length
                scale = load(vectors, (b, _SCALE, i))
                factor = 2 * by_gain * per_length * _reciprocal(scale * scale)
                for entry in range(2 * (i * users + k), 2 * (i * users + k) + 2):
                    store(x, (0, entry), factor * load(matrices, (b, 2 * size + entry)))
            store(by_lengths, (0, k), by_length)
        for entry in range(size):
            accumulate(x, (0, entry), load(by_lengths, (0, entry // 2 % users)) * load(matrices, (b, entry)))
        if kind != _MRT:
            multiply((y, FIRST, FIRST), (matrices, b, size), (x, FIRST, FIRST), users)
            for entry in range(size):
                by_length = load(by_lengths, (0, entry // 2 % users))
                accumulate(y, (0, entry), by_length * load(matrices, (b, 2 * size + entry)))
            multiply((z, FIRST, FIRST), (matrices, b, FIRST), (y, FIRST, FIRST), users)
            for k in range(users if kind == _ZF else 0):
                # This loading is a share of G's diagonal, so that gets a part of the gradient by G + L.
                by_loading = zero
                for entry in range(2 * k * users, 2 * (k + 1) * users):
                    by_loading -= load(z, (0, entry)) * load(matrices, (b, entry))
                store(by_lengths, (0, k), zf_loading * by_loading)
            for entry in range(size):
                store(y, (0, entry), load(x, (0, entry)) - load(z, (0, entry)))
            multiply((x, FIRST, FIRST), (y, FIRST, FIRST), (matrices, b, FIRST), users)
            for k in range(users if kind == _ZF else 0):
                accumulate(x, (0, 2 * k * (users + 1)), load(by_lengths, (0, k)))
        # The gradient by H is (Z + Z^H) H for the gradient Z by G, with the rows' scales undone.
        for i in range(users):
            for j in range(users):
                scale = snr * load(vectors, (b, _SCALE, i)) * load(vectors, (b, _SCALE, j))
                here, there = 2 * (i * users + j), 2 * (j * users + i)
                store(y, (0, here), scale * (load(x, (0, here)) + load(x, (0, there))))
                store(y, (0, here + 1), scale * (load(x, (0, here + 1)) - load(x, (0, there + 1))))
        left_multiply(h, y, h, b, column)
