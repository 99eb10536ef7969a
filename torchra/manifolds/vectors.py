"""Small-vector arithmetic that is fast on large batches and has finite gradients at zero."""

import torch
from torch import Tensor


def reverse_axes(tensor: Tensor) -> Tensor:
    """A view with the axes in reverse order: (batch, ..., 3) becomes (3, ..., batch), and back.

    CPU kernels vectorise along the innermost axis only, so hot code puts the batch there and not an axis of length 3.
    """
    return tensor.permute(list(range(tensor.ndim - 1, -1, -1)))


def batch_last(*tensors: Tensor) -> list[Tensor]:
    """The tensors, broadcast together, with reversed axes."""
    same = all(tensor.shape == tensors[0].shape for tensor in tensors)
    return [reverse_axes(tensor) for tensor in (tensors if same else torch.broadcast_tensors(*tensors))]


def safe_sqrt(square: Tensor) -> Tensor:
    """A square root that stays above zero, so that it can be divided by and differentiated."""
    return square.clamp_min(torch.finfo(square.dtype).tiny ** 0.9).sqrt()


def sqrt_or_zero(square: Tensor) -> Tensor:
    """The square root where `square` is above 0, and elsewhere 0 with derivatives 0."""
    positive = square > torch.finfo(square.dtype).tiny ** 0.6
    return torch.where(positive, torch.where(positive, square, 1).sqrt(), 0)


def unit(vector: Tensor, dim: int = -1) -> Tensor:
    """The vector scaled to length 1; zero stays zero."""
    return vector / ((vector * vector).sum(dim, keepdim=True) + torch.finfo(vector.dtype).tiny ** 0.9).sqrt()


def perpendicular(vector: Tensor) -> Tensor:
    """A unit vector at right angles to `vector` (..., 3): vector x z, or x if the vector is vertical."""
    x, y, _ = vector.unbind(-1)
    vertical = x * x + y * y < 1e-24
    return unit(torch.stack([torch.where(vertical, 1.0, y), torch.where(vertical, 0.0, -x), torch.zeros_like(x)], -1))


def pair_distances(points: Tensor) -> Tensor:
    """The distances (..., N (N - 1) / 2) between `points` (..., N, C). Their gradient parts points that coincide."""
    count, coordinates = points.shape[-2:]
    first, second = torch.triu_indices(count, count, 1, device=points.device)
    flipped = reverse_axes(points).contiguous()
    differences = flipped.index_select(1, first) - flipped.index_select(1, second)
    # Far below rounding for points that differ. Its direction is arbitrary, but lies along no axis.
    offset = torch.arange(1, coordinates + 1, dtype=points.dtype, device=points.device) * 1e-15
    return reverse_axes((differences + offset.view(-1, *[1] * (points.ndim - 1))).square().sum(0).sqrt())
