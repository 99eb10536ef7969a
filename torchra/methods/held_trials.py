"""In which drops it is worth solving again with some variables held."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchra.methods.problem import Problem
from torchra.methods.ranking import penalized_values
from torchra.model.geometry.projection import FEASIBLE
from torchra.model.geometry.variable import DesignValues

# A projection may lose this share of the value.
_NEGLIGIBLE_LOSS = 1e-4
# A variable has little room if it ends this near to a constraint, and fewer than this share of its starts are feasible.
_NEAR, _LITTLE_ROOM, _ROOM_SAMPLES = 0.05, 0.1, 32
# Freedom is of little use if it gains less than this share of the value: that of one variable, and that of all.
_LITTLE_GAIN, _LITTLE_TOTAL_GAIN = 0.03, 0.2
# So many random choices of the inner variables stand for the best one of the unmoved array.
_UNMOVED_SAMPLES = 8


class Trial(NamedTuple):
    """Hold the variables `names` in the `drops` (D,): `unmoved`, or else where they are."""

    names: tuple[str, ...]
    unmoved: bool
    drops: Tensor


@torch.no_grad()
def held_trials(problem: Problem, found: DesignValues, projected: DesignValues, by_gain: bool) -> list[Trial]:
    """The trials for a problem in float64, of which an optimizer has `found` a design that was then `projected`.

    With `by_gain`, they include those of variables whose freedom gained little.
    """
    constraints = _largest_constraints(problem, found)
    trials = []
    if any((excess > FEASIBLE).any() for excess in constraints.values()):
        before = problem.value(found)
        after = problem.value(projected)
        trials.append(Trial(tuple(constraints), False, ~(after >= before - _NEGLIGIBLE_LOSS * before.abs())))
    unmoved = _of_little_gain(problem, projected) if by_gain and problem.moving else {}
    for name, excess in constraints.items():
        if name in problem.moving and problem.variables[name].constrained_if_held:
            unmoved[name,] = _has_little_room(problem, name, excess) | unmoved.get((name,), False)
    return trials + [Trial(names, True, drops) for names, drops in unmoved.items()]


def _largest_constraints(problem: Problem, design: DesignValues) -> DesignValues:
    """(D,) for each variable that has any."""
    found = {}
    for name, variable in problem.variables.items():
        values = design[name].to(problem.dtype).expand(len(problem), *variable.shape)
        if (excess := variable.constraints(problem.batch, values)) is not None:
            found[name] = excess.reshape(len(problem), -1).amax(-1)
    return found


def _of_little_gain(problem: Problem, design: DesignValues) -> dict[tuple[str, ...], Tensor]:
    """For each part of the geometry, and for all together, the drops (D,) that lose little if it is put back."""
    unmoved = {name: problem.initial[name] for name in problem.moving}
    designs = [design, *(design | {name: values} for name, values in unmoved.items())]
    inner = problem.holding(unmoved).sample(_UNMOVED_SAMPLES, stream="unmoved")
    designs += [unmoved | {name: x[number] for name, x in inner.items()} for number in range(_UNMOVED_SAMPLES)]
    values = penalized_values(problem, {name: torch.stack([one[name] for one in designs]) for name in design})
    gains = ((values[0] - values[1:]) / values[0].abs()).nan_to_num(0.0).expand(-1, len(problem))
    drops: dict[tuple[str, ...], Tensor] = {(name,): gains[n] < _LITTLE_GAIN for n, name in enumerate(unmoved)}
    drops[tuple(unmoved)] = (gains[len(unmoved) :].amin(0) < _LITTLE_TOTAL_GAIN) | drops.get(tuple(unmoved), False)
    return drops


def _has_little_room(problem: Problem, name: str, largest_constraint: Tensor) -> Tensor:
    near = largest_constraint > -_NEAR
    if not near.any():
        return near
    starts = problem.sample(_ROOM_SAMPLES, stream="room")[name]
    room = (problem.violation({name: starts}, requirements=False) <= FEASIBLE).double().mean(0)
    return near & (room < _LITTLE_ROOM)
