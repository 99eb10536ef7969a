"""Compiling kernels once, and running them on all allowed cores."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import torch

from torchra.kernels.cache import KernelCache
from torchra.kernels.loading import run_protected
from torchra.model.chunks import even_slices
from torchra.version import source_digest

# Below this many operations, handing a part to another thread costs more than it saves.
_LEAST_WORK_PER_THREAD = 6_000_000
_KERNELS: list["Kernel"] = []
# Taken at import, because a process compiles the code that it has loaded, even if the files change.
_KERNELS_DIGEST = source_digest(Path(__file__).parent)
_INLINED = {"forceinline": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

inline_allocating = numba.njit(**_INLINED)
inline = numba.njit(**_INLINED, _nrt=False)
"""For a function that only kernels call. It cannot allocate: counting references to arrays would slow inner loops."""


class Kernel:
    """A function of (first, last, ...) that works on that range of independent items.

    signature: the types of the other arguments, where {} stands for the precision.
    """

    def __init__(self, function: Callable[..., None], signature: str, fastmath: set[str]) -> None:
        self._function, self._signature, self._fastmath = function, signature, fastmath
        self._dispatcher: Any = None
        _KERNELS.append(self)

    def loading_steps(self, folder: Path, announce: Callable[[str], None]) -> Iterator[Callable[[], object]]:
        """One step for each precision, which reads it from `folder` or compiles it. After the last it can run."""
        options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": self._fastmath}
        dispatcher = numba.njit(**options)(self._function)
        dispatcher._cache = KernelCache(dispatcher.py_func, folder, announce)
        for real in ("float32", "float64"):
            yield functools.partial(dispatcher.compile, f"void(int64, int64, {self._signature.replace('{}', real)})")
        dispatcher.disable_compile()
        self._dispatcher = dispatcher

    def __call__(self, items: int, work: int, *arguments: Any) -> None:
        """Runs all `items`, of about `work` operations each. The numbers do not depend on the number of threads."""
        if self._dispatcher is None:
            load_kernels()
        threads = min(torch.get_num_threads(), items, items * work // _LEAST_WORK_PER_THREAD)
        if threads <= 1:
            self._dispatcher(0, items, *arguments)
            return
        own, *others = even_slices(items, -(-items // threads))
        running = [_pool(os.getpid()).submit(self._dispatcher, part.start, part.stop, *arguments) for part in others]
        self._dispatcher(own.start, own.stop, *arguments)
        for future in running:
            future.result()


def kernel(signature: str, *fastmath: str) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, signature, set(fastmath))


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), "torchra")


def cache_folder() -> Path:
    """The folder that belongs to this source of the kernels. It may be read-only, or impossible to make.

    Numba's own test for a stale cache reads only the file of a kernel, and not those of the functions that it calls.
    """
    home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    base = Path(os.environ.get("NUMBA_CACHE_DIR") or home)
    folder = base / "torchra" / f"{_KERNELS_DIGEST}-numba{numba.__version__}"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


def load_kernels() -> None:
    """Reads every kernel from the cache, or compiles it and says so."""
    run_protected(_loading_steps())


def _loading_steps() -> Iterator[Callable[[], object]]:
    """A generator, so that a thread which had to wait sees what another has loaded meanwhile."""
    folder = cache_folder()
    announce_once = functools.cache(_announce)
    for entry in _KERNELS:
        if entry._dispatcher is None:
            yield from entry.loading_steps(folder, announce_once)


def _announce(message: str) -> None:
    # A job's log may be on the same full disk as the cache.
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr, flush=True)
