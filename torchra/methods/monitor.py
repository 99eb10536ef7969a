"""Measuring a method's iterates, and passing them to the observer."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchra.clock import now
from torchra.formulations.formulation import Formulation, design_miss, direction, rate_beamformers
from torchra.formulations.requirements import MET, largest_miss
from torchra.methods.tiles import map_rows
from torchra.model.batch import Batch, first_order
from torchra.model.beamforming.downlink import pair_correlation
from torchra.model.geometry.variable import DesignValues
from torchra.model.signals import Signals
from torchra.model.solution import Observer, Progress
from torchra.optim.frank_wolfe import cap_oracle

_ASKING_SECONDS = 0.25
# An ascent comes to its requirements from outside, so an iterate counts for the curves if it is this near.
_NEARLY_MET = 0.1


class Timestamp(NamedTuple):
    """When an iterate was reached: its number, the share of the chunk's work that was done, and `clock.now`."""

    iteration: int
    fraction: float
    time: float


@dataclass
class Monitor:
    """Passes the progress of one chunk to the observer, and remembers whether that asked to stop.

    Attributes:
        differentiable: Whether the model has the gradient that the Frank-Wolfe gap needs.
        iteration: The number of the last iterate; -1 before the first.
        parent: The monitor of the problem of which this one's is a part.
    """

    observer: Observer | None = None
    drops: range = range(1)
    total_drops: int = 1
    objective_name: str = "wsr"
    differentiable: bool = True
    iteration: int = -1
    interrupted: bool = False
    began: float = field(default_factory=now)
    parent: "Monitor | None" = None
    _state: dict[str, Any] = field(default_factory=dict)
    _fraction: float = 0.0
    _told: float = field(default_factory=now)

    def should_stop(self) -> bool:
        """Whether the observer has asked to stop. A part reports nothing, so it asks the observer from time to time."""
        root = self
        while root.parent is not None:
            root = root.parent
        if root is not self and not root.interrupted and now() - root._told > _ASKING_SECONDS:
            root.tell(root._fraction)
        return root.interrupted

    def tell(self, fraction: float, at: float | None = None) -> None:
        """Reports the last iterate again, with the `fraction` of this chunk that is done."""
        self._fraction = fraction
        self._told = now()
        if self.observer is not None and self._state:
            done = (self.drops.start + fraction * len(self.drops)) / self.total_drops
            seconds = (at or now()) - self.began
            head = (self.drops, self.total_drops, self.iteration, done, seconds)
            if self.observer(Progress(*head, **self._state, objective_name=self.objective_name)):
                self.interrupted = True

    def report(
        self,
        timestamps: Sequence[Timestamp],
        batch: Batch,
        formulation: Formulation,
        designs: DesignValues,
        steers: bool,
    ) -> None:
        """Reports T whole designs (T or 1, D or 1, ...). Measured together, they cost little more than one."""
        self.iteration = timestamps[-1].iteration
        if self.observer is None:
            return
        measure = partial(_measure, formulation, steers, self.differentiable)
        exact = {
            name: x.detach().to(torch.complex128 if x.is_complex() else torch.float64) for name, x in designs.items()
        }
        columns = map_rows(measure, first_order(batch), exact, len(timestamps))
        for index, timestamp in enumerate(timestamps):
            self.iteration = timestamp.iteration
            self._state = {name: values[index] for name, values in columns.items()}
            self.tell(timestamp.fraction, timestamp.time)


def _measure(
    formulation: Formulation, steers: bool, differentiable: bool, batch: Batch, design: DesignValues
) -> DesignValues:
    """The tensors of a `Progress`."""
    boresights = design["boresights"].detach().requires_grad_(steers and differentiable)
    design = {**design, "boresights": boresights}
    with torch.enable_grad():
        channel = batch.channel_of(design)
        if "beamformers" in design:
            rates, objective = rate_beamformers(formulation, batch, channel, design)
        else:
            rates, objective = formulation.measure(batch, channel, design)
        # A gradient of a scalar does not import SymPy, as one with explicit weights does.
        total = direction(formulation) * objective.sum()
    gap = torch.full_like(objective, torch.nan if steers else 0.0)
    if boresights.requires_grad and objective.requires_grad:
        (uphill,) = torch.autograd.grad(total, boresights, materialize_grads=True)
        gap = cap_oracle(batch.variables["boresights"].manifold, boresights.detach(), uphill)[1].sum(-1)
    mean, largest = map(batch.band.mean, pair_correlation(channel.detach(), batch.terminal.antennas))
    measures = {
        "pose": design["pose"],
        "boresights": boresights.detach(),
        "wsr": batch.wsr(rates.detach()),
        "correlation_mean": mean,
        "correlation_max": largest,
        "fw_gap": gap,
        "objective": objective.detach(),
    }
    if formulation.has_constraints(batch):
        measures["feasible"] = _is_feasible(formulation, batch, channel.detach(), design, rates.detach())
    return measures


@torch.no_grad()
def _is_feasible(
    formulation: Formulation, batch: Batch, channel: Tensor, design: DesignValues, rates: Tensor
) -> Tensor:
    if "beamformers" in design:
        return design_miss(formulation, Signals(batch, channel, design), rates) <= MET
    return largest_miss(formulation.value_and_constraints(batch, channel, design)[1]) <= _NEARLY_MET
