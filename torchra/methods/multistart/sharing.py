"""Variables with one value for all drops: the same rounds, with parameters that broadcast."""

import torch

from torchra.methods.fits import Fit
from torchra.methods.multistart.candidates import first, joined, single
from torchra.methods.multistart.each_drop import improve, search_each_drop
from torchra.methods.multistart.panel_search import search_panels
from torchra.methods.multistart.relocation import relocate_antennas
from torchra.methods.multistart.rounds import run_rounds
from torchra.methods.multistart.site_search import search_sites
from torchra.methods.multistart.starts import Strategy, make_starts, schedule
from torchra.methods.problem import Problem
from torchra.model.geometry.variable import DesignValues

# The starts compete on at most this many drops; the winner is then fitted to all. Each site of a network sees only a
# few users in a drop, so a small sample would often choose the wrong one of its local optima.
_SAMPLE, _NETWORK_SAMPLE = 128, 512
_SWEEPS = 2
# The part of the progress bar that the competition takes.
_COMPETITION = 0.2


def search_shared(strategy: Strategy, problem: Problem, also_from: DesignValues | None) -> Fit:
    """The best design from many starts, among which is `also_from`.

    A joint ascent leaves each drop's own variables in whatever local optimum they fell into, so it takes turns with
    a search of every drop under the shared part.
    """
    design = also_from or first(make_starts(problem, strategy, 1))
    problem.report(design)
    winner = _compete(strategy, problem, also_from)
    best = Fit(design | winner.design, winner.converged)
    for sweep in range(_SWEEPS):
        begin, middle, end = (_COMPETITION + (1 - _COMPETITION) * (sweep + part) / _SWEEPS for part in (0, 0.5, 1))
        problem.monitor.tell(begin)
        design = problem.project(best.design)
        alone = problem.holding({name: design[name] for name in problem.shared})
        if alone.variables:
            own = {name: design[name] for name in alone.variables}
            design |= search_each_drop(strategy._replace(stream=f"sweep {sweep}"), alone, own).design
        design = {name: design[name] for name in problem.variables}
        if problem.interrupted:
            return Fit(design, torch.zeros_like(best.converged))
        best = improve(strategy, problem, design, (middle, end))
    return best


def _compete(strategy: Strategy, problem: Problem, also_from: DesignValues | None) -> Fit:
    """The best start on a sample of the drops. It has the drops' own variables only if the sample is all of them."""
    device = problem.batch.weights.device
    size = _SAMPLE if problem.batch.array.site_count == 1 else _NETWORK_SAMPLE
    rows = torch.linspace(0, len(problem) - 1, min(len(problem), size), device=device).round().long()
    sample = problem[rows]
    rounds = schedule(problem, strategy)
    starts = make_starts(sample, strategy, rounds[0].starts)
    if also_from:
        on_sample = {name: x if name in problem.shared else x[rows] for name, x in also_from.items()}
        starts = joined(starts, single(on_sample))
    winner = run_rounds(sample, starts, rounds, strategy.make_optimizer)
    if problem.shared != {"pose"}:
        winner = search_sites(strategy, sample, winner)
    winner = search_panels(strategy, sample, winner)
    winner = relocate_antennas(strategy, sample, winner, problem.shared)
    kept = problem.variables if len(sample) == len(problem) else problem.shared
    return Fit({name: winner.design[name] for name in kept}, winner.converged)
