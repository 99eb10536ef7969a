"""One user with several antennas. Its best beamformers are known, so only the geometry is sought (Telatar, 1999)."""

import math
from collections.abc import Mapping

from torch import Tensor

from torchra.formulations.dual import Dual
from torchra.formulations.following_beams import in_noise_units
from torchra.formulations.formulation import Formulation
from torchra.linear_algebra import eigh
from torchra.model.batch import Batch
from torchra.model.beamforming.downlink import normalize, squared_magnitude
from torchra.model.beamforming.precoding import water_filling_shares
from torchra.model.scenario import Scenario
from torchra.user_code import IfBuiltIn


def has_one_receiver(scenario: Scenario) -> bool:
    """Whether one receiver is served under one power limit, with nothing else to meet."""
    is_plain = scenario.link.name == "downlink" and scenario.link.limits.groups == 1 and not scenario.requirements
    return is_plain and scenario.users == 1


class WaterFilling(Formulation):
    """Maximizes the objective of `goal`, which rises with the capacity of the user's channel."""

    passes = 1.5
    _trace_is_tested = IfBuiltIn("goal")

    def __init__(self, goal: Dual, label: str) -> None:
        self.goal = goal
        self.label = label

    def value(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        # The modes and the shares are optimal, so their own change adds nothing to the gradient.
        rows, shares = _modes(batch, channel)
        rates = (squared_magnitude(rows).sum(-1) * shares).log1p().sum(-1, keepdim=True) / math.log(2)
        return self.goal.function(batch.band.mean(rates), batch.weights)

    def beamformers(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        rows, shares = _modes(batch, channel)
        return (normalize(rows.mH, -2) * (shares * batch.power).sqrt().unsqueeze(-2)).to(channel.dtype)

    def objective(self, batch: Batch, rates: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        return self.goal.objective(batch, rates, design)

    def scale(self, batch: Batch) -> Tensor:
        return self.goal.scale(batch)


def _modes(batch: Batch, channel: Tensor) -> tuple[Tensor, Tensor]:
    """The rows u^H H `(D, [N,] streams, M)` of the strongest modes, and their shares of the power."""
    scaled = in_noise_units(batch, channel)
    gains, vectors = eigh((scaled @ scaled.mH).detach().nan_to_num())
    gains, vectors = (values.flip(-1)[..., : batch.terminal.streams] for values in (gains, vectors))
    all_gains = gains.flatten(1)
    shares = water_filling_shares(all_gains, all_gains.new_ones(all_gains.shape))
    return vectors.mH @ scaled, shares.view_as(gains)
