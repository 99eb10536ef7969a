"""A function of the rates under what the dual cannot take: requirements, several limits, cells or terminals."""

import copy
from collections.abc import Sequence
from typing import Self

from torch import Tensor

from torchra.formulations.beam_variables import beam_variables
from torchra.formulations.dual import Dual
from torchra.formulations.general import BuiltInGeneral
from torchra.model.batch import Batch
from torchra.model.geometry.variable import Variable
from torchra.model.signals import Signals
from torchra.user_code import IfBuiltIn


class RateUtility(BuiltInGeneral):
    """Maximizes the objective of `goal`."""

    _trace_is_tested = IfBuiltIn("goal")

    def __init__(self, goal: Dual) -> None:
        self.goal = goal
        self.label = goal.label
        self.needs_every_user = goal.needs_every_user
        self.extra_rounds = goal.extra_rounds

    @property
    def weighs_tiny_rates(self) -> bool:
        return self.goal.weighs_tiny_rates

    def variables(self, batch: Batch) -> Sequence[Variable]:
        # Only a target gains from a stream that is not its own.
        return beam_variables(batch, mixes=bool(batch.requirements.target_power))

    def utility(self, batch: Batch, signals: Signals) -> Tensor:
        return self.goal.objective(batch, signals.rates, signals.design)

    def surrogate(self, batch: Batch, signals: Signals) -> Tensor:
        return self.goal.function(signals.rates, batch.weights)

    def smoothed(self, rounds_left: int) -> Self:
        goal = self.goal.smoothed(rounds_left)
        if goal is self.goal:
            return self
        softer = copy.copy(self)
        softer.goal = goal
        return softer

    def scale(self, batch: Batch) -> Tensor:
        return self.goal.scale(batch)
