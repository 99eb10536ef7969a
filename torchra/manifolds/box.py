"""Numbers between two bounds."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from torchra.constants import constant_like
from torchra.errors import require


class Box(geoopt.Manifold):
    """Real numbers between two bounds. A step that leaves the box stops at its side.

    Args:
        lower: a number, or an array that broadcasts against the last axes of a point.
        upper: the same for the upper bound.
    """

    name = "Box"
    ndim = 0
    reversible = False

    def __init__(self, lower: Any, upper: Any) -> None:
        super().__init__()
        self.lower, self.upper = (torch.as_tensor(b, dtype=torch.float64, device="cpu") for b in (lower, upper))
        require(
            bool(((self.upper - self.lower).isfinite() & (self.lower <= self.upper)).all()),
            f"a Box needs finite bounds with lower <= upper; got {lower} and {upper}",
        )

    def extra_repr(self) -> str:
        return f"lower={self.lower.tolist()}, upper={self.upper.tolist()}"

    def _sides(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return constant_like(self.lower, like), constant_like(self.upper, like)

    def projx(self, x: Tensor) -> Tensor:
        return x.clamp(*self._sides(x))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.broadcast_tensors(x, u)[1]

    def blocked(self, x: Tensor, gradient: Tensor) -> Tensor:
        """True for the coordinates in which descent along -`gradient` would leave the box."""
        lower, upper = self._sides(x)
        return ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """The gradient of a loss to be minimized, without the part that only presses against a side."""
        return u * ~self.blocked(x, u)

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        return self.proju(x, u * (u if v is None else v))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx(x + u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.retr(x, u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return (y - x).abs()

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> tuple[bool, str | None]:
        if not torch.allclose(self.projx(x), x, atol=atol, rtol=rtol):
            return False, "a number is outside its bounds"
        return True, None

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        return True, None
