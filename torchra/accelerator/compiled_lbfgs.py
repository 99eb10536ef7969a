"""`RiemannianLBFGS` on the compiled kernel, for the rounds of `search`."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import geoopt
import numpy as np
import torch
from torch import Tensor

from torchra.kernels import lbfgs as kernel
from torchra.kernels.lanes import WIDTH
from torchra.kernels.layout import copy_lanes, empty_lanes, to_lanes, to_rows
from torchra.manifolds import SO3, Box, SphericalCap
from torchra.optim.lbfgs import STEP_CONSTANTS

_KINDS = {geoopt.Euclidean: kernel.PLAIN, SO3: kernel.ROTATIONS, SphericalCap: kernel.CAPS, Box: kernel.BOX}
_OPERATIONS_PER_COORDINATE = 100
# A boresight this many rounding errors from the rim is on it, as in `SphericalCap.blocked_normal`.
_RIM = 64


class LaneLoss(Protocol):
    """A loss in the precision `real`, whose `rows` (blocks, 16) say which row is in each lane."""

    rows: np.ndarray
    real: np.dtype

    def __call__(self, points: list[np.ndarray], gradients: list[np.ndarray]) -> np.ndarray:
        """The losses (blocks, 16). Each parameter has its values in `points`, and a place for its gradient."""


def manifold_has_kernel(manifold: geoopt.Manifold) -> bool:
    return type(manifold) in _KINDS


class CompiledLBFGS:
    """Minimizes one loss per row of `parameters` (S, D, ...). The other arguments are those of `RiemannianLBFGS`."""

    def __init__(
        self,
        parameters: Sequence[Any],
        rates: Sequence[float],
        loss: LaneLoss,
        *,
        history_size: int,
        max_step: float,
        tolerance: float,
    ) -> None:
        self._parameters = parameters
        self._loss = loss
        self._history = history_size
        self._passes = 0
        self._begun = False
        self._count = parameters[0].shape[:2].numel()
        blocks = len(loss.rows)
        real = loss.real
        self._places = np.empty(self._count, np.int64)
        self._places[loss.rows.ravel()] = np.arange(loss.rows.size)
        sizes = [parameter.shape[2:].numel() for parameter in parameters]
        self._slices = [slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes), strict=True)]
        self._trials, self._gradients = (empty_lanes(real, blocks, sum(sizes)) for _ in range(2))
        self._views = [[lanes[:, part] for part in self._slices] for lanes in (self._trials, self._gradients)]
        for parameter, view in zip(parameters, self._views[0], strict=True):
            to_lanes(parameter.detach().flatten(0, 1).to(getattr(torch, real.name)), loss.rows, view)
        kinds = [
            [_KINDS[type(p.manifold)], part.start, part.stop] for p, part in zip(parameters, self._slices, strict=True)
        ]
        scaling = np.repeat(rates, sizes)
        self._problem = (
            np.array(kinds),
            np.vstack([np.hstack(list(map(_bounds, parameters))), scaling, 1 / scaling]),
            np.array([tolerance, max_step, _RIM * np.finfo(real).eps, *STEP_CONSTANTS]),
        )
        self._vectors = empty_lanes(real, blocks, kernel.PAIRS + 2 * history_size, sum(sizes))
        self._state = empty_lanes(real, blocks, kernel.RHO + history_size)
        self._vectors[:] = self._state[:] = 0
        self._state[:, kernel.VALUE] = math.inf
        self._state[:, [kernel.CURVATURE, kernel.SIZE]] = 1

    def inherit(self, source: "CompiledLBFGS", rows: Tensor) -> None:
        """Takes over what `source` has learned about its flattened `rows`."""
        block, lane = divmod(source._places[rows.flatten().numpy()[self._loss.rows]], WIDTH)
        for old, new in (source._vectors, self._vectors), (source._state, self._state):
            copy_lanes(old.reshape(len(old), -1, WIDTH), block, lane, new.reshape(len(new), -1, WIDTH))
        self._passes = source._passes

    @property
    def loss(self) -> np.ndarray:
        """(rows,), at each row's best point."""
        return self._state[:, kernel.VALUE].ravel()[self._places]

    @property
    def converged(self) -> np.ndarray:
        return self._state[:, kernel.STALLS].ravel()[self._places] >= STEP_CONSTANTS.patience

    def points(self, rows: np.ndarray) -> np.ndarray:
        """The best points (N, coordinates) of some rows."""
        block, lane = divmod(self._places[rows], WIDTH)
        return self._vectors[block, kernel.POINT, :, lane]

    def split(self, points: Tensor) -> list[Tensor]:
        """Each parameter's values (N, coordinates) from any N points."""
        return [points[:, part] for part in self._slices]

    @np.errstate(all="ignore")
    def step(self) -> None:
        """One pass. The first call also evaluates the starting points."""
        if not self._begun:
            self._pass(-1 - self._passes % self._history)
            self._begun = True
        self._passes += 1
        self._pass(self._passes % self._history)

    def _pass(self, newest: int) -> None:
        losses = self._loss(*self._views)
        blocks, size, _ = self._trials.shape
        memory = (self._vectors, self._state, self._trials, losses, self._gradients)
        kernel.lbfgs_pass(blocks, _OPERATIONS_PER_COORDINATE * WIDTH * size, newest, *self._problem, *memory)

    def finish(self) -> None:
        """Writes each row's best point to the parameters. More steps may follow."""
        best = to_rows(self._vectors[:, kernel.POINT], self._loss.rows, self._count)
        for parameter, values in zip(self._parameters, self.split(best), strict=True):
            parameter.detach().copy_(values.view(parameter.shape))


def _bounds(parameter: Any) -> np.ndarray:
    manifold, shape = parameter.manifold, parameter.shape[2:]
    if isinstance(manifold, Box):
        return np.stack([side.expand(shape).flatten().numpy() for side in (manifold.lower, manifold.upper)])
    angle = getattr(manifold, "max_angle", 0)
    return np.repeat([[math.sin(angle)], [math.cos(angle)]], shape.numel(), 1)
