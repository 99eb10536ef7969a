"""The best beamformers for a geometry that any method has found, and what they achieve."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchra.formulations.formulation import design_miss, direction, rate_beamformers
from torchra.formulations.requirements import MET, feasible_first
from torchra.methods.monitor import Monitor
from torchra.methods.multistart.candidates import single
from torchra.methods.multistart.lbfgs_rounds import lbfgs_round
from torchra.methods.multistart.optimize import optimize
from torchra.methods.multistart.starts import USUAL_STARTS, Strategy
from torchra.methods.problem import Problem
from torchra.methods.tiles import chunk_drops, map_rows
from torchra.model.batch import Batch
from torchra.model.chunks import even_slices
from torchra.model.geometry.variable import DesignValues
from torchra.model.signals import Signals
from torchra.optim.base import per_row


def fit_beamformers(problem: Problem, design: DesignValues) -> DesignValues:
    """The best "beamformers" for the geometry of a whole `design`, with their inner variables.

    The inner variables of `design` compete with the usual starts.
    """
    fixed = problem.double().holding({name: design[name] for name in problem.batch.variables})
    # More effort than the usual would find nothing new here. An interrupted solve needs its beamformers too.
    fixed = replace(fixed, effort=min(1.0, problem.effort), monitor=Monitor())
    size = chunk_drops(fixed.batch, fixed.variables, USUAL_STARTS, fixed.batch.weights.device)
    pieces = []
    for rows in even_slices(len(problem), size):
        inner = {name: design[name][rows] for name in fixed.variables}
        pieces.append(optimize(fixed[rows], Strategy(lbfgs_round), inner))
    return {name: torch.cat([piece[name] for piece in pieces]) for name in (*fixed.variables, "beamformers")}


def rate(problem: Problem, design: Mapping[str, Tensor]) -> DesignValues:
    """The "rates" (D, K) and "objective" (D,) in float64, and "feasible" (D,), of a design that has "beamformers"."""
    achieved = _achieved(problem, design)
    achieved["feasible"] = achieved.pop("miss") <= MET
    return achieved


def _achieved(problem: Problem, design: Mapping[str, Tensor]) -> DesignValues:
    """The "rates" (D, K), the "objective" (D,) and the largest "miss" (D,)."""

    def achieved(batch: Batch, rows: DesignValues) -> DesignValues:
        channel = batch.channel_of(rows)
        rates, objective = rate_beamformers(problem.formulation, batch, channel, rows)
        miss = design_miss(problem.formulation, Signals(batch, channel, rows), rates)
        return {"rates": rates, "objective": objective, "miss": miss}

    exact = problem.double()
    whole = single(exact.initial | dict(design))
    return {name: values[0].double() for name, values in map_rows(achieved, exact.batch, whole, 1).items()}


def better_beamformers(
    problem: Problem, geometry: DesignValues, one: DesignValues, other: DesignValues
) -> DesignValues:
    """Whichever of two sets of "beamformers" and inner variables is better in each drop."""

    def merit(design: DesignValues) -> Tensor:
        achieved = _achieved(problem, geometry | design)
        return feasible_first(direction(problem.formulation) * achieved["objective"], achieved["miss"])

    wins = merit(one) >= merit(other)
    return {name: torch.where(per_row(wins, x), one.get(name, x), x) for name, x in other.items()}
