"""The best design that rounds of local optimization find."""

from functools import partial

import torch
from torch import Tensor

from torchra.methods.feasible_fit import feasible_fit
from torchra.methods.fits import Fit, Solver
from torchra.methods.multistart.choice_search import with_exchanges
from torchra.methods.multistart.each_drop import improve, search_each_drop
from torchra.methods.multistart.rounding import rounded_fit
from torchra.methods.multistart.sharing import search_shared
from torchra.methods.multistart.starts import Strategy
from torchra.methods.problem import Problem, with_beamformers
from torchra.model.geometry.variable import DesignValues
from torchra.model.solution import StopReason


def optimize(problem: Problem, strategy: Strategy, also_from: DesignValues | None = None) -> DesignValues:
    """A method's whole result. `also_from` is a design that competes with the starts."""
    if not problem.variables:
        return finished(problem, None)
    solver = continuous_solver(strategy)
    if strategy.exchanges:
        return finished(problem, feasible_fit(problem, with_exchanges(strategy, solver), also_from))
    return finished(problem, rounded_fit(problem, solver, also_from))


def continuous_solver(strategy: Strategy) -> Solver:
    return Solver(partial(_search, strategy), partial(improve, strategy), tries_smaller_schemes=True)


def finished(problem: Problem, best: Fit | None) -> DesignValues:
    """A method's whole result, from the `best` projected values of the variables, if there are any."""
    if best is None:
        closed_form = torch.full_like(problem.batch.drop_numbers, StopReason.CLOSED_FORM)
        return {**problem.finish({}), "stop_reasons": closed_form}
    return {
        **with_beamformers(problem, problem.double().initial | best.design),
        "stop_reasons": stop_reasons(problem, best.converged),
    }


def stop_reasons(problem: Problem, converged: Tensor) -> Tensor:
    otherwise = StopReason.INTERRUPTED if problem.interrupted else StopReason.MAX_ITERATIONS
    return torch.where(converged, int(StopReason.CONVERGED), int(otherwise)).expand(len(problem))


def _search(strategy: Strategy, problem: Problem, also_from: DesignValues | None) -> Fit:
    return (search_shared if problem.shared else search_each_drop)(strategy, problem, also_from)
