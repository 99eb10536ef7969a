"""Trying each movable antenna, of an array or of a terminal, all over its region.

With many paths, the channel has a local optimum about every wavelength. Random starts seldom put all elements on the
best ones, so each element in turn is tried on a grid while the others stay.
"""

import math
import warnings
from collections.abc import Collection

import torch
from torch import Tensor

from torchra.errors import InputWarning
from torchra.methods.fits import Fit, better_projected
from torchra.methods.multistart.candidates import count, single
from torchra.methods.multistart.rounds import Round, run_rounds
from torchra.methods.multistart.starts import Strategy, final_rounds
from torchra.methods.problem import Problem
from torchra.model.batch import channel_model
from torchra.model.geometry.discrete import discrete_variables
from torchra.model.geometry.positions import Region, movable_regions
from torchra.model.geometry.variable import DesignValues

# Along each side, at effort 1.
_POINTS_PER_WAVELENGTH = 3
# A grid has at most this many points over the square of the elements, so that all grids have a bounded cost.
_BUDGET = 1 << 17
# The starts already cover a smaller grid. With a line of sight, the optima are fewer and nearly equal.
_LEAST_POINTS, _LEAST_POINTS_IN_SIGHT = 16, 256
# The best points that are improved: so many in all, and at least so many for each element.
_SHORTLIST, _LEAST_SHORTLIST = 32, 8
_PASSES = 12
_POINTS_AT_ONCE = 1 << 18


def relocate_antennas(strategy: Strategy, problem: Problem, best: Fit, among: Collection[str]) -> Fit:
    """`best`, or a better design in which the antennas of the variables `among` have gone to other local optima."""
    least = _LEAST_POINTS_IN_SIGHT if _is_in_sight(problem) else _LEAST_POINTS
    grids = {name: _grid(problem, name) for name in _regions(problem) if name in among}
    grids = {name: grid for name, grid in grids.items() if len(grid) >= least}
    if not grids:
        return best
    problem = problem[:]
    design = best.design
    for name, grid in grids.items():
        for antenna in range(_antennas(problem, name)):
            if problem.interrupted:
                return best
            starts = _best_places(problem, design, name, antenna, grid)
            design = run_rounds(problem, starts, [Round(count(starts), _PASSES)], strategy.make_optimizer).design
    relocated = run_rounds(problem, single(design), final_rounds(problem, strategy), strategy.make_optimizer)
    return better_projected(problem, best, relocated)


def warn_of_large_region(problem: Problem) -> None:
    for name, region in _regions(problem).items() if not _is_in_sight(problem) else ():
        shortfall = math.prod(_sides(region, 1)) / _most_points(problem, name)
        if shortfall > 2 * max(1, problem.effort):
            warnings.warn(
                f"with many paths, this region has more local optima than the search tries for "
                f"{_antennas(problem, name)} elements, so better designs may exist; an effort of "
                f"{math.ceil(shortfall):,} tries them all",
                InputWarning,
                stacklevel=2,
            )


def _regions(problem: Problem) -> dict[str, Region]:
    regions = movable_regions(problem.batch.array, problem.batch.terminal)
    sliding = set(problem.moving) - discrete_variables(problem.variables).keys()
    return {name: region for name, region in regions.items() if name in sliding}


def _antennas(problem: Problem, name: str) -> int:
    return math.prod(problem.variables[name].shape[:-1])


def _is_in_sight(problem: Problem) -> bool:
    return channel_model(problem.batch).is_line_of_sight(problem.batch)


def _most_points(problem: Problem, name: str) -> float:
    return _BUDGET / _antennas(problem, name) ** 2


def _sides(region: Region, density: float) -> list[int]:
    """The numbers of points across and down, at `density` times the usual number in an area."""
    per_wavelength = _POINTS_PER_WAVELENGTH * density ** (1 / max(1, sum(side > 0 for side in region.sides)))
    return [1 + round(side * per_wavelength) for side in region.sides]


def _grid(problem: Problem, name: str) -> Tensor:
    """Local points (N, 3) in metres."""
    region = _regions(problem)[name]
    affordable = _most_points(problem, name) * problem.effort / math.prod(_sides(region, 1))
    across, down = _sides(region, min(affordable, problem.effort, 2))
    corner = problem.variables[name].manifold.upper.to(problem.batch.weights)
    lines = [torch.linspace(-1, 1, points, dtype=corner.dtype, device=corner.device) for points in (across, down, 1)]
    return torch.cartesian_prod(*lines) * corner


@torch.no_grad()
def _best_places(problem: Problem, design: DesignValues, name: str, antenna: int, grid: Tensor) -> DesignValues:
    """Starts (S, D, ...): `design`, and `design` with one `antenna` of `name` at the best free points of the `grid`."""
    region = _regions(problem)[name]
    antennas = _antennas(problem, name)
    positions = design[name].to(grid)
    listed = positions.flatten(1, -2)
    first = antenna - antenna % region.antennas
    neighbours = listed[:, [other for other in range(first, first + region.antennas) if other != antenna]]
    values = []
    for points in grid.split(max(1, _POINTS_AT_ONCE // len(problem) // antennas)):
        value = problem.value(design | {name: _moved(positions, antenna, points.unsqueeze(1))})
        value = value.sum(1, keepdim=True) if len(positions) < len(problem) else value
        distances = (points[:, None, None] - neighbours).norm(dim=-1) / problem.batch.array.wavelength
        taken = (distances < region.min_spacing).any(-1)
        values.append(value.nan_to_num(-torch.inf).masked_fill(taken, -torch.inf))
    shortlist = min(len(grid), max(_LEAST_SHORTLIST, _SHORTLIST // antennas) - 1)
    places = grid[torch.cat(values).topk(shortlist, 0).indices]
    places = torch.cat([listed[None, :, antenna], places])
    starts = {key: x.expand(len(places), *x.shape) for key, x in design.items()}
    return starts | {name: _moved(positions, antenna, places)}


def _moved(positions: Tensor, antenna: int, places: Tensor) -> Tensor:
    """(S, D, ..., 3): `positions` (D, ..., 3) with one `antenna` at `places` (S, D or 1, 3)."""
    moved = positions.expand(len(places), *positions.shape).clone(memory_format=torch.contiguous_format)
    moved.flatten(2, -2)[:, :, antenna] = places
    return moved
