"""A saved design, evaluated again: from its files, on other drops, or with imperfect motors and knowledge."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torchra.engine.execute import execute
from torchra.engine.imperfections import Imperfections
from torchra.engine.plan import Plan, make_plan
from torchra.engine.refit import Refit, rated_again, refit_plan
from torchra.errors import InputWarning, require, require_choice
from torchra.experiments.kept_geometry import kept_variables
from torchra.formulations.formulation import direction
from torchra.io.runs.run import Run
from torchra.model.channels.ray_channel import own_channel_name
from torchra.model.geometry.schemes import as_text, moved_by, shared_by
from torchra.model.geometry.variable import DesignValues, InfeasibleError
from torchra.model.scenario import Scenario
from torchra.model.solution import Observer, Solution
from torchra.user_code import is_object_name

_OWN = ("method", "formulation", "objective", "options")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A saved design as it would perform, and what it is compared with.

    Attributes:
        built: The design under the `imperfections`. If there are any, it and `ideal` have the beamformers of search.
        ideal: The same without them.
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
    imperfections: Imperfections


class Evaluator:
    """Checks its arguments, which are those of `torchra.evaluate`, when it is made; `run` does the work."""

    def __init__(
        self,
        run: Run,
        scenario: Scenario | None = None,
        *,
        seed: int = 0,
        device: str = "auto",
        own: Mapping[str, Any] | None = None,
        **errors: Any,
    ) -> None:
        imperfections = Imperfections(**errors)
        require(seed >= 0, f"seed must be a whole number from 0; got {seed}")
        if scenario is not None and own_channel_name(scenario.channel) is None:
            scenario = replace(scenario, channel=run.scenario.channel)
        self._saved = run.solution
        self._same_drops = scenario is None
        self._scenario = run.scenario if scenario is None else scenario
        settings: dict[str, Any] = {**run.solution.settings, "device": device, "backend": "auto"}
        share = settings.pop("share")
        scheme = settings["scheme"]
        names = run.solution.geometry.keys()
        self._moved = moved_by(scheme, names)
        self._shared = shared_by(share, names) & self._moved
        self._kept = self._moved if scenario is None else kept_variables(run, scenario, self._moved, self._shared)
        solves = bool(share) or scenario is not None
        settings = _with_own_code(settings, own or {}, solves=solves, refits=bool(imperfections))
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
        # A run that is only recomputed needs the rates, which do not depend on a function of them.
        self._keeps_objective = settings["objective"] == "custom"
        plan = refit_plan(self._scenario, settings | ({"objective": "wsr"} if self._keeps_objective else {}), names)
        imperfections.check(self._scenario, plan.formulation, scheme, self._moved)
        # A shared pose is set once, for the users that it was fitted to.
        fitted = run.scenario if "pose" in self._shared & self._kept else None
        self._refit = Refit(self._scenario, plan, imperfections, self._moved, seed, fitted)

    def run(self, watch: Callable[[str], Observer] | None = None) -> Evaluation:
        def solve(stage: str, plan: Plan, start: DesignValues | None = None) -> Solution:
            return execute(self._scenario, plan, watch(stage) if watch else None, start)

        saved, refit = self._saved, self._refit
        saved_error = None
        per_drop = solve("each drop alone", self._per_drop) if self._per_drop else None
        if self._same_drops:
            ideal = self._recomputed()
            saved_error = float((ideal.wsr - saved.wsr).abs().max())
        elif self._kept:
            geometry = {name: saved.geometry[name][: 1 if name in self._shared else None] for name in self._kept}
            ideal = solve("what is not kept", self._rest or self._refit.plan, geometry)
        else:
            assert per_drop is not None
            ideal = per_drop
        built = designed = ideal
        broken: dict[str, int] = {}
        if refit.imperfections:
            ideal = refit.exact(designed, watch("with no errors") if watch else None)
            built, broken = refit.built(designed, watch("with the errors") if watch else None)
        per_drop = per_drop if self._kept else None
        sign = direction(refit.plan.formulation)
        kept = sorted(self._kept)
        return Evaluation(built, ideal, designed, per_drop, saved_error, kept, broken, sign, refit.imperfections)

    def _recomputed(self) -> Solution:
        found = rated_again(self._saved, self._scenario, self._refit.plan)
        return replace(found, objective=self._saved.objective) if self._keeps_objective else found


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
