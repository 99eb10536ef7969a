"""The kernels that make the paper's loss from its rates: the shares of the power, the weighted sum and the penalty."""

from torchra.kernels.functions import at_least, dot, load_vector, plus
from torchra.kernels.lanes import Entries, sqrt, zero_like
from torchra.kernels.steps import kernel


@kernel
def share_power(users: int, variable: Entries, length: float, amplitudes: Entries) -> None:
    """`amplitudes` of that `length`, in the direction of the `variable`. They are followed by the factor."""
    square = zero_like(variable)
    for k in range(users):
        square += variable[k] * variable[k]
    factor = length / sqrt(square)
    amplitudes[users] = factor
    for k in range(users):
        amplitudes[k] = factor * variable[k]


@kernel
def weighted_sum(
    users: int, rates: Entries, slopes: Entries, amplitudes: Entries, length: float, loss: Entries, gradient: Entries
) -> None:
    """Writes `loss` = rates . slopes, and turns its `gradient` by the amplitudes into that by their variable."""
    total = along = zero_like(rates)
    for k in range(users):
        total += rates[k] * slopes[k]
        along += gradient[k] * amplitudes[k]
    loss[0] = total
    along *= 1 / (length * length)
    for k in range(users):
        gradient[k] = (gradient[k] - along * amplitudes[k]) * amplitudes[users]


@kernel
def add_visibility_penalty(
    users: int, weight: float, margin: float, directions: Entries, pose: Entries, loss: Entries, grad_pose: Entries
) -> None:
    """Adds weight * the sum of max(margin - normal . direction, 0)^2 to `loss`, and its gradient to `grad_pose`."""
    zero = zero_like(pose)
    normal = (pose[2], pose[5], pose[8])
    grad_normal = (zero, zero, zero)
    for k in range(users):
        direction = load_vector(directions, 3 * k)
        violation = at_least(margin - dot(normal, direction), 0.0)
        loss[0] += weight * violation * violation
        grad_normal = plus(grad_normal, -2 * weight * violation, direction)
    grad_pose[2] += grad_normal[0]
    grad_pose[5] += grad_normal[1]
    grad_pose[8] += grad_normal[2]
