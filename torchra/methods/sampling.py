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
    starts = replace(starts, order=order, served=order.argsort(-1) < served)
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
    """Users in a random order (S, D, K) that favours strong and heavy ones, and how many (S, D, 1) are served."""
    batch = starts.batch
    counted = batch.weights > 0
    snr = batch.path_power() * (batch.power / batch.noise)
    merit = (relative_weights(batch.weights) * torch.log1p(snr)).clamp_min(torch.finfo(snr.dtype).tiny).log()
    score = (_MERIT_IF_MOVING if starts.moves else _MERIT_IF_FIXED) * merit + starts.uniform("order", snr.shape[1])
    order = torch.where(counted, score, -torch.inf).argsort(-1, descending=True)
    users = counted.sum(-1, keepdim=True)
    most = users.clamp_max(batch.array.elements)
    # An array that moves can usually serve more users, so its starts leave out fewer.
    limit = torch.maximum(_MOST_LEFT_OUT * most, most.clamp_max(_MOST_LEFT_OUT_OF_FEW))
    served = most - (starts.uniform("served", 1) ** (2 if starts.moves else 1) * limit).floor().long()
    if needs_every_user:
        served = torch.where(starts.uniform("everyone", 1) < 0.5, users, served)
    return order, served.clamp_min(1)
