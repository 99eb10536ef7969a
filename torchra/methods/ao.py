"""Algorithm 3 of the paper: WMMSE, TrustRegion and FrankWolfe in turn."""

from typing import Any

import torch
from torch import Tensor

from torchra.methods.beamform import best_wmmse
from torchra.methods.finish import exact_geometry
from torchra.methods.task import Outcome, Task
from torchra.model.design import Design
from torchra.model.precoding import mrt, rzf
from torchra.optim import FrankWolfe, TrustRegion
from torchra.optim.line_search import BacktrackingOptimizer
from torchra.options import AOOptions


def alternate(task: Task) -> Outcome:
    options = task.plan.options
    assert isinstance(options, AOOptions)
    batch = task.batch.to(dtype=task.plan.dtype)
    pose, boresights = task.pose.to(task.plan.dtype), task.boresights.to(task.plan.dtype)
    design = Design(pose, boresights, mrt(batch.channel(pose, boresights), batch.power), batch.array.max_steer)
    design.requires_grad_(False)
    blocks = _geometry_blocks(task, design, options)

    def objective() -> Tensor:
        return batch.wsr(design(batch))

    wsr, rounds = objective(), task.plan.scaled(options.rounds)
    active = torch.ones_like(wsr, dtype=torch.bool)
    task.report(0, design.pose, design.boresights, design.beamformers)
    for done in range(1, rounds + 1):
        rows = active.nonzero().squeeze(-1)
        if len(rows) == 0 or task.monitor.interrupted:
            break
        channel = design.channel(batch)[rows]
        design.beamformers[rows] = best_wmmse(
            channel,
            [design.beamformers[rows], *([rzf(channel, batch.power, batch.noise)] if options.restart else [])],
            batch.power,
            batch.noise,
            batch.weights[rows],
            max_iter=options.wmmse_iterations,
            tolerance=options.wmmse_tolerance,
            multiplier=options.wmmse_multiplier,
        )
        for parameter, optimizer in blocks:
            parameter.requires_grad_(True)
            optimizer.step(objective, active=active)
            parameter.requires_grad_(False)
        wsr, previous = objective(), wsr
        if done > 1:
            active = active & (wsr - previous >= options.tolerance)
        task.monitor.iteration = done
        task.report(done / rounds, design.pose, design.boresights, design.beamformers)
    pose, boresights = exact_geometry(task, design.pose, design.boresights)
    return Outcome(pose, boresights, design.beamformers.detach().to(torch.complex128), task.stop_reasons(~active))


def _geometry_blocks(task: Task, design: Design, options: AOOptions) -> list[tuple[Tensor, BacktrackingOptimizer]]:
    def constants(block: str) -> dict[str, Any]:
        found = {name.removeprefix(block): value for name, value in options if name.startswith(block)}
        return {"max_iter": found.pop("iterations"), "warm_start": options.warm_start, "maximize": True, **found}

    blocks: list[tuple[Tensor, BacktrackingOptimizer]] = []
    if task.plan.turns_pose:
        visible = task.batch.user_directions if task.keeps_users_in_front else None
        blocks.append((design.pose, TrustRegion([design.pose], visible=visible, **constants("pose_"))))
    if task.steers:
        blocks.append((design.boresights, FrankWolfe([design.boresights], **constants("boresight_"))))
    return blocks
