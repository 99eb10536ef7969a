"""The best feasible design of an optimizer, which is no worse than what it finds with less freedom.

A design that is projected onto its constraints no longer suits its other variables. And where freedom is of little
use, a smaller scheme can win, because its search is easier. Such drops are solved again with some variables held.
"""

from functools import partial

from torchra.methods.fits import Fit, Solver, improved, is_better, projected, refitted
from torchra.methods.held_trials import Trial, held_trials
from torchra.methods.missed_drops import with_requirements_met
from torchra.methods.problem import Problem
from torchra.model.geometry.variable import DesignValues


def feasible_fit(problem: Problem, solver: Solver, also_from: DesignValues | None = None) -> Fit:
    """The best design that `solver` finds, in float64 and after `Problem.project`."""
    found = solver.search(problem, also_from)
    best = first = projected(problem, found)
    if problem.interrupted:
        return best
    best = first = with_requirements_met(problem, solver, first)
    for trial in held_trials(problem.double(), found.design, first.design, solver.tries_smaller_schemes):
        best = refitted(problem, best, trial.drops, partial(_held, solver, trial))
    if best is first:
        return best
    changed = is_better(problem, best, first)
    return refitted(problem, best, changed, partial(improved, solver))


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
