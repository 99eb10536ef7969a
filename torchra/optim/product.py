"""Several parameters seen as one point per row on the product of their manifolds."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from torchra.errors import require
from torchra.manifolds import SO3, Box, SphericalCap
from torchra.manifolds.vectors import reverse_axes
from torchra.optim.base import check_rows

# Their metric is the plain dot product, so old vectors need no transport until a direction is projected.
_EMBEDDED = (geoopt.Euclidean, geoopt.Sphere, geoopt.SphereExact, geoopt.EuclideanStiefel, SO3, SphericalCap, Box)


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


class RowProduct:
    """Points and tangents are (coordinates, rows) matrices: the rows are last because that is fastest on a CPU."""

    def __init__(self, parameters: Sequence[Tensor], rows: torch.Size) -> None:
        self.parameters = [_real(parameter.detach()) for parameter in parameters]
        self.manifolds = [getattr(parameter, "manifold", None) or geoopt.Euclidean() for parameter in parameters]
        require(
            len({(parameter.dtype, parameter.device) for parameter in self.parameters}) == 1,
            "all parameters must have the same precision and device",
        )
        for parameter, manifold in zip(parameters, self.manifolds, strict=True):
            check_rows(rows, parameter, manifold.ndim)
        self.rows = rows.numel()
        self.sizes = [parameter.numel() // self.rows for parameter in self.parameters]
        self.embedded = all(type(manifold) in _EMBEDDED for manifold in self.manifolds)
        self._curved = [(i, m) for i, m in enumerate(self.manifolds) if type(m) is not geoopt.Euclidean]
        self._layouts = []
        for index, parameter in enumerate(self.parameters):
            shape = (self.rows, *parameter.shape[len(rows) :])
            strides = tuple(math.prod(shape[:axis]) for axis in range(len(shape)))
            self._layouts.append((shape, strides, sum(self.sizes[:index]) * self.rows))

    def _part(self, matrix: Tensor, index: int) -> Tensor:
        """The view of a contiguous matrix that has the shape of one parameter, with the rows on one axis."""
        return matrix.as_strided(*self._layouts[index])

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        matrix = self.parameters[0].new_empty(sum(self.sizes), self.rows)
        for index, tensor in enumerate(tensors):
            self._part(matrix, index).copy_(_real(tensor).reshape(self._layouts[index][0]))
        return matrix

    def per_parameter(self, values: Sequence[float]) -> Tensor:
        """A column (coordinates, 1) that holds each parameter's value at its coordinates."""
        pairs = zip(self.sizes, values, strict=True)
        return torch.cat([self.parameters[0].new_full((size, 1), value) for size, value in pairs])

    def split(self, points: Tensor) -> list[Tensor]:
        """Each parameter's values (N, ...) from any N points (coordinates, N)."""
        parts = zip(points.split(self.sizes), self._layouts, strict=True)
        return [reverse_axes(part.reshape(*shape[:0:-1], -1)) for part, (shape, _, _) in parts]

    def write(self, point: Tensor) -> None:
        for index, parameter in enumerate(self.parameters):
            parameter.copy_(self._part(point, index).view(parameter.shape))

    def _blocks(self, *matrices: Tensor) -> Iterator[Any]:
        for index, manifold in enumerate(self.manifolds):
            yield manifold, *(self._part(matrix, index) for matrix in matrices)

    def retract(self, point: Tensor, tangent: Tensor) -> Tensor:
        moved = point + tangent
        for index, manifold in self._curved:
            self._part(moved, index).copy_(manifold.retr(self._part(point, index), self._part(tangent, index)))
        return moved

    def transport(self, point: Tensor, move: Tensor, tangent: Tensor) -> Tensor:
        """`tangent`, carried along the retraction of `move`. Some of geoopt's manifolds have no other transport."""
        blocks = self._blocks(point, move, tangent)
        return self.join([manifold.transp_follow_retr(*parts) for manifold, *parts in blocks])

    def gradient(self, point: Tensor, euclidean: Tensor) -> tuple[Tensor, Tensor]:
        """The Riemannian gradient, in place, and the unit normals of the rims and sides that block descent."""
        normals = torch.zeros_like(point)
        for index, manifold in self._curved:
            part, slope = self._part(point, index), self._part(euclidean, index)
            if type(manifold) is SphericalCap and manifold.max_angle > 0:
                normal = self._part(normals, index).copy_(manifold.blocked_normal(part, slope))
                slope.copy_(manifold.proju(normal, manifold.proju(part, slope)))
            elif type(manifold) is Box:
                slope.mul_(1 - self._part(normals, index).copy_(manifold.blocked(part, slope)))
            else:
                slope.copy_(manifold.egrad2rgrad(part, slope))
        return euclidean, normals

    def free_direction(self, point: Tensor, normals: Tensor, direction: Tensor) -> Tensor:
        """`direction`, in place, as a tangent along the rims that block it. Our retractions project by themselves."""
        for index, manifold in self._curved:
            vector = self._part(direction, index)
            if isinstance(manifold, SphericalCap):
                vector.copy_(manifold.proju(self._part(normals, index), vector))
            elif isinstance(manifold, Box):
                vector.mul_(1 - self._part(normals, index))
            elif self.embedded and not isinstance(manifold, SO3):
                vector.copy_(manifold.proju(self._part(point, index), vector))
        return direction

    def inner_at(self, point: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """The inner product (rows,) of two tangents at `point`."""
        if self.embedded:
            return lambda u, v: (u * v).sum(0)

        def inner(u: Tensor, v: Tensor) -> Tensor:
            blocks = self._blocks(point, u, v)
            return torch.stack([m.inner(*parts).reshape(self.rows, -1).sum(-1) for m, *parts in blocks]).sum(0)

        return inner
