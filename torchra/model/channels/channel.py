"""The interface of channel models: from a geometry to the channel matrix."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchra.errors import InputError, require
from torchra.model.antennas.patterns import CosinePattern
from torchra.model.beamforming.downlink import squared_magnitude
from torchra.model.geometry.frames import pose_from_normal
from torchra.model.geometry.variable import Variable
from torchra.user_code import instance_of, object_name

if TYPE_CHECKING:
    from torchra.model.batch import Batch


class Channel:
    """A channel model. A subclass defines `__call__`; a plain function with the same arguments is a channel too.

    Row d of the result may depend only on row d of the batch and of the geometry. Solvers repeat and reorder the
    drops, so anything that belongs to a drop must come from the batch: see `prepare`.

    Element m has the local position p, which is row m of `geometry.get("positions", batch.element_positions)`. The
    key "positions" (D, M, 3) exists only for movable elements. The element is at the global position
    `batch.array.centre + pose @ (p + [0, 0, batch.array.panel_radius])`, and it points along `pose @ boresights[m]`.
    With several panels, `pose` is that of the element's panel. With several sites, the centre is that site's row of
    `batch.array.site_centres`. The element's power gain is `batch.array.pattern(direction)`, for a unit direction in
    its own frame. For the paper's element, `batch.array.pattern.amplitude(cosine)` is the square root of that gain.

    Attributes:
        allows_float32: Whether `search` may rank its starts in float32, whatever precision was asked for.
    """

    allows_float32: Any = False

    def __call__(self, batch: "Batch", geometry: Mapping[str, Tensor]) -> Tensor:
        """H of `batch.channel_shape`, complex, as an amplitude gain. `geometry` has every variable's value (D, ...)."""
        raise InputError(f"the channel {object_name(self)} must define __call__(self, batch, geometry)")

    def variables(self, batch: "Batch") -> Sequence[Variable]:
        """The variables that this model adds. One with the name of one of `batch.variables` takes its place."""
        return ()

    def prepare(self, batch: "Batch") -> Mapping[str, Tensor]:
        """Tensors (D, ...) that do not depend on the geometry, such as fading. They are kept in `batch.data`.

        It runs in float64 on the CPU. It runs again for every chunk of drops, and must give a drop the same values
        each time.
        """
        return {}

    def path_power(self, batch: "Batch") -> Tensor:
        """About the power gain (D, K) from one element to each user. It is 0 only for a user with no path.

        By default it is measured with elements of p = 0, in six poses that face along the axes.
        """
        axes = torch.eye(3, dtype=batch.weights.dtype, device=batch.weights.device)
        normals = torch.cat([axes, -axes])
        unmoved, boresights = batch.unmoved()
        poses = [pose.expand_as(unmoved) for pose in pose_from_normal(normals, normals.new_zeros(6))]
        batch = batch.with_pattern(CosinePattern(0))
        with torch.no_grad():
            channels = (batch.channel(pose, boresights).unflatten(-1, (batch.array.site_count, -1)) for pose in poses)
            powers = [squared_magnitude(channel).mean(-1) for channel in channels]
        return served_power(batch, batch.band.mean(torch.stack(powers).mean(0)).mT)

    def is_line_of_sight(self, batch: "Batch") -> bool:
        """Whether each user's channel is mostly the paper's spherical wave. Other channels have more local optima."""
        return False


def served_power(batch: "Batch", by_site: Tensor) -> Tensor:
    """(D, K): the mean of `by_site` (D, sites, K antennas) over a receiver's antennas, and its sites."""
    power = by_site.unflatten(-1, (-1, batch.terminal.antennas)).mean(-1)
    return (power * batch.serves).sum(1) / batch.serves.sum(1)


@dataclass(frozen=True)
class FunctionChannel(Channel):
    __wrapped__: Callable[["Batch", Mapping[str, Tensor]], Tensor]

    def __call__(self, batch: "Batch", geometry: Mapping[str, Tensor]) -> Tensor:
        return self.__wrapped__(batch, geometry)


def as_channel_model(given: Any) -> Channel:
    """A `Channel` from one, from a function, from a class, or from a name such as "mymodule:MyChannel"."""
    model = instance_of(given, "channel")
    if isinstance(model, Channel):
        return model
    require(callable(model), f"a channel is a torchra.Channel or a function (batch, geometry); got {model!r}")
    for hook in ("variables", "prepare"):
        if hasattr(model, hook):
            raise InputError(f"the channel {object_name(model)} has {hook}; derive it from torchra.Channel")
    return FunctionChannel(model)


def checked_call(model: Channel, batch: "Batch", geometry: Mapping[str, Tensor]) -> Tensor:
    """A user's channel in the batch's precision, with zeros for padding. Refuses a result of the wrong kind."""
    result = model(batch, dict(geometry))
    antennas = batch.terminal.antennas
    rows = f"Each user has {antennas} rows, one for each antenna. " if antennas > 1 else ""
    require(
        isinstance(result, Tensor) and result.shape == batch.channel_shape and result.is_complex(),
        f"the channel {object_name(model)} must return a complex tensor (drops, [subcarriers,] users, elements), "
        f"here {batch.channel_shape}; got {described(result)}. {rows}A batch may hold any of the drops, so keep what "
        "belongs to a drop in `prepare`, and pick the rows of stored data with batch.drop_numbers",
    )
    is_present = batch.band.spread(batch.terminal.per_antenna(batch.present))
    result = torch.where(is_present.unsqueeze(-1), result.to(batch.weights.dtype.to_complex()), 0)
    # A variable that the model does not use has the gradient 0, and not none.
    return sum((0 * value.sum() for value in geometry.values() if value.requires_grad), result)


def described(value: Any) -> str:
    """What a user's function returned, for a message."""
    if isinstance(value, Tensor):
        return f"a {str(value.dtype).removeprefix('torch.')} tensor of shape {tuple(value.shape)}"
    return f"an object of type {type(value).__name__}"
