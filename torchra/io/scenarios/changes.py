"""A loaded scenario with some of its keys changed."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchra.errors import require
from torchra.io.scenarios.paths import Trace
from torchra.io.scenarios.resolved import describe, follows_recipe, with_recipe
from torchra.io.scenarios.scenario import build_scenario
from torchra.model.channels.propagation import PlaneWaves
from torchra.model.scenario import Scenario


def with_keys(scenario: Scenario, keys: Mapping[str, Any]) -> Scenario:
    """`scenario` as if its file had these dotted `keys`. Drops that were not drawn at random stay as they are."""
    drops, array = scenario.drops, scenario.array
    content: dict[str, Any] = describe(scenario)
    content.pop("channel", None)
    keeps_pattern = content["array"].get("pattern", "custom") == "custom"
    keeps_pattern &= not {"array.pattern", "array.pattern_file"} & keys.keys()
    for key in keys.keys() & {f"array.pattern_{name}" for name in ("boresight", "up", "clockwise", "peak_dbi")}:
        require(not keeps_pattern, f"a loaded pattern stays as it is; to change {key}, give array.pattern_file too")
    source: dict[str, Any] = {"listed": drops}
    if drops.recipe is not None and follows_recipe(scenario):
        content = with_recipe(content, drops.recipe)
        source = {}
    elif isinstance(drops, PlaneWaves):
        source = {"trace": Trace.of(drops, array)}
    pattern = array.pattern if keeps_pattern else None
    changed = build_scenario(content, scenario.origin, Path(), keys, pattern, channel=scenario.channel, **source)
    return replace(changed, first_drop=scenario.first_drop)
