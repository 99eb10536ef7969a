"""A saved design, evaluated again: from its files, on other drops, or with imperfect motors."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchra.engine.execute import execute
from torchra.engine.plan import Plan, make_plan
from torchra.errors import InputWarning, require, require_choice
from torchra.experiments.kept_geometry import kept_variables
from torchra.formulations.formulation import direction
from torchra.io.runs.run import Run
from torchra.methods.beamformer_fit import rate
from torchra.model.beamforming.objectives import proportional_fairness
from torchra.model.channels.ray_channel import own_channel_name
from torchra.model.geometry.broken import COLLISIONS, broken_constraints
from torchra.model.geometry.motors import add_pointing_error, add_position_error, round_boresights
from torchra.model.geometry.pose_steps import round_poses
from torchra.model.geometry.projection import FEASIBLE
from torchra.model.geometry.schemes import as_text, moved_by, shared_by
from torchra.model.geometry.variable import DesignValues, InfeasibleError
from torchra.model.geometry.visibility import hidden_users
from torchra.model.scenario import Scenario
from torchra.model.solution import Observer, Solution
from torchra.user_code import is_object_name

_OWN = ("method", "formulation", "objective", "options")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A saved design as it would perform, and what it is compared with.

    Attributes:
        built: The design with real motors. Under motor errors, it and `ideal` have the beamformers of search.
        ideal: The same with exact motors.
        designed: The design with the beamformers of the run's own method.
        per_drop: The design with nothing shared; None if it would be the same.
        saved_error: The largest difference between a saved WSR and the recomputed one; None on other drops.
        kept: The names of the variables that have the run's values.
        broken: The number of drops in which a random error breaks a constraint, by its key.
        direction: 1 if more of the objective is better, and -1 for a cost.
    """

    built: Solution
    ideal: Solution
    designed: Solution
    per_drop: Solution | None
    saved_error: float | None
    kept: list[str]
    broken: dict[str, int]
    direction: int


class Evaluator:
    """Checks its arguments, which are those of `torchra.evaluate`, when it is made; `run` does the work."""

    def __init__(
        self,
        run: Run,
        scenario: Scenario | None = None,
        *,
        step_deg: float = 0,
        error_deg: float = 0,
        position_error_mm: float = 0,
        seed: int = 0,
        device: str = "auto",
        own: Mapping[str, Any] | None = None,
    ) -> None:
        self._step = math.radians(step_deg)
        self._error = math.radians(error_deg)
        self._position_error = position_error_mm / 1e3
        require(
            self._step == 0 or 1e-8 <= self._step <= math.pi / 2,
            f"the motor step must be 0, or from 1e-6 to 90 degrees; got {step_deg:g}",
        )
        require(0 <= error_deg <= 45, f"the pointing error must be from 0 to 45 degrees; got {error_deg:g}")
        wavelength = run.scenario.array.wavelength
        require(
            0 <= self._position_error <= wavelength,
            f"the position error must be from 0 to {1e3 * wavelength:.4g} mm, a wavelength; got {position_error_mm:g}",
        )
        require(seed >= 0, f"seed must be a whole number from 0; got {seed}")
        if scenario is not None and own_channel_name(scenario.channel) is None:
            scenario = replace(scenario, channel=run.scenario.channel)
        self._saved = run.solution
        self._same_drops = scenario is None
        self._scenario = run.scenario if scenario is None else scenario
        self._seed = seed
        self._refits = bool(step_deg or error_deg or position_error_mm)
        settings: dict[str, Any] = {**run.solution.settings, "device": device, "backend": "auto"}
        share = settings.pop("share")
        scheme = settings["scheme"]
        names = run.solution.geometry.keys()
        self._moved = moved_by(scheme, names)
        self._shared = shared_by(share, names) & self._moved
        self._fitted = run.scenario
        self._kept = self._moved if scenario is None else kept_variables(run, scenario, self._moved, self._shared)
        require(
            not step_deg or bool(self._moved & {"pose", "boresights"}),
            f"the run's scheme, {scheme}, has no motor whose steps could be rounded; leave out the step",
        )
        solves = bool(share) or scenario is not None
        settings = _with_own_code(settings, own or {}, solves=solves, refits=self._refits)
        require(
            not position_error_mm or _feels_positions(self._scenario),
            'the channel does not use geometry["positions"], so a position error would have no effect; leave it out',
        )
        self._per_drop: Plan | None = None
        if solves:
            try:
                self._per_drop = make_plan(self._scenario, **settings)
            except InfeasibleError as cause:
                if not share:
                    raise
                warnings.warn(f"the design with nothing shared is left out: {cause}", InputWarning, stacklevel=2)
        self._rest: Plan | None = None
        if self._shared and scenario is not None and self._kept == self._shared:
            rest = as_text(self._moved - self._shared, "scheme")
            self._rest = make_plan(scenario, **{**settings, "scheme": rest}, given=self._shared)
        fixed: dict[str, Any] = {"method": "search", "options": {}}
        fixed["scheme"] = "isotropic" if scheme == "isotropic" else "fixed"
        if settings["method"] == "two-user":
            fixed["precoder"] = "optimal"
        # A run that is only recomputed needs the rates, which do not depend on a function of them.
        self._keeps_objective = settings["objective"] == "custom"
        if self._keeps_objective:
            fixed["objective"] = "wsr"
        self._refit = make_plan(self._scenario, **settings | fixed, given=names)

    def run(self, watch: Callable[[str], Observer] | None = None) -> Evaluation:
        def solve(stage: str, plan: Plan, start: DesignValues | None = None) -> Solution:
            return execute(self._scenario, plan, watch(stage) if watch else None, start)

        saved = self._saved
        saved_error = None
        per_drop = solve("each drop alone", self._per_drop) if self._per_drop else None
        if self._same_drops:
            ideal = self._recomputed()
            saved_error = float((ideal.wsr - saved.wsr).abs().max())
        elif self._kept:
            geometry = {name: saved.geometry[name][: 1 if name in self._shared else None] for name in self._kept}
            ideal = solve("what is not kept", self._rest or self._refit, geometry)
        else:
            assert per_drop is not None
            ideal = per_drop
        built = designed = ideal
        broken = {}
        if self._refits:
            # Both sides get the same refit, or a better beamformer would pass for a gain from worse motors.
            ideal = solve("exact motors", self._refit, designed.geometry)
            scenario = self._scenario
            real = self._with_errors(self._rounded(designed), designed)
            broken = self._broken_by_errors(real)
            if "positions" in real and "positions" not in designed.geometry:
                scenario = _with_loose_elements(scenario)
            built = execute(scenario, self._refit, watch("real motors") if watch else None, real)
        per_drop = per_drop if self._kept else None
        sign = direction(self._refit.formulation)
        return Evaluation(built, ideal, designed, per_drop, saved_error, sorted(self._kept), broken, sign)

    def _rounded(self, design: Solution) -> DesignValues:
        geometry, array = design.geometry, self._scenario.array
        if not self._step:
            return geometry
        geometry["boresights"] = round_boresights(design.boresights, self._step, array.max_steer)
        if "pose" in self._moved:
            # A shared pose is set once, for the users that it was fitted to.
            is_shared = "pose" in self._shared & self._kept
            scenario = self._fitted if is_shared else self._scenario
            pose = design.pose[:1] if is_shared else design.pose
            directions = scenario.drops.front_directions(scenario.array).reshape(len(pose), -1, 3)
            constrained = ~hidden_users(pose, directions) & (scenario.visibility and array.panels == 1)
            rounded = round_poses(array, pose, self._step, directions * constrained.unsqueeze(-1))
            geometry["pose"] = rounded.expand_as(design.pose)
        if own_channel_name(self._scenario.channel):
            _require_own_constraints(self._scenario, design.geometry, geometry)
        return geometry

    def _with_errors(self, geometry: DesignValues, design: Solution) -> DesignValues:
        real = dict(geometry)
        if self._position_error:
            real["positions"] = add_position_error(design.positions, self._position_error, self._seed)
        if self._error:
            turned = add_pointing_error(real["pose"], real["boresights"], self._error, self._seed)
            real["pose"], real["boresights"] = turned
        return real

    def _broken_by_errors(self, real: DesignValues) -> dict[str, int]:
        drops = broken_constraints(self._scenario.array, real)
        # An element that is built in place has no cap to leave.
        if not self._scenario.array.max_steer:
            del drops["max_steer_deg"]
        counts = {key: int(broken.sum()) for key, broken in drops.items() if broken.any()}
        for key in counts.keys() & COLLISIONS:
            warnings.warn(
                f"the random errors break the constraint {key} in {counts[key]:,} of {len(self._scenario):,} drops, so "
                "parts would overlap there; solve with a larger limit to leave room for the errors",
                InputWarning,
                stacklevel=2,
            )
        return counts

    @torch.no_grad()
    def _recomputed(self) -> Solution:
        saved = self._saved
        scenario = self._scenario.for_scheme(saved.settings["scheme"])
        design = {**saved.geometry, **saved.inner_variables, "beamformers": saved.beamformers}
        pieces = []
        for chunk in scenario.chunks():
            problem = self._refit.problem(chunk)
            rows = scenario.rows_of(chunk)
            found = rate(problem, {name: values[rows].to(self._refit.device) for name, values in design.items()})
            log_rate_sum = proportional_fairness(found["rates"], problem.batch.weights)
            pieces.append({**found, "wsr": problem.batch.wsr(found["rates"]), "log_rate_sum": log_rate_sum})
        fields: dict[str, Any] = {name: torch.cat([piece[name] for piece in pieces]).cpu() for name in pieces[0]}
        if self._keeps_objective:
            del fields["objective"]
        return replace(saved, **fields)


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


def _with_loose_elements(scenario: Scenario) -> Scenario:
    """The scenario with the variable `positions`, so that elements that were built in place can be out of place."""
    width, height = (2 * scenario.array.layout[:, :2].abs().amax(0)).tolist()
    return replace(scenario, array=replace(scenario.array, movable_wavelengths=(width, height)))


def _feels_positions(scenario: Scenario) -> bool:
    if own_channel_name(scenario.channel) is None:
        return True
    first = scenario[:1] if "positions" in scenario[:1].batch().variables else _with_loose_elements(scenario[:1])
    batch = first.batch()
    return not torch.equal(batch.channel_of({}), batch.channel_of({"positions": batch.element_positions + 0.01}))


def _with_own_code(settings: dict[str, Any], own: Mapping[str, Any], *, solves: bool, refits: bool) -> dict[str, Any]:
    """The settings with the user's objects back in place. A name that came from a file is never imported."""
    for name in own:
        require_choice("argument", name, _OWN)
    missing = {
        "method": solves and is_object_name(settings["method"]),
        "formulation": settings["formulation"] is not None,
        "objective": (solves or refits) and settings["objective"] == "custom",
        "options": solves and "custom" in settings["options"].values(),
    }
    for name, is_missing in missing.items():
        flag = f", or with --{name}" if name in ("method", "formulation") else ""
        require(
            name in own or not is_missing,
            f"the run used Python code of yours as its {name} ({settings[name]}), which its files do not hold; "
            f"give it again with torchra.evaluate(..., {name}=...){flag}",
        )
    return {**settings, **own}
