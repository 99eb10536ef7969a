"""Your own channel: Rician fading around the paper's line of sight.

On the command line: cd examples; torchra solve --channel own_channel:Rician --set random.clusters=0
"""

import math
from dataclasses import dataclass

import torchra
from torchra.model import ray_channel


@dataclass(frozen=True)
class Rician(torchra.Channel):
    """H = sqrt(k / (k + 1)) H_los + sqrt(1 / (k + 1)) H_scattered, where k is the Rician factor.

    The scattered power arrives equally from all sides, so it does not depend on where an element points.
    """

    factor_db: float = 10.0
    seed: int = 0

    def prepare(self, batch):
        """Draws each drop's fading once. The solvers must see the same channel at every call."""
        array = batch.array
        distance = (batch.user_positions.unsqueeze(-2) - array.site_centres).norm(dim=-1)  # (D, K, sites)
        # H has a row for each antenna of a user, and a column for each element of a site.
        distance = distance.repeat_interleave(batch.terminal.antennas, 1)
        distance = distance.repeat_interleave(array.elements // array.site_count, 2)
        fading = batch.complex_gaussian(*batch.channel_shape[-2:], seed=self.seed)
        return {"scattered": batch.band.spread(fading * array.wavelength / (4 * math.pi * distance))}

    def __call__(self, batch, geometry):
        k = 10 ** (self.factor_db / 10)
        return (math.sqrt(k) * ray_channel(batch, geometry) + batch.data["scattered"]) / math.sqrt(k + 1)


if __name__ == "__main__":
    line_of_sight = torchra.load_scenario({"random": {"drops": 8, "clusters": 0}})
    torchra.check(line_of_sight.with_channel(Rician()))
    for factor_db in (-10, 10):
        print(f"Rician factor {factor_db} dB")
        print(torchra.compare(line_of_sight.with_channel(Rician(factor_db)), "search", ["joint", "fixed"]))
