"""Adding what a user's channel model needs to a batch."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchra.errors import require
from torchra.model.batch import Batch
from torchra.model.channels.channel import Channel, described
from torchra.model.geometry.variable import Variable
from torchra.user_code import object_name

# Words that schemes, designs and run files already use.
_RESERVED = frozenset(
    "analytic beamformers boresight boresights feasible fixed geometry hidden isotropic joint left_out log_rate_sum "  # noqa: SIM905
    "objective pose powers present rates stop_reasons wsr".split()
)


def prepared_batch(batch: Batch, model: Channel) -> Batch:
    """`batch`, in float64 on the CPU, with the variables, the data and the path powers of `model`."""
    owner = f"the channel {object_name(model)}"
    batch = replace(batch, variables={**batch.variables, **declared_variables(model, batch, owner, may_replace=True)})
    wanted = (batch.array.elements, 3)
    require(
        "positions" not in batch.variables or batch.variables["positions"].shape == wanted,
        f"a variable named positions holds the elements' local positions {wanted}; {owner} must use another name",
    )
    data = model.prepare(batch)
    require(isinstance(data, Mapping), f"prepare of {owner} must return a dict of tensors; got {described(data)}")
    for name, values in data.items():
        require(
            isinstance(values, Tensor),
            f"prepare of {owner} must give tensors, but '{name}' is {described(values)}; use torch.as_tensor",
        )
        require(
            values.shape[:1] == (len(batch),),
            f"prepare of {owner} must give tensors with one row per drop, but '{name}' is {described(values)} for "
            f"{len(batch)} drops. A batch may hold only some drops, so pick the rows of stored data with "
            "batch.drop_numbers. Keep what all drops have in common in the channel itself",
        )
    batch = replace(batch, data=dict(data)).to(dtype=torch.float64)
    power = model.path_power(batch)
    require(
        isinstance(power, Tensor) and power.shape == batch.weights.shape,
        f"path_power of {owner} must have shape {tuple(batch.weights.shape)}; got {described(power)}",
    )
    require(bool(power.isfinite().all()), f"{owner} gives NaN or infinity; return 0 for a user with no path")
    return replace(batch, _path_power=power * batch.present)


def declared_variables(source: Any, batch: Batch, owner: str, *, may_replace: bool = False) -> dict[str, Variable]:
    """The checked result of `source.variables`, by name. `owner` names the source in messages.

    With `may_replace`, one that has the name of a variable of `batch` takes its place.
    """
    usage = f"{owner} must have a method variables(self, batch) that returns a list of torchra.Variable"
    require(callable(source.variables), usage)
    declared = source.variables(batch)
    found = dict[str, Variable]()
    require(isinstance(declared, Sequence) and all(isinstance(entry, Variable) for entry in declared), usage)
    for variable in declared:
        name = variable.name
        replaced = batch.variables.get(name) if may_replace else None
        is_taken = name in found or (replaced is None and (name in _RESERVED or name in batch.variables))
        require(not is_taken, f"{owner} has a variable '{name}', but that name is taken; choose another")
        if replaced is not None:
            kind = type(replaced.manifold)
            require(
                variable.shape == replaced.shape and isinstance(variable.manifold, kind),
                f"{owner} has a variable '{name}', but that name is taken; choose another. To replace the built-in "
                f"one, keep its shape {replaced.shape} and a manifold of its type, {kind.__name__}",
            )
        found[name] = variable
    return found
