"""Warnings that point at the line which called an importer."""

import inspect
import warnings

from torchra.errors import InputWarning


def warn_caller(message: str) -> None:
    """Gives an `InputWarning` at the first line outside this package, however deep the check lies."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
        level += 1
    warnings.warn(message, InputWarning, stacklevel=level)
