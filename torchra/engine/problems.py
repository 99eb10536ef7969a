"""`torchra.make_problem` and `torchra.optimize`: the two halves of a solve, for a loop or a method of a user's."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import torch

from torchra.engine.plan import make_method, make_plan
from torchra.engine.rating import accepted_design, run_method
from torchra.errors import require, require_choice
from torchra.methods.beamformer_fit import fit_beamformers
from torchra.methods.problem import Problem
from torchra.model.beamforming.links import stream_powers
from torchra.model.geometry.variable import DesignValues
from torchra.model.scenario import Scenario

_SETTINGS = ("share", "objective", "precoder", "formulation", "effort", "seed", "device", "dtype", "backend")


@torch.inference_mode(False)
@torch.no_grad()
def make_problem(scenario: Scenario, scheme: str | Collection[str] = "joint", **settings: Any) -> Problem:
    """The `Problem` of all drops, as a method would get it.

    Args:
        scenario: The drops, from `load_scenario`.
        scheme: What may move, as in `solve`.
        **settings: The arguments of `solve` that describe a problem: `share`, `objective`, `precoder`, `formulation`,
            `effort`, `seed`, `device`, `dtype` and `backend`.

    Examples:
        >>> torchra.make_problem(torchra.load_scenario({"random": {"drops": 2}}), scheme="pose")
        Problem of 2 drops over pose, amplitudes
    """
    for name in settings:
        require_choice("setting of a problem", name, _SETTINGS)
    # This method needs no gradient and refuses nothing. The one that is run later makes its own checks.
    plan = make_plan(scenario, "random", scheme, **settings)
    return plan.problem(scenario.for_scheme(plan.settings["scheme"])).to(plan.dtype)


@torch.inference_mode(False)
@torch.no_grad()
def optimize(problem: Problem, method: Any = "search", *, options: Mapping[str, Any] | None = None) -> DesignValues:
    """Runs any method on a problem. A method of yours may call it too, and may return its result.

    Args:
        problem: From `make_problem`, or the one that your method got, or a part of either.
        method: A name or your own, as in `solve`.
        options: The method's constants.

    Returns:
        A feasible design in float64. It has every variable, and "beamformers", "powers" and "stop_reasons".

    Examples:
        >>> problem = torchra.make_problem(torchra.load_scenario({"random": {"drops": 2}}), effort=0.2)
        >>> design = torchra.optimize(problem, "search")
        >>> bool((problem.value(design) > problem.value(problem.initial)).all())
        True
    """
    require(isinstance(problem, Problem), "optimize takes a Problem; get one from torchra.make_problem")
    solver, name, _ = make_method(method, options)
    solver.check(problem)
    # A problem that nobody watches may have any number of drops. As a part of itself, it is searched in chunks.
    exact = (problem if problem.monitor.observer else problem[:]).double()
    result = run_method(solver, exact, problem.dtype)
    design = accepted_design(exact, result, name)
    missing = [name for name in problem.variables if name not in problem.moving and _is_left(exact, result, name)]
    if missing and "beamformers" in result:
        # Without these, `problem.value` would rate the design with the unmoved inner variables.
        fitted = fit_beamformers(replace(exact, effort=1.0), design)
        design |= {variable: fitted[variable] for variable in missing}
    return design | {"powers": stream_powers(design["beamformers"])}


def _is_left(problem: Problem, result: Mapping[str, Any], name: str) -> bool:
    """Whether a method did not set an inner variable. `Problem.project` fills those in with their initial values."""
    if name not in result or problem.formulation.saves_variables:
        return name not in result
    return torch.allclose(problem.project(result)[name], problem.initial[name])
