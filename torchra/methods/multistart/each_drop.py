"""The search for drops that share nothing."""

import torch

from torchra.methods.fits import Fit, better_projected
from torchra.methods.multistart.candidates import count, joined, single
from torchra.methods.multistart.relocation import relocate_antennas
from torchra.methods.multistart.rounds import Round, run_rounds
from torchra.methods.multistart.site_search import search_sites
from torchra.methods.multistart.starts import USUAL_STARTS, Strategy, final_rounds, make_starts, schedule
from torchra.methods.problem import Problem
from torchra.methods.tiles import chunk_drops
from torchra.model.chunks import even_slices
from torchra.model.geometry.variable import DesignValues

# With a fixed geometry the local optima differ only in who is served, so trying the neighbours of one pays.
_NEIGHBOUR_SEARCHES = 2


def search_each_drop(strategy: Strategy, problem: Problem, also_from: DesignValues | None) -> Fit:
    """The best design from many starts, among which is `also_from`."""
    if problem.monitor.parent is None:
        return _search(strategy, problem, also_from)
    # What is left of a shared problem has all its drops, which may be too many for that many starts.
    population = (strategy.starts or USUAL_STARTS) * max(1, problem.effort)
    size = chunk_drops(problem.batch, problem.variables, population, problem.batch.weights.device)
    pieces = []
    for rows in even_slices(len(problem), size):
        part = problem[rows]
        start = also_from and {name: values[rows] for name, values in also_from.items()}
        if problem.interrupted:
            pieces.append(Fit(start or part.aimed(), torch.zeros_like(part.batch.drop_numbers, dtype=torch.bool)))
        else:
            pieces.append(_search(strategy, part, start))
    design = {name: torch.cat([piece.design[name].double() for piece in pieces]) for name in problem.variables}
    return Fit(design, torch.cat([piece.converged for piece in pieces]))


def improve(strategy: Strategy, problem: Problem, design: DesignValues, span: tuple[float, float] = (0, 1)) -> Fit:
    """The local optimum next to `design`. `span` is this call's part of the progress."""
    return run_rounds(problem, single(design), final_rounds(problem, strategy), strategy.make_optimizer, span)


def _search(strategy: Strategy, problem: Problem, also_from: DesignValues | None) -> Fit:
    rounds = schedule(problem, strategy)
    has_constraints = problem.formulation.has_constraints(problem.batch)
    searches = 1 + (0 if problem.moving else 1 if has_constraints else _NEIGHBOUR_SEARCHES)
    starts = make_starts(problem, strategy, rounds[0].starts)
    starts = joined(starts, single(also_from)) if also_from else starts
    best = run_rounds(problem, starts, rounds, strategy.make_optimizer, (0, 1 / searches))
    for done in range(1, searches):
        neighbours = None if problem.interrupted else problem.formulation.neighbours(best.design)
        if neighbours is None:
            break
        starts = joined(single(best.design), neighbours)
        span = (done / searches, (done + 1) / searches)
        final = final_rounds(problem, strategy) if has_constraints else rounds[-1:]
        shorter = [Round(count(starts), rounds[-2].passes * 2), *final]
        found = run_rounds(problem, starts, shorter, strategy.make_optimizer, span)
        # New multipliers begin at 0, so with requirements even the best start may end lower than it began.
        best = better_projected(problem, best, found) if has_constraints else found
    best = search_sites(strategy, problem, best)
    return relocate_antennas(strategy, problem, best, problem.moving)
