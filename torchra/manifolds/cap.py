"""Unit vectors within a cone about +z. Inside the rim, the formulas are the sphere's (Absil et al., 2008)."""

import math
from typing import Any

import geoopt
import torch
from geoopt.utils import size2shape
from torch import Tensor

from torchra.errors import require
from torchra.manifolds.vectors import batch_last, reverse_axes, safe_sqrt


class SphericalCap(geoopt.Manifold):
    """Unit vectors (..., 3) at most `max_angle` radians (0 to pi / 2) from +z. Steps that leave it stop at its rim."""

    name = "SphericalCap"
    ndim = 1
    reversible = False

    def __init__(self, max_angle: float) -> None:
        super().__init__()
        require(0 <= max_angle <= math.pi / 2 + 1e-12, f"max_angle is in radians, from 0 to pi / 2; got {max_angle}")
        self.max_angle = min(float(max_angle), math.pi / 2)

    def extra_repr(self) -> str:
        return f"max_angle={self.max_angle:g}"

    def projx(self, x: Tensor) -> Tensor:
        """The point of the cap nearest in angle. Zero goes to the pole, and -z to the rim at +x."""
        sine, cosine = math.sin(self.max_angle), math.cos(self.max_angle)
        east, north, up = reverse_axes(x)
        least = torch.finfo(x.dtype).tiny ** 0.9
        across_squared = (east * east).addcmul(north, north)
        is_vertical = across_squared < least
        # At -z the floor stands in for the missing x component.
        east = east.masked_fill(is_vertical & (up < 0), least**0.5)
        across_squared = across_squared.clamp_min(least)
        length = across_squared.addcmul(up, up.clamp_min(0)).sqrt()
        scale = torch.minimum(sine / across_squared.sqrt(), length.reciprocal())
        height = (up / length).clamp_min(cosine).masked_fill(is_vertical & (up == 0), 1.0)
        return reverse_axes(torch.stack([east * scale, north * scale, height]))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        point, vector = batch_last(x, u)
        return reverse_axes(vector.addcmul(point, (point * vector).sum(0), value=-1))

    def blocked_normal(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The rim's outward unit normal (..., 3) where descent along -`gradient` would leave the cap, else zero."""
        sine, cosine = math.sin(self.max_angle), math.cos(self.max_angle)
        point, slope = batch_last(x, gradient)
        east, north, up = point
        across = safe_sqrt((east * east).addcmul(north, north))
        outward = torch.cat([point[:2] * (up / across), -across.unsqueeze(0)])
        on_rim = (up * sine).sub(across, alpha=cosine) < 64 * torch.finfo(x.dtype).eps
        return reverse_axes(outward * (on_rim & ((outward * slope).sum(0) < 0)))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """The gradient of a loss to be minimized, without the part that only presses against the rim.

        Left in, that part would fill Adam's second moment and make it crawl along the rim.
        """
        tangent = self.proju(x, u)
        if self.max_angle == 0:
            return torch.zeros_like(tangent)
        return self.proju(self.blocked_normal(x, tangent), tangent)

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        _, product = torch.broadcast_tensors(x, u * (u if v is None else v))
        return product.sum(-1, keepdim=keepdim)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx(x + u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        angle = (u * u).sum(-1, keepdim=True).clamp_min(torch.finfo(u.dtype).eps ** 2).sqrt()
        return self.projx(x * angle.cos() + u * (angle.sin() / angle))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        towards = self.proju(x, y)
        sine = (towards * towards).sum(-1, keepdim=True).clamp_min(torch.finfo(x.dtype).eps ** 2).sqrt()
        cosine = (x * y).sum(-1, keepdim=True)
        # Opposite points of a hemisphere's rim are joined over the pole.
        pole = torch.eye(3, dtype=x.dtype, device=x.device)[2]
        opposite = (cosine < 0) & (sine < 8 * torch.finfo(x.dtype).eps)
        return torch.where(opposite, pole, towards / sine) * torch.atan2(sine, cosine)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return 2 * torch.atan2((x - y).norm(dim=-1, keepdim=keepdim), (x + y).norm(dim=-1, keepdim=keepdim))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def random(self, *size: Any, dtype: Any = None, device: Any = None, generator: Any = None) -> Tensor:
        """Points distributed uniformly by area; `size` ends in 3."""
        shape = size2shape(*size)
        self._assert_check_shape(shape, "x")
        depth, turn = torch.rand(2, *shape[:-1], dtype=dtype, device=device, generator=generator)
        depth = depth * 2 * math.sin(self.max_angle / 2) ** 2
        azimuth = turn * 2 * math.pi
        across = (depth * (2 - depth)).sqrt()
        points = torch.stack([across * azimuth.cos(), across * azimuth.sin(), 1 - depth], -1)
        return geoopt.ManifoldTensor(points, manifold=self)

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: int | None = None) -> Tensor:
        """The pole. geoopt's interface passes a seed, on which it does not depend."""
        shape = size2shape(*size)
        self._assert_check_shape(shape, "x")
        return geoopt.ManifoldTensor(torch.eye(3, dtype=dtype, device=device)[2].expand(shape).clone(), manifold=self)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        if tuple(shape[-1:]) != (3,):
            return False, f"'{name}' must have shape (..., 3), not {tuple(shape)}"
        return True, None

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> tuple[bool, str | None]:
        length = x.norm(dim=-1)
        if not torch.allclose(length, torch.ones_like(length), atol=atol, rtol=rtol):
            return False, "the length is not 1"
        if (torch.atan2(x[..., :2].norm(dim=-1), x[..., 2]) > self.max_angle + atol).any():
            return False, f"the angle from +z is over {self.max_angle:g} radians"
        return True, None

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if not torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol):
            return False, "u is not at right angles to x"
        return True, None
