"""Where a sweep's jobs run: in this process, on the local cores, or on a Dask cluster."""

import itertools
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from torchra.errors import InputError, require
from torchra.sweeps.cluster import RESUME, Cluster, open_cluster
from torchra.sweeps.jobs import Job, JobResult, run_job
from torchra.version import SOURCE_DIGEST

Workers = Callable[[Iterable[tuple[str, Job]]], Iterator[tuple[str, JobResult]]]
"""Takes named jobs, and yields their results as they finish."""

# Python's process pool refuses more there.
_MOST_WORKERS_ON_WINDOWS = 61


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def open_workers(count: int | None = None, scheduler: str | None = None) -> Iterator[Workers]:
    """`count` local processes, by default one per core, or the cluster of a Dask `scheduler`."""
    if scheduler is not None:
        require(count is None, "workers counts local processes; leave it out when you give a scheduler")
        with open_cluster(scheduler) as cluster:
            yield partial(_stream, cluster)
    elif (count := count or local_cores()) == 1:
        yield lambda jobs: ((key, job.run()) for key, job in jobs)
    else:
        count = min(count, _MOST_WORKERS_ON_WINDOWS) if sys.platform == "win32" else count
        others = set(multiprocessing.active_children())
        pool = futures.ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _follow_parent)
        try:
            yield partial(_stream, _LocalPool(pool, count))
        except BaseException as error:
            for child in set(multiprocessing.active_children()) - others:
                child.terminate()
            if isinstance(error, futures.BrokenExecutor):
                raise InputError(
                    "a worker process died, perhaps because the memory ran out; try fewer workers. A script that "
                    f'starts workers must keep its work under `if __name__ == "__main__":`. {RESUME}'
                ) from None
            raise
        finally:
            pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class _LocalPool:
    """Local processes, with the methods of a `Cluster`."""

    executor: futures.Executor
    processes: int

    def submit(self, message: bytes, source_digest: str) -> futures.Future[Any]:
        """A worker that starts here inherits a blocked Ctrl-C, which would otherwise break into its imports."""
        if not hasattr(signal, "pthread_sigmask"):
            return self.executor.submit(run_job, message, source_digest)
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return self.executor.submit(run_job, message, source_digest)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def capacity(self) -> int:
        return 2 * self.processes

    def wait(self, running: Collection[futures.Future[Any]]) -> set[futures.Future[Any]]:
        return futures.wait(running, return_when=futures.FIRST_COMPLETED).done


def _follow_parent() -> None:
    """Leaves Ctrl-C to the parent, and ends this worker if the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def wait() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _stream(pool: _LocalPool | Cluster, jobs: Iterable[tuple[str, Job]]) -> Iterator[tuple[str, JobResult]]:
    """Keeps only as many jobs under way as fill the workers, so that memory does not grow with the sweep."""
    waiting = iter(jobs)
    running: dict[futures.Future[Any], str] = {}
    while True:
        try:
            for key, job in itertools.islice(waiting, max(0, pool.capacity() - len(running))):
                running[pool.submit(job.message(), SOURCE_DIGEST)] = key
            if not running:
                return
            for future in pool.wait(running):
                yield running.pop(future), future.result()
        except (InputError, futures.BrokenExecutor):
            # What has arrived meanwhile is still saved.
            for future, key in running.items():
                if future.done() and not future.cancelled() and not future.exception():
                    yield key, future.result()
            raise
