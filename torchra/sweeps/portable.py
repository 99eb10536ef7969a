"""Users' objects on their way to a worker: packed with their code, and known again by a fingerprint of it."""

import functools
import io
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle
import torch

from torchra.errors import InputError, require
from torchra.model.scenario import Scenario
from torchra.sweeps.dependencies import Dependencies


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
        _Pickler(stream, found.caches).dump(thing)
        return stream.getvalue()
    except Exception as error:
        raise InputError(
            f"an object of yours cannot be sent to a worker ({error}); keep no open file, lock, generator, compiled "
            "function or singledispatch function in it"
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def fingerprint(thing: Any) -> str:
    """A digest of the state of `thing` and of the user's code that it reaches. Unlike a pickle, it is repeatable."""
    return Dependencies(thing).digest.hexdigest()[:16]


@torch.no_grad()
def check_caches(scenario: Scenario) -> None:
    """Refuses a channel that changes when the user's caches are emptied. Workers and later runs begin with none."""
    caches = Dependencies((scenario.channel, scenario.array.pattern)).caches
    if not caches:
        return
    batch = scenario[:1].batch()
    before = batch.channel_of({}), batch.path_power()
    for function in caches:
        function.cache_clear()
    batch = scenario[:1].batch()
    after = batch.channel_of({}), batch.path_power()
    require(
        all(torch.allclose(old, new, atol=0, equal_nan=True) for old, new in zip(before, after, strict=True)),
        "a cached function of your channel or pattern gives another result when it is computed again; if it draws "
        "random numbers, give it a fixed seed. If its cache was only out of date, run again",
    )


class _Pickler(cloudpickle.Pickler):
    """cloudpickle sends only the name of a cached function, and fails on the lock of a `cached_property`."""

    def __init__(self, stream: io.BytesIO, caches: list[Any]) -> None:
        super().__init__(stream)
        self._caches = set(map(id, caches))

    def reducer_override(self, thing: Any) -> Any:
        if id(thing) in self._caches:
            attributes = {name: value for name, value in vars(thing).items() if name != "cache_parameters"}
            return _cached, (thing.__wrapped__, thing.cache_parameters()), attributes
        if type(thing) is functools.cached_property:
            return functools.cached_property, (thing.func,), {"attrname": thing.attrname}
        return super().reducer_override(thing)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
