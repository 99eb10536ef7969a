"""Variables whose entries each take one of a few choices."""

import copy
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from torchra.errors import InputError, require
from torchra.model.arguments import as_tensor
from torchra.model.geometry.projection import FEASIBLE
from torchra.model.geometry.variable import InfeasibleError, Starts, Variable

if TYPE_CHECKING:
    from torchra.model.batch import Batch

# A value this many step scales from a choice is that choice. In float32, so small a constraint is rounding too.
_ROUNDING = 1e-5
# Where no change of one entry helps to meet the constraints, so many random values are tried.
_RESTARTS = 16


class DiscreteVariable(Variable):
    """A variable of N entries, each of which is one of C choices while it moves.

    Args:
        continuous: The variable without this restriction. It gives the name, the shape, the unmoved value, the
            starts and the constraints.
        choices: (C, ...), the values that one entry may take. An entry is as many of the variable's last axes as a
            choice has.
        period: For an angle, the distance at which its values repeat.
        relaxes: Whether values between the choices have a meaning and a gradient. Pass False for a number that
            only picks something from a list.

    Examples:
        >>> phases = torchra.Variable("phases", torch.zeros(9))
        >>> two_bits = torchra.DiscreteVariable(phases, torch.arange(4) * torch.pi / 2, period=2 * torch.pi)
        >>> two_bits.numbers(torch.full((9,), -1.5)).tolist()
        [3, 3, 3, 3, 3, 3, 3, 3, 3]
    """

    constrained_if_held = False
    continuous: Variable
    choices: Tensor
    period: float | None
    relaxes: bool

    def __init__(
        self, continuous: Variable, choices: Any, *, period: float | None = None, relaxes: bool = True
    ) -> None:
        require(
            isinstance(continuous, Variable) and not isinstance(continuous, DiscreteVariable),
            'a DiscreteVariable restricts a continuous one, such as torchra.Variable("phases", initial)',
        )
        require(
            period is None or (isinstance(period, Real) and 0 < period < math.inf),
            f"the period of variable {continuous.name} must be above 0; got {period}",
        )
        super().__init__(continuous.name, continuous.initial, continuous.manifold, continuous.step_scale)
        # The base class is frozen.
        vars(self).update(continuous=continuous, period=period, relaxes=relaxes)
        vars(self).update(choices=_checked_choices(continuous, choices))

    @property
    def entries(self) -> int:
        """N."""
        return self.initial.numel() // self.choices[0].numel()

    @property
    def interchangeable(self) -> int:
        """So many entries in a row are identical parts, whose order does not matter."""
        return 1

    @property
    def can_move(self) -> bool:
        return self.continuous.can_move

    def moving_entries(self, batch: "Batch") -> Tensor:
        """A mask (D, N) of the entries that take a choice. The others stay unmoved."""
        return batch.present.new_ones(len(batch), self.entries)

    def numbers(self, value: Tensor) -> Tensor:
        """The number (..., N) of the choice that is nearest to each entry of `value` `(..., *shape)`."""
        return self._distances(value).argmin(-1)

    def values(self, batch: "Batch", numbers: Tensor) -> Tensor:
        """The value `(..., D or 1, *shape)` whose entries are the choices `numbers` (..., D or 1, N)."""
        rows = numbers.shape[-2]
        chosen = self.choices.to(batch.weights).reshape(len(self.choices), -1)[numbers]
        unmoved = self._by_entry(self.unmoved(batch)[:rows])
        return chosen.where(self._moves(batch, rows).unsqueeze(-1), unmoved).view(*numbers.shape[:-1], *self.shape)

    def violation_changes(self, batch: "Batch", value: Tensor, entry: int) -> Tensor:
        """(D, C): by how much the sum of the broken constraints grows if one `entry` of `value` takes each choice."""
        count = len(self.choices)
        if self.constraints(batch, value) is None:
            return value.new_zeros(len(batch), count)
        trials = with_each_choice(self, value, entry).flatten(0, 1)
        rows = torch.arange(len(batch), device=value.device).repeat(count)
        return self._total_violation(batch.take(rows), trials).view(count, -1).T - self._total_violation(batch, value)

    def unmoved(self, batch: "Batch") -> Tensor:
        return self.continuous.unmoved(batch)

    def aim(self, batch: "Batch", design: Mapping[str, Tensor]) -> Tensor:
        return self.project(batch, self.continuous.aim(batch, design))

    def random(self, starts: Starts) -> Tensor:
        """Each entry takes each choice equally often."""
        return self._drawn(starts.batch, starts.uniform(self.name, self.entries))

    def sample(self, starts: Starts) -> Tensor:
        if not self.relaxes:
            return self.random(starts)
        return nearest_choices(self, starts.batch, self.continuous.sample(starts))

    def site_numbers(self, batch: "Batch") -> Tensor | None:
        return self.continuous.site_numbers(batch)

    def constraints(self, batch: "Batch", value: Tensor) -> Tensor | None:
        return self.continuous.constraints(batch, value)

    def constrained(self, constraints: Callable[["Batch", Tensor], Tensor]) -> Self:
        further = copy.copy(self)
        vars(further).update(continuous=self.continuous.constrained(constraints))
        return further

    def violation(self, batch: "Batch", value: Tensor) -> Tensor:
        """The largest constraint (D,), or distance in step scales of an entry from its nearest choice."""
        distance = (self._distances(value).amin(-1) * self.moving_entries(batch)).amax(-1) / self.step_scale
        excess = super().violation(batch, value)
        # Choices often meet a constraint with nothing to spare, as ports half a wavelength apart do.
        rounding = FEASIBLE if value.dtype == torch.float64 else _ROUNDING
        return torch.maximum(distance * (distance > _ROUNDING), excess * (excess > rounding))

    def project(self, batch: "Batch", value: Tensor) -> Tensor:
        """The nearest choices, with as few entries changed as it takes to meet the constraints."""
        rows = len(value)
        found = self._repaired(batch, value)
        for attempt in range(_RESTARTS + 1):
            is_broken = self._is_broken(batch, found)
            if not is_broken.any():
                return found
            other = self.feasible(batch)
            if attempt:
                other = self._drawn(batch, batch.uniform(self.entries, name=f"{self.name} {attempt}"))
            found = self._repaired(batch, other[:rows].where(is_broken.view(-1, *[1] * len(self.shape)), found))
        for row in (self.violation(batch, found) > 0).nonzero()[:1, 0].tolist():
            raise InfeasibleError(
                f"no combination of the choices of {self.name} was found that meets its constraints in drop "
                f"{int(batch.drop_numbers[row])}; add choices, or give it an initial value that does"
            )
        return found

    def _repaired(self, batch: "Batch", value: Tensor) -> Tensor:
        """Each step changes the entry that removes most violation, and of such changes makes the shortest."""
        rows = len(value)
        numbers = self.numbers(value)
        found = self.values(batch, numbers)
        for _ in range(2 * self.entries):
            is_broken = self._is_broken(batch, found)
            if not is_broken.any():
                break
            changes = torch.stack([entry_changes(self, batch, found, entry) for entry in range(self.entries)], 1)
            least = changes.amin((1, 2), keepdim=True)
            helps = is_broken & (least.flatten() < -FEASIBLE)
            if not helps.any():
                break
            distances = self._distances(value).square()
            detours = distances - distances.gather(-1, numbers.unsqueeze(-1))
            step = detours.masked_fill(changes > least + FEASIBLE, torch.inf).view(rows, -1).argmin(-1, keepdim=True)
            changed = numbers.scatter(-1, step // len(self.choices), step % len(self.choices))
            numbers = changed.where(helps.unsqueeze(-1), numbers)
            found = self.values(batch, numbers)
        return found

    def _is_broken(self, batch: "Batch", value: Tensor) -> Tensor:
        return (self.violation(batch, value) > 0).view(len(value), -1).any(-1)

    def _total_violation(self, batch: "Batch", value: Tensor) -> Tensor:
        excess = self.constraints(batch, value)
        assert excess is not None
        return excess.relu().reshape(len(batch), -1).sum(-1, keepdim=True)

    def _drawn(self, batch: "Batch", uniform: Tensor) -> Tensor:
        return self.values(batch, (uniform * len(self.choices)).long().clamp_max(len(self.choices) - 1))

    def _moves(self, batch: "Batch", rows: int) -> Tensor:
        """(rows, N). The one row of a shared value has the entries that move in any drop."""
        return self.moving_entries(batch).reshape(rows, -1, self.entries).any(1)

    def _by_entry(self, value: Tensor) -> Tensor:
        """(..., N, numbers of an entry)."""
        return value.reshape(*value.shape[: value.ndim - len(self.shape)], self.entries, -1)

    def _distances(self, value: Tensor) -> Tensor:
        """(..., N, C)."""
        points = self._by_entry(value.detach())
        choices = self.choices.to(points).reshape(len(self.choices), -1)
        if self.period is None:
            return torch.cdist(points, choices, compute_mode="donot_use_mm_for_euclid_dist")
        half = self.period / 2
        return ((points.unsqueeze(-2) - choices + half) % self.period - half).norm(dim=-1)


def discrete_variables(variables: Mapping[str, Variable]) -> dict[str, DiscreteVariable]:
    return {name: variable for name, variable in variables.items() if isinstance(variable, DiscreteVariable)}


def nearest_choices(variable: Variable, batch: "Batch", value: Tensor) -> Tensor:
    """`value` `(..., D or 1, *shape)` rounded with no regard to constraints. That of a continuous variable stays."""
    return variable.values(batch, variable.numbers(value)) if isinstance(variable, DiscreteVariable) else value


def with_each_choice(variable: DiscreteVariable, value: Tensor, entry: int, choices: slice = slice(None)) -> Tensor:
    """Copies `(C, D, *shape)` of `value`, in which one `entry` is each of the `choices`."""
    options = variable.choices[choices].to(value)
    trials = value.expand(len(options), *value.shape).clone(memory_format=torch.contiguous_format)
    variable._by_entry(trials)[:, :, entry] = options.view(len(options), 1, -1)
    return trials


def entry_changes(variable: DiscreteVariable, batch: "Batch", value: Tensor, entry: int) -> Tensor:
    """`violation_changes` (D or 1, C), summed over the drops of a shared `value`. Infinite if the entry stays."""
    changes = variable.violation_changes(batch, value.expand(len(batch), *variable.shape), entry)
    changes = changes.reshape(len(value), -1, changes.shape[-1]).sum(1)
    return changes.where(variable._moves(batch, len(value))[:, entry, None], torch.inf)


def _checked_choices(continuous: Variable, given: Any) -> Tensor:
    name, shape = continuous.name, continuous.shape
    choices = as_tensor(given, f"the choices of {name}")
    require(choices.ndim > 0 and choices.numel() > 0, f"variable {name} needs a list of at least one choice")
    require(not choices.is_complex(), f"the choices of {name} must be real; use angles, or real and imaginary parts")
    choices = choices.detach().to("cpu", torch.float64)
    require(bool(choices.isfinite().all()), f"the choices of {name} hold NaN or infinity")
    entry = tuple(choices.shape[1:])
    require(
        shape[len(shape) - len(entry) :] == entry,
        f"each choice of {name} must have the shape of its last axes, which are {shape}; got {entry}",
    )
    everywhere = choices.view(-1, *[1] * (len(shape) - len(entry)), *entry).expand(-1, *shape)
    moved = (continuous.manifold.projx(everywhere) - everywhere).abs().reshape(len(choices), -1).amax(-1)
    for number in (moved > _ROUNDING * continuous.step_scale).nonzero()[:1, 0].tolist():
        raise InputError(f"choice {number} of {name} (counted from 0) is off its manifold, {continuous.manifold.name}")
    return choices
