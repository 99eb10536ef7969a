"""Reading scenarios, from TOML or JSON."""

import json
import math
import os
import re
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchra.errors import InputError, InputWarning, require
from torchra.io.limits import MAX_SCENARIO_BYTES, check_size
from torchra.io.patterns.load import load_pattern
from torchra.io.scenarios import schema
from torchra.io.scenarios.choices import check_ports, steering_fields
from torchra.io.scenarios.dotted_keys import cure_for_bare_key
from torchra.io.scenarios.layout import check_layout, layout_fields
from torchra.io.scenarios.paths import Trace, read_paths
from torchra.io.scenarios.point_sources import listed_drops
from torchra.io.scenarios.random_drops import random_drops
from torchra.io.scenarios.sanity import check_scenario
from torchra.io.scenarios.sites import require_traced_position, with_sites
from torchra.io.scenarios.slices import as_slice
from torchra.io.scenarios.terminals import make_terminal
from torchra.io.scenarios.users_table import read_users
from torchra.io.text import read_text
from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.pattern_check import checked_pattern
from torchra.model.antennas.patterns import NAMED_PATTERNS, CosinePattern, Pattern
from torchra.model.beamforming.limits import PowerLimits
from torchra.model.beamforming.links import Downlink, Link, Uplink
from torchra.model.channels.band import Band
from torchra.model.channels.channel import as_channel_model
from torchra.model.channels.propagation import Drops
from torchra.model.requirements import Requirements
from torchra.model.scenario import Scenario
from torchra.model.units import watts

_REPLACES = {
    "positions_wavelengths": ("shape", "spacing_wavelengths"),
    "shape": ("positions_wavelengths",),
    "users": ("users_per_site",),
    "users_per_site": ("users",),
    "paths": ("clusters", "rcs_m2"),
    "sites": ("radius_m", "sector_deg", "in_front"),
    "pattern_file": ("pattern", "directivity"),
    "pattern": ("pattern_file", "pattern_boresight", "pattern_up", "pattern_clockwise", "pattern_peak_dbi"),
}
_CHOICES = ("pattern", "polarization", "link", "power_limit", "cooperation", "bearings", "angles")
_WITHOUT_DROPS = {"radio", "array", "sites", "sites_file", "terminal", "require"}
Source = str | os.PathLike[str] | Mapping[str, Any] | None


def load_scenario(
    source: Source = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    pattern: Pattern | None = None,
    channel: Any = None,
) -> Scenario:
    """Returns the `Scenario` that a file or a dict describes. docs/files.md lists the keys.

    Args:
        source: A TOML or JSON file, or a dict with the same keys. Without it you get the paper's setting.
        overrides: Values that replace the file's, by dotted key, such as `{"radio.power_dbm": 20}`.
        pattern: A function from directions (..., 3) in the element's frame to linear power gains (...). It replaces
            the file's pattern.
        channel: Your own channel model; see `Scenario.with_channel`.

    Examples:
        >>> scenario = torchra.load_scenario({"array": {"shape": [4, 2]}}, {"radio.power_dbm": 30})
        >>> len(scenario), scenario.array.elements, scenario.power
        (48, 8, 1.0)
    """
    if source is None or isinstance(source, Mapping):
        return build_scenario(plain(source or {}), "scenario", Path(), overrides, pattern, channel=channel)
    require(isinstance(source, str | os.PathLike), f"a scenario is a file name or a dict; got {type(source).__name__}")
    return build_scenario(_parse(Path(source)), str(source), Path(source).parent, overrides, pattern, channel=channel)


def as_scenario(source: Scenario | Source) -> Scenario:
    return source if isinstance(source, Scenario) else load_scenario(source)


def build_scenario(
    content: Any,
    origin: str,
    folder: Path,
    overrides: Mapping[str, Any] | None,
    pattern: Pattern | None,
    trace: Trace | None = None,
    *,
    listed: Drops | None = None,
    channel: Any = None,
) -> Scenario:
    """The scenario of a parsed document; its drops are those of `trace` or `listed`, if one is given."""
    document = schema.validate(_overridden(content, overrides or {}, origin), origin)
    elements = document.array.elements
    drops_origin = origin
    check_size(f"{origin}: array.shape", drops=1, users=1, elements=elements)
    require(
        document.channel is None or channel is not None,
        f"{origin}: its channel is {document.channel and document.channel.name}, Python code that a file cannot hold; "
        "give it with channel= in Python, or with --channel",
    )
    if trace is not None or listed is not None:
        require(
            document.model_fields_set <= _WITHOUT_DROPS,
            f"{origin}: only radio, array, sites, terminal and require can be set",
        )
    if trace is not None:
        count, *_, users, paths = trace.drops.gain.shape
        check_size(origin, drops=count, users=users, elements=elements, paths=paths)
    elif document.paths is not None:
        drops_origin = str(_beside(folder, document.paths.file))
        trace = read_paths(Path(drops_origin), elements)
    array = _array(document, trace, pattern, origin, folder)
    check_layout(array, origin)
    table = None if document.sites_file is None else _beside(folder, document.sites_file.file)
    array = with_sites(array, document, () if trace is None else trace.positions, table, origin)
    if array.site_count > 1 and document.array.visibility and "visibility" in document.array.model_fields_set:
        message = f"{origin}: array.visibility has no effect on several sites, which need not face every user"
        warnings.warn(message, InputWarning, stacklevel=2)
    elements = array.elements
    drops: Drops
    if trace is not None:
        drops = trace.drops
    elif listed is not None:
        check_size(origin, drops=len(listed), users=listed.users.shape[1], elements=elements)
        drops = listed
    elif document.users is not None:
        drops_origin = str(_beside(folder, document.users.file))
        drops = read_users(Path(drops_origin), elements, array.site_count)
    elif document.drops is not None:
        drops = listed_drops(document.drops, array, origin)
    else:
        drops = random_drops(_random_keys(document), array, origin)
    power, noise = watts(document.radio.power_dbm), watts(document.radio.noise_dbm)
    band = Band((document.radio.bandwidth_mhz or 0) * 1e6, document.radio.subcarriers or 1)
    link = _link(document.radio, array)
    scenario = Scenario(
        array,
        drops,
        power,
        noise,
        _visibility(document),
        origin=origin,
        link=link,
        band=band,
        requirements=_requirements(document.require),
        terminal=make_terminal(document.terminal, origin),
        cooperation=document.radio.cooperation,
    )
    scenario = scenario if document.slice is None else as_slice(scenario, document.slice)
    scenario = scenario if channel is None else replace(scenario, channel=as_channel_model(channel))
    check_ports(scenario)
    check_scenario(scenario, drops_origin)
    return scenario


def _random_keys(document: schema.Document) -> schema.Random:
    """The paper's users are on a sector about +y. Those of listed sites are by default in front of their site."""
    keys = document.random or schema.Random.model_validate({})
    lists_sites = document.sites is not None or document.sites_file is not None
    return keys.model_copy(update={"in_front": True}) if lists_sites and keys.in_front is None else keys


def _link(radio: schema.Radio, array: PlanarArray) -> Link:
    if radio.link == "uplink":
        return Uplink(power_control=radio.power_control)
    groups = array.elements if radio.power_limit == "element" else array.site_count
    return Downlink(limits=PowerLimits(groups, share=array.site_count / groups))


def _visibility(document: schema.Document) -> bool:
    """Random paths do not lead to where their user stands, so by default that place need not be in front."""
    has_random_paths = document.random is not None and document.random.paths is not None
    return document.array.visibility and ("visibility" in document.array.model_fields_set or not has_random_paths)


def _requirements(keys: schema.Require) -> Requirements:
    powers = (None if level is None else watts(level) for level in (keys.target_dbm, keys.protected_dbm))
    return Requirements(keys.rate or None, *powers)


def _parse(path: Path) -> Any:
    suffix = path.suffix.lower()
    for section, suffixes in {"paths": (".npz", ".mat"), "users": (".csv", ".tsv", ".p2m")}.items():
        require(
            suffix not in suffixes, f'{path}: this is not a scenario; write one with [{section}] file = "{path.name}"'
        )
    text = read_text(path, MAX_SCENARIO_BYTES).replace("\xa0", " ")

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            require(key not in table, f"{path}: the key '{key}' appears twice; keep one")
            table[key] = value
        return table

    is_json = suffix == ".json" or text.lstrip().startswith("{")
    try:
        return json.loads(text, object_pairs_hook=without_repeats) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid {'JSON' if is_json else 'TOML'}: {error}; correct it (numbers take a decimal point, "
            "text takes straight quotes, file names take /), or save the file again if it is cut short"
        ) from None


def plain(value: Any) -> Any:
    """A copy made of dicts, lists and scalars, as a parser would give."""
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _tidy_keys(table: Any, origin: str) -> Any:
    """Keys in lower case with underscores, however they were typed."""
    if isinstance(table, list) and table and isinstance(table[0], dict):
        return [_tidy_keys(entry, origin) for entry in table]
    if not isinstance(table, dict):
        return table
    tidy: dict[str, Any] = {}
    for key, value in table.items():
        name = re.sub(r"[\s()\[\]_-]+", "_", str(key).lower()).strip("_")
        require(name not in tidy, f"{origin}: the key '{key}' appears twice, in different spellings; keep one")
        is_choice = name in _CHOICES and isinstance(value, str)
        tidy[name] = value.strip().lower() if is_choice else _tidy_keys(value, origin)
    return tidy


def _overridden(content: Any, overrides: Mapping[str, Any], origin: str) -> Any:
    require(isinstance(content, dict), f"{origin}: a scenario is a table of sections, such as radio and array")
    content = _tidy_keys(content, origin)
    for key, value in overrides.items():
        # No dotted key reaches into a list, so the sites are set as a whole.
        if key.lower() == "sites" and not isinstance(value, int):
            content["sites"] = _tidy_keys(plain(value), origin)
            content.pop("sites_file", None)
            continue
        section, _, name = key.lower().partition(".")
        require(bool(name), f"'{key}' must name a section and a key; {cure_for_bare_key(key)}")
        table = content.setdefault(section, {})
        require(
            isinstance(table, dict), f"{origin}: '{key}' cannot be set, since {section} is not a table; edit the file"
        )
        if name == "pattern" and value != "cosine" and "array.directivity" not in overrides:
            table.pop("directivity", None)
        if (section, name) == ("random", "paths") and name not in table and "array.visibility" not in overrides:
            _forget_default_visibility(content)
        # A value that is set replaces the file's, in whichever form that was given.
        for replaced in _REPLACES.get(name, ()):
            if f"{section}.{replaced}" not in overrides:
                table.pop(replaced, None)
        table[name] = plain(value)
    return content


def _forget_default_visibility(content: dict[str, Any]) -> None:
    """A saved scenario spells out the default of point sources, which is not that of random paths."""
    array = content.get("array")
    if isinstance(array, dict) and array.get("visibility") is True:
        del array["visibility"]


def _beside(folder: Path, name: str) -> Path:
    return folder / name.strip().replace("\\", "/")


def _array(
    document: schema.Document, trace: Trace | None, pattern: Pattern | None, origin: str, folder: Path
) -> PlanarArray:
    keys = document.array
    frequency = document.radio.frequency_ghz * 1e9
    position = keys.position_m
    if trace is not None:
        # Tracers work in float32, so their values agree with a typed one only to about seven digits.
        require(
            "frequency_ghz" not in document.radio.model_fields_set
            or math.isclose(frequency, trace.frequency, rel_tol=1e-6),
            f"{origin}: radio.frequency_ghz = {frequency / 1e9:g}, but the paths were traced at "
            f"{trace.frequency / 1e9:g} GHz; remove the key, or trace again",
        )
        if "position_m" in keys.model_fields_set and len(trace.positions) == 1:
            require_traced_position(position, trace.positions[0], f"{origin}: array.position_m")
        frequency, position = trace.frequency, trace.positions[0]
    if pattern is not None:
        pattern = checked_pattern(pattern)
    elif keys.pattern_file is not None:
        pattern = load_pattern(
            _beside(folder, keys.pattern_file),
            boresight=keys.pattern_boresight,
            up=keys.pattern_up,
            clockwise=keys.pattern_clockwise,
            frequency=frequency,
            peak_dbi=keys.pattern_peak_dbi,
        )
    else:
        require(
            keys.pattern != "custom",
            f'{origin}: array.pattern = "custom" stands for a Python function, which a file cannot hold; '
            "load it from Python with pattern=your_function",
        )
        pattern = NAMED_PATTERNS.get(keys.pattern) or CosinePattern(keys.directivity)
    return PlanarArray(
        frequency=frequency,
        position=position,
        pattern=pattern,
        polarization=keys.polarization,
        roll=math.radians(keys.roll_deg),
        **layout_fields(keys),
        **steering_fields(keys, origin),
    )
