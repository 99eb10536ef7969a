"""A second try for the drops that miss a requirement.

Such a drop is solved again with no objective, and the objective is then raised from the design that this finds.
"""

from dataclasses import replace
from functools import partial

from torch import Tensor

from torchra.formulations.feasibility import Feasibility
from torchra.formulations.requirements import MET
from torchra.methods.fits import Fit, Solver, better_fit, improved, projected, refitted
from torchra.methods.problem import Problem


def with_requirements_met(problem: Problem, solver: Solver, fit: Fit) -> Fit:
    """A projected `fit`, or a better one in the drops that miss their requirements."""
    if not problem.formulation.has_constraints(problem.batch):
        return fit
    return (_without_missed_drops if problem.shared else _with_missed_drops_met)(problem, solver, fit)


def _misses(problem: Problem, fit: Fit) -> Tensor:
    return problem.double().violation(fit.design) > MET


def _with_missed_drops_met(problem: Problem, solver: Solver, fit: Fit) -> Fit:
    """A tight requirement is easier to meet with no objective. From there the objective is raised again."""

    def refit(part: Problem, missed: Fit) -> Fit:
        exact = part.double()
        without_objective = replace(exact, formulation=Feasibility(exact.formulation)).to(part.dtype)
        met = projected(part, solver.search(without_objective, missed.design))
        return refitted(part, met, ~_misses(part, met), partial(improved, solver))

    return refitted(problem, fit, _misses(problem, fit), refit)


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
    found = projected(problem[rows], solver.improve(problem[rows], start)).design
    design = {name: x if name in shared else fit.design[name].index_copy(0, rows, x) for name, x in found.items()}
    return better_fit(problem, fit, projected(problem, Fit(design, fit.converged)))
