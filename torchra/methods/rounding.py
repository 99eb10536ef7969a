"""The baseline `rounding`: a continuous design, rounded to the nearest choices."""

from dataclasses import dataclass

from torchra.methods.ao import AlternatingOptimization
from torchra.methods.method import Method
from torchra.methods.multistart.lbfgs_rounds import lbfgs_round
from torchra.methods.multistart.optimize import continuous_solver, finished, optimize
from torchra.methods.multistart.rounding import fit_to_choices, require_relaxation, rounded
from torchra.methods.multistart.starts import USUAL_STARTS, Strategy
from torchra.methods.problem import Problem
from torchra.model.geometry.discrete import discrete_variables
from torchra.model.geometry.variable import DesignValues
from torchra.options import AOOptions, RoundingOptions

_STRATEGY = Strategy(lbfgs_round, exchanges=False)


@dataclass(frozen=True)
class Rounding(Method):
    """After rounding, `search` fits the continuous variables and the beamformers to the choices."""

    options: RoundingOptions
    uses_gradients = True

    def check(self, problem: Problem) -> None:
        require_relaxation(problem, "rounding")
        if self.options.continuous == "ao":
            AlternatingOptimization(AOOptions()).check(problem.relaxed())

    def __call__(self, problem: Problem) -> DesignValues:
        if self.options.continuous == "search":
            return optimize(problem, _STRATEGY)
        relaxed = problem.relaxed()
        found = AlternatingOptimization(AOOptions())(relaxed)
        if not discrete_variables(problem.variables):
            return found
        design = rounded(problem, relaxed.project(found))
        return finished(problem, fit_to_choices(problem, continuous_solver(_STRATEGY), design))

    def population(self, effort: float) -> float:
        return USUAL_STARTS * max(1, effort)
