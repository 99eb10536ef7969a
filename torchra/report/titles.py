"""The name of a problem in the field's words, for the titles of figures and tables."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torchra.model.channels.propagation import PlaneWaves
from torchra.model.channels.ray_channel import own_channel_name
from torchra.model.roles import has_role
from torchra.model.scenario import Scenario
from torchra.model.units import dbm
from torchra.user_code import object_name

TIMES = "\N{MULTIPLICATION SIGN}"
_OBJECTIVES = {
    "wsr": "sum rate",
    "proportional": "proportional fairness",
    "max-min": "max-min fairness",
    "capacity": "sum capacity",
    "secrecy": "secrecy rate",
    "least-power": "least power",
}
_METHODS = {"ao": "alternating optimization", "adam": "Adam", "pso": "particle swarm"}
_VARIABLES = {"positions": "element positions", "terminal_positions": "users' antennas"}
_RECEIVERS = {"user": "user", "eavesdropper": "eavesdropper", "target": "target", "protected": "protected receiver"}


def counted(number: int, noun: str) -> str:
    """Such as "1 drop" and "1,000 drops"."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def with_value(label: str, value: float) -> str:
    """Such as "Sum capacity 35.01 bit/s/Hz", from the `label` "Sum capacity (bit/s/Hz)"."""
    number = f"{value:.4g}".replace("-", "\N{MINUS SIGN}")
    name, bracket, unit = label.rpartition(" (")
    return f"{name} {number} {unit[:-1]}" if bracket and unit.endswith(")") else f"{label} {number}"


def method_and_variables(settings: Mapping[str, Any], moving: Sequence[str]) -> str:
    """Such as "Method: search; moving: pose, boresights", from the names of the `moving` variables."""
    method = settings["method"].rpartition(":")[2]
    variables = ", ".join(_VARIABLES.get(name, name) for name in moving)
    geometry = f"moving: {variables}" if moving else "fixed geometry"
    if settings["scheme"] == "isotropic":
        geometry = "fixed isotropic elements"
    return f"Method: {_METHODS.get(method, method)}; {geometry}"


def problem_title(problems: Iterable[list[str]]) -> str:
    """What several lists of `problem_words` have in common, such as "Sum rate, uplink, 3 x 3 elements, 6 users"."""
    first, *others = problems
    title = ", ".join(words for words in first if all(words in other for other in others))
    return title[:1].upper() + title[1:]


def problem_words(scenario: Scenario, settings: Mapping[str, Any]) -> list[str]:
    """One phrase for each feature of the problem. `settings` are arguments of `solve`, and may leave some out."""
    precoder = settings.get("precoder", "optimal")
    share = settings.get("share")
    phrases = [
        _objective(settings),
        scenario.link.name,
        "" if precoder == "optimal" else precoder.upper(),
        *_hardware(scenario),
        *_receivers(scenario),
        *_channel(scenario),
        *_requirements(scenario),
        f"shared {share}" if share else "",
    ]
    return [phrase for phrase in phrases if phrase]


def _objective(settings: Mapping[str, Any]) -> str:
    if own := settings.get("formulation"):
        return (own if isinstance(own, str) else object_name(own)).rpartition(":")[2]
    return _OBJECTIVES.get(str(settings.get("objective", "wsr")), "own objective")


def _hardware(scenario: Scenario) -> list[str]:
    array = scenario.array
    phrases = []
    if array.site_count > 1:
        cooperation = "as cells" if scenario.has_cells else "that cooperate"
        phrases.append(f"{array.site_count} sites {cooperation}")
    is_grid = array.layout_wavelengths is None
    size = f"{array.shape[0]} {TIMES} {array.shape[1]}" if is_grid else str(array.panel_elements)
    kind = "element" if array.movable_wavelengths is None else "movable element"
    elements = counted(1, kind) if array.panel_elements == 1 else f"{size} {kind}s"
    phrases.append(f"{array.site_panels} panels of {elements}" if array.site_panels > 1 else elements)
    if array.ports is not None:
        phrases.append(counted(array.ports[0] * array.ports[1], "port"))
    if array.codebook is not None:
        phrases.append(f"a codebook of {counted(len(array.codebook), 'direction')}")
    if scenario.link.limits.is_per_element:
        phrases.append("a power limit for each element")
    return phrases


def _receivers(scenario: Scenario) -> list[str]:
    phrases = []
    for role, noun in _RECEIVERS.items():
        counts = has_role(scenario.drops.roles, role).sum(-1)
        least, most = int(counts.min()), int(counts.max())
        if most:
            phrases.append(counted(most, noun) if least == most else f"up to {counted(most, noun)}")
    terminal = scenario.terminal
    if not terminal.is_point:
        kind = "antenna" if terminal.movable_wavelengths is None else "movable antenna"
        phrases.append(f"{counted(terminal.antennas, kind)} per receiver")
    return phrases


def _channel(scenario: Scenario) -> list[str]:
    phrases = []
    if scenario.band.subcarriers > 1:
        phrases.append(f"{scenario.band.subcarriers} subcarriers")
    if isinstance(scenario.drops, PlaneWaves):
        phrases.append("random paths" if scenario.drops.recipe else "given paths")
    if own := own_channel_name(scenario.channel):
        phrases.append(f"channel {own.rpartition(':')[2]}")
    return phrases


def _requirements(scenario: Scenario) -> list[str]:
    needs = scenario.requirements
    phrases = []
    if needs.rate:
        phrases.append(f"a least rate of {needs.rate:g} bit/s/Hz")
    if needs.target_power:
        phrases.append(f"at least {dbm(needs.target_power):.4g} dBm at targets")
    if needs.protected_power:
        phrases.append(f"an interference limit of {dbm(needs.protected_power):.4g} dBm")
    return phrases
