"""What the accelerator needs to know of a loss."""

from collections.abc import Mapping
from typing import Any, Protocol

from torch import Tensor

from torchra.formulations.formulation import Formulation
from torchra.model.batch import Batch
from torchra.model.geometry.variable import DesignValues, Variable


class RowLoss(Protocol):
    """The loss of S starts of D drops. `methods.multistart.loss.BatchedLoss` defines it, and describes its parts."""

    batch: Batch
    formulation: Formulation
    variables: Mapping[str, Variable]
    parameters: dict[str, Any]
    held: DesignValues
    scale: Tensor
    constrained: list[tuple[Variable, float]]
    is_shared: bool
    starts: int

    @property
    def inputs(self) -> DesignValues: ...

    def of_rows(self, batch: Batch, values: DesignValues) -> Tensor: ...

    def __call__(self) -> Tensor: ...
