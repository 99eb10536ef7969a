"""Keeping torch to one thread in a process that was forked from one with torch.

Such a child has none of its parent's OpenMP threads, and would wait for them for ever (pytorch #17199).
"""

import os
import sys
import warnings

from torchra.errors import InputWarning

_has_inherited_torch = False


def limit_threads_after_fork() -> None:
    """Goes back to one thread, and says so, if a forked process has asked for more."""
    if _has_inherited_torch and sys.modules["torch"].get_num_threads() > 1:
        sys.modules["torch"].set_num_threads(1)
        warnings.warn(
            "torch's threads can hang in a forked process, so torchra uses one; for more, start the process with "
            'multiprocessing.get_context("spawn")',
            InputWarning,
            stacklevel=2,
        )


def _after_fork() -> None:
    global _has_inherited_torch
    _has_inherited_torch = hasattr(sys.modules.get("torch"), "set_num_threads")
    if _has_inherited_torch:
        sys.modules["torch"].set_num_threads(1)


def _was_forked_by_multiprocessing() -> bool:
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing is None or multiprocessing.parent_process() is None:
        return False
    return multiprocessing.get_start_method(allow_none=True) == "fork"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
# The fork may have come before this import.
if _was_forked_by_multiprocessing():
    _after_fork()
