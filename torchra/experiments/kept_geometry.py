"""What an evaluation on another scenario keeps of a run's geometry."""

import warnings
from typing import Any

import torch

from torchra.errors import InputWarning, require
from torchra.io.runs.run import Run
from torchra.io.scenarios.resolved import describe
from torchra.model.antennas.terminal import TERMINAL_POSITIONS
from torchra.model.geometry.broken import broken_constraints, missed_choices
from torchra.model.scenario import Scenario

# A change of the band is what such an evaluation is for, so it needs no warning.
_BAND_KEYS = ("radio.bandwidth_mhz", "radio.subcarriers")


def kept_variables(run: Run, scenario: Scenario, moved: frozenset[str], shared: frozenset[str]) -> frozenset[str]:
    """All that `moved` if the users are the same and the array can take those values, and else what was `shared`."""
    fitted, given = run.scenario.array, scenario.array
    require(
        fitted.shape == given.shape,
        f"{scenario.origin}: array.shape is {list(given.shape)}, but the run's is {list(fitted.shape)}; use that",
    )
    require(
        fitted.site_count == given.site_count,
        f"{scenario.origin}: it has {given.site_count} sites, but the run has {fitted.site_count}; use the run's sites",
    )
    require(fitted.panels == given.panels, f"{scenario.origin}: array.panels must be the run's, {fitted.site_panels}")
    misfit = _misfit(run, scenario, shared)
    require(misfit is None, f"{scenario.origin}: what the run shared does not fit its {misfit}; use the run's value")
    _warn_of_changes(run.scenario, scenario)
    if not _has_same_users(scenario, run.scenario):
        return shared
    misfit = _misfit(run, scenario, moved)
    if misfit is None:
        return moved
    warnings.warn(
        f"{scenario.origin}: the run's geometry does not fit its {misfit}, so {', '.join(sorted(moved - shared))} "
        "will be designed anew",
        InputWarning,
        stacklevel=2,
    )
    return shared


def _has_same_users(one: Scenario, other: Scenario) -> bool:
    """Receivers of other roles may differ."""
    first, second = one.drops, other.drops
    has_same_counts = torch.equal(first.is_user.sum(-1), second.is_user.sum(-1))
    return has_same_counts and torch.equal(first.users[first.is_user], second.users[second.is_user])


def _misfit(run: Run, scenario: Scenario, names: frozenset[str]) -> str | None:
    """The key of `scenario` that does not allow the run's values of the variables `names`, if there is one."""
    variables = scenario[:1].batch().variables
    geometry = {name: run.solution.geometry[name] for name in names}
    if TERMINAL_POSITIONS in names and scenario.terminal.movable_wavelengths is None:
        return "terminal.movable_wavelengths"
    if names - variables.keys():
        return "array.movable_wavelengths" if "positions" in names else "channel"
    if TERMINAL_POSITIONS in names and geometry[TERMINAL_POSITIONS].shape[1:] != variables[TERMINAL_POSITIONS].shape:
        return "numbers of receivers and of terminal.antennas"
    broken = broken_constraints(scenario.array, geometry, scenario.terminal)
    broken |= missed_choices(scenario.array, geometry, scenario.terminal)
    return next((key if "." in key else f"array.{key}" for key, drops in broken.items() if drops.any()), None)


def _warn_of_changes(fitted: Scenario, given: Scenario) -> None:
    before, after = (_dotted_keys(describe(scenario)) for scenario in (fitted, given))
    if "channel.name" not in after:
        before.pop("channel.name", None)
    changed = [key for key in before | after if before.get(key) != after.get(key) and key not in _BAND_KEYS]
    if changed:
        message = f"{given.origin}: it differs from the run's scenario in {', '.join(changed)}"
        warnings.warn(message, InputWarning, stacklevel=2)


def _dotted_keys(sections: dict[str, Any]) -> dict[str, Any]:
    """A list of tables counts as one key."""
    keys: dict[str, Any] = {}
    for name, section in sections.items():
        keys |= {f"{name}.{key}": x for key, x in section.items()} if isinstance(section, dict) else {name: section}
    return keys
