"""What each part of the picture is drawn from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.patterns import isotropic
from torchra.model.batch import Batch
from torchra.model.channels.propagation import PointSources
from torchra.model.channels.ray_channel import RayChannel
from torchra.model.scenario import Scenario
from torchra.model.solution import SERVED_RATE, Solution
from torchra.report.curves import Curves

NO_ANGLE_DEG = 0.5
"""An angle that the picture would round to 0."""


@dataclass(frozen=True, eq=False)
class RunView:
    """A `run` with all its drops, the `drop` whose design is shown, and the `curves` of the solve if they are known."""

    run: Solution
    drop: int
    curves: Curves | None = None

    @cached_property
    def shown(self) -> Solution:
        """The solution of that drop alone."""
        rows = slice(self.drop, self.drop + 1)
        tensors: dict[str, Any] = {name: x[rows] for name, x in vars(self.run).items() if isinstance(x, Tensor)}
        variables = {name: x[rows] for name, x in self.run.variables.items()}
        return replace(self.run, **tensors, variables=variables, scenario=self.run.scenario[rows])

    @property
    def scenario(self) -> Scenario:
        return self.shown.scenario

    @property
    def array(self) -> PlanarArray:
        return self.run.array

    @cached_property
    def batch(self) -> Batch:
        """The drop's paths and receivers. It has no channel model of the user's, which a saved run may lack."""
        return replace(self.scenario, channel=RayChannel()).batch()

    @property
    def users(self) -> np.ndarray:
        """The numbers of the receivers that are users."""
        return np.flatnonzero(self.shown.present[0].numpy())

    @property
    def is_served(self) -> np.ndarray:
        """(K,)."""
        return self.shown.rates[0].numpy() >= SERVED_RATE

    @property
    def clusters(self) -> np.ndarray:
        """The points (Q, 2) from above, in metres. Plane waves have no place on a map."""
        drops = self.scenario.drops
        if not isinstance(drops, PointSources):
            return np.empty((0, 2))
        points = drops.clusters[0, :, :2].numpy()
        return points[np.isfinite(points[:, 0])]

    @property
    def global_boresights(self) -> np.ndarray:
        """Unit vectors (panels, M / panels, 3)."""
        boresights = self.array.to_global(self.shown.pose[0], self.shown.boresights[0])
        return boresights.numpy().reshape(self.array.panels, -1, 3)

    @property
    def can_steer(self) -> bool:
        """Whether the elements can turn to any effect. Turning an isotropic one changes only its polarization."""
        is_directed = self.array.pattern is not isotropic or self.array.polarization != "matched"
        return is_directed and self.array.max_steer > 0

    @property
    def is_steered(self) -> bool:
        """Whether any boresight differs from its panel's normal."""
        return self.can_steer and bool(self.shown.boresights_deg.abs().max() > NO_ANGLE_DEG)
