"""A Cramer-Rao bound as a requirement: the highest sum rate at which the echoes still show each target's bearing.

On the command line: cd examples; torchra solve --formulation cramer_rao:SumRateWithSensing --set random.targets=1
"""

import math
from dataclasses import dataclass

import torch

import torchra
from torchra.model import line_of_sight

RCS_M2 = 1.0
SYMBOLS = 256
STEP_RAD = 1e-4


def echo(batch, signals, turn_rad):
    """(D, K, M * K): what the elements get back of each stream, from each receiver's place turned about the mast."""
    centre = batch.array.centre.to(batch.weights)
    cos, sin = math.cos(turn_rad), math.sin(turn_rad)
    rotation = centre.new_tensor([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    one_way = line_of_sight(batch, signals.design, centre + (batch.user_positions - centre) @ rotation.T)
    reflected = one_way @ signals.beamformers * math.sqrt(4 * math.pi * RCS_M2) / batch.array.wavelength
    return (one_way[..., None] * reflected[..., None, :]).flatten(2)


def fisher_information(batch, signals):
    """(D, K) in 1 / rad^2, for the bearing of one target whose complex gain is not known (Liu et al., 2022)."""
    left, right = echo(batch, signals, STEP_RAD), echo(batch, signals, -STEP_RAD)
    slope = (left - right) / (2 * STEP_RAD)
    direction = torch.nn.functional.normalize(left + right, dim=-1, eps=1e-100)
    # A change along the echo itself looks like another gain, so it says nothing about the bearing.
    across = slope - direction * (direction.conj() * slope).sum(-1, keepdim=True)
    return 2 * SYMBOLS * across.abs().square().sum(-1) / batch.noise


@dataclass(frozen=True)
class SumRateWithSensing(torchra.GeneralFormulation):
    error_deg: float = 0.5  # the square root of the bound may be at most this
    label = "Weighted sum rate (bit/s/Hz)"

    def utility(self, batch, signals):
        return batch.wsr(signals.rates)

    def requirements(self, batch, signals):
        bound = 1 / (fisher_information(batch, signals) + 1e-6)
        return (bound / math.radians(self.error_deg) ** 2 - 1) * batch.has_role("target")


if __name__ == "__main__":
    scenario = torchra.load_scenario({"random": {"drops": 4, "users": 3, "targets": 1}, "radio": {"power_dbm": 20}})
    torchra.check(scenario, formulation=SumRateWithSensing())
    for error_deg in (2.0, 0.3):
        print(f"An error of at most {error_deg} degrees")
        print(torchra.compare(scenario, "search", ["joint", "pose"], formulation=SumRateWithSensing(error_deg)))
