"""The points of a grid: what `sweep` and `compare` are asked to solve."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torchra.engine.imperfections import IMPERFECTIONS, Imperfections
from torchra.errors import require
from torchra.io.scenarios.changes import with_keys
from torchra.io.scenarios.dotted_keys import is_scenario_key
from torchra.io.scenarios.scenario import Source, load_scenario, plain
from torchra.model.geometry.schemes import as_text
from torchra.model.scenario import Scenario
from torchra.report.results import DROP_COLUMNS
from torchra.report.setting_names import SettingNames, numbered
from torchra.sweeps.method_config import MethodConfig, described, labels
from torchra.sweeps.solver_settings import check_solver_key, is_solver_key, require_distinct_options

_MAX_POINTS = 10_000
_RESULT_COLUMNS = (*DROP_COLUMNS, "drop", "loss", "iteration", "seconds")


@dataclass(frozen=True)
class Sweep:
    """Every method and scheme of `configs` at every point of a grid. Without `vary`, there is one point.

    Attributes:
        vary: The values of each dotted scenario key, one of the `Imperfections`, an argument of `solve` or an option.
        fixed: The scenario keys that are set at every point.
        trace: Whether to keep the WSR of every iteration.
        channel: A user's channel model, for a `source` that is not a `Scenario` yet.
    """

    source: Scenario | Source
    vary: Mapping[str, Sequence[Any]]
    configs: Sequence[MethodConfig]
    fixed: Mapping[str, Any] = field(default_factory=dict)
    chunk_drops: int | None = None
    trace: bool = False
    channel: Any = None

    def __post_init__(self) -> None:
        size = math.prod(map(len, self.vary.values()))
        require(
            0 < size <= _MAX_POINTS, f"a sweep has from 1 to {_MAX_POINTS:,} points, not {size:,}; vary fewer values"
        )
        for key, values in self.vary.items():
            require(key not in self.fixed, f"{key} is both varied and set; keep one")
            require(all(values.count(value) == 1 for value in values), f"{key} has a value twice; list each once")
            if is_solver_key(key):
                check_solver_key(key, self.configs)
        require_distinct_options(self.vary, self.configs)

    @property
    def points(self) -> list[dict[str, Any]]:
        return [dict(zip(self.vary, values, strict=True)) for values in itertools.product(*self.vary.values())]

    def scenario(self, point: Mapping[str, Any]) -> Scenario:
        keys = {key: value for key, value in self.fixed.items() if key not in IMPERFECTIONS}
        keys |= {key: value for key, value in point.items() if is_scenario_key(key)}
        if isinstance(self.source, Scenario):
            return with_keys(self.source, keys) if keys else self.source
        return load_scenario(self.source, keys, channel=self.channel)

    def imperfections(self, point: Mapping[str, Any]) -> Imperfections | None:
        """None for a sweep that has no such key."""
        keys = {key: value for key, value in {**self.fixed, **point}.items() if key in IMPERFECTIONS}
        return Imperfections(**keys) if keys else None

    @cached_property
    def names(self) -> SettingNames:
        return SettingNames(self.vary)

    def label_of(self, config: MethodConfig) -> str:
        """Its method and scheme, without what all `configs` have in common."""
        return next(label for other, label in zip(self.configs, labels(self.configs), strict=True) if other is config)

    def shown(self, key: str, value: Any) -> Any:
        """One of the values of `key` as a cell of a file. Objects that have the same name are numbered."""
        return self._shown[key][self.vary[key].index(value)]

    @cached_property
    def _shown(self) -> dict[str, list[Any]]:
        return {key: numbered([shown(value) for value in values], "{}-{}") for key, values in self.vary.items()}

    def problem_of(self, point: Mapping[str, Any]) -> tuple[int, ...]:
        """The same for all points that differ only in how they are solved."""
        return tuple(self.vary[key].index(value) for key, value in point.items() if not is_solver_key(key))


def as_grid(vary: Any) -> dict[str, list[Any]]:
    """The argument `vary` of the Python functions, checked."""
    grid = plain(vary)
    require(
        isinstance(grid, dict)
        and bool(grid)
        and all(isinstance(key, str) and isinstance(values, list) for key, values in grid.items()),
        'vary gives a list of values for each key, such as {"radio.power_dbm": [0, 10, 20]}',
    )
    if "share" in grid:
        grid["share"] = [None if names is None else as_text(names, "share") for names in grid["share"]]
    return grid


def require_unmoved_users(first: Scenario, other: Scenario) -> None:
    is_random = first.drops.recipe and other.drops.recipe
    require(
        not is_random or first.array.position[:2] == other.array.position[:2],
        "random users are drawn around the point below the array and would move with it; vary only the "
        "height in array.position_m, or list the users in [[drops]] or [users]",
    )


def column_name(key: str) -> str:
    """The column of a varied key in a file, where "objective" and some other names are those of results."""
    return f"varied_{key}" if key in _RESULT_COLUMNS else key


def shown(value: Any) -> Any:
    """A varied value as one cell of a file: a shape reads 3x6."""
    if value is None:
        return "none"
    if isinstance(value, list | tuple):
        is_pair = len(value) == 2 and not isinstance(value[0], list | tuple)
        return "x".join(map(str, value)) if is_pair else str(list(value))
    return str(value).lower() if isinstance(value, bool) else described(value)
