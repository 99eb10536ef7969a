"""The method `two-user`: the constructions of the paper's section III."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchra.errors import InputError, require
from torchra.methods.method import Method
from torchra.methods.paper_problem import require_paper_problem
from torchra.methods.problem import Problem, scaled
from torchra.methods.tiles import map_rows
from torchra.model.antennas.patterns import CosinePattern
from torchra.model.batch import Batch, channel_model
from torchra.model.beamforming.downlink import rates
from torchra.model.beamforming.precoding import mrt, rzf, water_fill, zf
from torchra.model.channels import far_field
from torchra.model.geometry.variable import DesignValues
from torchra.model.solution import StopReason
from torchra.options import TwoUserOptions

# Of the grids over tilt and roll, at effort 1.
_GRID_POINTS, _LEAST_GRID_POINTS = 33, 5


@dataclass(frozen=True)
class TwoUser(Method):
    options: TwoUserOptions

    def check(self, problem: Problem) -> None:
        require_paper_problem(problem, "two-user")
        require(
            problem.batch.array.is_one_grid, "method two-user needs one uniform grid at radius 0; use method search"
        )
        require(
            "pose" not in problem.variables or not problem.batch.array.mount.has_limits,
            "the closed forms of method two-user need a pose that turns freely; remove max_roll_deg, "
            "downtilt_range_deg and max_turn_deg, or use method search",
        )
        counts = problem.batch.has_role("user").sum(-1)
        if (counts != 2).any():
            row = int((counts != 2).nonzero()[0])
            raise InputError(
                f"method two-user needs 2 users in every drop, but drop {int(problem.batch.drop_numbers[row])} has "
                f"{counts[row]}; set random.users = 2, or use method search"
            )

    def __call__(self, problem: Problem) -> DesignValues:
        steers = "boresights" in problem.variables
        pose = self._pose(problem, steers) if "pose" in problem.variables else problem.initial["pose"]
        design = problem.project({"pose": pose, **_boresights(problem.batch, pose, steers)})
        exact = problem.double()
        reasons = torch.full_like(problem.batch.drop_numbers, StopReason.CLOSED_FORM)
        return {**design, "beamformers": self._precode(exact.batch, exact.channel(design)), "stop_reasons": reasons}

    def _pose(self, problem: Problem, steers: bool) -> Tensor:
        batch = problem.batch
        points = max(_LEAST_GRID_POINTS, scaled(_GRID_POINTS, problem.effort))
        array = batch.array if steers else replace(batch.array, max_steer=0.0)
        if not (array.has_paper_elements and channel_model(batch).is_line_of_sight(batch)):
            return self._best_on_true_channel(problem, steers, points)
        directions = _pair(batch, batch.user_directions)
        if array.pattern == CosinePattern(0):
            return far_field.orthogonalizing_pose(array, directions, points)
        distance = (_pair(batch, batch.user_positions) - array.centre.to(batch.weights)).norm(dim=-1)
        snr = (array.wavelength / (4 * math.pi * distance)) ** 2 * batch.power / 2 / batch.noise
        return far_field.directional_pose(array, directions, snr, _pair(batch, batch.weights), points)

    def _precode(self, batch: Batch, channel: Tensor) -> Tensor:
        channel = channel * batch.has_role("user").unsqueeze(-1)
        if self.options.precoder == "rzf":
            beams = rzf(channel, batch.power, batch.noise)
        else:
            beams = {"zf": zf, "mrt": mrt}[self.options.precoder](channel, batch.power)
        if self.options.power == "equal":
            return beams
        return water_fill(channel, beams, batch.power, batch.noise, batch.weights)

    def _best_on_true_channel(self, problem: Problem, steers: bool, points: int) -> Tensor:
        """The paper's score assumes its own elements and a line of sight; others rate its poses on their channel."""
        batch = problem.batch
        directions = _pair(batch, batch.user_directions)
        limit, length = far_field.tilt_range(directions)
        tilts = limit.unsqueeze(-1) * torch.linspace(-1, 1, points // 2 | 1, dtype=limit.dtype, device=limit.device)
        null = far_field.best_roll(batch.array, length.unsqueeze(-1) * tilts.cos()).unsqueeze(-1)
        circle = torch.arange(points, dtype=limit.dtype, device=limit.device) * (2 * math.pi / points)
        rolls = torch.cat([null, -null, math.pi + null, math.pi - null, circle.expand(*tilts.shape, -1)], -1)
        poses = far_field.tilted_pose(directions[:, None, None], tilts.unsqueeze(-1), rolls).flatten(1, 2)

        def score(rows: Batch, geometry: DesignValues) -> DesignValues:
            channel = rows.channel_of(geometry | _boresights(rows, geometry["pose"], steers))
            return {"wsr": rows.wsr(rates(channel, self._precode(rows, channel), rows.noise))}

        designs = {name: problem.initial[name][None] for name in batch.variables} | {"pose": poses.transpose(0, 1)}
        best = map_rows(score, batch, designs, poses.shape[1])["wsr"].argmax(0)
        return poses[torch.arange(len(poses), device=limit.device), best]


def _pair(batch: Batch, values: Tensor) -> Tensor:
    """The two users' entries (D, 2, ...) of `values` (D, K, ...)."""
    return values[batch.has_role("user")].unflatten(0, (-1, 2))


def _boresights(batch: Batch, pose: Tensor, steers: bool) -> DesignValues:
    """The paper's rule; with p = 0 there is no gain to shape, and the elements stay on the normal."""
    if not steers or batch.array.pattern == CosinePattern(0):
        return {}
    directions = _pair(batch, batch.user_directions)
    weights = _pair(batch, batch.weights)
    return {"boresights": far_field.participation_boresights(batch.array, pose, directions, weights)}
