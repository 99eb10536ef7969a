"""The clock of a solve. It stands still while kernels are loaded, so a first solve is timed like any other."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Clock:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pauses = 0
        # How far it is behind, and its time if it stands still. They change together.
        self._state: tuple[float, float | None] = (0.0, None)

    def now(self) -> float:
        """Seconds from an arbitrary beginning."""
        behind, stopped_at = self._state
        return time.perf_counter() - behind if stopped_at is None else stopped_at

    @contextmanager
    def paused(self) -> Iterator[None]:
        with self._lock:
            self._pauses += 1
            self._state = (0.0, self.now())
        try:
            yield
        finally:
            with self._lock:
                self._pauses -= 1
                if not self._pauses:
                    self._state = (time.perf_counter() - self.now(), None)

    def resume_in_child(self) -> None:
        """A forked process lacks the threads that would end their pauses."""
        self._lock = threading.Lock()
        self._pauses = 0
        self._state = (time.perf_counter() - self.now(), None)


_CLOCK = _Clock()
now = _CLOCK.now
paused_clock = _CLOCK.paused

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_CLOCK.resume_in_child)
