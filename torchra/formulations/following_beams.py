"""Beamformers that follow the geometry, so that a move of the array keeps their nulls.

In the downlink, with H in units of sqrt(noise / power),

    B = diag(s) H D      V = D B^H (I + B B^H)^-1, with unit columns      W = V (diag(a) + C), scaled to the limits

With C = 0 this is the form of the optimum for any function of the rates (Björnson, Bengtsson and Ottersten, 2014), and
D stands for the multipliers of several power limits (Yu and Lan, 2007). With C, it holds every W in the span of H^H.
"""

import math
from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from torchra.formulations.powers import Amplitudes, Spectra
from torchra.linear_algebra import inverse
from torchra.manifolds import Box
from torchra.manifolds.vectors import unit
from torchra.model.batch import Batch
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.beamforming.limits import PowerLimits
from torchra.model.beamforming.links import Uplink
from torchra.model.geometry.variable import Starts, Variable

# Levels are natural logarithms of amplitudes, relative to the limit. Groups that are above their limit are clipped.
_LEAST_LEVEL, _MOST_LEVEL_IF_CLIPPED = -20.0, 3.0
_FIRST_LEVEL_IF_CLIPPED = 0.1
# Keeps a beam of length 0 at 0.
_TINY = 1e-30


class _Correction(Variable):
    """A variable whose every start is its initial value."""

    def sample(self, starts: Starts) -> Tensor:
        return self.unmoved(starts.batch).expand(starts.count, len(starts.batch), *self.shape)

    def random(self, starts: Starts) -> Tensor:
        return self.sample(starts)


def beam_variables(batch: Batch, mixes: bool) -> list[Variable]:
    """The inner variables of `following_beams`. With `mixes`, they include C."""
    shape = batch.channel_shape[1:-1]
    streams = shape[-1]
    zeros = partial(torch.zeros, dtype=torch.float64, device="cpu")
    if isinstance(batch.link, Uplink):
        levels = _Correction("levels", zeros(streams), Box(_LEAST_LEVEL, 0))
        spectra = [Spectra("spectra", zeros(shape) + batch.band.subcarriers**-0.5)] if batch.band.axis else []
        return [levels, *spectra] if batch.link.power_control else []
    found = [
        Amplitudes("amplitudes", zeros(shape) + 1, step_scale=0.25),
        _Correction("row_weights", zeros(shape), step_scale=1.0),
    ]
    groups = batch.link.limits.groups
    if groups == 1:
        found.append(_Correction("level", 0.0, Box(_LEAST_LEVEL, 0)))
    else:
        found.append(_Correction("level", _FIRST_LEVEL_IF_CLIPPED, Box(_LEAST_LEVEL, _MOST_LEVEL_IF_CLIPPED)))
        found.append(_Correction("group_weights", zeros(groups)))
    return [*found, _Correction("mixing", zeros(*shape, streams, 2), step_scale=0.5)] if mixes else found


def in_noise_units(batch: Batch, channel: Tensor) -> Tensor:
    """H in complex128, in units of sqrt(noise / power)."""
    return channel.to(torch.complex128) * math.sqrt(batch.power / batch.noise)


def following_beams(batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
    """W `(D, [N,] M, K)` in sqrt(W), within the power limits."""
    scaled = in_noise_units(batch, channel)
    beams = (_uplink_beams if isinstance(batch.link, Uplink) else _downlink_beams)(batch, scaled, design)
    return (beams * math.sqrt(batch.power)).to(channel.dtype)


def _regularized(channel: Tensor, row_powers: Tensor) -> tuple[Tensor, Tensor]:
    """H^H (I + diag(s^2) H H^H)^-1, whose columns keep their directions where s is 0, and that inverse."""
    gram = (channel @ channel.mH) * row_powers.unsqueeze(-1)
    errors = inverse(gram + torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device))
    return channel.mH @ errors, errors


def _unit_columns(beams: Tensor) -> Tensor:
    return beams * (squared_magnitude(beams).sum(-2, keepdim=True) + _TINY).rsqrt()


def _uplink_beams(batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
    """MMSE receivers, which give every user its highest rate at once."""
    amplitudes = batch.present * design.get("levels", torch.zeros_like(batch.weights)).double().exp()
    spectra = unit(design["spectra"], 1) if "spectra" in design else batch.band.subcarriers**-0.5
    amplitudes = batch.band.spread(amplitudes) * spectra
    return _unit_columns(_regularized(channel, amplitudes.square())[0]) * amplitudes.unsqueeze(-2)


def _downlink_beams(batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
    amplitudes = design["amplitudes"].double() * batch.band.spread(batch.present & ~_is_protected(batch))
    amplitudes = unit(amplitudes.flatten(1)).view_as(amplitudes)
    power = (2 * design["level"].double()).exp()
    row_powers = _row_powers(batch, amplitudes, power) + _protecting_powers(batch, channel, power)
    row_powers = row_powers * (2 * design["row_weights"]).exp()
    element_weights = _element_weights(batch, design)
    directions, errors = _regularized(channel * element_weights, row_powers)
    streams = torch.diag_embed(amplitudes).to(channel.dtype)
    if "mixing" in design:
        streams = streams + _scaled_mixing(batch, design["mixing"], errors)
    return _at_level(batch.link.limits, _unit_columns(directions * element_weights.mT) @ streams, power)


def _row_powers(batch: Batch, amplitudes: Tensor, power: Tensor) -> Tensor:
    """s^2 before its free weights. A user that gets no stream needs no null, but one who must not listen does."""
    is_avoided = batch.band.spread(batch.has_role("eavesdropper") | batch.has_role("protected"))
    own_powers = amplitudes.square() * batch.band.spread(power.unsqueeze(-1))
    return torch.where(is_avoided, 1 / amplitudes[0].numel(), own_powers)


def _is_protected(batch: Batch) -> Tensor:
    return batch.has_role("protected") & bool(batch.requirements.protected_power)


def _protecting_powers(batch: Batch, channel: Tensor, power: Tensor) -> Tensor | float:
    """The part of s^2 that keeps a protected receiver near its limit, however low that is, as the array turns.

    A beam leaks about 1 / (s^4 |h|^2) of its power to a row h.
    """
    if not batch.requirements.protected_power:
        return 0.0
    allowed = batch.band.spread(batch.requirements.protected_power / batch.noise / power.unsqueeze(-1))
    gains = squared_magnitude(channel).sum(-1)
    return (allowed * (gains + allowed)).rsqrt() * batch.band.spread(_is_protected(batch))


def _element_weights(batch: Batch, design: Mapping[str, Tensor]) -> Tensor:
    """The diagonal of D, as a row `(D, [1,] 1, M)`."""
    logarithms = design.get("group_weights", batch.weights.new_zeros(len(batch), 1))
    by_element = logarithms.exp().repeat_interleave(batch.array.elements // logarithms.shape[-1], -1)
    return batch.band.spread(by_element).unsqueeze(-2)


def _scaled_mixing(batch: Batch, parts: Tensor, errors: Tensor) -> Tensor:
    """C. A share of the beam to a receiver counts by the interference that it adds, so its row is scaled down."""
    reach = errors.diagonal(dim1=-2, dim2=-1).real.clamp_min(_TINY).sqrt()
    reach = torch.where(batch.band.spread(batch.has_role("target")), 1, reach)
    reach = torch.where(batch.band.spread(_is_protected(batch)), reach.square(), reach)
    mixing = torch.view_as_complex(parts.double().contiguous())
    return mixing * reach.unsqueeze(-1) * batch.band.spread(batch.present).unsqueeze(-2)


def _at_level(limits: PowerLimits, beams: Tensor, power: Tensor) -> Tensor:
    """`beams` at the share `power` (D,) of the sum of the limits. A group that is then above its own is clipped."""
    use = limits.use(beams, 1.0)
    gain = power[:, None, None] / (use.mean(1, keepdim=True) + _TINY)
    # With one limit the level itself is bounded, and clipping would only put a kink on that bound.
    clipped = gain / (gain * use).clamp_min(1) if limits.groups > 1 else gain
    return limits.scaled(beams, clipped.sqrt())
