"""Users' own objects: finding them by name, and naming them."""

import functools
import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from torchra.errors import InputError, require, suggestion


def is_object_name(text: Any) -> bool:
    return isinstance(text, str) and ":" in text


def has_built_in_type(thing: Any) -> bool:
    """Whether torchra defines the exact class of `thing`. A shortcut must not stand in for a user's subclass."""
    return type(thing).__module__.partition(".")[0] == "torchra"


class IfBuiltIn:
    """A class attribute that is true for an object of torchra's own types, if it is for the `parts` that this has too.

    A user's subclass finds it false, and may set it like any other attribute.
    """

    def __init__(self, *parts: str) -> None:
        self._parts = parts

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, thing: Any, owner: type) -> bool:
        if not has_built_in_type(thing):
            return False
        parts = [getattr(thing, part) for part in self._parts]
        return all(getattr(part, self._name, has_built_in_type(part)) for part in parts)


def object_name(thing: Any) -> str:
    """ "module:Name" of a function or a class, or of an instance's class."""
    if hasattr(thing, "saved_name"):
        return thing.saved_name
    while isinstance(thing, functools.partial) or hasattr(thing, "__wrapped__"):
        thing = thing.func if isinstance(thing, functools.partial) else thing.__wrapped__
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    return f"{named.__module__}:{named.__qualname__.rpartition('<locals>.')[2]}"


def import_object(name: str, kind: str) -> Any:
    """The object that `name`, such as "mymodule:MyMethod", stands for. Names from a file must never come here."""
    module_name, _, path = name.partition(":")
    require(
        all(part.isidentifier() for part in [*module_name.split("."), *path.split(".")])
        and not module_name.endswith(".py"),
        f"{kind} '{name}' must read module:Name, as in mymodule:My{kind.title()} for the file mymodule.py",
    )
    try:
        found = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{kind} {name}: there is no module {error.name}; install it, or work in the folder that holds it"
        ) from None
    for part in path.split("."):
        known = [entry for entry in dir(found) if not entry.startswith("_")]
        require(hasattr(found, part), f"{kind} {name}: {module_name} has no '{part}'; {suggestion(part, known)}")
        found = getattr(found, part)
    return found


def option_names(thing: Any) -> list[str]:
    """What `instance_of` can set: a class's arguments, or a function's after the first."""
    if not (inspect.isclass(thing) or inspect.isfunction(thing) or isinstance(thing, functools.partial)):
        return []
    parameters = list(inspect.signature(thing).parameters.values())[0 if inspect.isclass(thing) else 1 :]
    return [entry.name for entry in parameters if entry.kind in (entry.POSITIONAL_OR_KEYWORD, entry.KEYWORD_ONLY)]


def instance_of(given: Any, kind: str, options: Mapping[str, Any] | None = None) -> Any:
    """`given` ready to use: a name is imported, a class is made with `options`, and a function is given them."""
    thing, options = import_object(given, kind) if isinstance(given, str) else given, options or {}
    name, known = object_name(thing), option_names(thing)
    for key in options:
        cure = suggestion(key, known) if known else "it takes no options"
        require(key in known, f"{kind} {name} has no option '{key}'; {cure}")
    if not inspect.isclass(thing):
        return functools.partial(thing, **options) if options else thing
    try:
        inspect.signature(thing).bind(**options)
    except TypeError as error:
        raise InputError(f"{kind} {name} cannot be made ({error}); give it a default, or name an instance") from None
    return thing(**options)
