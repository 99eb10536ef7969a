"""The coordinates in which local optimizers move a variable.

They are the variable's own, but a pose on a mount with limits moves in its three angles. The limits are then the
sides of a box, along which the optimizers can slide.
"""

from collections.abc import Mapping

import geoopt
from torch import Tensor

from torchra.model.geometry.angles import angles_to_pose
from torchra.model.geometry.mount import MountedPoses
from torchra.model.geometry.variable import DesignValues, Variable


def has_angles(variable: Variable) -> bool:
    return type(variable.manifold) is MountedPoses


def as_parameter(variable: Variable, values: Tensor) -> Tensor:
    """A trainable tensor with the coordinates of `values` `(..., *shape)`."""
    manifold = variable.manifold
    if has_angles(variable):
        return geoopt.ManifoldParameter(manifold.angles(values), manifold.limits)
    return geoopt.ManifoldParameter(values, manifold)


def as_design(variables: Mapping[str, Variable], coordinates: Mapping[str, Tensor]) -> DesignValues:
    """The values that the `coordinates` of these `variables` stand for."""
    return {name: angles_to_pose(x) if has_angles(variables[name]) else x for name, x in coordinates.items()}
