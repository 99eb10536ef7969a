"""Beamformers that follow the geometry, so that a move of the array keeps their nulls.

In the downlink, with H in units of sqrt(noise / power),

    B = diag(s) H D      V = D B^H (I + B B^H)^-1, with unit columns      W = V (diag(a) + C), scaled to the limits

With C = 0 this is the form of the optimum for any function of the rates (Björnson, Bengtsson and Ottersten, 2014), and
D stands for the multipliers of several power limits (Yu and Lan, 2007). With C, it holds every W in the span of H^H.
Each cell has its own V, from its own columns of H. For a receiver with several antennas, the row of a stream is
u^H H_k with a free combiner u, and that receiver's columns of V are made orthonormal.

Here all tensors have the subcarriers' axis, J counts the streams, and beams are the blocks of `batch.cells`.
"""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchra.formulations.beam_variables import BEAM_VARIABLES, clips
from torchra.linear_algebra import cholesky, inverse, solve, solve_lower
from torchra.manifolds.vectors import unit
from torchra.model.batch import Batch
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.beamforming.links import Uplink

# Keeps a beam of length 0 at 0.
_TINY = 1e-30
# Keeps the beams of a receiver regular where its channel has fewer modes than streams.
_LOADING = 1e-6
# Below this, rounding decides the mean squared error of a stream.
_LEAST_ERROR = 1e-10


def in_noise_units(batch: Batch, channel: Tensor) -> Tensor:
    """H in complex128, in units of sqrt(noise / power)."""
    return channel.to(torch.complex128) * math.sqrt(batch.power / batch.noise)


def following_beams(batch: Batch, channel: Tensor, design: Mapping[str, Tensor], in_float64: bool = True) -> Tensor:
    """The blocks (D, N, cells, M / cells, U) of W in sqrt(W), within the power limits."""
    real = torch.float64 if in_float64 else batch.weights.dtype
    scaled = batch.band.with_axis(channel.to(real.to_complex()) * math.sqrt(batch.power / batch.noise))
    variables = {name: design[name].to(real) for name in BEAM_VARIABLES if name in design}
    beams = (_uplink_beams if isinstance(batch.link, Uplink) else _downlink_beams)(batch, scaled, variables)
    return beams.to(channel.dtype)


def _regularized(channel: Tensor, row_powers: Tensor, columns: Callable[[Tensor], Tensor]) -> Tensor:
    """Some `columns` of H^H (I + diag(s^2) H H^H)^-1, which keep their directions where s is 0.

    `channel` is (D, N, cells, rows, M / cells), and `row_powers` (D, N, rows). The smaller Gram matrix is inverted.
    """
    weights = row_powers[:, :, None, :, None]
    if channel.shape[-2] <= channel.shape[-1]:
        return channel.mH @ columns(inverse(_plus_identity(weights * (channel @ channel.mH))))
    return solve(_plus_identity(channel.mH @ (weights * channel)), columns(channel.mH))


def _plus_identity(matrix: Tensor, factor: float = 1.0) -> Tensor:
    return matrix + factor * torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def _with_lengths(beams: Tensor, lengths: Tensor | float) -> Tensor:
    return beams * (lengths * (squared_magnitude(beams).sum(-2, keepdim=True) + _TINY).rsqrt())


def _own(batch: Batch, by_stream: Tensor) -> Tensor:
    """A row (D, N, cells, 1, U) of each cell's entries of `by_stream` (D, N, J)."""
    return batch.cells.own(by_stream[:, :, None, None])


def _uplink_beams(batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
    """MMSE receivers, which give every user its highest rate at once."""
    amplitudes = batch.present * design.get("levels", torch.zeros_like(channel.real[:, 0, :, 0])).exp()
    amplitudes = amplitudes * design.get("amplitudes", 1.0)
    spectra = unit(design["spectra"], 1) if "spectra" in design else batch.band.subcarriers**-0.5
    amplitudes = (amplitudes.unsqueeze(1) * spectra).expand(channel.shape[:-1])
    receivers = _regularized(batch.cells.split(channel), amplitudes.square(), batch.cells.own)
    # A user that its own site cannot hear still sends, and disturbs the others.
    receivers = receivers + (receivers == 0).all(-2, keepdim=True)
    return _with_lengths(receivers, _own(batch, amplitudes) * math.sqrt(batch.power))


def _downlink_beams(batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
    amplitudes, cell_powers = _amplitudes(batch, design)
    power = (2 * design["level"]).exp()
    rows = _stream_rows(batch, channel, design)
    row_powers = _row_powers(batch, rows, amplitudes, power) * (2 * batch.band.with_axis(design["row_weights"])).exp()
    if batch.terminal.streams < batch.terminal.antennas and ("mixing" in design or batch.requirements.protected_power):
        rows, row_powers = _with_all_antennas(batch, channel, rows, row_powers)

    element_weights = _element_weights(batch, design)
    rows = _weighted(batch.cells.split(rows), element_weights)
    streams = amplitudes.shape[-1]
    if "mixing" in design:
        directions = _regularized(rows, row_powers, lambda matrix: matrix[..., :streams])
        mixing = _scaled_mixing(batch, design["mixing"], rows, row_powers, directions)
        directions = _orthogonal(_weighted(directions.mT, element_weights).mT, batch.terminal.streams, 1.0)
        beams = batch.cells.own(directions) * _own(batch, amplitudes) + directions @ mixing
    else:
        directions = _regularized(rows, row_powers, lambda matrix: batch.cells.own(matrix[..., :streams]))
        beams = _orthogonal(
            _weighted(directions.mT, element_weights).mT, batch.terminal.streams, _own(batch, amplitudes)
        )
    return _at_level(batch, beams, cell_powers * power.unsqueeze(-1))


def _for_streams(batch: Batch, by_receiver: Tensor) -> Tensor:
    """(D, 1, J) from `by_receiver` (D, K)."""
    return batch.terminal.per_stream(by_receiver).unsqueeze(1)


def _amplitudes(batch: Batch, design: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """a (D, N, J), and the sum of its squares (D, cells) in each cell.

    One cell uses all its power. Of several, some should use less, so amplitudes of the length l get the power sin(l)^2.
    """
    amplitudes = batch.band.with_axis(design["amplitudes"])
    amplitudes = amplitudes * _for_streams(batch, batch.present & ~_is_protected(batch))
    if batch.cells.size == 1:
        return unit(amplitudes.flatten(1)).view_as(amplitudes), amplitudes.new_ones(len(batch), 1)
    own = _own(batch, amplitudes)
    lengths = (own.square().sum((1, 3, 4), keepdim=True) + _TINY).sqrt()
    sines = lengths.sin()
    return batch.cells.by_stream(own * (sines / lengths)).squeeze(2), sines.flatten(1).square()


def _stream_rows(batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
    """(D, N, J, M): the channel of each stream after its combiner."""
    if "combiners" not in design:
        return channel
    parts = batch.band.with_axis(design["combiners"])
    combiners = torch.view_as_complex(unit(parts.flatten(-2)).view_as(parts))
    return (combiners @ channel.unflatten(-2, (-1, batch.terminal.antennas))).flatten(2, 3)


def _is_protected(batch: Batch) -> Tensor:
    return batch.has_role("protected") & bool(batch.requirements.protected_power)


def _is_avoided(batch: Batch) -> Tensor:
    return batch.has_role("eavesdropper") | batch.has_role("protected")


def _cell_limit(batch: Batch) -> float:
    """The sum of a cell's limits, as a share of the scenario's power."""
    return batch.link.limits.groups * batch.link.limits.share / batch.cells.size


def _row_powers(batch: Batch, rows: Tensor, amplitudes: Tensor, power: Tensor) -> Tensor:
    """s^2 before its free weights. A user that gets no stream needs no null, but one who must not listen does."""
    power = power[:, None, None] * _cell_limit(batch)
    is_avoided = _for_streams(batch, _is_avoided(batch))
    row_powers = torch.where(is_avoided, batch.cells.size / amplitudes[0].numel(), amplitudes.square() * power)
    if not batch.requirements.protected_power:
        return row_powers
    # A beam leaks about 1 / (s^4 |h|^2) of its power to a row h. So this part keeps a protected receiver near its
    # limit, however low that is, as the array turns.
    allowed = batch.requirements.protected_power / batch.noise / power
    gains = squared_magnitude(rows).sum(-1)
    return row_powers + (allowed * (gains + allowed)).rsqrt() * _for_streams(batch, _is_protected(batch))


def _with_all_antennas(batch: Batch, channel: Tensor, rows: Tensor, row_powers: Tensor) -> tuple[Tensor, Tensor]:
    """The `rows` and their powers, followed by all antennas, since the few streams of a listener do not span those."""
    terminal = batch.terminal
    powers = terminal.per_antenna(row_powers[..., :: terminal.streams] * _is_avoided(batch).unsqueeze(1))
    return torch.cat([rows, channel], -2), torch.cat([row_powers, powers], -1)


def _element_weights(batch: Batch, design: Mapping[str, Tensor]) -> Tensor | None:
    """The diagonal of D, as a row (D, 1, cells, 1, M / cells); None if there is only one limit."""
    if "group_weights" not in design:
        return None
    weights = design["group_weights"].exp()
    return batch.cells.split(weights.repeat_interleave(batch.array.elements // weights.shape[-1], -1)[:, None, None])


def _weighted(rows: Tensor, element_weights: Tensor | None) -> Tensor:
    return rows if element_weights is None else rows * element_weights


def _orthogonal(beams: Tensor, streams: int, lengths: Tensor | float) -> Tensor:
    """`beams` with columns of these `lengths`. Each receiver's `streams` are orthogonal (Gram-Schmidt, by Cholesky)."""
    if streams == 1:
        return _with_lengths(beams, lengths)
    by_receiver = _with_lengths(beams, 1.0).mH.unflatten(-2, (-1, streams))
    factor = cholesky(_plus_identity(by_receiver @ by_receiver.mH, _LOADING))
    return solve_lower(factor, by_receiver).flatten(-3, -2).mH * lengths


def _scaled_mixing(batch: Batch, parts: Tensor, rows: Tensor, row_powers: Tensor, directions: Tensor) -> Tensor:
    """Each cell's C. A share of the beam to a receiver is scaled down by the interference that it adds."""
    streams = directions.shape[-1]
    gains = (rows[..., :streams, :] * directions.mT).sum(-1).real
    errors = 1 - gains * row_powers[:, :, None, :streams]
    reach = errors.clamp_min(_LEAST_ERROR).sqrt()
    reach = torch.where(_for_streams(batch, batch.has_role("target")).unsqueeze(2), 1, reach)
    reach = torch.where(_for_streams(batch, _is_protected(batch)).unsqueeze(2), reach.square(), reach)
    mixing = torch.view_as_complex(batch.band.with_axis(parts).contiguous())
    mixing = mixing * _for_streams(batch, batch.present).unsqueeze(2)
    return batch.cells.own(mixing.unsqueeze(2)) * reach.unsqueeze(-1)


def _at_level(batch: Batch, beams: Tensor, cell_powers: Tensor) -> Tensor:
    """`beams` in sqrt(W), at the shares `cell_powers` (D, cells) of the cells' limits. A group may be clipped."""
    limits = batch.link.limits
    groups = beams.unflatten(3, (limits.groups // batch.cells.size, -1))
    use = squared_magnitude(groups).sum((1, 4, 5)) / limits.share
    gain = cell_powers.unsqueeze(-1) / (use.mean(-1, keepdim=True) + _TINY)
    # With one limit the level itself is bounded, and clipping would only put a kink on that bound.
    clipped = gain / (gain * use).clamp_min(1) if clips(batch) else gain
    return (groups * ((clipped + _TINY).sqrt() * math.sqrt(batch.power))[:, None, :, :, None, None]).flatten(3, 4)
