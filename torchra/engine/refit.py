"""A finished design with new beamformers: as it is, or under `Imperfections`."""

import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from torchra.engine.execute import execute
from torchra.engine.imperfections import Imperfections, with_loose_elements
from torchra.engine.plan import Plan, make_plan
from torchra.errors import InputWarning, require
from torchra.methods.beamformer_fit import rate
from torchra.model.beamforming.objectives import proportional_fairness
from torchra.model.channels.ray_channel import own_channel_name
from torchra.model.channels.uncertainty import EstimatedChannel, with_moved_users
from torchra.model.geometry.broken import COLLISIONS, broken_constraints
from torchra.model.geometry.motors import add_pointing_error, add_position_error, round_boresights
from torchra.model.geometry.pose_steps import round_poses
from torchra.model.geometry.projection import FEASIBLE
from torchra.model.geometry.variable import DesignValues
from torchra.model.geometry.visibility import hidden_users
from torchra.model.scenario import Scenario
from torchra.model.solution import Observer, Solution


def refit_plan(scenario: Scenario, settings: Mapping[str, Any], names: Collection[str]) -> Plan:
    """`search` for beamformers alone, after a solve with these `settings` of a geometry with these `names`."""
    fixed: dict[str, Any] = {"method": "search", "options": {}, "share": None}
    fixed["scheme"] = "isotropic" if settings["scheme"] == "isotropic" else "fixed"
    if settings["method"] == "two-user":
        fixed["precoder"] = "optimal"
    return make_plan(scenario, **{**settings, **fixed}, given=names)


@torch.no_grad()
def rated_again(solution: Solution, scenario: Scenario, plan: Plan) -> Solution:
    """`solution` with what its geometry and beamformers achieve in `scenario`."""
    scenario = scenario.for_scheme(solution.settings["scheme"])
    design = {**solution.geometry, **solution.inner_variables, "beamformers": solution.beamformers}
    pieces = []
    for chunk in scenario.chunks():
        problem = plan.problem(chunk)
        rows = scenario.rows_of(chunk)
        found = rate(problem, {name: values[rows].to(plan.device) for name, values in design.items()})
        log_rate_sum = proportional_fairness(found["rates"], problem.batch.weights)
        pieces.append({**found, "wsr": problem.batch.wsr(found["rates"]), "log_rate_sum": log_rate_sum})
    fields: dict[str, Any] = {name: torch.cat([piece[name] for piece in pieces]).cpu() for name in pieces[0]}
    return replace(solution, scenario=scenario, **fields)


class Built(NamedTuple):
    """A design under imperfections, and the number of drops in which they break a constraint, by its key."""

    solution: Solution
    broken: dict[str, int]


@dataclass(frozen=True)
class Refit:
    """Puts designs for `scenario` under the `imperfections`.

    Attributes:
        plan: From `refit_plan`.
        moved: The variables that the design has moved.
        pose_fitted_to: The drops for which one shared pose was set; None if each drop has its own.
        first_drop: The number from which the drops count for the motors' errors.
    """

    scenario: Scenario
    plan: Plan
    imperfections: Imperfections
    moved: Collection[str]
    seed: int
    pose_fitted_to: Scenario | None = None
    first_drop: int = 0

    def exact(self, design: Solution, observer: Observer | None = None) -> Solution:
        """Both sides of a loss get the same refit, or a better beamformer would pass for a gain from an error."""
        return execute(self.scenario, self.plan, observer, design.geometry)

    def built(self, design: Solution, observer: Observer | None = None) -> Built:
        errors, scenario = self.imperfections, self.scenario
        geometry = self._with_errors(self._rounded(design), design)
        broken = self._broken(geometry)
        if "positions" in geometry and "positions" not in design.geometry:
            scenario = with_loose_elements(scenario)
        if errors.user_error_m:
            scenario = with_moved_users(scenario, errors.user_error_m, self.seed)
        if errors.channel_error_db is None:
            return Built(execute(scenario, self.plan, observer, geometry), broken)
        estimate = EstimatedChannel(scenario.channel, 10 ** (errors.channel_error_db / 10), self.seed)
        believed = execute(replace(scenario, channel=estimate), self.plan, observer, geometry)
        return Built(rated_again(believed, scenario[: len(believed)], self.plan), broken)

    def _rounded(self, design: Solution) -> DesignValues:
        geometry, array = design.geometry, self.scenario.array
        step = math.radians(self.imperfections.step_deg)
        if not step:
            return geometry
        # An element that switches among the directions of a codebook has no motor.
        if array.codebook is None:
            geometry["boresights"] = round_boresights(design.boresights, step, array.max_steer)
        if "pose" in self.moved:
            scenario = self.pose_fitted_to or self.scenario
            pose = design.pose[:1] if self.pose_fitted_to else design.pose
            directions = scenario.drops.front_directions(scenario.array).reshape(len(pose), -1, 3)
            constrained = ~hidden_users(pose, directions) & (scenario.visibility and array.panels == 1)
            rounded = round_poses(array, pose, step, directions * constrained.unsqueeze(-1))
            geometry["pose"] = rounded.expand_as(design.pose)
        if own_channel_name(self.scenario.channel):
            _require_own_constraints(self.scenario, design.geometry, geometry)
        return geometry

    def _with_errors(self, geometry: DesignValues, design: Solution) -> DesignValues:
        errors, real = self.imperfections, dict(geometry)
        draws = (self.seed, self.first_drop)
        if errors.position_error_mm:
            real["positions"] = add_position_error(design.positions, errors.position_error_mm / 1e3, *draws)
        if errors.error_deg:
            turned = add_pointing_error(real["pose"], real["boresights"], math.radians(errors.error_deg), *draws)
            real["pose"], real["boresights"] = turned
        return real

    def _broken(self, real: DesignValues) -> dict[str, int]:
        drops = broken_constraints(self.scenario.array, real)
        # An element that is built in place has no cap to leave.
        if not self.scenario.array.max_steer:
            del drops["max_steer_deg"]
        counts = {key: int(broken.sum()) for key, broken in drops.items() if broken.any()}
        for key in counts.keys() & COLLISIONS:
            warnings.warn(
                f"the random errors break the constraint {key} in {counts[key]:,} of {len(self.scenario):,} drops, so "
                "parts would overlap there; solve with a larger limit to leave room for the errors",
                InputWarning,
                stacklevel=2,
            )
        return counts


def _require_own_constraints(scenario: Scenario, exact: DesignValues, rounded: DesignValues) -> None:
    """Rounding knows only the built-in constraints, and a user's channel may have added others."""
    for chunk in scenario.chunks():
        batch = chunk.batch()
        rows = scenario.rows_of(chunk)
        for name in ("pose", "boresights"):
            before, after = (batch.variables[name].violation(batch, x[name][rows]) for x in (exact, rounded))
            require(
                not ((before <= FEASIBLE) & (after > FEASIBLE)).any(),
                f"rounding to motor steps breaks your constraints on {name}; use a finer step, or leave room for it",
            )
