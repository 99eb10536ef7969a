"""A `RowLoss` for the compiled L-BFGS: from the kernels of the paper's problem, from a trace, or by way of autograd."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchra.accelerator.row_loss import RowLoss
from torchra.kernels.arguments import Pointer
from torchra.kernels.blocks import Blocks
from torchra.kernels.steps import Step


class LaneLoss(NamedTuple):
    """The steps that compute each row's `loss` and `gradient` at the `point`, which has all parameters side by side.

    Attributes:
        before: Are run once for each block.
        each_pass: Gives the steps of all passes, or with `one_pass_at_a_time`, those of the next one.
    """

    blocks: Blocks
    point: Pointer
    loss: Pointer
    gradient: Pointer
    before: Sequence[Step]
    each_pass: Callable[[], Sequence[Step]]
    one_pass_at_a_time: bool = False


def coordinates(loss: RowLoss) -> tuple[dict[str, int], int]:
    """Where each parameter begins in a point, and the size of a point, which is made even."""
    firsts = {}
    size = 0
    for name, parameter in loss.parameters.items():
        firsts[name] = size
        size += parameter.shape[2:].numel()
    return firsts, size + size % 2
