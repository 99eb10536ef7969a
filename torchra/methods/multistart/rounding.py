"""Rounding: solve with continuous variables, take the nearest choices, and fit the other variables to those."""

from torchra.errors import require
from torchra.methods.feasible_fit import feasible_fit
from torchra.methods.fits import Fit, Solver
from torchra.methods.problem import Problem, holding_choices
from torchra.model.geometry.discrete import discrete_variables
from torchra.model.geometry.variable import DesignValues


def rounded_fit(problem: Problem, solver: Solver, also_from: DesignValues | None = None) -> Fit:
    """`feasible_fit` for a `solver` that knows only continuous variables."""
    if not discrete_variables(problem.variables):
        return feasible_fit(problem, solver, also_from)
    problem.report(also_from or problem.aimed())
    relaxed = problem.relaxed()
    design = problem.double().initial
    if relaxed.variables:
        start = also_from and {name: also_from[name] for name in relaxed.variables}
        design = design | feasible_fit(relaxed, solver, start).design
    return fit_to_choices(problem, solver, rounded(problem, design))


def require_relaxation(problem: Problem, method: str) -> None:
    for name, variable in discrete_variables(problem.variables).items():
        require(
            variable.relaxes,
            f"method {method} needs the values between the choices of {name}, which has relaxes=False; use search",
        )


def rounded(problem: Problem, design: DesignValues) -> DesignValues:
    """The variables of `design`, with the discrete ones on their nearest feasible choices."""
    batch = problem.double().batch
    discrete = discrete_variables(problem.variables)
    choices = {name: variable.project(batch, design[name].double()) for name, variable in discrete.items()}
    return {name: design[name] for name in problem.variables} | choices


def fit_to_choices(problem: Problem, solver: Solver, design: DesignValues) -> Fit:
    """`design` after a whole search over its continuous variables, in which it is one of the starts."""
    rest = holding_choices(problem, design)
    if not rest.variables:
        return Fit(design, problem.batch.present.new_ones(len(problem)))
    found = feasible_fit(rest, solver, {name: design[name] for name in rest.variables})
    return Fit(design | found.design, found.converged)
