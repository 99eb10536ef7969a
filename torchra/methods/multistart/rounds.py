"""Many starts, improved together and cut down in rounds. The optimizer that improves them is an argument."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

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
    reports = _Reports(problem)
    if problem.monitor.iteration < 0:
        first_start = {name: candidates[name][:1] for name in problem.variables}
        reports.add([Timestamp(0, 0.0, time.perf_counter())], first_start)
    for number, (starts, passes) in enumerate(rounds):
        last = number == len(rounds) - 1
        batch = first_order(problem.batch if last else _screening_batch(problem, number))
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
            best = take(loss.parameters, ranking[:1])
            times, iterates = optimizer.recent() or ([time.perf_counter()], best)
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
    return Fit(as_design(problem.variables, first(best)), converged), loss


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
        self._sent = time.perf_counter()
        self._timestamps: list[Timestamp] = []
        self._iterates: list[DesignValues] = []

    def add(self, timestamps: list[Timestamp], iterates: DesignValues) -> None:
        self._problem.monitor.iteration = timestamps[-1].iteration
        if self._problem.monitor.observer is not None:
            self._timestamps += timestamps
            self._iterates.append({name: values.double() for name, values in iterates.items()})
            if time.perf_counter() - self._sent > _REPORT_SECONDS:
                self.send()

    def send(self) -> None:
        if self._timestamps:
            joined = {name: torch.cat([part[name] for part in self._iterates]) for name in self._iterates[0]}
            report_iterates(self._problem, self._timestamps, joined)
        self._timestamps, self._iterates = [], []
        self._sent = time.perf_counter()


def _screening_batch(problem: Problem, number: int) -> Batch:
    """Rounds before the last only rank starts. They run in float32, with a smoother pattern that traps fewer."""
    single = channel_model(problem.batch).allows_float32 and problem.formulation.allows_float32
    batch = problem.batch.to(torch.float32) if single else problem.batch
    pattern = batch.array.pattern
    if not (problem.moving and hasattr(pattern, "smoothed")):
        return batch
    return batch.with_pattern(checked_pattern(pattern.smoothed(number)))
