"""Where the multi-start methods begin, and how many starts they run for how long."""

from dataclasses import replace
from typing import NamedTuple

from torchra.methods.multistart.lagrangian import extra_rounds
from torchra.methods.multistart.rounds import MakeOptimizer, Round
from torchra.methods.problem import Problem, scaled
from torchra.model.antennas.patterns import CosinePattern, tr38901
from torchra.model.antennas.terminal import TERMINAL_POSITIONS
from torchra.model.batch import channel_model
from torchra.model.geometry.boresights import Boresights, HalfUnsteered
from torchra.model.geometry.variable import DesignValues

USUAL_STARTS = 44
# Tuned on random drops of several kinds. A shared design is one large problem, which needs fewer and longer runs.
_ROUNDS = (Round(USUAL_STARTS, 10), Round(16, 9), Round(6, 15), Round(1, 18))
# These reach as much where the starts are `_is_quick`.
_QUICK_ROUNDS = (Round(32, 11), Round(16, 12), Round(1, 14))
# A network gains more from the search site by site that follows.
_NETWORK_ROUNDS = (Round(64, 6), Round(16, 6), Round(4, 8), Round(1, 9))
_SHARED_ROUNDS = (Round(16, 40), Round(6, 50), Round(2, 60), Round(1, 60))
# Arrays of more elements than this converge more slowly, as do problems with many optima or power limits.
_SMALL_ARRAY, _SLOW_CONVERGENCE = 16, 1.3
# The largest directivity of a wide beam.
_WIDE_BEAM = 8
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
    base = _usual_rounds(problem)
    elements = batch.array.elements
    many_optima = _has_many_optima(problem)
    breadth = 2.0 if many_optima and not problem.shared else 1.0
    if batch.array.site_count > 1 and problem.moving:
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


def _usual_rounds(problem: Problem) -> tuple[Round, ...]:
    if problem.shared:
        return _SHARED_ROUNDS
    if problem.batch.array.site_count > 1 and problem.moving:
        return _NETWORK_ROUNDS
    return _QUICK_ROUNDS if _is_quick(problem) else _ROUNDS


def _has_many_optima(problem: Problem) -> bool:
    """More users than elements, many paths, and free places for elements or panels all make for more."""
    batch = problem.batch
    users, elements = batch.channel_shape[-2:]
    has_free_places = batch.array.panels > 1 or not problem.variables.keys().isdisjoint(
        ("positions", TERMINAL_POSITIONS)
    )
    return users > elements or has_free_places or not channel_model(batch).is_line_of_sight(batch)


def _is_quick(problem: Problem) -> bool:
    """Whether the starts differ enough by their poses, so that their elements may begin unsteered."""
    is_free = (
        "pose" in problem.variables and type(problem.variables.get("boresights")) is Boresights and not problem.shared
    )
    # A narrow beam must be aimed to see anyone, and one with p = 0 gains only by turning away from users.
    pattern = problem.batch.array.pattern
    is_wide = pattern is tr38901 or (type(pattern) is CosinePattern and 0 < pattern.directivity <= _WIDE_BEAM)
    return is_free and is_wide and problem.formulation.passes == 1 and not _has_many_optima(problem)


def final_rounds(problem: Problem, strategy: Strategy) -> list[Round]:
    """The rounds of `schedule` that improve only the winner."""
    return schedule(problem, strategy)[-1 - extra_rounds(problem) :]


def make_starts(problem: Problem, strategy: Strategy, count: int) -> DesignValues:
    """`count` starts for each drop. The first are the aimed design and the unmoved one, and the others are random."""
    exact = problem.double()
    given = [exact.aimed()] if strategy.aimed and problem.moving else []
    given.append(exact.aimed(geometry=False))
    if _is_quick(problem):
        boresights = HalfUnsteered(**vars(problem.variables["boresights"]))
        exact = replace(exact, variables={**exact.variables, "boresights": boresights})
    candidates = exact.sample(count, stream=strategy.stream)
    for number, design in enumerate(given[:count]):
        for name, values in candidates.items():
            values[number] = design[name]
    return candidates
