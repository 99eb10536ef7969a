"""The check that a solution belongs to the scenario that it is saved with."""

from dataclasses import fields

import torch
from torch import Tensor

from torchra.errors import require
from torchra.model.scenario import Scenario
from torchra.model.solution import Solution

# Relative. It is above rounding, and far below a change of 0.01 dB (2e-3).
_TOLERANCE = 1e-9
_COMPARED_OTHERWISE = ("array", "drops", "channel", "first_drop", "origin")


@torch.no_grad()
def check_pair(scenario: Scenario, solution: Solution) -> None:
    """Refuses a `scenario` that differs from the one that was solved."""
    require(
        isinstance(scenario, Scenario) and isinstance(solution, Solution),
        "give a Scenario and then its Solution, as in save_run(folder, scenario, torchra.solve(scenario))",
    )
    solved = solution.scenario
    _require(
        (scenario.array.elements, scenario.users) == (solved.array.elements, solved.users)
        and (len(solution) == len(scenario) or (solution.interrupted and len(solution) < len(scenario))),
        "their numbers of drops, users or elements differ",
    )
    given = scenario[: len(solution)].for_scheme(solution.settings["scheme"])
    # Two equal functions need not be one object, so patterns and channel models are compared by their channel matrices.
    for name in (entry.name for entry in fields(given.array) if entry.name != "pattern"):
        _require(getattr(given.array, name) == getattr(solved.array, name), f"their arrays differ in {name}")
    for name in (entry.name for entry in fields(given) if entry.name not in _COMPARED_OTHERWISE):
        _require(getattr(given, name) == getattr(solved, name), f"they differ in {name}")
    _require(torch.equal(given.drops.present, solved.drops.present), "their drops have other numbers of users")
    _require(torch.equal(given.drops.roles, solved.drops.roles), "their receivers have other roles")
    _require(torch.equal(given.serves, solved.serves), "their users are served by other sites")
    _require(torch.equal(given.drops.weights, solved.drops.weights), "the users' weights differ")
    for chunk in given.chunks():
        rows = given.rows_of(chunk)
        geometry = {name: values[rows] for name, values in solution.geometry.items()}
        batch = chunk.batch()
        _require(
            batch.variables.keys() == geometry.keys()
            and _agree(batch.channel_of(geometry), solved[rows].batch().channel_of(geometry)),
            "its design gets other rates there, so the users, paths, pattern or channel model differ",
        )


def _agree(one: Tensor, other: Tensor) -> bool:
    return bool(((one - other).abs() <= _TOLERANCE * other.abs().amax(-1, keepdim=True)).all())


def _require(condition: bool, cause: str) -> None:
    require(condition, f"the solution is not of this scenario: {cause}; give the scenario that was solved")
