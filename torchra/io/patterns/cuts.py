"""The whole sphere from a horizontal and a vertical cut through the beam's peak.

The peak is at the azimuth phi0 and the tilt theta0. H(phi) is the loss in dB on the horizontal cut, and F(theta) and
B(theta) are the losses on the front and back halves of the vertical cut. With Hb = H(phi0 + 180 degrees), the loss is

    L = (1 - s) F(theta) + s B(theta) + min(1, cos(theta) / cos(theta0)) (H(phi) - s Hb)
    s = min((1 - cos(phi - phi0)) / 2, H(phi) / Hb)

So both cuts come back, and the poles have one value each. No loss is larger than the largest in the file.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

# In degrees: the usual step of the table, and the finest.
_STEP, _FINEST_STEP = 1.0, 0.25
# Where the cuts disagree at the back, the horizontal one wins within about this many degrees of its tilt.
_BLEND_DEG = 2.0
# The horizontal cut cannot pass through a pole.
_STEEPEST_TILT_DEG = 85
# In dB. The first keeps a ratio of two losses finite, and a back lobe must lead by the second to be the main beam.
_SMALL_LOSS, _CLEAR_LEAD = 0.1, 3.0


class Cut(NamedTuple):
    """Losses in dB at angles in degrees, in any order."""

    degrees: np.ndarray
    losses: np.ndarray

    def at(self, degrees: np.ndarray | float) -> np.ndarray:
        """Interpolated around the circle, with no overshoot beside a null."""
        angles, first = np.unique(self.degrees.round(6) % 360, return_index=True)
        around = np.concatenate([angles - 360, angles, angles + 360])
        return PchipInterpolator(around, np.tile(self.losses[first], 3))(np.mod(degrees, 360))

    def points(self) -> int:
        """How many points a table needs on half of the circle."""
        step = np.median(np.diff(np.unique(self.degrees.round(6) % 360)))
        return round(180 / np.clip(step, _FINEST_STEP, _STEP))


def sphere_from_cuts(horizontal: Cut, vertical: Cut) -> np.ndarray:
    """The losses in dB on the grid of a `TabulatedPattern`. Angles run to the right, and down."""
    down = np.linspace(-90, 90, vertical.points() + 1)
    right = np.linspace(-180, 180, 2 * horizontal.points() + 1)[:-1]
    measured = np.concatenate([horizontal.losses, vertical.losses])
    across = horizontal.at(right)
    front, back = vertical.at(down), vertical.at(180 - down)
    azimuth = _peak(right, across)
    if abs(azimuth) > 90 and back.min() + _CLEAR_LEAD < front.min():
        front, back = back, front
    tilt = np.clip(_peak(down, front), -_STEEPEST_TILT_DEG, _STEEPEST_TILT_DEG)
    # Both cuts pass through the peak, so each is measured from its own least loss.
    behind = horizontal.at(azimuth + 180) - across.min()
    across = across - across.min()
    back = (back - front.min()).clip(0)
    front = front - front.min()
    at_tilt = np.interp(tilt, down, front)
    blend = np.exp(-0.5 * ((down - tilt) / _BLEND_DEG) ** 2) * (np.abs(down) < 90)
    back = back + blend * (at_tilt + behind - back)
    # The back cut's share grows from the peak to the far side, and never promises more loss than the horizontal cut.
    share = np.minimum((1 - np.cos(np.radians(right - azimuth))) / 2, (across + _SMALL_LOSS) / (behind + _SMALL_LOSS))
    fade = np.minimum(1, np.cos(np.radians(down)) / np.cos(np.radians(tilt)))
    losses = np.outer(front, 1 - share) + np.outer(back, share) + np.outer(fade, across - share * behind)
    losses[[0, -1]] = losses[[0, -1]].mean(1, keepdims=True)
    return np.minimum(measured.min() + losses.clip(0), measured.max())


def _peak(degrees: np.ndarray, losses: np.ndarray) -> float:
    """The angle of the least loss. Of several, the middle of the flat top that is nearest to 0."""
    lowest = np.flatnonzero(losses <= losses.min() + 1e-9)
    tops = np.split(lowest, np.flatnonzero(np.diff(lowest) > 1) + 1)
    return min((float(degrees[top].mean()) for top in tops), key=abs)
