"""Users' objects on their way to a worker: packed with their code, and known again by a fingerprint of it."""

import functools
import io
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle

from torchra.errors import InputError, require
from torchra.experiments.dependencies import CachedFunction, Dependencies, is_own_module


def pack(thing: Any) -> bytes:
    """A pickle that holds the code of the user's own modules, so that a worker needs no copy of them."""
    found = Dependencies(thing)
    require(
        not found.named_in_main,
        f"{', '.join(found.named_in_main)} of your script cannot be sent to a worker, because its pickle is only a "
        "name; make it a plain function or object",
    )
    modules = [sys.modules[name] for name in found.modules - cloudpickle.list_registry_pickle_by_value()]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        stream = io.BytesIO()
        _Pickler(stream).dump(thing)
        return stream.getvalue()
    except Exception as error:
        raise InputError(
            f"an object of yours cannot be sent to a worker ({error}); keep no open file, lock, generator, TorchScript "
            "or singledispatch function in it, or use one worker"
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def fingerprint(thing: Any) -> str:
    """A digest of the state of `thing` and of the user's code that it reaches. Unlike a pickle, it is repeatable."""
    return Dependencies(thing).digest.hexdigest()[:16]


class _Pickler(cloudpickle.Pickler):
    """cloudpickle sends only the name of a cached function, and fails on the lock of a `cached_property`."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CachedFunction) and not _belongs_to_library(thing):
            attributes = {name: value for name, value in vars(thing).items() if name != "cache_parameters"}
            return _cached, (thing.__wrapped__, thing.cache_parameters()), attributes
        if type(thing) is functools.cached_property:
            return functools.cached_property, (thing.func,), {"attrname": thing.attrname}
        return super().reducer_override(thing)


def _belongs_to_library(function: Any) -> bool:
    """A user's cache around a library's function has that library's `__module__` too."""
    module = function.__module__
    return not is_own_module(module) and any(member is function for member in vars(sys.modules[module]).values())


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
