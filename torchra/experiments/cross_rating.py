"""Designs for several objectives, each rated by all of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchra.engine.refit import rated_again
from torchra.experiments.comparison_rows import Row
from torchra.formulations.formulation import Formulation, objective_label
from torchra.model.solution import Solution
from torchra.options import OBJECTIVES

_OBJECTIVE_KEYS = ("formulation", "objective")
# In bit/s/Hz. A user that is being switched off has less.
_NO_RATE = 1e-3


class Rating(NamedTuple):
    """One objective's name, its label, and for each row its values (D,), or None if it cannot rate that row."""

    name: str
    label: str
    values: Sequence[np.ndarray | None]


def cross_ratings(rows: Sequence[Row], solutions: Sequence[Solution]) -> list[Rating]:
    """One for each objective among the `rows`."""
    ratings: list[Rating] = []
    for name in dict.fromkeys(map(_objective_name, rows)):
        judges = [row for row in rows if _objective_name(row) == name]
        label = objective_label(judges[0].plan.formulation)
        is_unnamed = label == Formulation.label or any(label == rating.label for rating in ratings)
        values = [_rated(row, solution, judges) for row, solution in zip(rows, solutions, strict=True)]
        ratings.append(Rating(name, name if name and is_unnamed else label, values))
    return ratings


def _objective_name(row: Row) -> str:
    """Empty if the objective is not varied."""
    keys = [key for key in _OBJECTIVE_KEYS if key in row.varied]
    return ", ".join(row.varied[key] if row.varied[key] in OBJECTIVES else row.cells[key] for key in keys)


def _rated(row: Row, solution: Solution, judges: Sequence[Row]) -> np.ndarray | None:
    if row in judges:
        return solution.objective.numpy()
    if _is_for_wsr(judges[0]):
        return solution.wsr.numpy()
    judge = next((other for other in judges if other.scenario is row.scenario), None)
    if judge is None or not (_has_linear_rates(row) and _has_linear_rates(judge)):
        return None
    if _needs_every_user(judge) and (solution.rates[solution.present & ~solution.left_out] < _NO_RATE).any():
        return None
    plan = replace(judge.plan, moved=frozenset(), shared=frozenset())
    return rated_again(solution, row.scenario, plan).objective.numpy()


def _is_for_wsr(row: Row) -> bool:
    return row.plan.settings["formulation"] is None and row.plan.settings["objective"] == "wsr"


def _needs_every_user(row: Row) -> bool:
    """Whether a rate of 0 may have no finite value, so that only the floor under the rates would decide it."""
    return row.plan.settings["objective"] in ("proportional", "custom")


def _has_linear_rates(row: Row) -> bool:
    """Beamformers that rely on cancellation, or on a user's own variables, mean something else to other objectives."""
    settings = row.plan.settings
    return settings["formulation"] is None and settings["objective"] != "capacity"
