"""Parts of a user's, and a drop whose result is known."""

import math

import torch

import torchra
from torchra.manifolds import Box
from torchra.model import ray_channel

ONE_USER = [[40, 60, 1.5]]
# All nine elements point at that user, with the gain 2 (2p + 1) = 18.
PEAK_SNR = 1e9 * 9 * 18 * (299_792_458 / 2.4e9 / (4 * math.pi * math.hypot(40, 60, 48.5))) ** 2


class PhaseShifters(torchra.Channel):
    def variables(self, batch):
        return [torchra.Variable("phases", torch.zeros(batch.array.elements)), torchra.Variable("loss", 1, Box(0, 1))]

    def __call__(self, batch, geometry):
        factor = torch.polar(1 - geometry["loss"][:, None] / 2, geometry["phases"])
        return ray_channel(batch, geometry) * factor.unsqueeze(1)


def declaring(*variables, **hooks):
    members = {"variables": lambda self, batch: list(variables), "__call__": lambda self, *given: ray_channel(*given)}
    return type("Own", (torchra.Channel,), members | hooks)
