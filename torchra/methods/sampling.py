"""Random designs: each chooses whom to serve, and then asks every variable for a value."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchra.errors import require
from torchra.model.beamforming.objectives import relative_weights
from torchra.model.channels.channel import described
from torchra.model.geometry.variable import DesignValues, Starts, Variable

# How much a user's strength counts in the random order, against a uniform number. It counts for less where the
# array cannot turn to make use of it.
_MERIT_IF_MOVING, _MERIT_IF_FIXED = 1.5, 0.3
# A start leaves out less than this share of the users that the array could serve, or fewer than this many. A small
# array may serve only one or two of them well, and an ascent seldom gives a user up.
_MOST_LEFT_OUT, _MOST_LEFT_OUT_OF_FEW = 0.5, 3


def draw_starts(
    starts: Starts, variables: Mapping[str, Variable], needs_every_user: bool, informed: bool
) -> DesignValues:
    """The `variables` (S, D or 1, ...) of the designs that `starts` describes."""
    batch = starts.batch
    design = starts.design
    count = starts.count
    order, served = _choose_users(starts, needs_every_user)
    starts = replace(starts, order=order, served=served)
    for name, variable in variables.items():
        values = variable.sample(starts) if informed else variable.random(starts)
        shape = (count, len(batch), *variable.shape)
        require(
            isinstance(values, Tensor) and values.shape in (shape, (count, 1, *variable.shape)),
            f"the starts of {name} must have shape (starts, drops, ...), here {shape}; got {described(values)}",
        )
        values = values[:, :1] if name in starts.shared else values.expand(shape)
        design[name] = values.to(batch.weights).contiguous()
    return {name: design[name] for name in variables}


def _choose_users(starts: Starts, needs_every_user: bool) -> tuple[Tensor, Tensor]:
    """Users in a random order (S, D, K) that favours strong and heavy ones, and a mask of those that are served."""
    batch = starts.batch
    counted = batch.weights > 0
    snr = batch.path_power() * (batch.power / batch.noise)
    merit = (relative_weights(batch.weights) * torch.log1p(snr)).clamp_min(torch.finfo(snr.dtype).tiny).log()
    score = (_MERIT_IF_MOVING if starts.moves else _MERIT_IF_FIXED) * merit + starts.uniform("order", snr.shape[1])
    order = torch.where(counted, score, -torch.inf).argsort(-1, descending=True)

    # With joint transmission every site serves every user, so the first site stands for the one cell.
    is_member = batch.serves[:, : batch.cells.size]
    counts = _served_counts(starts, (is_member & counted.unsqueeze(1)).sum(-1), needs_every_user)
    in_order = is_member.expand(starts.count, -1, -1, -1).gather(
        -1, order.unsqueeze(2).expand(-1, -1, batch.cells.size, -1)
    )
    is_chosen = (in_order & (in_order.cumsum(-1) <= counts.unsqueeze(-1))).any(2)
    served = is_chosen.scatter(-1, order, is_chosen)
    if batch.cells.size > 1:
        order = order.gather(-1, (~is_chosen).to(torch.uint8).argsort(dim=-1, stable=True))
    return order, served


def _served_counts(starts: Starts, users: Tensor, needs_every_user: bool) -> Tensor:
    """(S, D, cells): how many of its `users` (D, cells) each cell serves."""
    cells = users.shape[-1]
    most = users.clamp_max(starts.batch.array.elements // cells)
    # An array that moves can usually serve more users, so its starts leave out fewer.
    exponent = 2 if starts.moves else 1
    limit = torch.maximum(_MOST_LEFT_OUT * most, most.clamp_max(_MOST_LEFT_OUT_OF_FEW))
    served = (most - (starts.uniform("served", cells) ** exponent * limit).floor().long()).clamp_min(1)
    if cells > 1:
        # A cell with few elements cannot spare the others, and is often best silent.
        share = starts.uniform("silent share", 1) ** exponent / (starts.batch.array.elements // cells)
        served = served * (starts.uniform("silent", cells) >= share)
    if needs_every_user:
        served = torch.where(starts.uniform("everyone", 1) < 0.5, users.clamp_min(1), served)
    return served
