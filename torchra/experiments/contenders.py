"""The methods and schemes that an experiment runs side by side."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchra.errors import require, require_choice, suggestion
from torchra.options import METHODS, OPTIONS, SCHEMES

_VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {"adam-dual": ("adam", {"formulation": "dual"})}


@dataclass(frozen=True)
class Contender:
    """`method` is the name it was asked for by; `arguments` are those of `torchra.solve`."""

    method: str
    scheme: str
    arguments: dict[str, Any]

    @property
    def name(self) -> str:
        return f"{self.method}-{self.scheme}"


def make_contenders(
    methods: Sequence[str], schemes: Sequence[str], options: Mapping[str, Any] | None = None, **common: Any
) -> list[Contender]:
    """Every method with every scheme. An option goes to each method that has it, or as "ao.rounds" to one."""
    require(bool(methods and schemes), "name at least one method and one scheme")
    options, found, used = options or {}, [], set()
    known: list[str] = []
    for name, scheme in itertools.product(dict.fromkeys(methods), dict.fromkeys(schemes)):
        require_choice("method", name, (*METHODS, *_VARIANTS))
        require_choice("scheme", scheme, SCHEMES)
        method, preset = _VARIANTS.get(name, (name, {}))
        own = dict(preset)
        for field in OPTIONS[method].model_fields.keys() - preset.keys():
            known.append(field)
            for key in {field, f"{name}.{field}"} & options.keys():
                own[field] = options.get(f"{name}.{field}", options[key])
                used.add(key)
        found.append(Contender(name, scheme, {**common, "method": method, "scheme": scheme, "options": own}))
    for key in options:
        require(
            key in used, f"none of the chosen methods has the option '{key}'; {suggestion(key, sorted(set(known)))}"
        )
    return found


def labels(contenders: Sequence[Contender]) -> list[str]:
    """Names that leave out a method or a scheme that all have in common."""
    if len({contender.scheme for contender in contenders}) == 1:
        return [contender.method for contender in contenders]
    if len({contender.method for contender in contenders}) == 1:
        return [contender.scheme for contender in contenders]
    return [f"{contender.method}, {contender.scheme}" for contender in contenders]
