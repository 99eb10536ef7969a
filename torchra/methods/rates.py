"""What a geometry and its beamformers achieve."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchra.methods.problem import Problem
from torchra.methods.tiles import map_rows
from torchra.model.batch import Batch
from torchra.model.geometry.variable import Values


def rate(problem: Problem, design: Mapping[str, Tensor]) -> Values:
    """The "rates" (D, K) and the "objective" (D,) of a geometry and its "beamformers", in float64."""

    def achieved(batch: Batch, rows: Values) -> Values:
        channel = batch.channel_of(rows)
        rates = problem.formulation.rates(batch, channel, rows["beamformers"])
        return {"rates": rates, "objective": problem.formulation.objective(batch, rates, rows)}

    found = map_rows(achieved, problem.double().batch, {name: values[None] for name, values in design.items()}, 1)
    return {name: values[0].double() for name, values in found.items()}


def better_beamformers(problem: Problem, geometry: Values, one: Tensor, other: Tensor) -> Tensor:
    """Whichever of two sets of beamformers has the higher objective in each drop."""
    first, second = (rate(problem, {**geometry, "beamformers": beams})["objective"] for beams in (one, other))
    return torch.where((first >= second).view(-1, *[1] * (one.ndim - 1)), one, other)
