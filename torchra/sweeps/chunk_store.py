"""Where a sweep keeps its finished chunks: in a folder, so that it can resume, or else in memory."""

from pathlib import Path
from typing import Any

import numpy as np

from torchra.errors import InputError
from torchra.io.array_files import ArrayFile
from torchra.io.output import atomic
from torchra.sweeps.jobs import JobResult


class ChunkStore:
    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._memory: dict[str, JobResult] = {}

    def read(self, key: str) -> JobResult | None:
        """A saved chunk; None if it is missing or damaged, and so has to be solved."""
        if self._folder is None:
            return self._memory.get(key)
        try:
            file = ArrayFile(self._folder / f"{key}.npz")
            return file.read(list(file.shapes))
        except InputError:
            return None

    def write(self, key: str, result: dict[str, Any]) -> None:
        if self._folder is None:
            self._memory[key] = result
            return
        with atomic(self._folder / f"{key}.npz") as partial:
            np.savez(partial, **result)
