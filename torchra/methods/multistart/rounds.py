"""Many starts, improved together and cut down in rounds. The optimizer that improves them is an argument."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchra.clock import now
from torchra.methods.fits import Fit
from torchra.methods.monitor import Timestamp
from torchra.methods.multistart.candidates import count, first, single, take
from torchra.methods.multistart.lagrangian import first_lagrangian
from torchra.methods.multistart.loss import BatchedLoss
from torchra.methods.problem import Problem, report_iterates
from torchra.methods.ranking import value_scale
from torchra.model.antennas.pattern_check import checked_pattern
from torchra.model.batch import Batch, channel_model, first_order
from torchra.model.geometry.coordinates import as_design
from torchra.model.geometry.projection import FEASIBLE
from torchra.model.geometry.variable import DesignValues

PASSES_PER_POINT = 3
"""How often an optimizer that keeps its iterates adds one to the curves."""
_REPORT_SECONDS = 0.25
# Of the last round's penalty on constraints. Earlier rounds get a softer one, which lets a start slide along it.
STIFFNESS, _SCREENING_STIFFNESS = 1e4, 0.01
# The fixed cost of a pass, in starts; it only paces the progress bar.
_PASS_OVERHEAD = 4


class Round(NamedTuple):
    """How many of the best starts go into a round, and its length in passes of L-BFGS."""

    starts: int
    passes: int


class LocalOptimizer(Protocol):
    """The optimizer of one round. `loss` and `converged` have one value per row of the batched loss."""

    loss: Tensor
    converged: Tensor
    iterations: int

    def advance(self) -> int:
        """Makes some iterations, and returns how many."""

    def recent(self) -> tuple[list[float], DesignValues] | None:
        """The times and each drop's best start at every third iteration of the last `advance`, if they were kept."""


class Stage(NamedTuple):
    """What a local optimizer is made from. `warm_state` is the last round's optimizer and its rows that went on."""

    problem: Problem
    loss: BatchedLoss
    rounds: Sequence[Round]
    number: int
    warm_state: tuple[LocalOptimizer, Tensor] | None


MakeOptimizer = Callable[[Stage], LocalOptimizer]


def run_rounds(
    problem: Problem,
    candidates: DesignValues,
    rounds: Sequence[Round],
    make_optimizer: MakeOptimizer,
    span: tuple[float, float] = (0, 1),
    stiffness: float = STIFFNESS,
) -> Fit:
    """The best design of each drop, and whether it converged. `span` is this call's part of the progress."""
    return _run_rounds(problem, candidates, rounds, make_optimizer, span, stiffness)[0]


def improve_each(
    problem: Problem, candidates: DesignValues, passes: int, make_optimizer: MakeOptimizer
) -> DesignValues:
    """All `candidates` after one round."""
    loss = _run_rounds(problem, candidates, [Round(count(candidates), passes)], make_optimizer, (0, 1), STIFFNESS)[1]
    return as_design(problem.variables, {name: values.detach() for name, values in loss.parameters.items()})


def _run_rounds(
    problem: Problem,
    candidates: DesignValues,
    rounds: Sequence[Round],
    make_optimizer: MakeOptimizer,
    span: tuple[float, float],
    stiffness: float,
) -> tuple[Fit, BatchedLoss]:
    warm_state = None
    scale = value_scale(problem)
    lagrangian = first_lagrangian(problem, count(candidates))
    work = sum(passes * (starts + _PASS_OVERHEAD) for starts, passes in rounds)
    done = span[0]
    is_observed = problem.monitor.observer is not None
    reports = _Reports(problem)
    screening_batches = _screening_batches(problem)
    if problem.monitor.iteration < 0:
        first_start = {name: candidates[name][:1] for name in problem.variables}
        reports.add([Timestamp(0, 0.0, now())], first_start)
    for number, (starts, passes) in enumerate(rounds):
        last = number == len(rounds) - 1
        batch = first_order(problem.batch if last else next(screening_batches))
        penalty = stiffness * (1 if last else _SCREENING_STIFFNESS)
        formulation = problem.formulation.smoothed(len(rounds) - 1 - number)
        loss = BatchedLoss(problem, batch, formulation, candidates, scale, penalty, lagrangian)
        optimizer = make_optimizer(Stage(problem, loss, rounds, number, warm_state))
        made = 0
        while True:
            advanced = optimizer.advance()
            made += advanced
            before = problem.monitor.iteration
            step = (span[1] - span[0]) * passes * (starts + _PASS_OVERHEAD) / optimizer.iterations / work
            ranking = optimizer.loss.nan_to_num(torch.inf).argsort(dim=0, stable=True)
            times, iterates = optimizer.recent() or ([now()], take(loss.parameters, ranking[:1]) if is_observed else {})
            numbers = range(advanced, 0, -PASSES_PER_POINT)[: len(times)][::-1]
            timestamps = [Timestamp(before + n, done + n * step, at) for n, at in zip(numbers, times, strict=True)]
            reports.add(timestamps, as_design(problem.variables, iterates))
            done += advanced * step
            if made >= optimizer.iterations or problem.interrupted or optimizer.converged.all():
                break
        if last or problem.monitor.interrupted:
            break
        survivors = ranking[: rounds[number + 1].starts]
        rows = torch.arange(ranking.numel(), device=ranking.device).view(ranking.shape).gather(0, survivors)
        candidates = as_design(problem.variables, take(loss.parameters, survivors))
        warm_state = (optimizer, rows)
        lagrangian = lagrangian and lagrangian.next_round(problem, candidates, survivors)
        if loss.constrained and number == len(rounds) - 2:
            candidates = _made_feasible(problem, candidates)
    reports.send()
    converged = optimizer.converged.gather(0, ranking[:1])[0] & last
    return Fit(as_design(problem.variables, first(take(loss.parameters, ranking[:1]))), converged), loss


def _made_feasible(problem: Problem, candidates: DesignValues) -> DesignValues:
    """The one candidate of a last round, projected. From outside, the stiff penalty would throw it far inside."""
    design = first(candidates)
    if not (problem.violation(design, requirements=False) > FEASIBLE).any():
        return candidates
    whole = problem.project(design)
    return single({name: whole[name] for name in design})


class _Reports:
    """Collects iterates for a short time, since measuring many together costs little more than measuring one."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._sent = now()
        self._timestamps: list[Timestamp] = []
        self._iterates: list[DesignValues] = []

    def add(self, timestamps: list[Timestamp], iterates: DesignValues) -> None:
        self._problem.monitor.iteration = timestamps[-1].iteration
        if self._problem.monitor.observer is not None:
            self._timestamps += timestamps
            self._iterates.append({name: values.double() for name, values in iterates.items()})
            if now() - self._sent > _REPORT_SECONDS:
                self.send()

    def send(self) -> None:
        if self._timestamps:
            joined = {name: torch.cat([part[name] for part in self._iterates]) for name in self._iterates[0]}
            report_iterates(self._problem, self._timestamps, joined)
        self._timestamps, self._iterates = [], []
        self._sent = now()


def for_ranking(problem: Problem) -> Problem:
    """The problem in float32 if its parts allow that, for rounds whose results are only starts for others."""
    return problem.to(torch.float32) if _allows_float32(problem) else problem


def _allows_float32(problem: Problem) -> bool:
    return channel_model(problem.batch).allows_float32 and problem.formulation.allows_float32


def _screening_batches(problem: Problem) -> Iterator[Batch]:
    """Rounds before the last only rank starts. They run in float32, with a smoother pattern that traps fewer."""
    batch = problem.batch.to(torch.float32) if _allows_float32(problem) else problem.batch
    pattern = batch.array.pattern
    for number in itertools.count():
        smoothed = pattern.smoothed(number) if problem.moving and hasattr(pattern, "smoothed") else pattern
        yield batch if smoothed is pattern else batch.with_pattern(checked_pattern(smoothed))
