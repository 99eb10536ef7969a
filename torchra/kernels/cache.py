"""Keeping machine code on disk, in a folder that many processes and machines may share.

Numba's own cache lists all versions of a function in one index, which two writers can mix up. Here each version has its
own file, which is replaced in one step. So no lock is needed, and none can be missing or stale.
"""

import contextlib
import hashlib
import pickle
import uuid
from pathlib import Path
from typing import Any

_CHECKSUM_BYTES = 32


def read_cached(file: Path) -> Any:
    """What `write_cached` has put into `file`; None if that is missing or damaged."""
    try:
        stored = file.read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM_BYTES:]
    # Damaged machine code may still load, and then crash or compute wrongly.
    return pickle.loads(content) if stored[:_CHECKSUM_BYTES] == _checksum(file, content) else None


def write_cached(file: Path, value: Any) -> None:
    """Raises `OSError` if the folder cannot be written."""
    content = pickle.dumps(value)
    partial = file.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(_checksum(file, content) + content)
        partial.replace(file)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _checksum(file: Path, content: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + content).digest()
