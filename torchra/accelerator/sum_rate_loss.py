"""The loss of the paper's own problem, with the chain rule written out. It is made sooner than a trace."""

import math

import torch

from torchra.accelerator.channel import LaneChannel, channel_has_kernel, row_order
from torchra.accelerator.lane_loss import LaneLoss, coordinates
from torchra.accelerator.row_loss import RowLoss
from torchra.formulations.sum_rate import DownlinkSumRate
from torchra.kernels import sum_rate
from torchra.kernels.blocks import Blocks
from torchra.kernels.copying import clear
from torchra.kernels.matrices import Matrix
from torchra.kernels.mmse import UplinkRates
from torchra.model.batch import channel_model
from torchra.model.channels.ray_channel import is_built_in_channel
from torchra.model.geometry.coordinates import has_angles
from torchra.model.geometry.penalty import MARGIN
from torchra.model.geometry.pose import Pose

_GEOMETRY = ("pose", "boresights", "positions")


def sum_rate_loss(loss: RowLoss) -> LaneLoss | None:
    """None for any other problem."""
    batch, formulation = loss.batch, loss.formulation
    if type(formulation) is not DownlinkSumRate or not _is_covered(loss):
        return None
    blocks = Blocks(row_order(batch, loss.starts), torch.float64 if formulation.in_float64 else batch.weights.dtype)
    users, elements = batch.channel_shape[-2:]
    firsts, size = coordinates(loss)
    point, value, gradient = blocks.keep(size), blocks.reserve(1), blocks.reserve(size)
    values = {name: point.after(first) for name, first in firsts.items()}
    grads = {name: gradient.after(first) for name, first in firsts.items()}
    before = [clear(size, gradient)]
    constants = {"positions": batch.element_positions[None], **loss.held}
    constants |= {"slopes": batch.weights / -loss.scale.unsqueeze(-1), "directions": batch.front_directions}
    for name, rows in constants.items():
        if name not in values:
            values[name], grads[name] = (blocks.reserve(rows.shape[1:].numel()) for _ in range(2))
            before.append(blocks.load(rows, values[name]))

    moves = not firsts.keys().isdisjoint(_GEOMETRY)
    channel = LaneChannel(blocks, batch, [values[name] for name in _GEOMETRY], 0, keeps_terms=moves)
    # With a power of 2, the numbers of one user would compete for one set of the cache.
    channel.element_stride += 1
    h, grad_h = (Matrix(blocks.reserve(elements * channel.element_stride), 2, channel.element_stride) for _ in range(2))
    amplitudes, rates = blocks.reserve(users + 1), blocks.reserve(users)
    uplink = UplinkRates(blocks, users, elements, h, amplitudes)
    length = math.sqrt(batch.power / batch.noise)
    steps = [
        sum_rate.share_power(users, values["amplitudes"], length, amplitudes),
        *uplink.forward(rates),
        *uplink.backward(values["slopes"], grads["amplitudes"], grad_h if moves else None),
        sum_rate.weighted_sum(users, rates, values["slopes"], amplitudes, length, value, grads["amplitudes"]),
    ]
    before += channel.before
    if moves:
        geometry_grads = [grads[name] for name in _GEOMETRY]
        steps = [
            channel.forward(h.entries),
            *steps,
            channel.backward(grad_h.entries, geometry_grads, "positions" in firsts),
        ]
    else:
        before.append(channel.forward(h.entries))
    for _, stiffness in loss.constrained:
        penalty = (users, float(stiffness), MARGIN, values["directions"], values["pose"], value, grads["pose"])
        steps.append(sum_rate.add_visibility_penalty(*penalty))
    return LaneLoss(blocks, point, value, gradient, before, lambda: steps)


def _is_covered(loss: RowLoss) -> bool:
    batch = loss.batch
    is_plain = is_built_in_channel(channel_model(batch)) and batch.terminal.is_point and batch.array.site_count == 1
    is_plain &= batch.band.subcarriers == 1 and not batch.requirements
    only_visibility = all(type(variable) is Pose and variable.visibility for variable, _ in loss.constrained)
    return (
        is_plain and only_visibility and not any(map(has_angles, loss.variables.values())) and channel_has_kernel(batch)
    )
