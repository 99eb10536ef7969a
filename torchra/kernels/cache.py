"""Keeping compiled kernels on disk, in a folder that many processes and machines may share.

Numba's own cache lists all versions of a function in one index, which two writers can mix up. Here each version has its
own files, and they are replaced in one step. So no lock is needed, and none can be missing or stale.
"""

import contextlib
import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps


class KernelCache(NullCache):
    """The cache of one Numba dispatcher. What cannot be read is compiled again, and what cannot be written is not kept.

    Args:
        function: the Python source of the kernel.
        folder: must belong to this source and to that of all functions that it calls.
        announce: is given a message for the user when the kernel has to be compiled, or cannot be kept.
    """

    def __init__(self, function: FunctionType, folder: Path, announce: Callable[[str], None]) -> None:
        self._function = function
        self._folder = folder
        self._announce = announce

    @property
    def cache_path(self) -> str:
        return str(self._folder)

    def load_overload(self, signature: str, context: Any) -> CompileResult | None:
        context.refresh()
        content = self._read(self._key(signature, context.codegen()))
        if content is None:
            self._announce(f"torchra is compiling its CPU kernels into {self._folder}, which takes about a minute.")
            return None
        return CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: str, result: CompileResult) -> None:
        key = self._key(signature, result.codegen)
        content = dumps(result._reduce())
        files = self._files(key)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            # Saving reads the index, which may be the damaged file.
            files.flush()
            files.save(key, (_checksum(key, content), content))
        except OSError as error:
            self._announce(
                f"The kernels cannot be kept in {self._folder} ({error.strerror}), so every process compiles them "
                "again; set NUMBA_CACHE_DIR to a writable folder with free space."
            )

    def _read(self, key: str) -> bytes | None:
        # A damaged pickle can raise any exception. If it still loads, its machine code may crash or compute wrongly.
        with contextlib.suppress(Exception):
            checksum, content = self._files(key).load(key)
            if checksum == _checksum(key, content):
                return content
        return None

    def _key(self, signature: str, codegen: Any) -> str:
        """A digest of what the machine code depends on besides the folder, such as the CPU and its instructions."""
        versions = (sys.implementation.cache_tag, llvmlite.__version__)
        closure = [cell.cell_contents for cell in self._function.__closure__ or ()]
        function = (self._function.__module__, self._function.__qualname__, closure)
        description = repr((versions, function, signature, codegen.magic_tuple()))
        return hashlib.sha256(description.encode()).hexdigest()[:16]

    def _files(self, key: str) -> IndexDataCacheFile:
        module = self._function.__module__.rpartition(".")[2]
        return IndexDataCacheFile(self.cache_path, f"{module}.{self._function.__name__}-{key}", source_stamp=None)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
