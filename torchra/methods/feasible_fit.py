"""The best feasible design of an optimizer, which is no worse than what it finds with less freedom.

A design that is projected onto its constraints no longer suits its other variables. And where freedom is of little
use, a smaller scheme can win, because its search is easier. Such drops are solved again with some variables held.
A drop that misses a requirement is solved again with no objective.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchra.formulations.feasibility import Feasibility
from torchra.formulations.requirements import MET
from torchra.methods.held_trials import Trial, held_trials
from torchra.methods.problem import Problem
from torchra.methods.ranking import comparable_values
from torchra.methods.restoration import restored
from torchra.model.geometry.variable import Values
from torchra.optim.base import per_row


class Fit(NamedTuple):
    """The values (D, ...) of a problem's variables, and whether (D,) each drop has converged."""

    design: Values
    converged: Tensor


class Solver(NamedTuple):
    """An optimizer.

    Attributes:
        search: Its whole search, which also tries the design that it is given, if any.
        improve: A search that begins at the design that it is given.
        tries_smaller_schemes: Whether it also holds variables whose freedom gained little. A baseline does not.
    """

    search: Callable[[Problem, Values | None], Fit]
    improve: Callable[[Problem, Values], Fit]
    tries_smaller_schemes: bool = False


def feasible_fit(problem: Problem, solver: Solver, also_from: Values | None = None) -> Fit:
    """The best design that `solver` finds, in float64 and after `Problem.project`."""
    found = solver.search(problem, also_from)
    best = first = _projected(problem, found)
    if problem.interrupted:
        return best
    if problem.formulation.has_constraints(problem.batch):
        best = first = (_without_missed_drops if problem.shared else _with_missed_drops_met)(problem, solver, first)
    for trial in held_trials(problem.double(), found.design, first.design, solver.tries_smaller_schemes):
        best = _in_drops(problem, best, trial.drops, partial(_held, solver, trial))
    if best is first:
        return best
    changed = _is_better(problem, best, first)
    return _in_drops(problem, best, changed, partial(_improved, solver))


def better_fit(problem: Problem, first: Fit, second: Fit) -> Fit:
    """Each drop's better design, where the first wins a tie. Drops that share a variable decide together."""
    wins = _is_better(problem, second, first)
    if problem.shared:
        return second if wins.all() else first
    design = {name: second.design[name].to(x).where(per_row(wins, x), x) for name, x in first.design.items()}
    return Fit(design, torch.where(wins, second.converged, first.converged))


def better_projected(problem: Problem, first: Fit, second: Fit) -> Fit:
    """The same for designs that may still miss their requirements a little. Each is first moved to meet them."""
    if not problem.formulation.has_constraints(problem.batch):
        return better_fit(problem, first, second)
    return better_fit(problem, _projected(problem, first), _projected(problem, second))


def _is_better(problem: Problem, fit: Fit, other: Fit) -> Tensor:
    return comparable_values(problem.double(), fit.design) > comparable_values(problem.double(), other.design)


def _projected(problem: Problem, fit: Fit) -> Fit:
    whole = problem.project(fit.design)
    own = {name: variable for name, variable in problem.variables.items() if name not in problem.shared}
    if own.keys() & problem.moving:
        whole = restored(problem.double().batch, problem.formulation, whole, own)
    return Fit({name: whole[name] for name in problem.variables}, fit.converged.expand(len(problem)))


def _in_drops(problem: Problem, best: Fit, drops: Tensor, refit: Callable[[Problem, Fit], Fit]) -> Fit:
    """`best`, or what `refit` makes of it in the `drops` (D,) if that is better."""
    if not drops.any() or problem.interrupted:
        return best
    if problem.shared:
        return better_fit(problem, best, refit(problem[:], best))
    rows = drops.nonzero().squeeze(-1)
    part = problem[rows]
    fit = Fit({name: values[rows] for name, values in best.design.items()}, best.converged[rows])
    fit = better_fit(part, fit, refit(part, fit))
    design = {name: values.index_copy(0, rows, fit.design[name]) for name, values in best.design.items()}
    return Fit(design, best.converged.index_copy(0, rows, fit.converged))


def _misses(problem: Problem, fit: Fit) -> Tensor:
    return problem.double().violation(fit.design) > MET


def _with_missed_drops_met(problem: Problem, solver: Solver, fit: Fit) -> Fit:
    """A tight requirement is easier to meet with no objective. From there the objective is raised again."""

    def refit(part: Problem, missed: Fit) -> Fit:
        exact = part.double()
        without_objective = replace(exact, formulation=Feasibility(exact.formulation)).to(part.dtype)
        met = _projected(part, solver.search(without_objective, missed.design))
        return _in_drops(part, met, ~_misses(part, met), partial(_improved, solver))

    return _in_drops(problem, fit, _misses(problem, fit), refit)


def _without_missed_drops(problem: Problem, solver: Solver, fit: Fit) -> Fit:
    """Drops that cannot meet their requirements must not pull what is shared away from the others."""
    shared = {name: fit.design[name] for name in problem.shared}
    alone = problem.holding(shared)
    if alone.variables:
        own = _with_missed_drops_met(alone, solver, Fit({n: fit.design[n] for n in alone.variables}, fit.converged))
        fit = Fit(shared | own.design, own.converged)
    rows = (~_misses(problem, fit)).nonzero().squeeze(-1)
    if len(rows) in (0, len(problem)):
        return fit
    start = {name: x if name in shared else x[rows] for name, x in fit.design.items()}
    found = _projected(problem[rows], solver.improve(problem[rows], start)).design
    design = {name: x if name in shared else fit.design[name].index_copy(0, rows, x) for name, x in found.items()}
    return better_fit(problem, fit, _projected(problem, Fit(design, fit.converged)))


def _improved(solver: Solver, problem: Problem, fit: Fit) -> Fit:
    return _projected(problem, solver.improve(problem, fit.design))


def _held(solver: Solver, trial: Trial, problem: Problem, fit: Fit) -> Fit:
    source = problem.double().initial if trial.unmoved else fit.design
    held = {name: source[name] for name in trial.names}
    rest = problem.holding(held)
    if not rest.variables:
        return Fit(held, fit.converged)
    # With no start of ours, the search is exactly that of the smaller scheme.
    start = None if trial.unmoved else {name: fit.design[name] for name in rest.variables}
    found = feasible_fit(rest, solver, start)
    return Fit(held | found.design, found.converged)
