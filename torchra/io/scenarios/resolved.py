"""Writing a scenario back out with every default filled in."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchra.io.output import write_csv, write_json
from torchra.io.patterns.load import write_pattern
from torchra.io.scenarios.paths import Trace, write_paths
from torchra.io.scenarios.random_drops import random_drops
from torchra.io.scenarios.schema import Random
from torchra.io.scenarios.slices import slice_keys
from torchra.model import units
from torchra.model.antennas.patterns import NAMED_PATTERNS, CosinePattern
from torchra.model.antennas.tabulated import TabulatedPattern
from torchra.model.antennas.terminal import Terminal
from torchra.model.beamforming.links import Uplink
from torchra.model.channels.propagation import PlaneWaves, PointSources
from torchra.model.channels.ray_channel import own_channel_name
from torchra.model.roles import ROLES
from torchra.model.scenario import Scenario

SCENARIO_FILE, PATHS_FILE, USERS_FILE = "scenario.json", "scenario.paths.npz", "scenario.users.csv"
PATTERN_FILE = "scenario.pattern.npz"
SCENARIO_FILES = (SCENARIO_FILE, PATHS_FILE, USERS_FILE, PATTERN_FILE)
# More users than this go into a table, which may be much larger than a scenario file.
_MOST_LISTED_USERS = 10_000


def _as_typed(value: float, to_si: Callable[[float], float], si: float) -> float:
    """`value` with the fewest digits that give exactly `si` again: 10 dBm, not 10.000000000000002."""
    return next((rounded for digits in range(18) if to_si(rounded := round(value, digits)) == si), value)


def describe(scenario: Scenario) -> dict[str, Any]:
    """The `radio` and `array` sections of a scenario, and those that it has of the others that hold no drops."""
    array, band = scenario.array, scenario.band
    megahertz = _as_typed(band.width / 1e6, lambda mhz: mhz * 1e6, band.width)

    def dbm(power: float) -> float:
        return _as_typed(units.dbm(power), units.watts, power)

    def degrees(angle: float) -> float:
        return _as_typed(math.degrees(angle), math.radians, angle)

    names = (name for name, known in NAMED_PATTERNS.items() if array.pattern is known)
    pattern: dict[str, Any] = {"pattern": next(names, "custom")}
    if type(array.pattern) is CosinePattern:
        pattern = {"pattern": "cosine", "directivity": array.pattern.directivity}
    if type(array.pattern) is TabulatedPattern:
        pattern = {"pattern_file": array.pattern.name}
    layout: dict[str, Any] = {"shape": list(array.shape), "spacing_wavelengths": array.spacing_wavelengths}
    if array.layout_wavelengths is not None:
        layout = {"positions_wavelengths": list(map(list, array.layout_wavelengths))}
    if array.movable_wavelengths is not None:
        layout["movable_wavelengths"] = list(array.movable_wavelengths)
        layout["min_spacing_wavelengths"] = array.min_spacing_wavelengths
    if array.ports is not None:
        layout["ports"] = list(array.ports)
    if array.codebook is not None:
        layout["codebook_deg"] = [list(map(degrees, angles)) for angles in array.codebook]
    if array.site_panels > 1 or array.panel_radius:
        layout |= {"panels": array.site_panels, "panel_radius_m": array.panel_radius}
    if array.given_panel_angle is not None:
        layout["min_panel_angle_deg"] = degrees(array.given_panel_angle)
    if array.mount.max_turn is not None:
        layout["max_turn_deg"] = degrees(array.mount.max_turn)
    if array.mount.downtilt_range is not None:
        layout["downtilt_range_deg"] = list(map(degrees, array.mount.downtilt_range))
    if array.mount.max_roll is not None:
        layout["max_roll_deg"] = degrees(array.mount.max_roll)
    needs = scenario.requirements
    levels = {"target_dbm": needs.target_power, "protected_dbm": needs.protected_power}
    required = {key: dbm(power) for key, power in levels.items() if power} | (
        {"rate": needs.rate} if needs.rate else {}
    )
    sites = [{"position_m": list(site.position), "normal": list(site.normal)} for site in array.sites]
    return {
        "radio": {
            "frequency_ghz": _as_typed(array.frequency / 1e9, lambda ghz: ghz * 1e9, array.frequency),
            "power_dbm": dbm(scenario.power),
            "noise_dbm": dbm(scenario.noise),
            "link": scenario.link.name,
            **({"power_control": scenario.link.power_control} if isinstance(scenario.link, Uplink) else {}),
            **({"power_limit": "element"} if scenario.link.limits.is_per_element else {}),
            **(
                {"cooperation": scenario.cooperation} if array.site_count > 1 or scenario.cooperation == "joint" else {}
            ),
            **({"bandwidth_mhz": megahertz, "subcarriers": band.subcarriers} if band.width else {}),
        },
        "array": {
            **(sites[0] if len(sites) == 1 else {}),
            **layout,
            **pattern,
            "polarization": array.polarization,
            "max_steer_deg": degrees(array.max_steer),
            "roll_deg": degrees(array.roll),
            **({"visibility": scenario.visibility} if len(sites) == 1 else {}),
        },
        **({"sites": sites} if len(sites) > 1 else {}),
        **({"terminal": _terminal_keys(scenario.terminal)} if scenario.terminal != Terminal() else {}),
        **({"require": required} if required else {}),
        **({"channel": {"name": name}} if (name := own_channel_name(scenario.channel)) else {}),
    }


def _terminal_keys(terminal: Terminal) -> dict[str, Any]:
    keys: dict[str, Any] = {"antennas": terminal.antennas, "spacing_wavelengths": terminal.spacing_wavelengths}
    # Left out, the streams follow the antennas when a sweep changes those.
    if terminal.streams < terminal.antennas:
        keys["streams"] = terminal.streams
    if terminal.movable_wavelengths is not None:
        keys["movable_wavelengths"] = list(terminal.movable_wavelengths)
        keys["min_spacing_wavelengths"] = terminal.min_spacing_wavelengths
    if terminal.ports is not None:
        keys["ports"] = list(terminal.ports)
    return keys


def with_recipe(content: dict[str, Any], recipe: dict[str, Any]) -> dict[str, Any]:
    """The described `content` with a `[random]`. A grid of sites is given by the first one."""
    content = content | {"random": recipe}
    if "sites" in recipe and "sites" in content:
        content["array"] = content["array"] | content.pop("sites")[0]
    return content


def write_scenario(folder: Path, scenario: Scenario) -> None:
    """Writes `scenario.json`, and beside it the paths, users or pattern that it names."""
    drops = scenario.drops
    content: dict[str, Any] = describe(scenario)
    if type(pattern := scenario.array.pattern) is TabulatedPattern:
        write_pattern(folder / PATTERN_FILE, pattern)
        content["array"]["pattern_file"] = PATTERN_FILE
    if drops.recipe is not None and follows_recipe(scenario):
        content = with_recipe(content, drops.recipe)
    elif isinstance(drops, PlaneWaves):
        write_paths(folder / PATHS_FILE, Trace.of(drops, scenario.array))
        content["paths"] = {"file": PATHS_FILE}
    elif drops.ray_count == scenario.users and drops.weights.numel() > _MOST_LISTED_USERS:
        _write_users(folder / USERS_FILE, scenario)
        content["users"] = {"file": USERS_FILE}
    else:
        assert isinstance(drops, PointSources)
        serving = None if drops.given_serving is None else drops.serving(scenario.array)
        content["drops"] = [_listed(drops, index, serving) for index in range(len(drops))]
    if keys := slice_keys(scenario):
        content["slice"] = keys
    write_json(folder / SCENARIO_FILE, content, indent=None if "drops" in content else 2)


def _write_users(path: Path, scenario: Scenario) -> None:
    drops = scenario.drops
    present = drops.present.numpy()
    x, y, z = drops.users.numpy()[present].T
    columns = {"drop": present.nonzero()[0], "x": x, "y": y, "z": z, "weight": drops.weights.numpy()[present]}
    columns["role"] = [ROLES[code] for code in drops.roles.numpy()[present]]
    if drops.given_serving is not None and scenario.array.site_count > 1:
        columns["serving"] = ["" if site < 0 else site for site in drops.given_serving.numpy()[present]]
    write_csv(path, list(columns), zip(*columns.values(), strict=True))


def follows_recipe(scenario: Scenario) -> bool:
    """Whether the drops were drawn at random, and have not been changed since."""
    drops = scenario.drops
    if drops.recipe is None:
        return False
    drawn = random_drops(Random.model_validate(drops.recipe), scenario.array, scenario.origin)
    pairs = ((getattr(drops, name), values) for name, values in vars(drawn).items() if name != "recipe")
    return all(x is y if x is None or y is None else torch.equal(x, y) for x, y in pairs)


def _listed(drops: PointSources, index: int, serving: Tensor | None) -> dict[str, Any]:
    users, clusters = drops.users[index, :, 0].isfinite(), drops.clusters[index, :, 0].isfinite()
    return {
        "users_m": drops.users[index, users].tolist(),
        "weights": drops.weights[index, users].tolist(),
        **({} if drops.given_roles is None else {"roles": [ROLES[code] for code in drops.roles[index, users]]}),
        **({} if serving is None else {"serving": serving[index, users].tolist()}),
        "clusters_m": drops.clusters[index, clusters].tolist(),
        "rcs_m2": drops.cross_sections[index, clusters].tolist(),
        "phases_rad": drops.phases[index, clusters][:, users].tolist(),
    }
