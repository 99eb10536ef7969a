"""Compiling a kernel when it is first needed, for the types that it gets, and only once on a machine."""

import contextlib
import functools
import gc
import hashlib
import os
import struct
import sys
from collections.abc import Callable, Collection, Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from torchra.clock import paused_clock
from torchra.kernels.arguments import unpacker, word_formats
from torchra.kernels.cache import read_cached, write_cached
from torchra.kernels.inlining import compile_function, inline
from torchra.kernels.loading import run_protected
from torchra.version import source_digest

# Taken at import, because a process compiles the code that it has loaded, even if the files change.
_KERNELS_DIGEST = source_digest(Path(__file__).parent)
ENTRY = types.void(types.int64, types.int64, types.CPointer(types.int64))
"""The machine code of every kernel takes the number of a block, the thread's work space, and its packed arguments."""


@dataclass(eq=False)
class Variant:
    """A kernel for one `signature` of its arguments. Once it is loaded, it has the `address` of its machine code."""

    function: Callable[..., None]
    signature: tuple[Hashable, ...]
    address: int = 0
    library: Any = None

    @functools.cached_property
    def format(self) -> struct.Struct:
        """Of a call: the address, the number of words, and those."""
        return struct.Struct(f"=qq{word_formats(self.signature)}")


def cache_folder() -> Path:
    """The folder that belongs to this source of the kernels. It may be read-only, or impossible to make."""
    home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    base = Path(os.environ.get("NUMBA_CACHE_DIR") or home)
    folder = base / "torchra" / f"{_KERNELS_DIGEST}-numba{numba.__version__}"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


def load(variants: Collection[Variant]) -> None:
    """Gives the `variants` their addresses. Those that are not in the cache are compiled, with a line of progress."""
    if not all(variant.address for variant in variants):
        with paused_clock():
            run_protected(_loading_steps(variants))


def _loading_steps(variants: Collection[Variant]) -> Iterator[Callable[[], object]]:
    """A generator, so that a thread which had to wait sees what another has loaded meanwhile."""
    folder = cache_folder()
    files = {variant: folder / f"{_name(variant)}.nbc" for variant in variants if not variant.address}
    for variant, file in files.items():
        yield functools.partial(_read, variant, file)
    missing = [variant for variant in files if not variant.address]
    for number, variant in enumerate(missing, 1):
        _show_progress(number, len(missing))
        yield functools.partial(_compile, variant, files[variant])
    if missing and sys.stderr.isatty():
        _announce("\r\033[K", end="")


def _name(variant: Variant) -> str:
    """It ends in a digest of all that the machine code depends on besides the folder, such as the CPU."""
    function = variant.function
    versions = (sys.implementation.cache_tag, llvmlite.__version__)
    description = (versions, function.__module__, function.__qualname__, variant.signature, _codegen().magic_tuple())
    digest = hashlib.sha256(repr(description).encode()).hexdigest()[:16]
    return f"{function.__module__.rpartition('.')[2]}.{function.__name__}-{digest}"


def _codegen() -> Any:
    return cpu_target.target_context.codegen()


@global_compiler_lock
def _read(variant: Variant, file: Path) -> None:
    if stored := read_cached(file):
        symbol, code = stored
        variant.library = _codegen().unserialize_library(code)
        variant.address = variant.library.get_pointer_to_function(symbol)


@global_compiler_lock
def _compile(variant: Variant, file: Path) -> None:
    function = inline(variant.function)
    unpack = unpacker(variant.signature)

    def entry(block: int, work_space: int, words: Any) -> None:
        function(*unpack(block, work_space, words))

    # The linker knows code by its name, and code from the cache may come from many processes.
    entry.__qualname__ = file.stem
    with _no_garbage_collection():
        result = compile_function(entry, ENTRY.args, inlined=False)
    symbol = result.fndesc.llvm_func_name
    variant.library = result.library
    variant.address = result.library.get_pointer_to_function(symbol)
    try:
        write_cached(file, (symbol, result.library.serialize_using_object_code()))
    except OSError as error:
        _announce_once(
            f"The kernels cannot be kept in {file.parent} ({error.strerror}), so every process compiles them again; "
            "set NUMBA_CACHE_DIR to a writable folder with free space."
        )


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Numba makes many objects, and each collection would walk through all those of torch too."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _show_progress(number: int, count: int) -> None:
    _announce_once(f"torchra is compiling the CPU kernels that this problem needs. They are kept in {cache_folder()}.")
    if sys.stderr.isatty():
        _announce(f"\rcompiling kernel {number} of {count}", end="")


@functools.cache
def _announce_once(message: str) -> None:
    _announce(message)


def _announce(message: str, end: str = "\n") -> None:
    # A job's log may be on the same full disk as the cache.
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr, end=end, flush=True)
