"""Trying each movable element all over its region.

With many paths, the channel has a local optimum about every wavelength. Random starts seldom put all elements on the
best ones, so each element in turn is tried on a grid while the others stay.
"""

import math
import warnings

import torch
from torch import Tensor

from torchra.errors import InputWarning
from torchra.methods.fits import Fit, better_projected
from torchra.methods.multistart.candidates import count, single
from torchra.methods.multistart.rounds import Round, run_rounds
from torchra.methods.multistart.starts import Strategy, final_rounds
from torchra.methods.problem import Problem
from torchra.model.batch import channel_model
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


def relocate_elements(strategy: Strategy, problem: Problem, best: Fit) -> Fit:
    """`best`, or a better design in which movable elements have gone to other local optima."""
    if not _elements_move(problem):
        return best
    grid = _grid(problem)
    problem = problem[:]
    if len(grid) < (_LEAST_POINTS_IN_SIGHT if _is_in_sight(problem) else _LEAST_POINTS):
        return best
    design = best.design
    for element in range(problem.batch.array.elements):
        if problem.interrupted:
            return best
        starts = _best_places(problem, design, element, grid)
        design = run_rounds(problem, starts, [Round(count(starts), _PASSES)], strategy.make_optimizer).design
    relocated = run_rounds(problem, single(design), final_rounds(problem, strategy), strategy.make_optimizer)
    return better_projected(problem, best, relocated)


def warn_of_large_region(problem: Problem) -> None:
    if _elements_move(problem) and not _is_in_sight(problem):
        shortfall = math.prod(_sides(problem, 1)) / _most_points(problem)
        if shortfall > 2 * max(1, problem.effort):
            warnings.warn(
                f"with many paths, this region has more local optima than the search tries for "
                f"{problem.batch.array.elements} elements, so better designs may exist; an effort of "
                f"{math.ceil(shortfall):,} tries them all",
                InputWarning,
                stacklevel=2,
            )


def _elements_move(problem: Problem) -> bool:
    return "positions" in problem.moving and problem.batch.array.movable_wavelengths is not None


def _is_in_sight(problem: Problem) -> bool:
    return channel_model(problem.batch).is_line_of_sight(problem.batch)


def _most_points(problem: Problem) -> float:
    return _BUDGET / problem.batch.array.elements**2


def _sides(problem: Problem, density: float) -> list[int]:
    """The numbers of points across and down, at `density` times the usual number in an area."""
    region = problem.batch.array.movable_wavelengths
    assert region is not None
    per_wavelength = _POINTS_PER_WAVELENGTH * density ** (1 / max(1, sum(side > 0 for side in region)))
    return [1 + round(side * per_wavelength) for side in region]


def _grid(problem: Problem) -> Tensor:
    """Local points (N, 3) in metres."""
    affordable = _most_points(problem) * problem.effort / math.prod(_sides(problem, 1))
    across, down = _sides(problem, min(affordable, problem.effort, 2))
    corner = problem.variables["positions"].manifold.upper.to(problem.batch.weights)
    lines = [torch.linspace(-1, 1, points, dtype=corner.dtype, device=corner.device) for points in (across, down, 1)]
    return torch.cartesian_prod(*lines) * corner


@torch.no_grad()
def _best_places(problem: Problem, design: DesignValues, element: int, grid: Tensor) -> DesignValues:
    """Starts (S, D, ...): `design`, and `design` with `element` at the best free points of the `grid`."""
    array = problem.batch.array
    positions = design["positions"].to(grid)
    first = element - element % array.panel_elements
    neighbours = positions[:, [other for other in range(first, first + array.panel_elements) if other != element]]
    values = []
    for points in grid.split(max(1, _POINTS_AT_ONCE // len(problem) // array.elements)):
        value = problem.value(design | {"positions": _moved(positions, element, points.unsqueeze(1))})
        value = value.sum(1, keepdim=True) if problem.shared else value
        distances = (points[:, None, None] - neighbours).norm(dim=-1) / array.wavelength
        taken = (distances < array.min_spacing_wavelengths).any(-1)
        values.append(value.nan_to_num(-torch.inf).masked_fill(taken, -torch.inf))
    shortlist = min(len(grid), max(_LEAST_SHORTLIST, _SHORTLIST // array.elements) - 1)
    places = grid[torch.cat(values).topk(shortlist, 0).indices]
    places = torch.cat([positions[None, :, element], places])
    starts = {name: x.expand(len(places), *x.shape) for name, x in design.items()}
    return starts | {"positions": _moved(positions, element, places)}


def _moved(positions: Tensor, element: int, places: Tensor) -> Tensor:
    """(S, D, M, 3): `positions` (D, M, 3) with `element` at `places` (S, D or 1, 3)."""
    moved = positions.repeat(len(places), 1, 1, 1)
    moved[:, :, element] = places
    return moved
