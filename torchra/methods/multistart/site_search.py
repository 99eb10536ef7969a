"""Searching a network site by site.

Each site has local optima of its own, so no random start is good at all sites at once. Here some sites start anew while
the others keep their values, and each site then takes the start that is best for the whole network.
"""

import torch
from torch import Tensor

from torchra.methods.fits import Fit, better_projected
from torchra.methods.multistart.candidates import single, take
from torchra.methods.multistart.rounds import Round, for_ranking, improve_each, run_rounds
from torchra.methods.multistart.starts import Strategy, final_rounds
from torchra.methods.problem import Problem, scaled
from torchra.methods.ranking import penalized_values
from torchra.model.geometry.variable import DesignValues
from torchra.optim.base import per_row

# The sites start anew in this many groups, however many they are, so the number of passes does not grow with them.
_GROUPS = 3
_STARTS, _PASSES, _FINALISTS_PASSES = 16, 25, 16
# A low effort asks for a quick answer, and fewer starts than this would seldom gain.
_LEAST_STARTS = 4


def search_sites(strategy: Strategy, problem: Problem, best: Fit) -> Fit:
    """`best`, or a better design in which some sites have gone to other local optima."""
    sites = problem.batch.array.site_count
    if sites == 1 or scaled(_STARTS, problem.effort) < _LEAST_STARTS:
        return best
    problem = problem[:]
    numbers = {name: variable.site_numbers(problem.batch) for name, variable in problem.variables.items()}
    owners = {name: x for name, x in numbers.items() if x is not None and _fits(x, best.design[name])}
    if not owners:
        return best
    rough = for_ranking(problem)
    design = {name: values.to(rough.dtype) for name, values in best.design.items()}
    fresh = rough.sample(scaled(_STARTS, problem.effort), stream=f"{strategy.stream} of sites")
    for group in range(min(_GROUPS, sites)):
        if problem.interrupted:
            return best
        members = torch.arange(group, sites, _GROUPS, device=problem.batch.weights.device)
        design = _search_group(strategy, rough, design, owners, members, fresh)
    found = run_rounds(problem, single(design), final_rounds(problem, strategy), strategy.make_optimizer)
    return better_projected(problem, best, found)


def _fits(numbers: Tensor, values: Tensor) -> bool:
    """False for a shared variable whose entries belong to other sites in each drop."""
    return torch.broadcast_shapes(numbers.shape, values.shape) == values.shape


def _search_group(
    strategy: Strategy,
    problem: Problem,
    design: DesignValues,
    owners: DesignValues,
    members: Tensor,
    fresh: DesignValues,
) -> DesignValues:
    """`design` after the sites `members` have started anew, from the `fresh` starts. `owners` has site numbers."""

    def mixed(base: DesignValues, other: DesignValues, sites: Tensor) -> DesignValues:
        """`other` at the `sites`, and `base` elsewhere."""
        nowhere = sites.new_full((), -1)
        return {name: x.where(torch.isin(owners.get(name, nowhere), sites), base[name]) for name, x in other.items()}

    starts = improve_each(problem, mixed(design, fresh, members), _PASSES, strategy.make_optimizer)
    value = penalized_values(problem, design)
    # A site's new values may gain only after its neighbours have adapted, so the bold design takes them in any case.
    careful = bold = design
    for site in members:
        values, winners = penalized_values(problem, mixed(design, starts, site)).max(0)
        winner = _chosen(problem, starts, winners)
        bold = mixed(bold, winner, site)
        taken = mixed(careful, winner, site)
        careful = {name: x.where(per_row(values > value, x), careful[name]) for name, x in taken.items()}
    whole = _chosen(problem, starts, penalized_values(problem, starts).argmax(0))
    finalists = {
        name: torch.stack([x[name].to(starts[name]) for x in (design, careful, bold, whole)]) for name in design
    }
    return run_rounds(problem, finalists, [Round(4, _FINALISTS_PASSES)], strategy.make_optimizer).design


def _chosen(problem: Problem, starts: DesignValues, winners: Tensor) -> DesignValues:
    """The design of each drop's winner (D,), or of the one winner (1,) of drops that share a variable."""
    return {name: values[0] for name, values in take(starts, winners if problem.shared else winners[None]).items()}
