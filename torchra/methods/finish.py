"""From a method's last iterate to an exactly feasible design, in float64."""

import math

import torch
from torch import Tensor

from torchra.manifolds import SO3, SphericalCap
from torchra.methods.beamform import best_wmmse
from torchra.methods.task import Outcome, Task, chunk_terms
from torchra.model.duality import downlink_beamformers
from torchra.model.precoding import mrt, rzf

_POLISH_STEPS = 5


def exact_geometry(task: Task, pose: Tensor, boresights: Tensor) -> tuple[Tensor, Tensor]:
    """What moved, back on its manifold and in front of the users; what did not, exactly as the task gave it."""
    if task.plan.turns_pose:
        pose = pose.detach().double()
        pose = task.visible(SO3().retr(pose, torch.zeros_like(pose)).contiguous())
    else:
        pose = task.pose
    if task.steers:
        return pose, SphericalCap(task.batch.array.max_steer).projx(boresights.detach().double())
    return pose, task.boresights


def from_dual(task: Task, pose: Tensor, boresights: Tensor, amplitudes: Tensor, converged: Tensor) -> Outcome:
    """The downlink design that has the rates of a dual one."""
    pose, boresights = (tensor.expand(len(task), -1, -1) for tensor in exact_geometry(task, pose, boresights))
    pieces = []
    for rows, part in task.parts(chunk_terms(task.plan.device)):
        batch = part.batch
        channel = batch.channel(pose[rows], boresights[rows])
        shares = amplitudes[rows].detach().double() * (channel != 0).any(-1) * (batch.weights > 0)
        beams = downlink_beamformers(channel * math.sqrt(batch.power / batch.noise), shares) * math.sqrt(batch.power)
        # WMMSE knows only the weighted sum, and would undo any other objective.
        if task.plan.maximizes_wsr:
            # A fixed array is the benchmark, so it also tries the usual starts and is never below plain WMMSE.
            usual = [] if task.moves else [rzf(channel, batch.power, batch.noise), mrt(channel, batch.power)]
            steps = 100 if usual else _POLISH_STEPS
            beams = best_wmmse(channel, [beams, *usual], batch.power, batch.noise, batch.weights, max_iter=steps)
        pieces.append(beams)
    return Outcome(pose, boresights, torch.cat(pieces), task.stop_reasons(converged))
