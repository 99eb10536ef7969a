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
from torchra.optim.projections import projections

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
        self._curved = [
            (index, projections(manifold, self.embedded))
            for index, manifold in enumerate(self.manifolds)
            if type(manifold) is not geoopt.Euclidean
        ]
        self._layouts = []
        for index, parameter in enumerate(self.parameters):
            shape = (self.rows, *parameter.shape[len(rows) :])
            strides = tuple(math.prod(shape[:axis]) for axis in range(len(shape)))
            self._layouts.append((shape, strides, sum(self.sizes[:index]) * self.rows))

    def _part(self, matrix: Tensor, index: int) -> Tensor:
        """The view of a contiguous matrix that has the shape of one parameter, with the rows on one axis."""
        shape, strides, offset = self._layouts[index]
        return matrix.as_strided(shape, strides, matrix.storage_offset() + offset)

    def new_vectors(self, count: int) -> Tensor:
        """Zeros (count, coordinates, rows)."""
        return self.parameters[0].new_zeros(count, sum(self.sizes), self.rows)

    def join(self, tensors: Sequence[Tensor], matrix: Tensor) -> None:
        """Writes one tensor for each parameter to the `matrix`."""
        for index, tensor in enumerate(tensors):
            self._part(matrix, index).copy_(_real(tensor).reshape(self._layouts[index][0]))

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

    def retract(self, point: Tensor, tangent: Tensor, moved: Tensor) -> None:
        """Writes the new point to `moved`."""
        torch.add(point, tangent, out=moved)
        for index, curved in self._curved:
            curved.retract(self._part(point, index), self._part(tangent, index), self._part(moved, index))

    def transport(self, point: Tensor, move: Tensor, tangents: Tensor) -> Tensor:
        """`tangents`, carried along the retraction of `move`. Some of geoopt's manifolds have no other transport."""
        carried = torch.empty_like(tangents)
        for tangent, target in zip(tangents, carried, strict=True):
            blocks = self._blocks(point, move, tangent)
            self.join([manifold.transp_follow_retr(*parts) for manifold, *parts in blocks], target)
        return carried

    def make_riemannian(self, point: Tensor, gradient: Tensor, normals: Tensor) -> None:
        """Changes a Euclidean `gradient`, and writes the unit normals of the rims and sides that block descent."""
        for index, curved in self._curved:
            curved.make_riemannian(self._part(point, index), self._part(gradient, index), self._part(normals, index))

    def free_direction(self, point: Tensor, normals: Tensor, direction: Tensor) -> Tensor:
        """`direction`, in place, as a tangent along the rims that block it."""
        for index, curved in self._curved:
            curved.free(self._part(point, index), self._part(normals, index), self._part(direction, index))
        return direction

    def inner_at(self, point: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """The inner products (..., rows) of tangents (..., coordinates, rows) at `point`."""
        if self.embedded:
            return lambda u, v: (u * v).sum(-2)

        def inner(u: Tensor, v: Tensor) -> Tensor:
            if u.ndim == 3:
                return torch.stack(list(map(inner, u, v.expand_as(u)))) if len(u) else u.sum(1)
            blocks = self._blocks(point, u, v)
            return torch.stack([m.inner(*parts).reshape(self.rows, -1).sum(-1) for m, *parts in blocks]).sum(0)

        return inner
