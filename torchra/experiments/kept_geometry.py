"""What an evaluation on another scenario keeps of a run's geometry."""

import warnings

import torch

from torchra.errors import InputWarning, require
from torchra.io.runs.run import Run
from torchra.io.scenarios.resolved import describe
from torchra.model.geometry.broken import broken_constraints
from torchra.model.scenario import Scenario

# A change of the band is what such an evaluation is for, so it needs no warning.
_BAND_KEYS = ("bandwidth_mhz", "subcarriers")


def kept_variables(run: Run, scenario: Scenario, moved: frozenset[str], shared: frozenset[str]) -> frozenset[str]:
    """All that `moved` if the users are the same and the array can take those values, and else what was `shared`."""
    fitted, given = run.scenario.array, scenario.array
    require(
        fitted.shape == given.shape,
        f"{scenario.origin}: array.shape is {list(given.shape)}, but the run's is {list(fitted.shape)}; use that",
    )
    require(fitted.panels == given.panels, f"{scenario.origin}: array.panels must be the run's, {fitted.panels}")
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
    if names - scenario[:1].batch().variables.keys():
        return "array.movable_wavelengths" if "positions" in names else "channel"
    broken = broken_constraints(scenario.array, {name: run.solution.geometry[name] for name in names})
    return next((f"array.{key}" for key, drops in broken.items() if drops.any()), None)


def _warn_of_changes(fitted: Scenario, given: Scenario) -> None:
    before, after = describe(fitted), describe(given)
    changed = [
        f"{section}.{key}"
        for section in ("radio", "array", "require", *after.keys() & {"channel"})
        for key in before.get(section, {}) | after.get(section, {})
        if before.get(section, {}).get(key) != after.get(section, {}).get(key) and key not in _BAND_KEYS
    ]
    if changed:
        message = f"{given.origin}: it differs from the run's scenario in {', '.join(changed)}"
        warnings.warn(message, InputWarning, stacklevel=2)
