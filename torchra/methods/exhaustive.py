"""The baseline `exhaustive`: every combination of the choices."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchra.accelerator.backend import is_compiled
from torchra.errors import require
from torchra.methods.feasible_fit import feasible_fit
from torchra.methods.fits import Fit
from torchra.methods.method import Method
from torchra.methods.multistart.candidates import first, take
from torchra.methods.multistart.lbfgs_rounds import lbfgs_round
from torchra.methods.multistart.optimize import continuous_solver, finished, optimize
from torchra.methods.multistart.rounding import fit_to_choices
from torchra.methods.multistart.starts import USUAL_STARTS, Strategy, schedule
from torchra.methods.problem import Problem, holding_choices
from torchra.methods.ranking import comparable_values
from torchra.methods.tiles import chunk_drops, tile_rows
from torchra.model.batch import channel_model, drop_size
from torchra.model.channels.ray_channel import is_built_in_channel
from torchra.model.geometry.discrete import DiscreteVariable, discrete_variables
from torchra.model.geometry.variable import DesignValues
from torchra.optim.base import per_row
from torchra.options import ExhaustiveOptions
from torchra.user_code import has_built_in_type

_STRATEGY = Strategy(lbfgs_round)
_SOLVER = continuous_solver(_STRATEGY)
# On one CPU core, for one term of a drop: to rate one design, and to make one pass for one start.
_SECONDS_TO_RATE = 1e-7
_SECONDS_PER_COMPILED_PASS, _SECONDS_PER_TORCH_PASS = 2e-8, 3e-7


@dataclass(frozen=True)
class Exhaustive(Method):
    """Each combination is a problem of its own, whose continuous variables `search` finds."""

    options: ExhaustiveOptions
    uses_gradients = True

    def check(self, problem: Problem) -> None:
        discrete = discrete_variables(problem.variables)
        require(
            not (discrete and problem.shared) or problem.shared == discrete.keys(),
            f"method exhaustive shares either nothing, or exactly the discrete {', '.join(discrete)}; use search",
        )
        combinations = _count(problem)
        # The count may be too large for a float.
        log_minutes = math.log10(combinations) + math.log10(len(problem) * _seconds_per_combination(problem) / 60)
        require(
            not discrete or log_minutes <= math.log10(self.options.max_minutes),
            f"method exhaustive would try {_shown(math.log10(combinations))} combinations in each of {len(problem):,} "
            f"drops, which takes about {_shown(log_minutes)} minutes; use search, or fewer choices, elements or drops, "
            f"or raise the option max_minutes from {self.options.max_minutes:g}",
        )

    def __call__(self, problem: Problem) -> DesignValues:
        if not discrete_variables(problem.variables):
            return optimize(problem, _STRATEGY)
        exact = problem.double()
        best = exact.aimed()
        problem.report(best)
        best_value = comparable_values(exact, best)
        total = _count(problem)
        done = 0
        for combinations in _combinations(exact):
            candidates, values = _solved(exact, combinations)
            value, winner = values.max(0)
            found = first(take(candidates, winner if problem.shared else winner[None]))
            best = {name: x.where(per_row(value > best_value, x), best[name]) for name, x in found.items()}
            best_value = torch.maximum(value, best_value)
            done += len(values)
            problem.report(best, min(done / total, 1))
            if problem.interrupted:
                return finished(problem, Fit(best, torch.zeros_like(problem.batch.present[:, 0])))
        return finished(problem, fit_to_choices(problem, _SOLVER, best))

    def population(self, effort: float) -> float:
        return USUAL_STARTS * max(1, effort)


def _shown(exponent: float) -> str:
    return f"{10**exponent:,.0f}" if exponent < 12 else f"10^{exponent:.0f}"


def _without_choices(problem: Problem) -> Problem:
    return holding_choices(problem, problem.double().initial)


def _seconds_per_combination(problem: Problem) -> float:
    rest = _without_choices(problem)
    passes = sum(starts * passes for starts, passes in schedule(rest, _STRATEGY)) if rest.variables else 0
    per_pass = _SECONDS_PER_COMPILED_PASS if is_compiled(problem.batch) else _SECONDS_PER_TORCH_PASS
    return drop_size(problem.batch) * (_SECONDS_TO_RATE + passes * per_pass)


def _has_identical_elements(problem: Problem) -> bool:
    """Whether two antennas can change places with no effect. A user's code may tell them apart."""
    boresights = problem.initial["boresights"]
    are_alike = "boresights" in problem.variables or bool((boresights == boresights[:, :1]).all())
    return are_alike and is_built_in_channel(channel_model(problem.batch)) and has_built_in_type(problem.formulation)


def _groups(problem: Problem) -> list[tuple[DiscreteVariable, int, bool]]:
    """All entries in groups whose order does not matter: the variable, the size, and whether the group moves."""
    groups = []
    for variable in discrete_variables(problem.variables).values():
        size = variable.interchangeable if _has_identical_elements(problem) else 1
        moves = variable.moving_entries(problem.batch).any(0).view(-1, size).any(-1)
        groups += [(variable, size, moving) for moving in moves.tolist()]
    return groups


def _count(problem: Problem) -> int:
    return math.prod(math.comb(len(variable.choices), size) for variable, size, moves in _groups(problem) if moves)


def _tuples(groups: list[tuple[DiscreteVariable, int, bool]]) -> Iterator[tuple[int, ...]]:
    """`itertools.product` would first hold each group's combinations in memory."""
    (variable, size, moves), *others = groups
    own = itertools.combinations(range(len(variable.choices) if moves else size), size)
    return (head + tail for head in own for tail in _tuples(others)) if others else own


def _combinations(problem: Problem) -> Iterator[DesignValues]:
    """Blocks (S, D or 1, ...) of the discrete variables."""
    batch, rest = problem.batch, _without_choices(problem)
    rows = 4 * tile_rows(batch)
    if rest.variables:
        rows = chunk_drops(batch, rest.variables, USUAL_STARTS * max(1, problem.effort), batch.weights.device)
    discrete = discrete_variables(problem.variables)
    tuples = _tuples(_groups(problem))
    while block := list(itertools.islice(tuples, max(1, rows // len(problem)))):
        numbers = torch.tensor(block, device=batch.weights.device).unsqueeze(1)
        parts = numbers.expand(-1, 1 if problem.shared else len(problem), -1).split(
            [variable.entries for variable in discrete.values()], -1
        )
        yield {name: variable.values(batch, x) for (name, variable), x in zip(discrete.items(), parts, strict=True)}


def _solved(problem: Problem, combinations: DesignValues) -> tuple[DesignValues, Tensor]:
    """The designs (S, D or 1, ...) for a block of `combinations`, and their `comparable_values`."""
    is_allowed = problem.violation(combinations, requirements=False) == 0
    is_allowed = is_allowed.all(1, keepdim=True) if problem.shared else is_allowed
    rest = _without_choices(problem)
    lead = (len(is_allowed), len(problem))
    continuous = {name: rest.initial[name].expand(*lead, *v.shape).clone() for name, v in rest.variables.items()}
    designs = combinations | continuous
    blocks, drops = is_allowed.expand(lead).nonzero().unbind(-1)
    if rest.variables and len(drops):
        choices = {name: x.expand(*lead, *x.shape[2:])[blocks, drops] for name, x in combinations.items()}
        for name, values in feasible_fit(rest[drops].holding(choices), _SOLVER).design.items():
            designs[name][blocks, drops] = values
    return designs, comparable_values(problem, designs).masked_fill(~is_allowed, -torch.inf)
