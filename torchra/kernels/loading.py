"""Running the steps that load code, so that no other thread, fork or Ctrl-C breaks into one."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait

LOADING = threading.RLock()
"""Held while code is imported or compiled. A fork waits for it, or the child would inherit locks that nobody frees."""

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=LOADING.acquire, after_in_parent=LOADING.release, after_in_child=LOADING.release)

# On Windows, Ctrl-C does not end a wait that has no time limit.
_WAIT_SECONDS = 0.1


def run_protected(steps: Iterable[Callable[[], object]]) -> None:
    """Runs the steps in order. Ctrl-C raises at once; the step under way still ends, and no other begins.

    Python handles signals only in the main thread. There, Ctrl-C would wait for LLVM, and then be lost in one of
    llvmlite's callbacks. So the main thread leaves the steps to another.
    """
    abandoned = threading.Event()

    def run() -> None:
        with LOADING:
            for step in steps:
                if abandoned.is_set():
                    return
                step()

    if threading.current_thread() is not threading.main_thread():
        run()
        return
    pool = ThreadPoolExecutor(1, "torchra-loading")
    try:
        future = pool.submit(run)
        while not future.done():
            wait([future], _WAIT_SECONDS)
    except BaseException:
        abandoned.set()
        pool.shutdown(wait=False)
        raise
    pool.shutdown()
    future.result()
