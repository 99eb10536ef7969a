"""The penalty with which local optimizers keep a variable's constraints."""

from torch import Tensor

from torchra.model.batch import Batch
from torchra.model.geometry.variable import Variable

MARGIN = 1e-3
"""The penalty begins this far before a constraint is broken."""


def penalty(variable: Variable, batch: Batch, value: Tensor) -> Tensor:
    """The sum of max(constraint + margin, 0)^2 for each row of `value`."""
    excess = variable.constraints(batch, value)
    assert excess is not None
    excess = (excess + MARGIN).relu().reshape(len(value), -1)
    return (excess * excess).sum(-1)
