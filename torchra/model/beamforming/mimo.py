"""The log-determinant rates of receivers with several antennas (Telatar, 1999).

`received` is (..., K antennas, K streams): the amplitudes of all streams at all antennas, over a noise of 1.
"""

import math

import torch
from torch import Tensor

from torchra.linear_algebra import cholesky, solve_lower
from torchra.model.beamforming.downlink import sinr_rates, squared_magnitude


def terminal_rates(received: Tensor, receivers: int) -> Tensor:
    """(..., K) in bit/s/Hz, if each of the K `receivers` decodes its own streams with all others as noise."""
    if received.shape[-2] == receivers:
        return sinr_rates(received)
    blocks = _blocks(received, receivers)
    signal = blocks.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
    # Subtracting the signal from the total instead would lose the interference at high SNR.
    is_other = ~torch.eye(receivers, dtype=torch.bool, device=received.device)
    others = (blocks * is_other[:, None, :, None]).flatten(-2)
    return _mutual_information(signal, others @ others.mH)


def overheard_rates(received: Tensor, receivers: int) -> Tensor:
    """(..., K, K) in bit/s/Hz: [k, i] is the rate of receiver k on the streams of i, with the others as noise."""
    signals = _blocks(received, receivers).transpose(-3, -2)
    if signals.shape[-2] == 1:
        snr = squared_magnitude(signals[..., 0, 0])
        return torch.log1p(snr / (_sums_of_others(snr, -1) + 1)) / math.log(2)
    return _mutual_information(signals, _sums_of_others(signals @ signals.mH, -3))


def _blocks(received: Tensor, receivers: int) -> Tensor:
    """(..., K, antennas, K, streams)."""
    return received.unflatten(-1, (receivers, -1)).unflatten(-3, (receivers, -1))


def _sums_of_others(values: Tensor, axis: int) -> Tensor:
    """For each entry along `axis`, the sum of those before it and after it."""
    zero = torch.zeros_like(values.narrow(axis, 0, 1))
    count = values.shape[axis]
    before = torch.cat([zero, values], axis).cumsum(axis).narrow(axis, 0, count)
    after = torch.cat([zero, values.flip(axis)], axis).cumsum(axis).narrow(axis, 0, count).flip(axis)
    return before + after


def _mutual_information(signal: Tensor, interference: Tensor) -> Tensor:
    """log2 det(I + S^H (I + Q)^-1 S) for `signal` S (..., antennas, streams) and the covariance Q of `interference`."""
    whitened = solve_lower(cholesky(_plus_identity(interference)), signal)
    factor = cholesky(_plus_identity(whitened.mH @ whitened))
    return 2 * factor.diagonal(dim1=-2, dim2=-1).real.log2().sum(-1)


def _plus_identity(matrix: Tensor) -> Tensor:
    return matrix + torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
