"""The kernel of the rates under a fixed precoder (`formulations.fixed_precoder`), and of their gradient.

The channel H is in units of sqrt(noise / power). The beams are the columns of H^H C, where C = inverse(G + L) with
G = H H^H and a diagonal loading L; for MRT, C = I. User i receives T_ik of beam k, with T = G C, and that beam has the
squared length (C^H T)_kk. Each row of H is first scaled by a constant, which gives G + L a diagonal of ones.
"""

import math

import numpy as np

from torchra.kernels.compilation import inline, kernel
from torchra.kernels.functions import Number, scratch
from torchra.kernels.lanes import WIDTH, accumulate, load, sqrt, store, where, zero_like
from torchra.kernels.layout import empty_lanes
from torchra.kernels.matrices import invert, multiply

_ZF, _RZF, _MRT = range(3)
_KINDS = {"zf": _ZF, "rzf": _RZF, "mrt": _MRT}
# The vectors that the forward pass keeps, each with one entry per user.
_SCALE, _POWER, _PER_LENGTH, _SIGNAL, _REST = range(5)
# A plain 0 is a type of its own to Numba, which would compile the functions again for it.
_TOP = np.int64(0)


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
        self._vectors = empty_lanes(shares.dtype, blocks, 5 * users)
        self._matrices = empty_lanes(shares.dtype, blocks, 6 * users * users)

    def forward(self, channel: np.ndarray) -> np.ndarray:
        """(blocks, K, 16), from the `channel` (blocks, K M 2, 16)."""
        _forward(*self._arguments, channel, self._shares, self._matrices, self._vectors)
        signal, rest = np.split(self._vectors, 5, 1)[_SIGNAL:]
        with np.errstate(invalid="ignore"):
            return np.log1p(signal / rest) / math.log(2)

    def backward(self, grad_rates: np.ndarray, channel: np.ndarray) -> None:
        """Replaces the `channel` by its gradient."""
        _backward(*self._arguments, channel, grad_rates, self._matrices, self._vectors)


@inline
def _gain(matrices: np.ndarray, vectors: np.ndarray, b: int, users: int, i: int, k: int) -> Number:
    """The power gain from the unit beam k to user i."""
    entry = 2 * (2 * users * users + i * users + k)
    scale = load(vectors, (b, _SCALE * users + i))
    real, imag = load(matrices, (b, entry)), load(matrices, (b, entry + 1))
    return (real * real + imag * imag) * load(vectors, (b, _PER_LENGTH * users + k)) * _reciprocal(scale * scale)


@inline
def _reciprocal(x: Number) -> Number:
    """1 / x, or 0 for 0."""
    return where(x > 0, 1 / x, 0.0)


@kernel("int64, boolean, float64[::1], " + ", ".join(["{}[:,:,::1]"] * 4))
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
        multiply((matrices, b, size), (h, b, _TOP), (h, b, _TOP), users, h.shape[1] // (2 * users), users, np.True_)
        count = zero
        for k in range(users):
            share = where(snr * load(matrices, (b, size + 2 * k * (users + 1))) > weakest, load(shares, (b, k)), 0.0)
            store(vectors, (b, _POWER * users + k), share)
            count += where(share > 0, zero + 1, 0.0)
        for k in range(users):
            power = load(vectors, (b, _POWER * users + k)) * (zero + 1 if uplink else _reciprocal(count))
            loaded = snr * load(matrices, (b, size + 2 * k * (users + 1))) + (
                _reciprocal(power) if kind == _RZF else zero
            )
            store(vectors, (b, _POWER * users + k), power)
            store(vectors, (b, _SCALE * users + k), where(power > 0, 1 / sqrt(loaded), 0.0))
        for i in range(users):
            for j in range(users):
                scale = snr * load(vectors, (b, _SCALE * users + i)) * load(vectors, (b, _SCALE * users + j))
                for entry in range(2 * (i * users + j), 2 * (i * users + j) + 2):
                    value = scale * load(matrices, (b, size + entry))
                    store(matrices, (b, size + entry), value)
                    store(matrices, (b, entry), zero if kind == _MRT else value)
            store(matrices, (b, 2 * i * (users + 1)), zero + (1 + zf_loading if kind == _ZF else 1.0))
        if kind != _MRT:
            invert(matrices, b, users, pivots, _TOP)
        multiply((matrices, b, 2 * size), (matrices, b, size), (matrices, b, _TOP), users, users, users, np.False_)
        for k in range(users):
            length = zero
            for entry in range(2 * k, size, 2 * users):
                length += load(matrices, (b, entry)) * load(matrices, (b, 2 * size + entry))
                length += load(matrices, (b, entry + 1)) * load(matrices, (b, 2 * size + entry + 1))
            store(vectors, (b, _PER_LENGTH * users + k), _reciprocal(length))
        for k in range(users):
            rest = zero + 1
            for i in range(users):
                gain = _gain(matrices, vectors, b, users, i if uplink else k, k if uplink else i)
                if i == k:
                    store(vectors, (b, _SIGNAL * users + k), gain * load(vectors, (b, _POWER * users + i)))
                else:
                    rest += gain * load(vectors, (b, _POWER * users + i))
            store(vectors, (b, _REST * users + k), rest)


@kernel("int64, boolean, float64[::1], " + ", ".join(["{}[:,:,::1]"] * 4))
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
    size, elements = 2 * users * users, h.shape[1] // (2 * users)
    x, y, z, old = scratch(size, h), scratch(size, h), scratch(size, h), scratch(h.shape[1], h)
    by_lengths = scratch(users, h)
    for b in range(first, last):
        for k in range(users):
            by_length = zero
            per_length = load(vectors, (b, _PER_LENGTH * users + k))
            for i in range(users):
                receiver, sender = (k, i) if uplink else (i, k)
                signal, rest = (
                    load(vectors, (b, _SIGNAL * users + receiver)),
                    load(vectors, (b, _REST * users + receiver)),
                )
                by_gain = load(grad_rates, (b, receiver)) * load(vectors, (b, _POWER * users + sender))
                by_gain *= (zero + 1 if i == k else -signal / rest) / (math.log(2) * (signal + rest))
                by_length -= by_gain * _gain(matrices, vectors, b, users, i, k) * per_length
                scale = load(vectors, (b, _SCALE * users + i))
                factor = 2 * by_gain * per_length * _reciprocal(scale * scale)
                for entry in range(2 * (i * users + k), 2 * (i * users + k) + 2):
                    store(x, (0, entry), factor * load(matrices, (b, 2 * size + entry)))
            store(by_lengths, (0, k), by_length)
        for entry in range(size):
            accumulate(x, (0, entry), load(by_lengths, (0, entry // 2 % users)) * load(matrices, (b, entry)))
        if kind != _MRT:
            multiply((y, _TOP, _TOP), (matrices, b, size), (x, _TOP, _TOP), users, users, users, np.False_)
            for entry in range(size):
                by_length = load(by_lengths, (0, entry // 2 % users))
                accumulate(y, (0, entry), by_length * load(matrices, (b, 2 * size + entry)))
            multiply((z, _TOP, _TOP), (matrices, b, _TOP), (y, _TOP, _TOP), users, users, users, np.False_)
            for k in range(users if kind == _ZF else 0):
                # This loading is a share of G's diagonal, so that gets a part of the gradient by G + L.
                by_loading = zero
                for entry in range(2 * k * users, 2 * (k + 1) * users):
                    by_loading -= load(z, (0, entry)) * load(matrices, (b, entry))
                store(by_lengths, (0, k), zf_loading * by_loading)
            for entry in range(size):
                store(y, (0, entry), load(x, (0, entry)) - load(z, (0, entry)))
            multiply((x, _TOP, _TOP), (y, _TOP, _TOP), (matrices, b, _TOP), users, users, users, np.False_)
            for k in range(users if kind == _ZF else 0):
                accumulate(x, (0, 2 * k * (users + 1)), load(by_lengths, (0, k)))
        # The gradient by H is (Z + Z^H) H for the gradient Z by G, with the rows' scales undone.
        for i in range(users):
            for j in range(users):
                scale = snr * load(vectors, (b, _SCALE * users + i)) * load(vectors, (b, _SCALE * users + j))
                here, there = 2 * (i * users + j), 2 * (j * users + i)
                store(y, (0, here), scale * (load(x, (0, here)) + load(x, (0, there))))
                store(y, (0, here + 1), scale * (load(x, (0, here + 1)) - load(x, (0, there + 1))))
        for entry in range(h.shape[1]):
            store(old, (0, entry), load(h, (b, entry)))
        multiply((h, b, _TOP), (y, _TOP, _TOP), (old, _TOP, _TOP), users, users, elements, np.False_)
