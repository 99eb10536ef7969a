"""All the state and code on which a user's object depends."""

import dis
import functools
import hashlib
import importlib
import importlib.util
import inspect
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchra.version import source_digest

# What `functools.cache` and `functools.lru_cache` return.
_CachedFunction = type(functools.cache(len))
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...), torch.dtype, torch.device)
_CONTAINERS = (dict, list, tuple, set, frozenset)
# torchra has a digest of its own, and saved results do not follow the versions of its libraries.
_KNOWN_PACKAGES = ("torchra", "torch", "numpy", "scipy", "geoopt")


class Dependencies:
    """Visits all that an object holds, and all code of the user's that it may call.

    Attributes:
        digest: Covers all of that. Unlike a pickle, it is the same in every process.
        modules: The names of the user's own modules that were met.
        caches: The user's functions that remember their results.
        named_in_main: The objects of the running script whose pickle is only a name, which a worker would not know.
    """

    def __init__(self, thing: Any) -> None:
        self.digest = hashlib.sha256()
        self.modules: set[str] = set()
        self.caches: list[Any] = []
        self.named_in_main: list[str] = []
        # Holding an object keeps a temporary one alive, so that no other gets its id.
        seen: dict[int, tuple[int, Any]] = {}
        waiting = [thing]
        while waiting:
            thing = waiting.pop()
            if type(thing) in _PLAIN or isinstance(thing, np.generic):
                self._note(thing)
            elif id(thing) in seen:
                self._note(("seen", seen[id(thing)][0]))
            else:
                seen[id(thing)] = len(seen), thing
                parts = self._parts(thing)
                self._note((type(thing).__name__, len(parts)))
                waiting.extend(parts)

    def _note(self, text: object) -> None:
        self.digest.update(f"{text!r}\0".encode(errors="replace"))

    def _owns(self, module: Any) -> bool:
        """Whether the module is the user's. If it is an installed library, its source goes into the digest."""
        # The `__module__` of a class that is written in C may be no text.
        if not isinstance(module, str | None):
            return False
        if not _is_own(module):
            self._note(_library_digest(str(module).partition(".")[0]))
            return False
        if module in sys.modules:
            self.modules.add(module)
        return True

    def _parts(self, thing: Any) -> list[Any]:
        if isinstance(thing, types.CodeType):
            # Whether equal constants are one object depends on whether the code came from a .pyc file.
            constants = [part if isinstance(part, types.CodeType) else _constant(part) for part in thing.co_consts]
            return [thing.co_code, thing.co_exceptiontable, *thing.co_names, *thing.co_varnames, *constants]
        if inspect.ismodule(thing):
            members = vars(thing) if self._owns(thing.__name__) else {}
            return [thing.__name__, _without_metadata(members)]
        if inspect.isclass(thing):
            if not self._owns(thing.__module__):
                return [thing.__qualname__]
            return [thing.__qualname__, type(thing), *thing.__bases__, _without_metadata(vars(thing))]
        if inspect.isfunction(thing):
            return self._function_parts(thing)
        if isinstance(thing, _CachedFunction) and not _belongs_to_library(thing):
            self.caches.append(thing)
        if isinstance(thing, _CachedFunction | staticmethod | classmethod):
            return [thing.__wrapped__, _without_metadata(vars(thing))]
        if isinstance(thing, property):
            return [thing.fget, thing.fset]
        if type(thing) in _CONTAINERS:
            return self._contents(thing)
        # A user's class may leave attributes out of its pickle, or add them to a built-in container.
        attributes = getattr(thing, "__dict__", None) if self._owns(type(thing).__module__) else None
        return [type(thing), attributes, *self._contents(thing)]

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        cells = {}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):
                cells[name] = cell.cell_contents
        # `functools.wraps` changes a function's `__module__`, but not its globals.
        namespace = function.__globals__
        if not self._owns(namespace.get("__name__", function.__module__)):
            # A library's decorator holds the user's function, whose module must travel with it.
            return [function.__qualname__, cells, getattr(function, "__wrapped__", None)]
        codes = list(_nested(function.__code__))
        names = [name for code in codes for name in code.co_names]
        if not {"globals", "eval", "exec"}.isdisjoint(names):
            names += [name for name, value in namespace.items() if name[0] != "_" and _is_definition(value)]
        used = {name: namespace[name] for name in names if name in namespace}
        imported = [self._imported(name) for code in codes for name in _imports(code, namespace.get("__package__"))]
        defaults = function.__defaults__, function.__kwdefaults__
        return [function.__code__, *defaults, vars(function), cells, used, imported]

    def _imported(self, name: str) -> Any:
        """The user's module that a function imports when it runs; None for a library, or if there is none."""
        # Whatever an import raises, the function will meet it too if it gets there.
        with suppress(Exception):
            package = name.partition(".")[0]
            if not _is_library(package):
                return importlib.import_module(name)
            self._note(_library_digest(package))
        return None

    def _contents(self, thing: Any) -> list[Any]:
        if isinstance(thing, torch.Tensor):
            values = thing.detach().cpu().to_dense().resolve_conj().resolve_neg()
            return [thing.dtype, (values.double() if values.is_floating_point() else values).numpy()]
        if isinstance(thing, np.ndarray):
            entries = thing.tolist() if thing.dtype.hasobject else hashlib.sha256(thing.tobytes()).digest()
            return [repr((thing.shape, thing.dtype)), entries]
        if isinstance(thing, Mapping):
            return [getattr(thing, "default_factory", None), *(part for pair in thing.items() for part in pair)]
        if isinstance(thing, list | tuple):
            return list(thing)
        if isinstance(thing, set | frozenset):
            return sorted(thing, key=repr)
        if isinstance(thing, torch.jit.ScriptFunction):
            return [str(thing.inlined_graph)]
        try:
            recipe = thing.__reduce_ex__(2)
        except Exception:
            return [getattr(thing, "__dict__", None)]
        if not isinstance(recipe, str):
            return [*recipe[:3], *(list(rest or ()) for rest in recipe[3:5])]
        module = getattr(thing, "__module__", None)
        if module == "__main__":
            self.named_in_main.append(recipe)
        return [recipe, getattr(thing, "__dict__", None) if module and self._owns(module) else None]


def _belongs_to_library(function: Any) -> bool:
    """A user's cache around a library's function has that library's `__module__` too."""
    module = function.__module__
    return not _is_own(module) and any(member is function for member in vars(sys.modules[module]).values())


def _is_definition(value: Any) -> bool:
    return type(value) in _PLAIN or inspect.isfunction(value) or isinstance(value, _CachedFunction | type)


def _without_metadata(members: Mapping[str, Any]) -> dict[str, Any]:
    """Of the names with two underscores, only methods stay. The others hold paths, texts and caches."""
    return {
        name: value
        for name, value in members.items()
        if name[:2] != "__" or callable(value) or hasattr(value, "__get__")
    }


def _constant(value: Any) -> str:
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    """`code` and that of the functions inside it."""
    yield code
    for part in code.co_consts:
        if isinstance(part, types.CodeType):
            yield from _nested(part)


def _imports(code: types.CodeType, package: str | None) -> Iterator[str]:
    """The full names of all that the import statements in `code` may load."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME" and (package or not level.argval):
            name = importlib.util.resolve_name("." * level.argval + step.argval, package)
            # `from package import module` loads a module that the package may not have loaded.
            yield from (f"{name}.{member}" for member in members.argval or ())
            yield name


def _location(package: str) -> Path | None:
    """The folder of a top-level package, or the file of a module. It is not imported for this."""
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return None
    places = [] if spec is None else [*(spec.submodule_search_locations or ()), spec.has_location and spec.origin]
    return next((Path(place) for place in places if place), None)


def _is_own(module: str | None) -> bool:
    """Whether code that has been loaded under this name is the user's."""
    package = (module or "").partition(".")[0]
    return package == "__main__" or package not in sys.modules or not _is_library(package)


def _is_library(package: str) -> bool:
    """Whether a top-level package or module is torchra, installed, or part of Python."""
    if package in _KNOWN_PACKAGES:
        return True
    location = _location(package)
    return package in sys.stdlib_module_names if location is None else _is_installed(location)


@functools.cache
def _is_installed(location: Path) -> bool:
    libraries = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    return any(map(location.is_relative_to, libraries))


@functools.cache
def _library_digest(package: str) -> str | None:
    """A digest of the source of an installed package, which the user may have edited and installed again."""
    location = None if package in _KNOWN_PACKAGES or package in sys.stdlib_module_names else _location(package)
    if location is None:
        return None
    return source_digest(location) if location.is_dir() else hashlib.sha256(location.read_bytes()).hexdigest()
