"""The ways in which real hardware and real knowledge fall short, and the checks that they suit a problem."""

import math
from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from numbers import Real

import torch

from torchra.errors import require
from torchra.formulations.formulation import Formulation
from torchra.model.channels.propagation import PointSources
from torchra.model.channels.ray_channel import own_channel_name
from torchra.model.channels.uncertainty import with_moved_users
from torchra.model.scenario import Scenario

_MOST_USER_ERROR_M = 1e4
_CHANNEL_ERRORS_DB = (-200, 30)


@dataclass(frozen=True)
class Imperfections:
    """The arguments of `torchra.evaluate` that have these names. It is true if any has an effect."""

    step_deg: float = 0
    error_deg: float = 0
    position_error_mm: float = 0
    user_error_m: float = 0
    channel_error_db: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            require(is_number or (value is None and name == "channel_error_db"), f"{name} is a number; got {value!r}")
        require(
            self.step_deg == 0 or 1e-8 <= math.radians(self.step_deg) <= math.pi / 2,
            f"the motor step must be 0, or from 1e-6 to 90 degrees; got {self.step_deg:g}",
        )
        require(0 <= self.error_deg <= 45, f"the pointing error must be from 0 to 45 degrees; got {self.error_deg:g}")
        require(
            0 <= self.user_error_m <= _MOST_USER_ERROR_M,
            f"the users' position error must be from 0 to {_MOST_USER_ERROR_M:,.0f} m; got {self.user_error_m:g}",
        )
        least, most = _CHANNEL_ERRORS_DB
        require(
            self.channel_error_db is None or least <= self.channel_error_db <= most,
            f"the channel error must be from {least} to {most} dB; got {self.channel_error_db}. At -20 dB it has 1% "
            "of the channel's power",
        )

    def __bool__(self) -> bool:
        return self.of_motors or self.of_knowledge

    @property
    def of_motors(self) -> bool:
        return bool(self.step_deg or self.error_deg or self.position_error_mm)

    @property
    def of_knowledge(self) -> bool:
        return bool(self.user_error_m) or self.channel_error_db is not None

    def check(self, scenario: Scenario, formulation: Formulation, scheme: str, moved: Collection[str]) -> None:
        """Refuses what would have no effect or no meaning for a design whose `scheme` has `moved` these variables."""
        wavelength_mm = 1e3 * scenario.array.wavelength
        require(
            0 <= self.position_error_mm <= wavelength_mm,
            f"the position error must be from 0 to {wavelength_mm:.4g} mm, a wavelength; "
            f"got {self.position_error_mm:g}",
        )
        has_motors = "pose" in moved or ("boresights" in moved and scenario.array.codebook is None)
        require(
            not self.step_deg or has_motors,
            f"the run's scheme, {scheme}, has no motor whose steps could be rounded; leave out the step",
        )
        require(
            not self.position_error_mm or _feels_positions(scenario),
            'the channel does not use geometry["positions"], so a position error would have no effect; leave it out',
        )
        if self.user_error_m:
            _require_movable_users(scenario)
        require(
            self.channel_error_db is None or not getattr(formulation, "cancels", False),
            "the objective capacity cancels interference exactly, which needs the true channel; use wsr with a "
            "channel error",
        )


IMPERFECTIONS = tuple(field.name for field in fields(Imperfections))


def with_loose_elements(scenario: Scenario) -> Scenario:
    """The scenario with the variable `positions`, so that elements that were built in place can be out of place."""
    width, height = (2 * scenario.array.layout[:, :2].abs().amax(0)).tolist()
    return replace(scenario, array=replace(scenario.array, movable_wavelengths=(width, height)))


def _feels_positions(scenario: Scenario) -> bool:
    if own_channel_name(scenario.channel) is None:
        return True
    first = scenario[:1] if "positions" in scenario[:1].batch().variables else with_loose_elements(scenario[:1])
    batch = first.batch()
    return not torch.equal(batch.channel_of({}), batch.channel_of({"positions": batch.element_positions + 0.01}))


def _require_movable_users(scenario: Scenario) -> None:
    require(
        isinstance(scenario.drops, PointSources),
        f"{scenario.origin}: traced or random paths belong to the place where their user stands, so users cannot be "
        "moved; use a channel error instead",
    )
    if own_channel_name(scenario.channel) is not None:
        before, after = (drop.batch().channel_of({}) for drop in (scenario[:1], with_moved_users(scenario[:1], 1, 0)))
        require(
            not (before.any() and torch.equal(before, after)),
            "the channel does not depend on where the users are, so their error would have no effect; leave it out",
        )
