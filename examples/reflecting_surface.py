"""A reflecting surface whose phases are a variable. It helps users whose direct paths pass through a wall."""

import math

import torch

import torchra
from torchra.model import line_of_sight, ray_channel

CELLS = 16  # across and down, half a wavelength apart
OFFSET_M = (0.0, -3.0, 0.0)  # from the array to the surface, which faces +y
WALL_LOSS_DB = 30.0


def cell_positions(batch):
    """(CELLS^2, 3) in metres."""
    steps = (torch.arange(CELLS).to(batch.weights) - (CELLS - 1) / 2) * batch.array.wavelength / 2
    offsets = torch.cartesian_prod(steps, steps.new_zeros(1), steps)
    return batch.array.centre.to(offsets) + offsets.new_tensor(OFFSET_M) + offsets


class ReflectingSurface(torchra.Channel):
    """H = H_direct + H_from_surface diag(exp(j phases)) H_to_surface."""

    def variables(self, batch):
        return [torchra.Variable("phases", initial=torch.zeros(CELLS**2), step_scale=1.0)]

    def prepare(self, batch):
        """The channel (D, K, cells) from the surface to the users, which no variable changes."""
        distance = torch.cdist(batch.user_positions, cell_positions(batch)[None])
        free_space = batch.array.wavelength / (4 * math.pi * distance)
        # A cell of half a wavelength has the gain pi, once as it receives and once as it sends.
        amplitude = math.pi * free_space * batch.present[..., None]
        return {"from_surface": torch.polar(amplitude, -batch.array.wavenumber * distance)}

    def __call__(self, batch, geometry):
        direct = ray_channel(batch, geometry) * 10 ** (-WALL_LOSS_DB / 20)
        to_surface = line_of_sight(batch, geometry, cell_positions(batch))
        reflection = torch.exp(1j * geometry["phases"])
        return direct + batch.data["from_surface"] @ (reflection[..., None] * to_surface)


if __name__ == "__main__":
    facing_the_surface = {"normal": [0, -1, 0], "visibility": False}
    keys = {"random": {"drops": 4, "users": 2}, "radio": {"power_dbm": 20}, "array": facing_the_surface}
    scenario = torchra.load_scenario(keys, channel=ReflectingSurface())
    torchra.check(scenario)
    print(torchra.compare(scenario, "search", ["joint", "phases", "fixed"]))
