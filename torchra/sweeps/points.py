"""The points of a grid: what `sweep` and `compare` are asked to solve."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torchra.engine.imperfections import IMPERFECTIONS, Imperfections
from torchra.io.scenarios.changes import with_keys
from torchra.io.scenarios.scenario import Source, load_scenario
from torchra.model.scenario import Scenario
from torchra.sweeps.method_config import MethodConfig


@dataclass(frozen=True)
class Sweep:
    """What a sweep is asked to solve.

    Attributes:
        vary: The values of each dotted scenario key, or of one of the `Imperfections`.
        fixed: The keys that are set at every point.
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

    @property
    def points(self) -> list[dict[str, Any]]:
        return [dict(zip(self.vary, values, strict=True)) for values in itertools.product(*self.vary.values())]

    def scenario(self, point: Mapping[str, Any]) -> Scenario:
        keys = {key: value for key, value in {**self.fixed, **point}.items() if key not in IMPERFECTIONS}
        if isinstance(self.source, Scenario):
            return with_keys(self.source, keys)
        return load_scenario(self.source, keys, channel=self.channel)

    def imperfections(self, point: Mapping[str, Any]) -> Imperfections | None:
        """None for a sweep that has no such key."""
        keys = {key: value for key, value in {**self.fixed, **point}.items() if key in IMPERFECTIONS}
        return Imperfections(**keys) if keys else None


def shown(value: Any) -> Any:
    """A varied value as one cell or label: a shape reads 3x6."""
    if isinstance(value, list | tuple):
        is_pair = len(value) == 2 and not isinstance(value[0], list | tuple)
        return "x".join(map(str, value)) if is_pair else str(list(value))
    return str(value).lower() if isinstance(value, bool) else value
