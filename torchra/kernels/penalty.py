"""The kernel of the penalty on hidden users, which is the constraint of `Pose` in a `BatchedLoss`."""

import numpy as np

from torchra.kernels.compilation import kernel
from torchra.kernels.functions import at_least, dot, load_vector, plus
from torchra.kernels.lanes import accumulate, load, zero_like


@kernel("float64, float64, {}[:,:,:], {}[:,:,:], {}[:,::1], {}[:,:,:]")
def add_visibility_penalty(
    first: int,
    last: int,
    weight: float,
    margin: float,
    directions: np.ndarray,
    pose: np.ndarray,
    loss: np.ndarray,
    grad_pose: np.ndarray,
) -> None:
    """Adds weight * the sum of max(margin - normal . direction, 0)^2 to `loss`, and its gradient to `grad_pose`."""
    zero = zero_like(pose)
    for block in range(first, last):
        normal = (load(pose, (block, 2)), load(pose, (block, 5)), load(pose, (block, 8)))
        grad_normal = (zero, zero, zero)
        for entry in range(0, directions.shape[1], 3):
            direction = load_vector(directions, block, entry)
            violation = at_least(margin - dot(normal, direction), 0.0)
            accumulate(loss, (block,), weight * violation * violation)
            grad_normal = plus(grad_normal, -2 * weight * violation, direction)
        for axis in range(3):
            accumulate(grad_pose, (block, 3 * axis + 2), grad_normal[axis])
