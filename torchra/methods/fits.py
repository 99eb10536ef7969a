"""What an optimizer has found, and choosing the better of two such results in each drop."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchra.methods.problem import Problem
from torchra.methods.ranking import comparable_values
from torchra.methods.restoration import restored
from torchra.model.geometry.variable import DesignValues
from torchra.optim.base import per_row


class Fit(NamedTuple):
    """The values (D, ...) of a problem's variables, and whether (D,) each drop has converged."""

    design: DesignValues
    converged: Tensor


class Solver(NamedTuple):
    """An optimizer.

    Attributes:
        search: Its whole search, which also tries the design that it is given, if any.
        improve: A search that begins at the design that it is given.
        tries_smaller_schemes: Whether it also holds variables whose freedom gained little. A baseline does not.
    """

    search: Callable[[Problem, DesignValues | None], Fit]
    improve: Callable[[Problem, DesignValues], Fit]
    tries_smaller_schemes: bool = False


def better_fit(problem: Problem, first: Fit, second: Fit) -> Fit:
    """Each drop's better design, where the first wins a tie. Drops that share a variable decide together."""
    wins = is_better(problem, second, first)
    if problem.shared:
        return second if wins.all() else first
    design = {name: second.design[name].to(x).where(per_row(wins, x), x) for name, x in first.design.items()}
    return Fit(design, torch.where(wins, second.converged, first.converged))


def better_projected(problem: Problem, first: Fit, second: Fit) -> Fit:
    """The same for designs that may still miss their requirements a little. Each is first moved to meet them."""
    if not problem.formulation.has_constraints(problem.batch):
        return better_fit(problem, first, second)
    return better_fit(problem, projected(problem, first), projected(problem, second))


def is_better(problem: Problem, fit: Fit, other: Fit) -> Tensor:
    return comparable_values(problem.double(), fit.design) > comparable_values(problem.double(), other.design)


def projected(problem: Problem, fit: Fit) -> Fit:
    whole = problem.project(fit.design)
    own = {name: variable for name, variable in problem.variables.items() if name not in problem.shared}
    if own.keys() & problem.moving:
        whole = restored(problem.double().batch, problem.formulation, whole, own)
    return Fit({name: whole[name] for name in problem.variables}, fit.converged.expand(len(problem)))


def refitted(problem: Problem, best: Fit, drops: Tensor, refit: Callable[[Problem, Fit], Fit]) -> Fit:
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


def improved(solver: Solver, problem: Problem, fit: Fit) -> Fit:
    return projected(problem, solver.improve(problem, fit.design))
