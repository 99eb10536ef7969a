"""A downlink objective over the beamformers themselves, as the paper states its problem."""

import math
from collections.abc import Mapping, Sequence

import geoopt
import torch
from torch import Tensor

from torchra.formulations.formulation import Formulation
from torchra.model.batch import Batch
from torchra.model.beamforming.downlink import normalize
from torchra.model.beamforming.precoding import rzf
from torchra.model.geometry.variable import Variable
from torchra.user_code import IfBuiltIn

# A beam that starts at zero has no gradient, so a user with no channel yet gets a faint one.
_FAINT_BEAM = 1e-3


class _Beams(Variable):
    """The real and imaginary parts (2 N M K,) of W / sqrt(P), on the unit sphere."""

    def aim(self, batch: Batch, design: Mapping[str, Tensor]) -> Tensor:
        """Regularized zero forcing for the design's geometry."""
        channel = batch.channel_of(design)
        beams = normalize(rzf(channel, batch.power / batch.band.subcarriers, batch.noise), (-2, -1))
        beams = normalize(
            beams + _FAINT_BEAM * batch.band.spread(batch.weights > 0).unsqueeze(-2), tuple(range(1, beams.ndim))
        )
        return torch.view_as_real(beams.contiguous()).flatten(1)


class Primal(Formulation):
    """Maximizes the objective of `original`, which must be differentiable, with |W|^2 = P."""

    _trace_is_tested = IfBuiltIn("_original")

    def __init__(self, original: Formulation) -> None:
        self._original = original
        self.label = original.label
        self.needs_every_user = original.needs_every_user

    def variables(self, batch: Batch) -> Sequence[Variable]:
        size = 2 * math.prod(batch.channel_shape[1:])
        return [_Beams("beams", torch.full((size,), size**-0.5, dtype=torch.float64, device="cpu"), geoopt.Sphere())]

    def beamformers(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        parts = design["beams"].reshape(*channel.mT.shape, 2).contiguous()
        return torch.view_as_complex(parts) * math.sqrt(batch.power)

    def value(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        return self.measure(batch, channel, design)[1]

    def measure(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        rates = self.rates(batch, channel, self.beamformers(batch, channel, design))
        return rates, self.objective(batch, rates, design)

    def objective(self, batch: Batch, rates: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        return self._original.objective(batch, rates, design)

    def scale(self, batch: Batch) -> Tensor | None:
        return self._original.scale(batch)

    def refine(self, batch: Batch, channel: Tensor, beamformers: Tensor) -> Tensor:
        return self._original.refine(batch, channel, beamformers)
