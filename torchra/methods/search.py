"""The default method: L-BFGS (Nocedal and Wright, 2006) from many starts.

The early rounds only rank the starts, so they run in float32, and the first has a wider beam with fewer local optima.
The rates stay in float64 if the SNR is below -10 dB or above 50 dB, and for ZF, proportional fairness and a user's
objective. If the geometry is fixed, users are also switched on and off one by one, and the starts of `beamform` are
tried. A drop's starts depend only on the seed and on the drop's number.
"""

from dataclasses import dataclass

from torchra.methods.method import Method
from torchra.methods.multistart.convergence import warn_if_far_from_converged
from torchra.methods.multistart.lbfgs_rounds import lbfgs_round
from torchra.methods.multistart.optimize import optimize
from torchra.methods.multistart.relocation import warn_of_large_region
from torchra.methods.multistart.starts import USUAL_STARTS, Strategy
from torchra.methods.problem import Problem
from torchra.model.geometry.variable import DesignValues
from torchra.options import SearchOptions


@dataclass(frozen=True)
class Search(Method):
    options: SearchOptions
    uses_gradients = True

    def check(self, problem: Problem) -> None:
        warn_of_large_region(problem)

    def __call__(self, problem: Problem) -> DesignValues:
        result = optimize(problem, Strategy(lbfgs_round, self.options.starts))
        warn_if_far_from_converged(problem, result, lbfgs_round)
        return result

    def population(self, effort: float) -> float:
        return max(USUAL_STARTS, effort * (self.options.starts or USUAL_STARTS))
