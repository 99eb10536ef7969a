"""Several parameters seen as one point a row on the product of their manifolds."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from torchra.errors import require
from torchra.manifolds import SO3, SphericalCap
from torchra.manifolds.vectors import reverse_axes
from torchra.optim.base import check_rows

# Their metric is the plain dot product, so old vectors need no transport until a direction is projected.
_EMBEDDED = (geoopt.Euclidean, geoopt.Sphere, geoopt.SphereExact, geoopt.EuclideanStiefel, SO3, SphericalCap)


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
        self.shapes = [(self.rows, *parameter.shape[len(rows) :]) for parameter in self.parameters]
        self.sizes = [parameter.numel() // self.rows for parameter in self.parameters]
        self.embedded = all(type(manifold) in _EMBEDDED for manifold in self.manifolds)

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        parts = (_real(tensor).reshape(shape) for tensor, shape in zip(tensors, self.shapes, strict=True))
        return torch.cat([reverse_axes(part).reshape(-1, self.rows) for part in parts])

    def split(self, matrix: Tensor) -> list[Tensor]:
        parts = matrix.split_with_sizes(self.sizes)
        return [reverse_axes(part.view(shape[::-1])) for part, shape in zip(parts, self.shapes, strict=True)]

    def write(self, point: Tensor) -> None:
        for parameter, part in zip(self.parameters, self.split(point), strict=True):
            parameter.copy_(part.reshape(parameter.shape))

    def _blocks(self, *matrices: Tensor) -> Iterator[Any]:
        return zip(self.manifolds, *map(self.split, matrices), strict=True)

    def _map(self, method: str, *matrices: Tensor) -> Tensor:
        return self.join([getattr(manifold, method)(*parts) for manifold, *parts in self._blocks(*matrices)])

    def retract(self, point: Tensor, tangent: Tensor) -> Tensor:
        return self._map("retr", point, tangent)

    def transport(self, start: Tensor, end: Tensor, tangent: Tensor) -> Tensor:
        return self._map("transp", start, end, tangent)

    def gradient(self, point: Tensor, euclidean: Tensor) -> tuple[Tensor, Tensor]:
        """The Riemannian gradient, and the unit normals of the rims that block descent (zero elsewhere)."""
        slopes, normals = [], []
        for manifold, part, slope in self._blocks(point, euclidean):
            if isinstance(manifold, SphericalCap) and manifold.max_angle > 0:
                normals.append(manifold.blocked_normal(part, slope))
                slopes.append(manifold.proju(normals[-1], manifold.proju(part, slope)))
            else:
                normals.append(torch.zeros_like(part))
                slopes.append(manifold.egrad2rgrad(part, slope))
        return self.join(slopes), self.join(normals)

    def free_direction(self, point: Tensor, normals: Tensor, direction: Tensor) -> Tensor:
        """`direction` along the rims that block it. Each retraction then drops what is not tangent, to first order."""
        parts = []
        for manifold, part, normal, vector in self._blocks(point, normals, direction):
            if isinstance(manifold, SphericalCap):
                vector = manifold.proju(normal, vector)
            elif self.embedded and not isinstance(manifold, SO3):
                vector = manifold.proju(part, vector)
            parts.append(vector)
        return self.join(parts)

    def inner_at(self, point: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """The inner product (rows,) of two tangents at `point`."""
        if self.embedded:
            return lambda u, v: (u * v).sum(0)

        def inner(u: Tensor, v: Tensor) -> Tensor:
            blocks = self._blocks(point, u, v)
            return torch.stack([m.inner(*parts).reshape(self.rows, -1).sum(-1) for m, *parts in blocks]).sum(0)

        return inner
