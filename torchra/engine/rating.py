"""Checking and rating what a method returns. The built-in methods and a user's own take the same path."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchra.errors import InputError, InputWarning, require
from torchra.formulations.fixed_precoder import FixedPrecoder
from torchra.methods.beamformer_fit import fit_beamformers, rate
from torchra.methods.method import Method
from torchra.methods.problem import Problem, read_beamformers, within_constraints
from torchra.methods.restoration import restored_beamformers
from torchra.model.arguments import as_tensor
from torchra.model.batch import Batch, allowed_part, within_limits
from torchra.model.beamforming.links import stream_powers
from torchra.model.beamforming.objectives import proportional_fairness
from torchra.model.geometry.discrete import DiscreteVariable
from torchra.model.geometry.variable import DesignValues, Variable
from torchra.model.geometry.visibility import hidden_from_sites
from torchra.model.solution import StopReason
from torchra.user_code import is_object_name

# Errors up to this are rounding, even in float32, and are removed before the design is rated. Larger ones are refused.
_ROUNDING = 1e-4
# In bit/s/Hz, above what float32 changes in a rate.
_OTHER_PRECODER = 0.01
INNER_PREFIX = "inner "
"""Keeps the names of inner variables apart from those of a solution's fields."""


def run_method(method: Method, problem: Problem, dtype: torch.dtype) -> Any:
    """The method gets tensors of its own, so that nothing it does to them changes how its result is rated."""
    copied = problem[:]
    variables = {name: _with_own_tensors(variable) for name, variable in copied.batch.variables.items()}
    batch = replace(copied.batch, element_positions=copied.batch.element_positions.clone(), variables=variables)
    copied = replace(copied, batch=batch, variables=dict(problem.variables), monitor=problem.monitor)
    # A user's method may call backward, as in any training loop. The built-in ones say where they need a graph.
    with torch.enable_grad():
        return method(copied.to(dtype))


def _with_own_tensors(variable: Variable) -> Variable:
    copied = copy.copy(variable)
    for name, value in vars(variable).items():
        if isinstance(value, Tensor | Variable):
            vars(copied)[name] = value.clone() if isinstance(value, Tensor) else _with_own_tensors(value)
    return copied


def accepted_design(problem: Problem, result: Any, method: str) -> DesignValues:
    """A method's `result` made exactly feasible, with every variable, "beamformers" and "stop_reasons"."""
    batch = problem.batch
    try:
        design = _feasible_design(problem, result)
        if "beamformers" in result:
            design["beamformers"] = _within_limit(batch, read_beamformers(batch, result))
        reasons = _read_stop_reasons(problem, result)
    except InputError as error:
        raise InputError(f"method {method} returned a design that cannot be used: {error}") from None
    if "beamformers" in design and is_object_name(method) and isinstance(problem.formulation, FixedPrecoder):
        _warn_of_other_precoder(problem, design, method)
    if "beamformers" not in design:
        if problem.monitor.iteration < 0:
            problem.report({})
        design |= fit_beamformers(problem, design)
        design["beamformers"] = _within_limit(batch, design["beamformers"])
    if problem.formulation.has_constraints(batch):
        design["beamformers"] = restored_beamformers(batch, problem.formulation, design, _ROUNDING)
    return design | {"stop_reasons": reasons}


def _warn_of_other_precoder(problem: Problem, design: DesignValues, method: str) -> None:
    """Compares the rates, because a beamformer's phase is free."""
    own = rate(problem, design)["rates"]
    precoded = rate(problem, design | fit_beamformers(problem, design))["rates"]
    if not torch.allclose(own, precoded, atol=_OTHER_PRECODER):
        message = f"method {method} returns other beamformers than the chosen precoder's, and they are used instead"
        warnings.warn(message, InputWarning, stacklevel=2)


def rate_design(problem: Problem, design: DesignValues) -> DesignValues:
    """What a solution holds (D, ...) of an `accepted_design`."""
    batch = problem.batch
    final = {name: values.expand(len(problem), *values.shape[1:]) for name, values in design.items()}
    achieved = rate(problem, final)
    finite = achieved["objective"].isfinite() & achieved["rates"].isfinite().all(-1)
    _refuse(batch, ~finite, "its rates or its objective are not finite; check any custom pattern, channel or objective")
    if problem.monitor.observer is not None:
        problem.report({**final, "powers": stream_powers(final["beamformers"])}, 1)
    is_hidden = hidden_from_sites(batch.array, final["pose"], batch.user_positions, batch.serves)
    inner = {INNER_PREFIX + name: final.pop(name) for name in problem.initial if name not in batch.variables}
    return {
        **final,
        **(inner if problem.formulation.saves_variables else {}),
        **achieved,
        "wsr": batch.wsr(achieved["rates"]),
        "log_rate_sum": proportional_fairness(achieved["rates"], batch.weights),
        "present": batch.has_role("user"),
        "left_out": batch.has_role("user") & (batch.weights == 0),
        "hidden": batch.has_role("user") & is_hidden,
    }


def _feasible_design(problem: Problem, result: Any) -> DesignValues:
    batch = problem.batch
    values = problem._read(result, single=True)
    points = {}
    for name, value in values.items():
        value = value.detach()
        _refuse(batch, ~value.isfinite().reshape(len(value), -1).all(-1), f"{name} holds NaN or infinity")
        variable = problem.variables.get(name)
        if variable is None:
            has_moved = _distance(value, problem.initial[name]) > _ROUNDING
            _refuse(batch, has_moved, f"{name} has moved, but may not in this scheme")
            continue
        if name in problem.shared:
            _refuse(
                batch, _distance(value, value[:1]) > _ROUNDING, f"{name} is shared, but differs from the first drop's"
            )
        point = variable.manifold.projx(value)
        points[name] = point[:1] if name in problem.shared else point
        if name in batch.variables:
            cure = "return problem.project(design)"
            off_manifold = _distance(value, point) > _ROUNDING
            _refuse(batch, off_manifold, f"{name} is not on its manifold, {variable.manifold.name}; {cure}")
            fault = "is not among its choices, or breaks" if isinstance(variable, DiscreteVariable) else "breaks"
            _refuse(batch, variable.violation(batch, value) > _ROUNDING, f"{name} {fault} its constraints; {cure}")
    return within_constraints(problem, points)


def _distance(value: Tensor, target: Tensor) -> Tensor:
    """The largest difference (D or 1,) in each row, relative where `target` is above 1."""
    difference = (value - target).abs() / target.abs().clamp_min(1)
    return difference.reshape(len(difference), -1).amax(-1)


def _within_limit(batch: Batch, beams: Tensor) -> Tensor:
    """`beams` with their powers exactly as the link allows."""
    too_much = ~(batch.link.power_use(beams, batch.power) <= 1 + _ROUNDING)
    limits = batch.link.limits
    whose = " for each element" if limits.is_per_element else " for each site" if limits.groups > 1 else ""
    limit = f"the power limit of {batch.power * limits.share:.4g} W{whose}"
    _refuse(batch, too_much, f"the beamformers use more than {limit}, or are not finite")
    is_foreign = stream_powers(beams - allowed_part(batch, beams)) > _ROUNDING**2 * batch.power
    _refuse(batch, is_foreign.flatten(1).any(-1), "a site serves another site's receiver; see batch.serves")
    exact = within_limits(batch, beams)
    raised = stream_powers(exact) > stream_powers(beams) + _ROUNDING * batch.power
    _refuse(batch, raised.flatten(1).any(-1), "a user sends below its limit, but power_control is false")
    return exact


def _read_stop_reasons(problem: Problem, result: Mapping[str, Any]) -> Tensor:
    usual = StopReason.INTERRUPTED if problem.interrupted else StopReason.MAX_ITERATIONS
    reasons = as_tensor(result.get("stop_reasons", int(usual)), "stop_reasons").to(problem.batch.weights.device)
    require(
        reasons.shape in ((), (len(problem),)) and set(reasons.unique().tolist()) <= set(StopReason),
        f"stop_reasons must be one code from 0 to {len(StopReason) - 1} per drop",
    )
    return reasons.long().expand(len(problem))


def _refuse(batch: Batch, bad: Tensor, fault: str) -> None:
    if bad.any():
        raise InputError(f"in drop {int(batch.drop_numbers[bad.nonzero()[0, 0]])}, {fault}")
