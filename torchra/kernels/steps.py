"""Calls of kernels as data, and the loop that runs them on one block of 16 rows after another.

A block goes through all steps and all passes before the next begins. So its numbers stay in the cache, and no Python
runs between two kernels.
"""

import ctypes
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from numba import types
from numba.extending import intrinsic

from torchra.kernels.arguments import Pointer, flatten
from torchra.kernels.compilation import ENTRY, Variant, load
from torchra.kernels.inlining import inline
from torchra.kernels.lanes import Table, after

# Numba's own convention puts the places for a result and for an exception first. ctypes lets other threads run.
_Entry = ctypes.CFUNCTYPE(
    ctypes.c_int32, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_char_p
)
_END = bytes(8)


class Step(NamedTuple):
    """One call. `words` are the numbers of its `arguments`, which keep their memory alive."""

    variant: Variant
    words: list[int | float]
    arguments: tuple[Any, ...]


def kernel(function: Callable[..., None]) -> Callable[..., Step]:
    """Makes `function`, which works on one block, a kernel. Calling it then gives a `Step`, and computes nothing."""

    variants: dict[tuple[Hashable, ...], Variant] = {}

    def step(*arguments: Any) -> Step:
        words: list[int | float] = []
        signature = flatten(arguments, words)
        variant = variants.get(signature) or variants.setdefault(signature, Variant(function, signature))
        return Step(variant, words, arguments)

    return step


class Steps(NamedTuple):
    """Steps in the form that `run_blocks` reads: for each, its address, the number of its words, and those."""

    code: bytes
    steps: Sequence[Step]

    def __add__(self, other: "Steps") -> "Steps":  # type: ignore[override]
        return Steps(self.code + other.code, [*self.steps, *other.steps])


NO_STEPS = Steps(b"", ())


def packed(steps: Sequence[Step]) -> Steps:
    """It loads their kernels."""
    load([step.variant for step in steps])
    return Steps(
        b"".join([variant.format.pack(variant.address, len(words), *words) for variant, words, _ in steps]), steps
    )


class Schedule(NamedTuple):
    """What is done with each block: the steps `before`, then `passes` times those of `each_pass`, then those `after`.

    The passes of a block end early once a step has set its number in `finished`.
    """

    before: Steps
    each_pass: Steps = NO_STEPS
    after: Steps = NO_STEPS
    passes: int = 1
    finished: Pointer | None = None


class _Places(NamedTuple):
    """Where two parts of a schedule begin in its code, and how far apart the numbers of `finished` are."""

    each_pass: int
    after: int
    finished_stride: int


def run_blocks(schedule: Schedule, blocks: slice, work_space: int) -> None:
    """Runs a `schedule` on some `blocks`, in this thread. `work_space` is an address."""
    code = schedule.before.code + _END
    each_pass = len(code) // 8
    code += schedule.each_pass.code + _END
    end = len(code) // 8
    code += schedule.after.code + _END
    table = Pointer("int64", 8, ctypes.cast(code, ctypes.c_void_p).value or 0)  # type: ignore[arg-type]
    finished = schedule.finished or table
    places = _Places(each_pass, end, finished.block_bytes // 8)
    step = _loop(blocks.start, blocks.stop, schedule.passes, work_space, table, finished, places)
    words = packed([step]).code[16:]
    unused = ctypes.create_string_buffer(16)
    _Entry(step.variant.address)(unused, unused, 0, work_space, words)


def load_loop() -> None:
    """It raises if this machine cannot compile or run a kernel."""
    run_blocks(Schedule(NO_STEPS), slice(0, 1), 0)


@intrinsic
def _call(typing: Any, address: Any, block: Any, work_space: Any, words: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        entry = builder.inttoptr(values[0], convention.get_function_type(types.void, ENTRY.args).as_pointer())
        convention.call_function(builder, entry, types.void, ENTRY.args, values[1:])

    return types.void(address, *ENTRY.args), emit


@inline
def _run_steps(code: Table, block: int, work_space: int) -> None:
    while code[0]:
        _call(code[0], block, work_space, after(code, 2))
        code = after(code, 2 + code[1])


@kernel
def _loop(first: int, last: int, passes: int, work_space: int, code: Table, finished: Table, places: _Places) -> None:
    for block in range(first, last):
        _run_steps(code, block, work_space)
        for _ in range(passes):
            _run_steps(after(code, places.each_pass), block, work_space)
            if places.finished_stride and finished[block * places.finished_stride]:
                break
        _run_steps(after(code, places.after), block, work_space)
