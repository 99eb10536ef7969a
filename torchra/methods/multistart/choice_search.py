"""The search over discrete variables: exchanges from the rounded design, and from relaxed and random starts."""

from functools import partial

import torch

from torchra.methods.fits import Fit, Solver, better_projected
from torchra.methods.multistart.candidates import first, joined, single
from torchra.methods.multistart.exchange import best_of, followed, for_each, swept, with_followed_exchanges
from torchra.methods.multistart.rounding import fit_to_choices, rounded, rounded_fit
from torchra.methods.multistart.rounds import improve_each
from torchra.methods.multistart.starts import USUAL_STARTS, Strategy
from torchra.methods.problem import Problem, holding_choices, scaled
from torchra.methods.tiles import chunk_drops
from torchra.model.chunks import even_slices
from torchra.model.geometry.discrete import discrete_variables
from torchra.model.geometry.variable import DesignValues

# The starts, and the exchanges that are followed in one step, at effort 1. Shared ones cost a pass over all drops.
_STARTS, _SHARED_STARTS = 48, 8
_SHORTLIST, _SHARED_SHORTLIST = 12, 4
# With more entries than this, a sweep costs much and no fresh start comes near the rounded design.
_FEW_ENTRIES = 16
# The share of the starts that goes on, and the sweeps that each then gets.
_STAGES = ((1, 1), (1 / 2, 1), (1 / 8, 8))
_RELAXED_PASSES, _FOLLOWED_STEPS = 15, 6


def with_exchanges(strategy: Strategy, solver: Solver) -> Solver:
    """A `solver` of continuous variables, made to search discrete ones too."""
    return solver._replace(search=partial(_search, strategy, solver), improve=partial(_improve, strategy, solver))


def _search(strategy: Strategy, solver: Solver, problem: Problem, also_from: DesignValues | None) -> Fit:
    if not discrete_variables(problem.variables):
        return solver.search(problem, also_from)
    best = rounded_fit(problem, solver, also_from)
    problem.report(best.design, 0.3)
    if problem.interrupted:
        return best
    given = [best.design, problem.double().aimed(geometry=False), *([also_from] if also_from else [])]
    design = _exchanged(strategy, problem, given, fresh_starts=True)
    found = better_projected(problem, best, fit_to_choices(problem, solver, design))
    problem.report(found.design, 0.9)
    return found


def _improve(strategy: Strategy, solver: Solver, problem: Problem, design: DesignValues) -> Fit:
    if not discrete_variables(problem.variables):
        return solver.improve(problem, design)

    def converged(start: DesignValues) -> Fit:
        rest = holding_choices(problem, start)
        if not rest.variables:
            return Fit(start, problem.batch.present.new_ones(len(problem)))
        found = solver.improve(rest, {name: start[name] for name in rest.variables})
        return Fit(start | {name: x.double() for name, x in found.design.items()}, found.converged.expand(len(problem)))

    # An exchange may give up a requirement that the design met.
    exchanged = _exchanged(strategy, problem, [design], fresh_starts=False)
    return better_projected(problem, converged(design), converged(exchanged))


def _exchanged(strategy: Strategy, problem: Problem, given: list[DesignValues], fresh_starts: bool) -> DesignValues:
    """The best design that exchanges find. Shared choices come first, and then each drop's own."""
    exact = problem.double()
    starts = {name: torch.stack([design[name].double() for design in given]) for name in problem.variables}
    design = first(starts)
    discrete = discrete_variables(problem.variables).keys()
    own = discrete - problem.shared
    if discrete & problem.shared:
        part = exact.holding({name: design[name] for name in own})
        design |= _best_design(strategy, part, {name: starts[name] for name in part.variables}, fresh_starts)
        starts = joined(single(design), starts)
    if not own:
        return design
    alone = exact.holding({name: design[name] for name in problem.shared})
    size = chunk_drops(alone.batch, alone.variables, USUAL_STARTS * max(1, problem.effort), alone.batch.weights.device)
    pieces = [
        _best_design(strategy, alone[rows], {name: starts[name][:, rows] for name in alone.variables}, fresh_starts)
        for rows in even_slices(len(alone), size)
    ]
    return design | {name: torch.cat([piece[name] for piece in pieces]) for name in alone.variables}


def _best_design(strategy: Strategy, problem: Problem, given: DesignValues, fresh_starts: bool) -> DesignValues:
    make_optimizer = strategy.make_optimizer
    entries = sum(variable.entries for variable in discrete_variables(problem.variables).values())
    usual = strategy.starts or (_SHARED_STARTS if problem.shared else _STARTS) * min(1, _FEW_ENTRIES / entries)
    starts = scaled(usual, problem.effort)
    candidates = joined(given, _fresh_starts(strategy, problem, first(given), starts)) if fresh_starts else given
    candidates = for_each(problem, candidates, partial(followed, make_optimizer))
    for number, (share, sweeps) in enumerate(_STAGES):
        candidates = best_of(problem, candidates, scaled(starts, share)) if number else candidates
        candidates = for_each(problem, candidates, partial(swept, make_optimizer, sweeps))
    shortlist = scaled(_SHARED_SHORTLIST if problem.shared else _SHORTLIST, problem.effort)
    best = first(best_of(problem, candidates, 1))
    return with_followed_exchanges(make_optimizer, shortlist, _FOLLOWED_STEPS, problem, best)


def _fresh_starts(strategy: Strategy, problem: Problem, best: DesignValues, count: int) -> DesignValues:
    """Half of them are rounded from local optima of the relaxed problem, and the others have random choices."""
    starts = problem.sample(count, stream=f"{strategy.stream} of choices")
    if problem.shared:
        # What each drop has of its own has been searched for, and fresh values could not compete with that.
        starts |= {name: x.expand_as(starts[name]).clone() for name, x in best.items() if name not in problem.shared}
    half = (count + 1) // 2
    uniform = problem.sample(count, informed=False, stream=f"{strategy.stream} of choices")
    for name in discrete_variables(problem.variables):
        starts[name][half:] = uniform[name][half:]
    relaxed = problem.relaxed()
    if relaxed.variables:
        begun = {name: starts[name][:half] for name in relaxed.variables}
        for name, values in improve_each(relaxed, begun, _RELAXED_PASSES, strategy.make_optimizer).items():
            starts[name][:half] = values
    return for_each(problem, starts, rounded)
