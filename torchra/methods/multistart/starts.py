"""Where the multi-start methods begin, and how many starts they run for how long."""

from typing import NamedTuple

from torchra.methods.multistart.lagrangian import extra_rounds
from torchra.methods.multistart.rounds import MakeOptimizer, Round
from torchra.methods.problem import Problem, scaled
from torchra.model.antennas.terminal import TERMINAL_POSITIONS
from torchra.model.batch import channel_model
from torchra.model.geometry.variable import DesignValues

USUAL_STARTS = 44
# Tuned on random drops of several kinds. A shared design is one large problem, which needs fewer and longer runs.
_ROUNDS = (Round(USUAL_STARTS, 10), Round(16, 9), Round(6, 15), Round(1, 18))
_SHARED_ROUNDS = (Round(16, 40), Round(6, 50), Round(2, 60), Round(1, 60))
# Arrays of more elements than this converge more slowly, as do problems with many optima or power limits.
_SMALL_ARRAY, _SLOW_CONVERGENCE = 16, 1.3
# Passes that move no geometry are cheap enough to run until they converge.
_FIXED_FINAL_ROUND = 3


class Strategy(NamedTuple):
    """How to search.

    Attributes:
        starts: How many at effort 1, or None to follow the problem's size.
        aimed: Whether the aimed design is one of them.
        stream: Another name gives other random starts.
        exchanges: Whether to search the choices of discrete variables, or only to round to them.
    """

    make_optimizer: MakeOptimizer
    starts: int | None = None
    aimed: bool = True
    stream: str = "start"
    exchanges: bool = True


def schedule(problem: Problem, strategy: Strategy) -> list[Round]:
    """The rounds for the problem's size and effort."""
    batch, effort = problem.batch, problem.effort
    base = _SHARED_ROUNDS if problem.shared else _ROUNDS
    users, elements = batch.channel_shape[-2:]
    # More users than elements, many paths, and free places for elements or panels all make for more local optima.
    many_optima = users > elements or not channel_model(batch).is_line_of_sight(batch)
    many_optima |= batch.array.panels > 1 or not problem.variables.keys().isdisjoint(("positions", TERMINAL_POSITIONS))
    breadth = 2.0 if many_optima and not problem.shared else 1.0
    if batch.array.site_count > 1 and problem.moving:
        # A network gains more from the search site by site that follows.
        breadth = 0.5
    starts = strategy.starts or base[0].starts * breadth
    slowness = _SLOW_CONVERGENCE if many_optima or elements > _SMALL_ARRAY or batch.link.limits.groups > 1 else 1
    length = slowness * problem.formulation.passes * effort ** (1 / 4)
    rounds = [Round(scaled(n * starts / base[0].starts, effort), max(2, round(passes * length))) for n, passes in base]
    if problem.moving and not problem.shared and effort > 1:
        # The first round has a wider beam. Starts that converge on that beam are ranked wrongly for the true one.
        rounds[0] = rounds[0]._replace(passes=round(rounds[0].passes / effort ** (1 / 4)))
    final = (slowness**2 if problem.moving else _FIXED_FINAL_ROUND) * max(1, effort ** (1 / 4))
    # With requirements there are several last rounds, and each goes on where the one before it ended.
    final /= 2 if problem.formulation.has_constraints(batch) else 1
    last = Round(1, max(2, round(rounds[-1].passes * final)))
    return rounds[:-1] + [last] * (1 + extra_rounds(problem))


def final_rounds(problem: Problem, strategy: Strategy) -> list[Round]:
    """The rounds of `schedule` that improve only the winner."""
    return schedule(problem, strategy)[-1 - extra_rounds(problem) :]


def make_starts(problem: Problem, strategy: Strategy, count: int) -> DesignValues:
    """`count` starts for each drop. The first are the aimed design and the unmoved one, and the others are random."""
    exact = problem.double()
    given = [exact.aimed()] if strategy.aimed and problem.moving else []
    given.append(exact.aimed(geometry=False))
    candidates = exact.sample(count, stream=strategy.stream)
    for number, design in enumerate(given[:count]):
        for name, values in candidates.items():
            values[number] = design[name]
    return candidates
