"""Any loss in lanes, by way of rows and autograd."""

import numpy as np

from torchra.accelerator.lane_loss import LaneLoss, coordinates
from torchra.accelerator.row_loss import RowLoss
from torchra.kernels.blocks import Blocks
from torchra.kernels.copying import clear
from torchra.kernels.steps import Schedule, Step, packed


def autograd_loss(loss: RowLoss) -> LaneLoss:
    blocks = Blocks(np.arange(loss.starts * len(loss.batch)), loss.batch.weights.dtype)
    firsts, size = coordinates(loss)
    point, value, gradient = blocks.keep(size), blocks.reserve(1), blocks.reserve(size)
    to_rows = packed([blocks.store(point.after(firsts[name]), x) for name, x in loss.parameters.items()])

    def each_pass() -> list[Step]:
        blocks.run(Schedule(to_rows))
        steps = [blocks.load(loss().reshape(-1, 1), value)]
        return steps + [
            blocks.load(x.grad.flatten(0, 1), gradient.after(firsts[name])) for name, x in loss.parameters.items()
        ]

    return LaneLoss(blocks, point, value, gradient, [clear(size, gradient)], each_pass, one_pass_at_a_time=True)
