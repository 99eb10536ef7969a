"""The front-side constraint: every user lies in front of the array's plane."""

import math

import torch
from torch import Tensor

from torchra.manifolds.vectors import perpendicular, unit
from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.patterns import isotropic
from torchra.model.geometry.angles import angles_to_pose
from torchra.model.geometry.frames import turn_to_normal
from torchra.model.geometry.mount import MountedPoses

# A user exactly in the array's plane is feasible but gets no gain, so a pose that has to move goes a little further.
_MARGIN = 1e-6
_ROUNDING = 1e-12
_GRID_POINTS, _REFINEMENTS = 17, 6


def front_cosines(pose: Tensor, directions: Tensor) -> Tensor:
    """The cosine (..., K) between the normal of `pose` (..., 3, 3) and each of `directions` (..., K, 3)."""
    return (directions @ pose[..., 2:]).squeeze(-1)


def hidden_users(pose: Tensor, directions: Tensor) -> Tensor:
    """A mask (D, K) of the users that are behind every panel of `pose` `(D, [panels,] 3, 3)`, beyond rounding."""
    return (front_cosines(pose.reshape(len(pose), -1, 3, 3), directions.unsqueeze(1)) < -100 * _ROUNDING).all(1)


def hidden_from_sites(array: PlanarArray, pose: Tensor, users: Tensor, serves: Tensor) -> Tensor:
    """A mask (D, K) of the `users` (D, K, 3) that are hidden from every site that `serves` (D, sites, K) them."""
    if array.pattern is isotropic:
        return torch.zeros_like(serves[:, 0])
    directions = unit(users.unsqueeze(1) - array.site_centres.to(users).unsqueeze(1))
    hidden = hidden_users(array.by_site(pose).flatten(0, 1), directions.flatten(0, 1))
    return (hidden.view(serves.shape) | ~serves).all(1)


def nearest_visible_pose(pose: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest pose (D, 3, 3) that sees all `directions` (D, K, 3; zero pads), and whether (D,) there is one.

    A pose that sees them already, or cannot, is returned as it is. The work is done in float64.
    """
    exact, directions = pose.double(), directions.double()
    found = (front_cosines(exact, directions) >= 0).all(-1)
    for margin in (_MARGIN, 0.0):
        rows = (~found).nonzero().squeeze(-1)
        if len(rows) == 0:
            break
        normal, solved = _nearest_normal(exact[rows, :, 2], directions[rows], margin)
        moved = torch.where(solved[:, None, None], turn_to_normal(exact[rows], normal), exact[rows])
        exact = exact.index_copy(0, rows, moved)
        found = found.index_copy(0, rows, solved)
    return exact.to(pose.dtype), found


def most_visible_pose(manifold: MountedPoses, pose: Tensor, directions: Tensor) -> Tensor:
    """`pose` (D, 3, 3) with the allowed normal that has the worst of `directions` (D, K, 3) furthest in front.

    It searches a grid of bearings and downtilts, and then finer grids about the best point.
    """
    limits = manifold.limits
    best = manifold.angles(pose)
    best[:, :2] = ((limits.lower + limits.upper) / 2)[:2].to(pose)
    reach = ((limits.upper - limits.lower) / 2).clamp_max(math.pi).to(pose)
    steps = torch.linspace(-1, 1, _GRID_POINTS, dtype=pose.dtype, device=pose.device)
    grid = torch.cartesian_prod(steps, steps, steps.new_zeros(1))
    padding = ~directions.any(-1, keepdim=True)
    for _ in range(1 + _REFINEMENTS):
        angles = limits.projx(best.unsqueeze(1) + grid * reach)
        cosines = directions @ angles_to_pose(angles)[..., 2].mT
        winner = cosines.masked_fill(padding, 1).amin(1).argmax(-1)
        best = angles.take_along_dim(winner[:, None, None], 1).squeeze(1)
        reach = reach / 3
    return angles_to_pose(best)


def _nearest_normal(target: Tensor, directions: Tensor, margin: float) -> tuple[Tensor, Tensor]:
    """Adds the worst-hidden user to a working set and solves for that set, until no user is hidden."""
    required = margin * directions.norm(dim=-1) - _ROUNDING
    rows = torch.arange(len(target), device=target.device)
    normal = target
    solvable = torch.ones_like(rows, dtype=torch.bool)
    working = directions[:, :0]
    for _ in range(directions.shape[1] + 1):
        slack, worst = ((directions @ normal.unsqueeze(-1)).squeeze(-1) - required).min(-1)
        unsolved = solvable & (slack < 0)
        if not unsolved.any():
            break
        working = torch.cat([working, directions[rows, worst].unsqueeze(1)], 1)
        candidates = _candidates(target, working, margin)
        feasible = (candidates @ working.mT >= margin - _ROUNDING / 2).all(-1)
        best = torch.where(feasible, (candidates * target.unsqueeze(1)).sum(-1), -2.0).argmax(-1)
        normal = torch.where(unsolved.unsqueeze(-1), candidates[rows, best], normal)
        solvable = solvable & (feasible.any(-1) | ~unsolved)
    return normal, solvable


def _candidates(target: Tensor, working: Tensor, margin: float) -> Tensor:
    """Where the nearest normal can lie: the nearest point of one user's boundary circle, or where two circles cross."""
    goal = target.unsqueeze(1)
    away = goal - working * (working * goal).sum(-1, keepdim=True)
    away = torch.where(away.norm(dim=-1, keepdim=True) > 1e-9, unit(away), perpendicular(working))
    away = unit(away - working * (working * away).sum(-1, keepdim=True))
    on_one = margin * working + (1 - margin**2) ** 0.5 * away
    pairs = torch.triu_indices(working.shape[1], working.shape[1], 1, device=target.device)
    first, second = working[:, pairs].unbind(1)
    middle = first + second
    centre = middle * (2 * margin / (middle * middle).sum(-1, keepdim=True).clamp_min(1e-300))
    axis = unit(torch.linalg.cross(middle, second - first))
    reach = axis * (1 - (centre * centre).sum(-1, keepdim=True)).sqrt()
    points = torch.cat([on_one, centre + reach, centre - reach], 1)
    # Parallel users' circles do not cross; NaN fails every feasibility test.
    return torch.where((points.norm(dim=-1, keepdim=True) - 1).abs() < 1e-9, points, torch.nan)
