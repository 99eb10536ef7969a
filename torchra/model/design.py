"""The variables of the problem, as a module."""

import geoopt
import torch
from torch import Tensor

from torchra.manifolds import SO3, SphericalCap
from torchra.model.batch import Batch
from torchra.model.precoding import mrt


class Design(torch.nn.Module):
    """A pose, boresights and beamformers for D drops. Calling it on a `Batch` gives the rates (D, K) in bit/s/Hz.

    pose: (D, 3, 3) on `SO3`, from local to global; (1, 3, 3) is shared by all drops.
    boresights: (D, M, 3) on a `SphericalCap`, local; (1, M, 3) is shared.
    beamformer_parts: (D, M, K, 2), real and imaginary, in sqrt(W). They are stored apart because `Module.to` and
        geoopt's optimizers mishandle complex parameters; `beamformers` is the complex view.
    """

    def __init__(self, pose: Tensor, boresights: Tensor, beamformers: Tensor, max_steer: float) -> None:
        super().__init__()
        self.pose = geoopt.ManifoldParameter(_copy(pose), manifold=SO3())
        self.boresights = geoopt.ManifoldParameter(_copy(boresights), manifold=SphericalCap(max_steer))
        self.beamformer_parts = torch.nn.Parameter(_copy(torch.view_as_real(beamformers.resolve_conj())))

    @classmethod
    def unmoved(cls, batch: Batch) -> "Design":
        """The start pose, boresights along the normal, and maximum-ratio beams."""
        pose, boresights = batch.unmoved()
        return cls(pose, boresights, mrt(batch.channel(pose, boresights), batch.power), batch.array.max_steer)

    @property
    def beamformers(self) -> Tensor:
        return torch.view_as_complex(self.beamformer_parts)

    def channel(self, batch: Batch) -> Tensor:
        """h[k, m] (D, K, M)."""
        return batch.channel(self.pose, self.boresights)

    def forward(self, batch: Batch) -> Tensor:
        return batch.rates(self.pose, self.boresights, self.beamformers)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)
