"""The variables of the problem, as a module."""

import warnings
from typing import Any

import geoopt
import torch
from torch import Tensor

from torchra.errors import InputWarning, require
from torchra.linear_algebra import determinant_3x3
from torchra.manifolds import SO3, SphericalCap
from torchra.model.arguments import as_tensor
from torchra.model.batch import Batch
from torchra.model.beamforming.precoding import mrt
from torchra.model.geometry.feasibility import cap_error, rotation_error

# Above float32's rounding and the step of a finite difference, and too small to change a rate noticeably.
_SLACK = 1e-3
_CONSTRAINTS = (
    "its pose is not a rotation; step it with a geoopt or torchra optimizer, or call design.pose.proj_()",
    "a boresight is not a unit vector within its cap; step the boresights with a geoopt or torchra optimizer, "
    "or call design.boresights.proj_()",
    "its beamformers use more than the power limit; step them with torchra.optim.WMMSE, or scale them down",
)


class Design(torch.nn.Module):
    """A pose, boresights and beamformers for D drops. Calling it on a `Batch` gives the rates (D, K) in bit/s/Hz.

    A design that has left its manifolds or the power limit gets an `InputWarning`, because no array can reach its
    rates. That check waits for a GPU once per call; `Batch.channel` and `Batch.rates` make no such check.

    Args:
        pose: `(D, [panels,] 3, 3)`, from local to global; one row is shared by all drops. It is kept on `SO3`, so
            a reflection is refused.
        boresights: (D, M, 3), local; (1, M, 3) is shared. They are kept on a `SphericalCap`.
        beamformers: (D, M, K), complex, in sqrt(W). The parameter `beamformer_parts` (D, M, K, 2) keeps their real and
            imaginary parts, because `Module.to` and geoopt's optimizers mishandle complex parameters.
        max_steer: the half-angle of the cap, in radians.
    """

    def __init__(self, pose: Tensor, boresights: Tensor, beamformers: Tensor, max_steer: float) -> None:
        super().__init__()
        pose = _copy(as_tensor(pose, "pose"))
        boresights = _copy(as_tensor(boresights, "boresights"))
        beams = _copy(as_tensor(beamformers, "beamformers"))
        require(pose.shape[-2:] == (3, 3), f"pose must have shape (drops, 3, 3); got {tuple(pose.shape)}")
        require(boresights.shape[-1:] == (3,), f"boresights must be (drops, M, 3); got {tuple(boresights.shape)}")
        pose, boresights = (tensor if tensor.is_floating_point() else tensor.double() for tensor in (pose, boresights))
        require(
            not bool((determinant_3x3(pose.double()) < 0).any()),
            "a pose has a negative determinant, so it is a reflection; change the sign of one of its columns",
        )
        beams = beams if beams.is_complex() else beams.to(pose.dtype.to_complex())
        self.pose = geoopt.ManifoldParameter(pose, manifold=SO3())
        self.boresights = geoopt.ManifoldParameter(boresights, manifold=SphericalCap(max_steer))
        self.beamformer_parts = torch.nn.Parameter(_copy(torch.view_as_real(beams.resolve_conj())))
        self._max_steer = max_steer

    @classmethod
    def unmoved(cls, batch: Batch) -> "Design":
        """The start pose, boresights along the normal, and maximum-ratio beams."""
        _require_one_cell(batch)
        pose, boresights = batch.unmoved()
        beamformers = mrt(batch.channel(pose, boresights), batch.power / batch.band.subcarriers)
        return cls(pose, boresights, beamformers, batch.array.max_steer)

    @property
    def beamformers(self) -> Tensor:
        """A complex view (D, M, K) of `beamformer_parts`, in sqrt(W)."""
        return torch.view_as_complex(self.beamformer_parts)

    def channel(self, batch: Batch) -> Tensor:
        """The channel H (D, K, M) of this design on the drops of `batch`."""
        return self._checked(batch.channel(self.pose, self.boresights), None)

    def forward(self, batch: Batch) -> Tensor:
        """The rates (D, K) in bit/s/Hz on the drops of `batch`."""
        _require_one_cell(batch)
        return self._checked(batch.rates(self.pose, self.boresights, self.beamformers), batch)

    def _checked(self, result: Tensor, batch: Batch | None) -> Tensor:
        errors = [rotation_error(self.pose.detach()), cap_error(self.boresights.detach(), self._max_steer)]
        if batch is not None:
            beams = self.beamformers.detach().reshape(-1, *batch.band.axis, *self.beamformers.shape[-2:])
            errors.append(batch.link.power_use(beams, batch.power) - 1)
        return result + torch.ops.torchra.warn_of_errors(torch.stack([error.amax().float() for error in errors]))


def _require_one_cell(batch: Batch) -> None:
    require(
        batch.cells.size == 1 and batch.terminal.antennas == 1,
        "a Design knows no cells, and no users with several antennas; write your loop on torchra.make_problem",
    )


# `torch.library.custom_op` would be shorter, but in torch 2.4 its operators fail under `torch.func`.
_OPERATOR = "torchra::warn_of_errors"
torch.library.define(_OPERATOR, "(Tensor errors) -> Tensor")


@torch.library.impl(_OPERATOR, "default")
def _warn_of_errors(errors: Tensor) -> Tensor:
    """Returns 0. As an operator whose result is used, the check also runs under `torch.compile` and `vmap`."""
    for error, constraint in zip(errors.tolist(), _CONSTRAINTS, strict=False):
        if error > _SLACK:
            message = f"the design has left its constraints, so no array can reach its rates: {constraint}"
            warnings.warn(message, InputWarning, stacklevel=1)
    return errors.new_zeros(())


@torch.library.register_fake(_OPERATOR)
def _shape_of_result(errors: Tensor) -> Tensor:
    return errors.new_empty(())


def _warn_of_worst(info: Any, axes: tuple[int], errors: Tensor) -> tuple[Tensor, None]:
    return torch.ops.torchra.warn_of_errors(errors.amax(axes[0])), None


# torch 2.4 has no such rule, and calls the operator once for each row.
if hasattr(torch.library, "register_vmap"):
    torch.library.register_vmap(_OPERATOR, _warn_of_worst)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)
