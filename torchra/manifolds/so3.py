"""The rotation group, as an embedded submanifold (Absil et al., 2008)."""

from typing import Any

import geoopt
import torch
from geoopt.utils import size2shape
from torch import Tensor

from torchra.linear_algebra import determinant_3x3, svd
from torchra.manifolds.vectors import batch_last, reverse_axes, safe_sqrt, unit


def _product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right for matrices with reversed axes, (column, row, ...)."""
    return (left.unsqueeze(0) * right.unsqueeze(2)).sum(1)


def _doubled_generator(rotation: Tensor, tangent: Tensor) -> Tensor:
    body = _product(rotation.transpose(0, 1), tangent)
    return body - body.transpose(0, 1)


def _generator(rotation: Tensor, tangent: Tensor) -> Tensor:
    """The skew part of rotation^T tangent, with reversed axes."""
    return _doubled_generator(rotation, tangent) * 0.5


def _roma() -> Any:
    """Importing roma takes as long as importing torch, so a plain solve does without it."""
    import roma

    return roma


def _procrustes(matrix: Tensor) -> Tensor:
    """The nearest rotation, U diag(1, 1, det(U V^T)) V^T (Umeyama, 1991)."""
    left, _, right = svd(matrix)
    third_column = torch.linalg.cross(left[..., 0], left[..., 1])
    third_row = torch.linalg.cross(right[..., 0, :], right[..., 1, :])
    return left[..., :2] @ right[..., :2, :] + third_column.unsqueeze(-1) * third_row.unsqueeze(-2)


def skew(vector: Tensor) -> Tensor:
    """The matrix (..., 3, 3) that takes a to `vector` x a."""
    x, y, z = vector.unbind(-1)
    zero = torch.zeros_like(x)
    return torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))


class SO3(geoopt.Manifold):
    """Rotation matrices (..., 3, 3), with the Frobenius metric of the space around them.

    A tangent at R is R skew(delta), and its norm is sqrt(2) times the angle |delta| in radians.

    Examples:
        >>> rotations = torchra.manifolds.SO3().random(5, 3, 3)
        >>> torch.allclose(rotations @ rotations.mT, torch.eye(3), atol=1e-5)
        True
    """

    name = "SO3"
    ndim = 2
    reversible = False

    def projx(self, x: Tensor) -> Tensor:
        """The nearest rotation. A matrix that is not finite gives NaN and leaves the others alone."""
        finite = x.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        matrix = torch.where(finite, x, torch.eye(3, dtype=x.dtype, device=x.device))
        # The SVD's own gradient is not finite at a rotation, where all singular values are equal.
        nearest = _roma().special_procrustes if x.requires_grad and torch.is_grad_enabled() else _procrustes
        return torch.where(finite, nearest(matrix), torch.nan)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        rotation, vector = batch_last(x, u)
        return reverse_axes(_product(rotation, _generator(rotation, vector)))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, u)

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        _, product = torch.broadcast_tensors(x, u * (u if v is None else v))
        return product.sum((-2, -1), keepdim=keepdim)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        # Rodrigues' formula, because matrix_exp's result depends on the batch it is in.
        rotation, tangent = batch_last(x, u)
        # Twice the generator, whose squares add up to 8 times that of the angle.
        generator = _doubled_generator(rotation, tangent)
        half_angle = (generator * generator).sum((0, 1)).mul(1 / 32).clamp_min(torch.finfo(x.dtype).eps ** 2).sqrt()
        generator = generator * (half_angle.sin() / half_angle)
        first = _product(rotation, generator)
        moved = rotation.addcmul(first, half_angle.cos(), value=1 / 2).add(_product(first, generator), alpha=1 / 8)
        # One Newton step towards orthogonality, R <- (3 R - R R^T R) / 2, keeps rounding from adding up.
        return reverse_axes(moved.lerp(_product(moved, _product(moved.transpose(0, 1), moved)), -1 / 2))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.expmap(x, u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return x @ skew(_roma().rotmat_to_rotvec(x.mT @ y))

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return safe_sqrt(self.inner(x, self.logmap(x, y), keepdim=keepdim))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Left translation, an isometry: the same turn about the body's own axes."""
        start, end, tangent = batch_last(x, y, v)
        return reverse_axes(_product(end, _generator(start, tangent)))

    def random(self, *size: Any, dtype: Any = None, device: Any = None, generator: Any = None) -> Tensor:
        """Uniformly distributed rotations; `size` ends in (3, 3)."""
        shape = size2shape(*size)
        self._assert_check_shape(shape, "x")
        quaternion = torch.randn(*shape[:-2], 4, dtype=dtype, device=device, generator=generator)
        return geoopt.ManifoldTensor(_roma().unitquat_to_rotmat(unit(quaternion)), manifold=self)

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: int | None = None) -> Tensor:
        """The identity. geoopt's interface passes a seed, on which it does not depend."""
        shape = size2shape(*size)
        self._assert_check_shape(shape, "x")
        return geoopt.ManifoldTensor(torch.eye(3, dtype=dtype, device=device).expand(shape).clone(), manifold=self)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        if tuple(shape[-2:]) != (3, 3):
            return False, f"'{name}' must have shape (..., 3, 3), not {tuple(shape)}"
        return True, None

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> tuple[bool, str | None]:
        if not torch.allclose(x.mT @ x, torch.eye(3, dtype=x.dtype, device=x.device), atol=atol, rtol=rtol):
            return False, "the columns are not orthonormal"
        if (determinant_3x3(x) < 0).any():
            return False, "the determinant is -1: this is a reflection"
        return True, None

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if not torch.allclose(x.mT @ u, -u.mT @ x, atol=atol, rtol=rtol):
            return False, "x^T u is not skew-symmetric"
        return True, None
