"""Trying a user's channel, variables and formulation against their contracts."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchra.engine.effects import check_effects
from torchra.errors import InputError, InputWarning, require
from torchra.formulations.formulation import Formulation, design_rates, overrides_constraints
from torchra.methods.problem import Problem
from torchra.model.batch import Batch, channel_model
from torchra.model.channels.channel import described
from torchra.model.geometry.variable import DesignValues, Variable
from torchra.model.randomness import to_gaussian
from torchra.user_code import object_name

_DESIGNS = 5
# Of the central differences, in step scales, and the relative error that they may show.
_STEP, _GRADIENT_ERROR = 1e-5, 1e-2
_SAME = 1e-4
_SMALLEST_CONSTRAINT = 1e-3
_ZERO = 1e-13

Function = Callable[[Batch, DesignValues], Tensor]


def check_model(problem: Problem, needs_gradients: bool, *, strict: bool = False) -> bool:
    """Refuses a broken contract on a small problem in float64, and returns whether the model has right gradients.

    A gradient that is needed and missing is refused. One that disagrees with finite differences may be meant, as in
    a straight-through estimate, so it gets a warning unless the check is `strict`.
    """
    _check_preparation(problem)
    designs = problem.sample(_DESIGNS, stream="check")
    for name, variable in problem.variables.items():
        _check_variable(problem, variable, designs[name])
    batch, design = _as_rows(problem, designs, _DESIGNS)
    formulation = problem.formulation
    channel_owner = f"the channel {object_name(channel_model(batch))}"
    owner = f"the formulation {object_name(formulation)}"

    def value(batch: Batch, design: DesignValues) -> Tensor:
        return _shaped(formulation.value(batch, batch.channel_of(design), design), (len(batch),), f"value of {owner}")

    def constraints(batch: Batch, design: DesignValues) -> Tensor:
        return formulation.value_and_constraints(batch, batch.channel_of(design), design)[1]

    require(bool(batch.channel_of(design).isfinite().all()), f"{channel_owner} gives NaN or infinity")
    _check_rows(Batch.channel_of, batch, design, channel_owner)
    _check_rows(value, batch, design, f"value of {owner}")
    _check_results(problem, owner)
    _check_constraints(formulation, constraints, batch, design, owner)
    # Informed designs all face the users, and a variable may act only in another direction, as a reflector does.
    uniform = problem.sample(_DESIGNS, informed=False, stream="check")
    both = {name: torch.cat([designs[name], uniform[name]]) for name in designs}
    check_effects(problem, *_as_rows(problem, both, 2 * _DESIGNS))
    relaxed = problem.relaxed()
    geometry = {name: relaxed.variables[name] for name in relaxed.moving}
    functions: list[tuple[Function, Mapping[str, Variable], str]]
    functions = [(Batch.channel_of, geometry, channel_owner), (value, relaxed.variables, owner)]
    if formulation.has_constraints(batch):
        _check_rows(constraints, batch, design, f"a requirement of {owner}")
        functions.append((constraints, relaxed.variables, f"the requirements of {owner}"))
    for function, variables, whose in functions:
        for variable in variables.values():
            if fault := _gradient_fault(function, batch, design, variable):
                message = f"the gradient of {whose} by {variable.name} {fault}"
                cure = "write it with differentiable torch operations, or use a method that needs none, such as pso"
                require(not (strict or (needs_gradients and "missing" in fault)), f"{message}; {cure}")
                if needs_gradients:
                    warnings.warn(f"{message}; {cure}", InputWarning, stacklevel=2)
                return "missing" not in fault
    return True


def _as_rows(problem: Problem, designs: DesignValues, count: int) -> tuple[Batch, DesignValues]:
    """The drops, repeated for `count` designs (S, D, ...), and every variable's values as (S D, ...)."""
    rows = torch.arange(len(problem), device=problem.batch.weights.device).repeat(count)
    design = {name: values[rows] for name, values in problem.initial.items()}
    design |= {name: values.flatten(0, 1) for name, values in designs.items()}
    return problem.batch.take(rows), design


def _shaped(result: Any, shape: tuple[int, ...], what: str, *, real: bool = True) -> Tensor:
    require(
        isinstance(result, Tensor) and result.shape == shape and result.is_complex() != real,
        f"{what} must be a {'real' if real else 'complex'} tensor with one row per drop, here of shape {shape}; got "
        f"{described(result)}",
    )
    return result


def _check_preparation(problem: Problem) -> None:
    """Every solve and every chunk makes its batch again, so a drop must get the same data and variables each time."""
    model = channel_model(problem.batch)
    owner = f"the channel {object_name(model)}"
    whole = replace(problem.batch.to("cpu"), data={}, _path_power=None)

    def prepared(batch: Batch) -> DesignValues:
        found = {f"'{name}' from prepare": values for name, values in model.prepare(batch).items()}
        for variable in model.variables(batch):
            # For a variable that moves, this is only one of the starts.
            if variable.name not in problem.variables:
                found[f"the initial value of {variable.name}"] = variable.initial.expand(len(batch), *variable.shape)
        return {what: values.detach().clone() for what, values in found.items()}

    cure = (
        "a drop must always get the same numbers, or results cannot be compared. In `prepare`, draw with batch.uniform "
        "or batch.complex_gaussian, and pick stored rows with batch.drop_numbers. Give any other draw a fixed seed"
    )
    first, second = prepared(whole), prepared(whole)
    for what, values in first.items():
        require(what in second and _agree(second[what], values), f"{owner}: {what} changes from call to call; {cure}")
    for rows in (slice(1), slice(1, None)) if len(whole) > 1 else ():
        for what, values in prepared(whole.take(rows)).items():
            # A tensor may be padded to the size of the largest drop in the batch.
            comparable = what in first and values.shape[1:] == first[what].shape[1:]
            require(
                not comparable or _agree(values, first[what][rows]),
                f"{owner}: {what} changes with the other drops that are in the batch; {cure}",
            )


def _agree(found: Tensor, expected: Tensor) -> bool:
    if found.shape != expected.shape or not (expected.is_floating_point() or expected.is_complex()):
        return torch.equal(found, expected)
    scale = float(expected.abs().nan_to_num(0, 0, 0).mean().nan_to_num())
    return torch.allclose(found, expected, rtol=_SAME, atol=_SAME * scale, equal_nan=True)


def _check_variable(problem: Problem, variable: Variable, starts: Tensor) -> None:
    batch, name, manifold = problem.batch, variable.name, variable.manifold
    initial = _shaped(variable.unmoved(batch), (len(batch), *variable.shape), f"the unmoved value of {name}")
    aimed = _shaped(problem.aimed()[name], initial.shape, f"the result of aim of {name}")
    fits, reason = manifold._check_shape(variable.shape, name)
    require(fits, f"variable {name} does not fit its manifold: {reason}")
    for what, values in (("initial value", initial), ("aimed value", aimed), ("starts", starts)):
        require(
            torch.allclose(manifold.projx(values), values, rtol=_SAME, atol=_SAME),
            f"the {what} of variable {name} must lie on its manifold, {manifold.name}",
        )
    excess = variable.constraints(batch, starts[0])
    if excess is not None:
        require(
            isinstance(excess, Tensor) and excess.shape[:1] == (len(batch),),
            f"the constraints of {name} must have shape (drops, constraints); got {described(excess)}",
        )
        projected = _shaped(variable.project(batch, starts[0]), initial.shape, f"the result of project of {name}")
        require(
            bool((variable.violation(batch, projected) <= _SAME).all()),
            f"project of variable {name} gives a value that breaks its constraints",
        )


def _check_rows(function: Function, batch: Batch, design: DesignValues, what: str) -> None:
    """Solvers repeat, reorder and split the drops, so a row's result must be the same among any others."""
    rows = torch.arange(len(batch) - 1, len(batch) // 2, -1, device=batch.weights.device)
    expected = function(batch, design)[rows]
    require(
        not expected.isnan().all(),
        f"{what} is NaN; it must allow for the zero channel of padding and of users with no path",
    )
    found = function(batch.take(rows), {name: values[rows] for name, values in design.items()})
    scale = float(expected.abs().nan_to_num(0, 0, 0).median())
    require(
        torch.allclose(found, expected, rtol=_SAME, atol=_SAME * scale, equal_nan=True),
        f"{what} gives a drop another result when it is called again among other drops; do not mix rows, pick "
        "stored ones with batch.drop_numbers, and draw random numbers only in a channel's `prepare`, with "
        "batch.uniform or batch.complex_gaussian",
    )


def _check_results(problem: Problem, owner: str) -> None:
    batch, formulation = problem.batch, problem.formulation
    design = problem.initial | problem.aimed()
    channel = problem.channel(design)
    beams = formulation.beamformers(batch, channel, design)
    _shaped(beams, batch.beamformer_shape, f"the beamformers of {owner}", real=False)
    require(
        bool((batch.link.power_use(beams, batch.power) <= 1 + _SAME).all()),
        f"the beamformers of {owner} must be finite, and use at most batch.power; they are in sqrt(W)",
    )
    final = design | {"beamformers": beams}
    rates = _shaped(design_rates(formulation, batch, channel, final), batch.weights.shape, f"the rates of {owner}")
    try:
        _shaped(formulation.objective(batch, rates, final), (len(batch),), f"the objective of {owner}")
    except KeyError as error:
        raise InputError(f"the objective of {owner} reads {error}, but gets only {', '.join(final)}") from error


def _check_constraints(
    formulation: Formulation, function: Function, batch: Batch, design: DesignValues, owner: str
) -> None:
    if type(formulation).constraints is not Formulation.constraints and not overrides_constraints(
        formulation, Formulation
    ):
        message = f"`constraints` of {owner} is not used; it must be a method (self, batch, channel, design)"
        warnings.warn(message, InputWarning, stacklevel=2)
    if not formulation.has_constraints(batch):
        return
    found = function(batch, design)
    require(
        not found.isnan().any(),
        f"a requirement of {owner} is NaN; padding and receivers that are not users have the rate 0, "
        "so do not divide by it",
    )
    # Idle entries are exactly -1.
    size = torch.where(found == -1, 0, found.abs()).amax(0)
    require(
        not ((size > 0) & (size < _SMALLEST_CONSTRAINT)).any(),
        f"a requirement of {owner} is below {_SMALLEST_CONSTRAINT:g} for every design, so rounding would meet it; "
        "write it as a share of its bound, such as power / bound - 1",
    )


def _gradient_fault(function: Function, batch: Batch, design: DesignValues, variable: Variable) -> str | None:
    """Compares each row's derivative along a random tangent with a central difference."""
    name, manifold = variable.name, variable.manifold
    point = design[name]
    tangent = manifold.proju(point, to_gaussian(batch.uniform(*variable.shape, name="tangent")))
    ahead, behind = (manifold.retr(point, step * variable.step_scale * tangent) for step in (_STEP, -_STEP))

    def scalar(at: Tensor) -> Tensor:
        result = function(batch, design | {name: at})
        parts = torch.view_as_real(result.resolve_conj()) if result.is_complex() else result
        parts = parts.reshape(len(batch), -1)
        return (parts * (1 + batch.uniform(parts.shape[1], name="projection"))).sum(-1)

    difference = scalar(ahead) - scalar(behind)
    middle = ((ahead + behind) / 2).requires_grad_()
    try:
        with torch.enable_grad():
            result = scalar(middle)
        gradient = torch.autograd.grad(result, middle, torch.ones_like(result), materialize_grads=True)[0]
    except RuntimeError as error:
        unused = not difference.any() and "does not require grad" in str(error)
        return None if unused else f"is missing ({str(error).partition('. ')[0]})"
    predicted = (gradient * (ahead - behind)).reshape(len(batch), -1).sum(-1)
    rounding = 1e3 * torch.finfo(difference.dtype).eps * result.detach().abs()
    # A constant 0, such as a share of 1 in dB, has only rounding errors.
    rounding = torch.where(result.abs() < _ZERO, _ZERO, rounding)
    # One design may lie on a kink, or have an infinite value, so the majority decides.
    wrong = ~((predicted - difference).abs() <= _GRADIENT_ERROR * difference.abs() + rounding) & difference.isfinite()
    if wrong.double().mean() <= 0.5:
        return None
    if not gradient.isfinite().all():
        return "is not finite"
    return "does not agree with finite differences" if gradient.any() else "is missing"
