"""The keys of a grid that change how a scenario is solved: arguments of `solve`, and options of the methods."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torchra.engine.imperfections import IMPERFECTIONS
from torchra.errors import InputError, require
from torchra.io.scenarios.dotted_keys import cure_for_bare_key, is_scenario_key
from torchra.options import SOLVE_ARGUMENTS
from torchra.sweeps.method_config import MethodConfig, option_keys, prepared_arguments


def is_solver_key(key: str) -> bool:
    return key not in IMPERFECTIONS and not is_scenario_key(key)


def check_solver_key(key: str, configs: Sequence[MethodConfig]) -> None:
    for name in ("method", "scheme"):
        require(key not in (name, f"{name}s"), f"{name}s are not varied; list them with --{name}s, or {name}s=[...]")
    if key in SOLVE_ARGUMENTS:
        require(key not in configs[0].arguments, f"{key} is both varied and set; keep one")
        return
    known = [*SOLVE_ARGUMENTS, *IMPERFECTIONS]
    for config in configs:
        options = _option_keys(config)
        require(options.get(key) not in config.arguments["options"], f"{key} is both varied and set; keep one")
        known += options
    if key not in known:
        nearest = difflib.get_close_matches(key, known, n=1, cutoff=0.8)
        cure = f"did you mean '{nearest[0]}'?" if nearest else cure_for_bare_key(key.rpartition(".")[2])
        raise InputError(f"'{key}' is no scenario key, no argument of solve and no option of these methods; {cure}")


def require_distinct_options(keys: Collection[str], configs: Sequence[MethodConfig]) -> None:
    """An option has two keys, such as "rounds" and "ao.rounds"."""
    for config in configs:
        options = [option for key, option in _option_keys(config).items() if key in keys and key not in SOLVE_ARGUMENTS]
        for option in options:
            require(options.count(option) == 1, f"the option {option} of {config.method} is varied twice; keep one key")


def applies(key: str, config: MethodConfig) -> bool:
    """False for an option that only other methods have."""
    return not is_solver_key(key) or key in SOLVE_ARGUMENTS or key in _option_keys(config)


def config_at(config: MethodConfig, point: Mapping[str, Any]) -> MethodConfig:
    """`config` with the arguments and options that a `point` of the grid has."""
    settings = {key: value for key, value in point.items() if is_solver_key(key)}
    if not settings:
        return config
    arguments = {key: value for key, value in settings.items() if key in SOLVE_ARGUMENTS}
    fields = _option_keys(config)
    options = {fields[key]: value for key, value in settings.items() if key in fields and key not in arguments}
    changed = {**prepared_arguments(arguments), "options": config.arguments["options"] | options}
    return replace(config, arguments=config.arguments | changed)


def _option_keys(config: MethodConfig) -> dict[str, str]:
    return option_keys(config.method, config.arguments["method"])
