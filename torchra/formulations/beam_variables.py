"""The inner variables of `following_beams`, and their starts."""

import math
from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from torchra.formulations.powers import Amplitudes, Spectra, stream_sites
from torchra.linear_algebra import eigh
from torchra.manifolds import Box
from torchra.model.batch import Batch, drop_size, first_order
from torchra.model.beamforming.links import Uplink
from torchra.model.chunks import chunk_terms, even_slices
from torchra.model.geometry.targets import home_sites
from torchra.model.geometry.variable import OfSites, Starts, Variable

# Levels are natural logarithms of amplitudes, relative to the limit. Groups that are above their limit are clipped.
_LEAST_LEVEL, _MOST_LEVEL_IF_CLIPPED = -20.0, 3.0
_FIRST_LEVEL_IF_CLIPPED = 0.1
# A cell's amplitudes begin at this length. At pi / 2 it sends at its limit, and less power would have no gradient.
_FIRST_LENGTH = 1.3
# The amplitude of a stream that a start leaves out, as a share of the first stream's.
_WEAK_STREAM = 0.05

BEAM_VARIABLES = ("amplitudes", "row_weights", "level", "levels", "spectra", "group_weights", "combiners", "mixing")


def beam_variables(batch: Batch, mixes: bool) -> list[Variable]:
    """With `mixes`, they include C."""
    *band, _, streams = batch.beamformer_shape[1:]
    zeros = partial(torch.zeros, dtype=torch.float64, device="cpu")
    if isinstance(batch.link, Uplink):
        if not batch.link.power_control:
            return []
        found: list[Variable] = [_StreamCorrection("levels", zeros(streams), Box(_LEAST_LEVEL, 0))]
        if not batch.requirements.rate:
            found.append(Amplitudes("amplitudes", zeros(streams) + 1, Box(-1, 1)))
        return [*found, Spectra("spectra", zeros(*band, streams) + band[0] ** -0.5)] if band else found
    found = [
        _StreamAmplitudes("amplitudes", zeros(*band, streams) + 1, step_scale=0.25),
        _StreamCorrection("row_weights", zeros(*band, streams), step_scale=1.0),
    ]
    if clips(batch):
        found.append(_Correction("level", _FIRST_LEVEL_IF_CLIPPED, Box(_LEAST_LEVEL, _MOST_LEVEL_IF_CLIPPED)))
    else:
        found.append(_Correction("level", 0.0, Box(_LEAST_LEVEL, 0)))
    if batch.link.limits.groups > 1:
        found.append(_GroupCorrection("group_weights", zeros(batch.link.limits.groups)))
    terminal = batch.terminal
    if terminal.antennas > 1:
        combiners = zeros(*band, streams // terminal.streams, terminal.streams, terminal.antennas, 2)
        combiners[..., 0].diagonal(dim1=-2, dim2=-1).fill_(1)
        found.append(_Combiners("combiners", combiners))
    return [*found, _Correction("mixing", zeros(*band, streams, streams, 2), step_scale=0.5)] if mixes else found


def clips(batch: Batch) -> bool:
    """Whether a cell has several power limits."""
    return batch.link.limits.groups > batch.cells.size


class _Correction(Variable):
    """A variable whose every start is its initial value."""

    def sample(self, starts: Starts) -> Tensor:
        return self.unmoved(starts.batch).expand(starts.count, len(starts.batch), *self.shape)

    def random(self, starts: Starts) -> Tensor:
        return self.sample(starts)


class _GroupCorrection(_Correction, OfSites):
    pass


class _StreamCorrection(_Correction):
    def site_numbers(self, batch: Batch) -> Tensor:
        return stream_sites(batch, self)


class _StreamAmplitudes(Amplitudes):
    def unmoved(self, batch: Batch) -> Tensor:
        return self._for_cells(batch, batch.terminal.per_stream(batch.weights > 0).to(batch.weights))

    def sample(self, starts: Starts) -> Tensor:
        batch = starts.batch
        amplitudes = batch.terminal.per_stream(self._by_user(starts))
        if batch.terminal.streams > 1:
            numbers = torch.arange(batch.terminal.streams, device=amplitudes.device)
            is_sent = numbers < _stream_counts(starts).unsqueeze(-1)
            amplitudes = amplitudes * torch.where(is_sent, 1, _WEAK_STREAM).flatten(-2)
        return self._for_cells(batch, amplitudes)

    def _for_cells(self, batch: Batch, by_stream: Tensor) -> Tensor:
        """Values (..., *shape) in the proportions `by_stream` (..., J). A cell with no user is nearly silent."""
        if batch.cells.size == 1:
            return self._scaled(by_stream)
        is_member = batch.terminal.per_stream(batch.serves).to(by_stream)
        cell_powers = (by_stream.square().unsqueeze(-2) * is_member).sum(-1, keepdim=True)
        amplitudes = _FIRST_LENGTH * by_stream / (cell_powers.clamp_min(1).sqrt() * is_member).sum(-2)
        by_subcarrier = amplitudes.unsqueeze(-2).expand(*by_stream.shape[:-1], batch.band.subcarriers, -1)
        return by_subcarrier.reshape(*by_stream.shape[:-1], *self.shape) / math.sqrt(batch.band.subcarriers)


def _stream_counts(starts: Starts) -> Tensor:
    """(S, D, K), not rounded: how many streams each user begins with. A cell has about as many as elements at most."""
    batch = starts.batch
    is_member = batch.serves[:, : batch.cells.size].to(batch.weights)
    served_in_cell = ((starts.served.unsqueeze(2) * is_member).sum(-1, keepdim=True) * is_member).sum(2)
    uniform = starts.uniform("streams", batch.weights.shape[1])
    fair_share = batch.array.elements / batch.cells.size / served_in_cell.clamp_min(1) - uniform
    # In half of the starts, each user gets only some of the streams that it could have.
    wanted = (uniform + 2 * starts.uniform("all streams", 1)) * batch.terminal.streams
    return torch.minimum(wanted, fair_share).clamp_min(1)


class _Combiners(Variable):
    """The real and imaginary parts of u^H for each stream. They start as the strongest modes of their receiver."""

    def aim(self, batch: Batch, design: Mapping[str, Tensor]) -> Tensor:
        channel = batch.channel_of(design).unflatten(-2, (-1, batch.terminal.antennas))
        is_allowed = batch.serves.mT.repeat_interleave(batch.array.elements // batch.array.site_count, -1)
        channel = channel * batch.band.spread(is_allowed).unsqueeze(-2)
        modes = eigh(channel @ channel.mH)[1].flip(-1)[..., : batch.terminal.streams]
        return torch.view_as_real(modes.mH.resolve_conj()).contiguous()

    def sample(self, starts: Starts) -> Tensor:
        batch = first_order(starts.batch)
        geometry = {name: starts.design[name] for name in batch.variables}
        count = max(map(len, geometry.values()))
        rows = torch.arange(len(batch), device=batch.weights.device)
        pieces = []
        for part in even_slices(count, chunk_terms(rows.device) // (len(batch) * drop_size(batch))):
            shape = (part.stop - part.start, len(batch))
            design = {
                name: x.expand(count, len(batch), *x.shape[2:])[part].flatten(0, 1) for name, x in geometry.items()
            }
            pieces.append(self.aim(batch.take(rows.repeat(shape[0])), design).unflatten(0, shape))
        found = torch.cat(pieces)
        return found.expand(starts.count, *found.shape[1:])

    def site_numbers(self, batch: Batch) -> Tensor:
        return batch.band.spread(home_sites(batch))[..., None, None, None]
