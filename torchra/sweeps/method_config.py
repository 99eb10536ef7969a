"""The methods and schemes that an experiment runs side by side."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torchra.engine.plan import as_json
from torchra.errors import require, require_choice, suggestion
from torchra.model.geometry.schemes import as_text
from torchra.options import METHODS, OPTIONS, SOLVE_ARGUMENTS, method_options
from torchra.sweeps.portable import fingerprint
from torchra.user_code import import_object, is_object_name, object_name, option_names

_VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {"adam-dual": ("adam", {"formulation": "dual"})}
# Defaults of arguments that older sweeps did not record. Leaving them out lets such a sweep be known again.
_LATER: dict[str, list[Any]] = {"formulation": [None], "precoder": ["optimal"], "backend": ["auto"]}


@dataclass(frozen=True)
class MethodConfig:
    """One method with one scheme. `method` is the name to show, and `arguments` are those of `torchra.solve`."""

    method: str
    scheme: str
    arguments: dict[str, Any]

    @property
    def name(self) -> str:
        """A name that a folder may have."""
        return re.sub(r"[^\w+-]", "_", f"{self.method}-{self.scheme}")

    @property
    def columns(self) -> dict[str, str]:
        """The columns that name it in a table."""
        return {"method": self.method, "scheme": self.scheme}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The arguments as JSON values, with users' objects by name."""
        options = {name: as_json(value) for name, value in self.arguments["options"].items()}
        named = {name: described(value) for name, value in self.arguments.items() if value not in _LATER.get(name, ())}
        return {**named, "options": options}

    @property
    def options(self) -> dict[str, Any]:
        """Its options as JSON values, with a built-in method's defaults filled in."""
        method = self.arguments["method"]
        filled = dict(method_options(method, self.arguments["options"])) if method in METHODS else {}
        return {name: as_json(value) for name, value in filled.items()} | self.settings["options"]

    @cached_property
    def own_code(self) -> str | None:
        """A fingerprint of the user's objects among the arguments; None if there are none."""
        values = [value for name, value in self.arguments.items() if name != "options"]
        own = [value for value in [*values, *self.arguments["options"].values()] if as_json(value) == "custom"]
        return fingerprint(own) if own else None


def described(value: Any) -> Any:
    """`value` as JSON can hold it, with users' objects by name."""
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, Mapping):
        return {key: described(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(described, value))
    if isinstance(value, set | frozenset):
        return as_text(value, "share")
    return str(value).removeprefix("torch.") if type(value).__module__ == "torch" else object_name(value)


def prepared_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments of `solve` in the form in which a worker gets them."""
    prepared = dict(arguments)
    if is_object_name(prepared.get("formulation")):
        prepared["formulation"] = import_object(prepared["formulation"], "formulation")
    if prepared.get("share") is not None:
        prepared["share"] = as_text(prepared["share"], "share")
    return prepared


def option_keys(name: str, method: Any) -> dict[str, str]:
    """Each key that sets an option of the `method` shown as `name`, with that option. Later keys win."""
    fields = OPTIONS[method].model_fields if isinstance(method, str) else option_names(method)
    # The command line gives option names in lower case.
    return {prefix + field: field for field in fields for prefix in ("", f"{name.lower()}.", f"{name}.")}


def make_configs(
    methods: Any, schemes: Any, options: Mapping[str, Any] | None = None, **common: Any
) -> list[MethodConfig]:
    """Every method with every scheme. An option goes to each method that has it, or as "ao.rounds" to one.

    `methods` is one method, a list, or a dict from the names to show. `schemes` is one scheme, or a list.
    """
    _check_argument_names(common)
    named = _named_methods(methods)
    options = options or {}
    listed = schemes.split(",") if isinstance(schemes, str) else [schemes] if isinstance(schemes, set) else schemes
    require(bool(named and listed), "name at least one method and one scheme")
    common = prepared_arguments(common)
    found = []
    used, known = set[str](), set[str]()
    for name, scheme in itertools.product(named, dict.fromkeys(as_text(scheme, "scheme") for scheme in listed)):
        method = named[name]
        method, preset = _VARIANTS.get(method, (method, {})) if isinstance(method, str) else (method, {})
        own = dict(preset)
        for key, field in option_keys(name, method).items():
            if field not in preset:
                known.add(field)
                if key in options:
                    own[field] = options[key]
                    used.add(key)
        found.append(MethodConfig(name, scheme, {**common, "method": method, "scheme": scheme, "options": own}))
    for key in options:
        cure = suggestion(key, sorted(known)) if known else "they take no options"
        require(key in used, f"none of the chosen methods has the option '{key}'; {cure}")
    names = [config.name.lower() for config in found]
    require(len(set(names)) == len(names), "two methods' names differ only in punctuation or letter case; rename one")
    return found


def _check_argument_names(arguments: Mapping[str, Any]) -> None:
    for name, value in arguments.items():
        is_listed = name in ("objective", "precoder") and isinstance(value, list | tuple)
        require(
            not is_listed and name not in ("objectives", "precoders"),
            f'for several {name.removesuffix("s")}s, write vary={{"{name.removesuffix("s")}": [...]}}',
        )
        require_choice("argument", name, (*SOLVE_ARGUMENTS, "chunk_drops"))


def _named_methods(methods: Any) -> dict[str, Any]:
    """Each method's name to show, and a built-in's name or a user's object."""
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",")]
    elif not isinstance(methods, Mapping | Sequence):
        methods = [methods]
    named: dict[str, Any] = {}
    for given, method in methods.items() if isinstance(methods, Mapping) else ((None, entry) for entry in methods):
        if given is None and isinstance(method, str) and "=" in method:
            given, _, method = (part.strip() for part in method.rpartition("="))
        if is_object_name(method):
            given = given or method.partition(":")[2]
            method = import_object(method, "method")
        elif isinstance(method, str):
            require_choice("method", method, (*METHODS, *_VARIANTS))
        stem = str(given or (method if isinstance(method, str) else object_name(method).partition(":")[2]))
        numbered = (stem if number == 1 else f"{stem}-{number}" for number in itertools.count(1))
        named[next(name for name in numbered if named.get(name, method) == method)] = method
    return named


def labels(configs: Sequence[MethodConfig]) -> list[str]:
    """Names that leave out a method or a scheme that all have in common."""
    if len({config.scheme for config in configs}) == 1:
        return [config.method for config in configs]
    if len({config.method for config in configs}) == 1:
        return [config.scheme for config in configs]
    return [f"{config.method}, {config.scheme}" for config in configs]
