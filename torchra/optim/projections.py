"""What L-BFGS does on one manifold, in place. Ours take fewer operations here than in their differentiable methods."""

import math

import geoopt
import torch
from torch import Tensor

from torchra.manifolds import SO3, Box, SphericalCap
from torchra.manifolds.vectors import reverse_axes

RIM = 64
"""A boresight this many rounding errors from the rim is on it, as in `SphericalCap.blocked_normal`."""


class Projections:
    """For any manifold. All tensors have the shape of a parameter."""

    def __init__(self, manifold: geoopt.Manifold, is_embedded: bool) -> None:
        self.manifold = manifold
        self._is_embedded = is_embedded

    def make_riemannian(self, point: Tensor, gradient: Tensor, normals: Tensor) -> None:
        """Changes a Euclidean `gradient`, and writes the unit `normals` of the rims and sides that block descent."""
        gradient.copy_(self.manifold.egrad2rgrad(point, gradient))

    def free(self, point: Tensor, normals: Tensor, direction: Tensor) -> None:
        """Makes `direction` a tangent along the rims that block it. Our own retractions project by themselves."""
        if self._is_embedded and not isinstance(self.manifold, SO3 | SphericalCap | Box):
            direction.copy_(self.manifold.proju(point, direction))

    def retract(self, point: Tensor, step: Tensor, moved: Tensor) -> None:
        """`moved` holds point + step, and gets the retraction."""
        moved.copy_(self.manifold.retr(point, step))


class _Rotations(Projections):
    def make_riemannian(self, point: Tensor, gradient: Tensor, normals: Tensor) -> None:
        torch.mul(_turned(point, _doubled_axis(point, gradient)), 0.5, out=gradient)

    def retract(self, point: Tensor, step: Tensor, moved: Tensor) -> None:
        """Rodrigues' formula, and one Newton step towards orthogonality, as in `SO3.expmap`."""
        axis = _doubled_axis(point, step)
        half_turns = torch.linalg.vector_norm(axis, dim=-1, keepdim=True).div_(4 * math.pi)
        axis.mul_(half_turns.sinc())
        first = _turned(point, axis)
        torch.addcmul(point, first, half_turns.mul_(math.pi).cos_(), value=1 / 2, out=moved)
        moved.add_(_turned(first, axis), alpha=1 / 8)
        columns = reverse_axes(moved)
        gram = (columns.unsqueeze(0) * columns.unsqueeze(1)).sum(2)
        columns.lerp_((columns.unsqueeze(0) * gram.unsqueeze(2)).sum(1), -1 / 2)


def _doubled_axis(rotation: Tensor, matrix: Tensor) -> Tensor:
    """Twice the vector w (..., 1, 3) for which R skew(w) is the tangent nearest to `matrix`."""
    return reverse_axes(torch.linalg.cross(reverse_axes(matrix), reverse_axes(rotation), dim=0).sum(1, keepdim=True))


def _turned(matrix: Tensor, axis: Tensor) -> Tensor:
    """matrix @ skew(axis)."""
    return reverse_axes(torch.linalg.cross(reverse_axes(matrix), reverse_axes(axis), dim=0))


class _Caps(Projections):
    def make_riemannian(self, point: Tensor, gradient: Tensor, normals: Tensor) -> None:
        angle = self.manifold.max_angle
        sine, cotangent = math.sin(angle), 1 / math.tan(angle)
        _remove_part(gradient, point)
        east, north, up = point.unbind(-1)
        on_rim = up.sub(east.hypot(north), alpha=cotangent) < RIM * torch.finfo(point.dtype).eps / sine
        # On the rim, a tangent that points up points inwards, and the outward normal is x cot - e_z / sin.
        is_blocked = on_rim.logical_and_(gradient[..., 2] > 0).unsqueeze(-1)
        torch.mul(point, cotangent, out=normals)[..., 2].sub_(1 / sine)
        gradient.addcmul_(normals.mul_(is_blocked), gradient[..., 2:].clone(), value=1 / sine)

    def free(self, point: Tensor, normals: Tensor, direction: Tensor) -> None:
        _remove_part(direction, normals)

    def retract(self, point: Tensor, step: Tensor, moved: Tensor) -> None:
        east, north, up = moved.unbind(-1)
        # So little changes no other point, but it sends -z to the rim.
        across = east.add_(torch.finfo(east.dtype).tiny ** 0.9).hypot(north)
        up.clamp_min_(across / math.tan(self.manifold.max_angle))
        moved.div_(across.hypot_(up).unsqueeze(-1))


def _remove_part(vectors: Tensor, units: Tensor) -> None:
    """Takes from `vectors` (..., 3) their parts along `units` of length 1 or 0."""
    along = (reverse_axes(vectors) * reverse_axes(units)).sum(0)
    reverse_axes(vectors).addcmul_(reverse_axes(units), along, value=-1)


class _Boxes(Projections):
    def make_riemannian(self, point: Tensor, gradient: Tensor, normals: Tensor) -> None:
        self.free(point, normals.copy_(self.manifold.blocked(point, gradient)), gradient)

    def free(self, point: Tensor, normals: Tensor, direction: Tensor) -> None:
        direction.addcmul_(direction, normals, value=-1)

    def retract(self, point: Tensor, step: Tensor, moved: Tensor) -> None:
        moved.copy_(self.manifold.projx(moved))


def projections(manifold: geoopt.Manifold, is_embedded: bool) -> Projections:
    """By exact type: a subclass runs its own code. So does a cap that is a single point."""
    own = {SO3: _Rotations, SphericalCap: _Caps, Box: _Boxes}.get(type(manifold), Projections)
    return (own if getattr(manifold, "max_angle", 1) else Projections)(manifold, is_embedded)
