"""The memory of L-BFGS, in a form whose number of operations does not grow with its length."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Inner = Callable[[Tensor, Tensor], Tensor]
"""The inner products (..., rows) of tangents (..., coordinates, rows) with one tangent."""


class Pairs(NamedTuple):
    """Steps s and the changes y of the gradient over them, the oldest first (Byrd, Nocedal and Schnabel, 1994).

    With R the upper triangle of S^T Y, and U = S inverse(R)^T, the inverse Hessian is
    (I - U Y^T) H0 (I - Y U^T) + U diag(s . y) U^T. A pair whose u is 0 drops out.

    Attributes:
        u: (pairs, coordinates, rows).
        y: The same shape.
        sy: (pairs, rows).
    """

    u: Tensor
    y: Tensor
    sy: Tensor

    @classmethod
    def none(cls, point: Tensor) -> "Pairs":
        return cls(
            point.new_empty(0, *point.shape), point.new_empty(0, *point.shape), point.new_empty(0, point.shape[1])
        )

    def times(self, gradient: Tensor, first_guess: Tensor, inner: Inner) -> Tensor:
        """H `gradient`, for the diagonal `first_guess` H0. It equals the two-loop recursion."""
        alphas = inner(self.u, gradient)
        direction = (gradient - _combined(self.y, alphas)).mul_(first_guess)
        minus_factors = inner(self.y, direction).addcmul_(self.sy, alphas, value=-1)
        return direction.sub_(_combined(self.u, minus_factors))

    def extended(self, s: Tensor, y: Tensor, sy: Tensor, is_kept: Tensor, most: int, inner: Inner) -> "Pairs":
        """With one more pair in the rows where it `is_kept`, and without the oldest if there are more than `most`."""
        u, old_y, old_sy = (values[max(0, len(values) + 1 - most) :] for values in self)
        newest = (s * (is_kept / sy)).nan_to_num_(0.0, 0.0, 0.0)
        updated = u.new_empty(len(u) + 1, *s.shape)
        torch.addcmul(u, inner(u, y).unsqueeze(1), newest, value=-1, out=updated[:-1])
        updated[-1] = newest
        return Pairs(updated, torch.cat([old_y, y[None]]), torch.cat([old_sy, sy[None]]))


def _combined(vectors: Tensor, factors: Tensor) -> Tensor:
    return (vectors * factors.unsqueeze(1)).sum(0)
