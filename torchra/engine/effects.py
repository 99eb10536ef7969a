"""Finding variables that move, but that a user's channel or formulation ignores.

Such a variable gets a warning. A channel is refused if it follows the pose and ignores moving positions, or if it uses
the element pattern and ignores a moving pose or boresights. Its rates would not be those of the returned array.
"""

import warnings

import torch
from torch import Tensor

from torchra.errors import InputWarning, require
from torchra.formulations.formulation import Formulation
from torchra.methods.problem import Problem
from torchra.model.antennas.patterns import CosinePattern
from torchra.model.antennas.terminal import TERMINAL_POSITIONS
from torchra.model.batch import Batch, channel_model
from torchra.model.channels.ray_channel import ray_channel
from torchra.model.geometry.discrete import DiscreteVariable
from torchra.model.geometry.pose import random_poses
from torchra.model.geometry.variable import DesignValues, Variable
from torchra.user_code import has_built_in_type, object_name

# A relative change below this is rounding.
_ROUNDING = 1e-12
_ARRAY_VARIABLES = ("pose", "boresights", "positions", TERMINAL_POSITIONS)
_ISOTROPIC = CosinePattern(0)


def check_effects(problem: Problem, batch: Batch, design: DesignValues) -> None:
    """Refuses an ignored variable if the rates would not be those of the returned array, and warns of any other.

    Args:
        problem: Gives the formulation, and the variables that move.
        batch: The problem's drops, each repeated for several designs.
        design: A random value (rows, ...) of every variable that moves, and the unmoved value of the others.
    """
    formulation = problem.formulation
    channel = batch.channel_of(design)
    if not channel.any():
        return
    value = _outcome(formulation, batch, channel, design)
    channel_owner = f"the channel {object_name(channel_model(batch))}"
    owner = f"the formulation {object_name(formulation)}"
    for name, variable in problem.variables.items():
        unmoved = design | {name: variable.unmoved(batch)}
        if _same(unmoved[name], design[name]) or _may_have_no_effect(batch, design, variable):
            continue
        unmoved_channel = batch.channel_of(unmoved)
        changes_channel = not _same(unmoved_channel, channel)
        cure = "use it there, or choose a scheme that does not move it"
        require(
            changes_channel or not _model_implies_effect(name, batch, design, channel),
            f'{channel_owner} ignores geometry["{name}"], so its rates would not be those of the returned array; '
            f"{cure}",
        )
        if not _same(_outcome(formulation, batch, unmoved_channel, unmoved), value):
            continue
        if name not in batch.variables:
            _warn(f"value of {owner} does not depend on its variable {name}", "use it there, or remove it")
        elif not changes_channel:
            _warn(f"neither {channel_owner} nor the formulation's value depends on {name}", cure)
        elif not has_built_in_type(formulation) and _should_differ(channel, unmoved_channel, value):
            _warn(f"{name} changes the channel, but not value of {owner}", "compute that from its argument `channel`")


def _outcome(formulation: Formulation, batch: Batch, channel: Tensor, design: DesignValues) -> Tensor:
    """(rows,): a number that changes with the value, or with any requirement."""
    if not formulation.has_constraints(batch):
        return formulation.value(batch, channel, design)
    value, constraints = formulation.value_and_constraints(batch, channel, design)
    return value + constraints.sum(-1)


def _warn(fault: str, cure: str) -> None:
    warnings.warn(f"{fault}, so the solve returns an arbitrary value for it; {cure}", InputWarning, stacklevel=2)


def _same(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second.to(first.dtype), rtol=_ROUNDING, atol=0)


def _may_have_no_effect(batch: Batch, design: DesignValues, variable: Variable) -> bool:
    """Whether the variable can be without effect in correct code."""
    name = variable.name
    if name not in batch.variables:
        is_built_in = type(variable) not in (Variable, DiscreteVariable) and has_built_in_type(variable)
        # A single user may get the whole of whatever is shared out among the users.
        is_per_user = batch.weights.shape[1] in variable.shape
        return is_built_in or (is_per_user and bool((batch.weights.count_nonzero(-1) <= 1).all()))
    if name not in _ARRAY_VARIABLES:
        return False
    # A channel may take elements of p = 0 to be isotropic behind the array too.
    if batch.array.pattern == _ISOTROPIC and (name == "boresights" or (name == "pose" and batch.array.reach == 0)):
        return True
    rays = ray_channel(batch, design)
    return bool(rays.any()) and _same(ray_channel(batch, design | {name: variable.unmoved(batch)}), rays)


def _model_implies_effect(name: str, batch: Batch, design: DesignValues, channel: Tensor) -> bool:
    """Whether the channel models what the variable changes. A stored channel, for example, models none of it."""
    if name in ("positions", TERMINAL_POSITIONS):
        turned = random_poses(batch.uniform(*design["pose"].shape[1:-2], 3, name="check"))
        return not _same(batch.channel_of(design | {"pose": turned}), channel)
    if name in _ARRAY_VARIABLES:
        return not _same(batch.with_pattern(_ISOTROPIC).channel_of(design), channel)
    return False


def _should_differ(first: Tensor, second: Tensor, value: Tensor) -> bool:
    """Whether two channels differ in more than beamformers can undo, and `value` (rows,) has no flat steps."""
    first_gram, second_gram = ((channel @ channel.mH).abs() for channel in (first, second))
    return not torch.allclose(first_gram, second_gram, rtol=1e-2, atol=0) and len(value.unique()) > len(value) / 2
