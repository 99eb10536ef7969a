"""Solving chunks in turn, or several at once on threads. The observer always sees them one after another."""

import itertools
import queue
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import torch

from torchra.methods.monitor import Monitor
from torchra.model.solution import Progress

Result = TypeVar("Result")
_Reports = queue.SimpleQueue[Progress | None]


def solve_in_turn(solve: Callable[[Monitor], Result], monitors: Sequence[Monitor]) -> Generator[Result, None, None]:
    """The result for each monitor's chunk, until an observer asks to stop."""
    for monitor in monitors:
        yield solve(monitor)
        if monitor.interrupted:
            return


def solve_side_by_side(
    solve: Callable[[Monitor], Result], monitors: Sequence[Monitor]
) -> Generator[Result, None, None]:
    """The result for each monitor's chunk, in order. Observers are called in the caller's thread.

    Once an observer asks to stop, the results end with the last chunk that had begun.
    Much of a solve runs outside the kernels, so whole chunks keep the cores busier than threads in each kernel do.
    """
    threads = torch.get_num_threads()
    workers = min(threads, len(monitors))
    running = deque[tuple[Monitor, Monitor, _Reports, Future[Result]]]()
    waiting = iter(monitors)
    pool = ThreadPoolExecutor(workers, "torchra", _use_threads, (threads // workers,))
    try:
        while True:
            # One chunk more than the threads is under way, so that none of them waits for the observer.
            for monitor in itertools.islice(waiting, workers + 1 - len(running)):
                reports = _Reports()
                relay = replace(monitor, observer=reports.put if monitor.observer else None)
                future = pool.submit(solve, relay)
                future.add_done_callback(lambda _, reports=reports: reports.put(None))  # type: ignore[misc]
                running.append((monitor, relay, reports, future))
            if not running:
                return
            monitor, relay, reports, future = running[0]
            for progress in iter(reports.get, None):
                # The chunks' times are added up, and must give the wall time.
                if monitor.observer and monitor.observer(replace(progress, seconds=progress.seconds / workers)):
                    waiting = iter(())
                    for other, its_relay, _, its_future in running:
                        other.interrupted = its_relay.interrupted = True
                        its_future.cancel()
            running.popleft()
            if future.cancelled():
                return
            yield future.result()
    finally:
        for _, relay, _, _ in running:
            relay.interrupted = True
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def _use_threads(count: int) -> None:
    # torch gives a new thread the process's number when it is first asked, which would undo a number set earlier.
    torch.get_num_threads()
    torch.set_num_threads(count)
