"""`RiemannianLBFGS` on the compiled kernels, for the rounds of `search`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchra.accelerator.lane_loss import LaneLoss
from torchra.accelerator.lane_manifolds import lane_manifolds
from torchra.kernels import lbfgs
from torchra.kernels.blocks import integers, table
from torchra.kernels.copying import clear
from torchra.kernels.steps import NO_STEPS, Schedule, Steps, packed
from torchra.optim.lbfgs_pass import STEP_CONSTANTS

_OPERATIONS_PER_COORDINATE = 100


class CompiledLBFGS:
    """Minimizes one loss per row of `parameters` (S, D, ...). The other arguments are those of `RiemannianLBFGS`.

    Attributes:
        loss: (S, D), at each row's best point, which `run` leaves in the parameters.
    """

    def __init__(
        self,
        parameters: Sequence[Any],
        rates: Sequence[float],
        loss: LaneLoss,
        *,
        history_size: int,
        max_step: float,
        tolerance: float,
    ) -> None:
        self._loss = loss
        blocks = loss.blocks
        self._counters = np.zeros((len(blocks), 3), np.int64)
        self._memory = memory = self._new_memory([x.shape[2:].numel() for x in parameters], rates, history_size)
        size = memory.size
        blocks.work += _OPERATIONS_PER_COORDINATE * size
        self.loss = torch.empty(parameters[0].shape[:2], dtype=blocks.real, device="cpu")
        self._stalls = torch.empty_like(self.loss)

        work_space = (blocks.reserve(entries) for entries in (size, size, history_size))
        trial = lbfgs.Trial(loss.point, loss.loss, loss.gradient, *work_space)
        self._first_steps = [
            clear(self._inherited, memory.state),
            clear(3 * size, memory.point),
            clear(size, trial.point),
        ]
        storing = [blocks.store(memory.state.after(lbfgs.VALUE), self.loss)]
        storing.append(blocks.store(memory.state.after(lbfgs.STALLS), self._stalls))
        first = 0
        for parameter in parameters:
            self._first_steps.append(blocks.load(parameter.detach().flatten(0, 1), trial.point.after(first)))
            storing.append(blocks.store(memory.point.after(first), parameter))
            first += parameter.shape[2:].numel()
        options = lbfgs.Constants(float(tolerance), max_step, *STEP_CONSTANTS)
        step = lbfgs.lbfgs_pass(memory, options, lane_manifolds(parameters, blocks.real), trial)
        self._before = packed([clear(size, trial.normals), *loss.before])
        self._pass = packed([step] if loss.one_pass_at_a_time else [*loss.each_pass(), step])
        self._after = packed(storing)

    def _new_memory(self, sizes: list[int], rates: Sequence[float], history: int) -> lbfgs.Memory:
        blocks = self._loss.blocks
        padding = sum(sizes) % 2
        size = sum(sizes) + padding
        scaling = np.repeat([*rates, 1.0], [*sizes, padding])
        both = table(torch.from_numpy(np.concatenate([scaling, 1 / scaling])).to(blocks.real))
        # What the next round inherits comes first: the state and the pairs.
        self._inherited = lbfgs.RHO + history + 2 * history * size
        state = blocks.keep(self._inherited + 3 * size)
        point, gradient, normals = (state.after(self._inherited + number * size) for number in range(3))
        counters = integers(self._counters, by_block=True)
        return lbfgs.Memory(
            size, history, both, counters, state, point, gradient, normals, state.after(lbfgs.RHO + history)
        )

    def inherit(self, source: "CompiledLBFGS", rows: Tensor) -> None:
        """Takes over what `source` has learned about its flattened `rows`."""
        blocks = self._loss.blocks
        state = self._memory.state
        self._first_steps[0] = blocks.take(source._loss.blocks, source._memory.state, rows, self._inherited, state)
        # Only the rows that still move have pairs, and their blocks have made all passes.
        self._counters[:, lbfgs.PASSES] = source._counters[:, lbfgs.PASSES].max()

    @property
    def converged(self) -> Tensor:
        return self._stalls >= STEP_CONSTANTS.patience

    @property
    def is_finished(self) -> bool:
        """Whether no row moves any more."""
        return bool(self._counters[:, lbfgs.FINISHED].all())

    def run(self, passes: int) -> int:
        """Makes up to so many passes, and returns how many. The first call also rates the starts."""
        blocks = self._loss.blocks
        before = self._counters[:, lbfgs.PASSES].max()
        start = NO_STEPS
        if not self._counters[0, lbfgs.BEGUN]:
            start = packed(self._first_steps)
            self._first_steps = []
            passes += 1
        if self._loss.one_pass_at_a_time:
            self._run_in_turns(start, passes)
        else:
            finished = self._memory.counters.after(lbfgs.FINISHED)
            blocks.run(Schedule(start + self._before, self._pass, self._after, passes, finished))
        return max(1, int(self._counters[:, lbfgs.PASSES].max() - before))

    def _run_in_turns(self, start: Steps, passes: int) -> None:
        blocks = self._loss.blocks
        blocks.run(Schedule(start))
        for _ in range(passes):
            blocks.run(Schedule(self._before + packed(self._loss.each_pass()), self._pass))
            if self.is_finished:
                break
        blocks.run(Schedule(self._after))
