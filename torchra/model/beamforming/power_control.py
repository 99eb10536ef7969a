"""The least powers of an uplink with MMSE receivers that give its users a rate (Rashid-Farrokhi et al., 1998).

By duality, their sum is also the least power of the downlink. Channels are (D, K, M) in units of sqrt(noise / power).
"""

import math

import torch
from torch import Tensor

from torchra.linear_algebra import inverse, solve
from torchra.model.beamforming.downlink import squared_magnitude

# A rate that needs more is out of reach, and its power is held there: as a share of the limit, and as an SNR.
_MOST_POWER, _MOST_SNR = 1e6, 1e12
_LONGEST_STEP = 4.0
_TINY = 1e-300


def least_powers(channel: Tensor, served: Tensor, rate: float, steps: int, tolerance: float) -> Tensor:
    """The powers (D, K), as shares of the limit, at which each of the `served` users (D, K) has `rate` in bit/s/Hz.

    Newton's method solves log SINR_k = log(2^rate - 1) for the logarithms of the powers. Only its last step is
    differentiated, which gives the gradient of the solution by the implicit function theorem. With a `tolerance` of
    0 it makes all `steps`, and never waits for the device.
    """
    wanted = math.log(math.expm1(rate * math.log(2)))
    gram = channel @ channel.mH
    served = served & (gram.diagonal(dim1=-2, dim2=-1).real > 0)
    constant = gram.detach()
    gains = constant.diagonal(dim1=-2, dim2=-1).real.clamp_min(_TINY)
    most = (_MOST_SNR / gains).clamp_max(_MOST_POWER).log()
    # With no interference these would be enough.
    logarithms = (wanted - gains.log()).minimum(most)
    for _ in range(steps):
        before = logarithms
        logarithms = _newton_step(constant, served, wanted, logarithms, most)
        if tolerance and (logarithms - before).abs().amax() <= tolerance:
            break
    return _newton_step(gram, served, wanted, logarithms, most).exp() * served


def _newton_step(gram: Tensor, served: Tensor, wanted: float, logarithms: Tensor, most: Tensor) -> Tensor:
    """With A = B B^H and E = inverse(I + A), SINR_k = (E A)_kk / E_kk, which loses no digits at any SNR."""
    amplitudes = (logarithms / 2).exp() * served
    weighted = gram * (amplitudes.unsqueeze(-1) * amplitudes.unsqueeze(-2))
    identity = torch.eye(gram.shape[-1], dtype=logarithms.dtype, device=gram.device)
    covariance = inverse(weighted + identity)
    error = covariance.diagonal(dim1=-2, dim2=-1).real.clamp_min(_TINY)
    signal = (covariance * weighted.mT).sum(-1).real.clamp_min(_TINY)
    shortfall = torch.where(served, wanted - signal.log() + error.log(), 0)
    # A user that is held at the most power takes no part in the step.
    is_free = served & ((logarithms < most) | (shortfall < 0))
    coupling = squared_magnitude(covariance) * (1 - identity) / (error * signal).unsqueeze(-1)
    jacobian = identity - torch.where(is_free.unsqueeze(-1), coupling, 0).detach()
    step = solve(jacobian, (shortfall * is_free).unsqueeze(-1)).squeeze(-1)
    return (logarithms + step.nan_to_num().clamp(-_LONGEST_STEP, _LONGEST_STEP)).minimum(most)
