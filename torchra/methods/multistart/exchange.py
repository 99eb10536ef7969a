"""Improving a design by exchanging one choice at a time, while its continuous variables follow.

Every function here takes a problem in float64 whose discrete variables are all shared, or which shares nothing. So a
decision is made for each of R rows: for each drop, or once for all drops.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchra.methods.multistart.candidates import count, first, joined, single, take
from torchra.methods.multistart.rounds import MakeOptimizer, improve_each
from torchra.methods.problem import Problem, holding_choices
from torchra.methods.ranking import penalized_values
from torchra.model.chunks import even_slices
from torchra.model.geometry.discrete import DiscreteVariable, discrete_variables, entry_changes, with_each_choice
from torchra.model.geometry.projection import FEASIBLE
from torchra.model.geometry.variable import DesignValues
from torchra.optim.base import per_row

_PASSES = 10
# An exchange must gain this share of the value, so that equal choices do not take turns.
_LEAST_GAIN = 1e-9
_NUMBERS_AT_ONCE = 1 << 22

Step = Callable[[Problem, DesignValues], DesignValues]


def for_each(problem: Problem, candidates: DesignValues, step: Step) -> DesignValues:
    """The `candidates` (S, D or 1, ...) after a `step` that takes one design."""
    starts = count(candidates)
    if problem.shared:
        results = [step(problem, {name: x[number] for name, x in candidates.items()}) for number in range(starts)]
        return {name: torch.stack([result[name] for result in results]) for name in candidates}
    drops = torch.arange(len(problem), device=problem.batch.weights.device).repeat(starts)
    result = step(problem[drops], {name: values.flatten(0, 1) for name, values in candidates.items()})
    return {name: result[name].unflatten(0, (starts, -1)) for name in candidates}


def best_of(problem: Problem, candidates: DesignValues, most: int) -> DesignValues:
    """Each row's `most` best candidates, the best first."""
    ranking = penalized_values(problem, candidates).argsort(dim=0, descending=True, stable=True)[:most]
    return take(candidates, ranking[:, 0] if problem.shared else ranking)


def followed(make_optimizer: MakeOptimizer, problem: Problem, design: DesignValues) -> DesignValues:
    """`design` after its continuous variables have made a few steps."""
    rest = holding_choices(problem, design)
    if not rest.variables:
        return design
    start = single({name: design[name] for name in rest.variables})
    return design | first(improve_each(rest, start, round(_PASSES * problem.formulation.passes), make_optimizer))


def swept(make_optimizer: MakeOptimizer, sweeps: int, problem: Problem, design: DesignValues) -> DesignValues:
    """`design` after up to so many `sweeps`, in which each entry in turn takes its best choice."""
    return _until_settled(problem, design, partial(_sweep, make_optimizer), sweeps)


def with_followed_exchanges(
    make_optimizer: MakeOptimizer, shortlist: int, steps: int, problem: Problem, design: DesignValues
) -> DesignValues:
    """`design` after up to so many `steps`, each of which lets a `shortlist` of exchanges be followed before it ranks.

    That finds an exchange which gains only once the pose or the powers suit it.
    """

    def step(part: Problem, start: DesignValues) -> DesignValues:
        candidates = joined(single(start), _best_exchanges(part, start, shortlist))
        best = first(best_of(part, for_each(part, candidates, partial(followed, make_optimizer)), 1))
        return _sweep(make_optimizer, part, best)

    if discrete_variables(problem.variables).keys() == problem.variables.keys():
        return design
    return _until_settled(problem, design, step, steps)


def _until_settled(problem: Problem, design: DesignValues, step: Step, most: int) -> DesignValues:
    """Repeats `step` for the rows whose choices it has changed."""
    if most == 0 or problem.interrupted:
        return design
    found = step(problem, design)
    differences = [found[name] != design[name] for name in discrete_variables(problem.variables)]
    rows = torch.cat([x.reshape(len(x), -1) for x in differences], 1).any(1).nonzero().squeeze(-1)
    if len(rows) == 0:
        return found
    if problem.shared:
        return _until_settled(problem, found, step, most - 1)
    further = _until_settled(problem[rows], {name: x[rows] for name, x in found.items()}, step, most - 1)
    return {name: values.index_copy(0, rows, further[name]) for name, values in found.items()}


def _sweep(make_optimizer: MakeOptimizer, problem: Problem, design: DesignValues) -> DesignValues:
    value = penalized_values(problem, design)
    for name, variable in discrete_variables(problem.variables).items():
        for entry in range(variable.entries):
            if problem.interrupted:
                return design
            best, choice = _values_of_choices(problem, design, variable, entry).max(0)
            gains = best > value + _LEAST_GAIN * best.abs()
            exchanged = _exchanged(variable, design[name], torch.full_like(choice, entry), choice)
            design = design | {name: exchanged.where(per_row(gains, exchanged), design[name])}
            value = best.where(gains, value)
    return followed(make_optimizer, problem, design)


@torch.no_grad()
def _values_of_choices(problem: Problem, design: DesignValues, variable: DiscreteVariable, entry: int) -> Tensor:
    """(C, R): the value with one `entry` at each choice, or minus infinity where that breaks a constraint."""
    current = design[variable.name]
    values = [
        penalized_values(problem, design | {variable.name: with_each_choice(variable, current, entry, choices)})
        for choices in even_slices(len(variable.choices), max(1, _NUMBERS_AT_ONCE // current.numel()))
    ]
    is_barred = entry_changes(variable, problem.batch, current, entry) > FEASIBLE
    return torch.cat(values).masked_fill(is_barred.T, -torch.inf)


def _best_exchanges(problem: Problem, design: DesignValues, shortlist: int) -> DesignValues:
    """About `shortlist` copies of `design`, each with one entry changed. The entries get equal shares of them."""
    discrete = discrete_variables(problem.variables)
    entries = sum(variable.entries for variable in discrete.values())
    lists = []
    for name, variable in discrete.items():
        values = torch.stack([_values_of_choices(problem, design, variable, n) for n in range(variable.entries)])
        values = values.scatter(1, variable.numbers(design[name]).T.unsqueeze(1), -torch.inf)
        values, choices = values.topk(min(math.ceil(shortlist / entries), len(variable.choices)), 1)
        best, places = values.flatten(0, 1).topk(min(shortlist, values.shape[:2].numel()), 0)
        trials = design[name].expand(len(best), *design[name].shape)
        exchanged = _exchanged(variable, trials, places // values.shape[1], choices.flatten(0, 1).gather(0, places))
        others = {key: x.expand(len(best), *x.shape) for key, x in design.items()}
        lists.append(others | {name: exchanged.where(per_row(best > -torch.inf, exchanged), trials)})
    return {name: torch.cat([part[name] for part in lists]) for name in design}


def _exchanged(variable: DiscreteVariable, value: Tensor, entries: Tensor, choices: Tensor) -> Tensor:
    """`value` `(..., *shape)` with each of its `entries` (...) at one of the `choices` (...)."""
    chosen = variable.choices.to(value)[choices].reshape(*choices.shape, 1, -1)
    by_entry = value.reshape(*choices.shape, variable.entries, -1)
    return by_entry.scatter(-2, entries[..., None, None].expand_as(chosen), chosen).view(value.shape)
