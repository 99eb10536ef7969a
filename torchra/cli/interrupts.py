"""What a command does about Ctrl-C and SIGTERM."""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

INTERRUPTED = 130
_STDERR = 2


@contextmanager
def acknowledged_interrupt(owns_process: bool = False) -> Iterator[None]:
    """Ctrl-C raises `KeyboardInterrupt` as usual, but says so first, because threads and workers take time to end.

    Args:
        owns_process: Whether the process ends after the block. Ctrl-C then kills it while it waits for its threads,
            because Python would otherwise unload LLVM under a compiler that still runs.
    """

    def stop_now(*details: object) -> None:
        _acknowledge("Stopping.")
        raise KeyboardInterrupt

    # A background job ignores Ctrl-C, and a program that calls the command may have its own handler.
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        with _handled([signal.SIGINT] if is_usual else [], stop_now):
            yield
    finally:
        if owns_process and is_usual and _is_main_thread():
            signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextmanager
def gentle_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C or SIGTERM sets the event, so that the work can be saved; the second has its usual effect."""
    stop = threading.Event()

    def ask_to_stop(*details: object) -> None:
        stop.set()
        restore()
        _acknowledge("Stopping, and saving the results so far. Press Ctrl-C again to stop without saving.")

    with _handled([signal.SIGINT, signal.SIGTERM], ask_to_stop) as restore:
        yield stop


@contextmanager
def _handled(numbers: Sequence[signal.Signals], handler: Callable[..., None]) -> Iterator[Callable[[], None]]:
    """Gives a function that puts the earlier handlers back before the block ends."""
    previous = {number: signal.getsignal(number) for number in numbers if _is_main_thread()}

    def restore() -> None:
        for number, earlier in previous.items():
            signal.signal(number, earlier)

    for number in previous:
        signal.signal(number, handler)
    try:
        yield restore
    finally:
        restore()


def _is_main_thread() -> bool:
    """No other thread may set a handler."""
    return threading.current_thread() is threading.main_thread()


def _acknowledge(text: str) -> None:
    """Writes past `sys.stderr`, because the signal may have come while that or a progress bar held its lock."""
    new_line = "\n" if os.isatty(_STDERR) else ""
    # Ctrl-C also ends the reader of a pipe, such as tee.
    with suppress(OSError):
        os.write(_STDERR, f"{new_line}{text}\n".encode())
