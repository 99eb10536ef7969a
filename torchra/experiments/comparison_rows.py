"""The rows of a comparison: each method and scheme, at each value of the settings that are varied."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchra.engine.imperfections import IMPERFECTIONS
from torchra.engine.plan import Plan, make_plan
from torchra.errors import require
from torchra.model.scenario import Scenario
from torchra.sweeps.method_config import MethodConfig, described
from torchra.sweeps.points import Sweep, column_name, require_unmoved_users
from torchra.sweeps.solver_settings import applies, config_at

_LONGEST_NAME = 100


@dataclass(frozen=True, eq=False)
class Row:
    """One solve of a comparison.

    Attributes:
        name: A name that a folder may have.
        key: Its name in `Results.solutions`, such as "search, precoder=zf".
        label: Its name in a legend.
        columns: The values that name it in a file. An option that its method does not have is empty.
        cells: The same in words, for a table.
        varied: Its settings as JSON values.
    """

    config: MethodConfig
    scenario: Scenario
    plan: Plan
    name: str
    key: str
    label: str
    columns: dict[str, Any]
    cells: dict[str, str]
    varied: dict[str, Any]


def comparison_rows(sweep: Sweep) -> list[Row]:
    """Checks every row before any is solved."""
    for key in IMPERFECTIONS:
        require(
            key not in {*sweep.vary, *sweep.fixed},
            f"{key} acts on a finished design, so it is no setting of compare; use sweep or evaluate",
        )
    scenarios = _scenarios(sweep)
    rows: list[Row] = []
    for point in sweep.points:
        scenario = scenarios[sweep.problem_of(point)]
        for config in sweep.configs:
            row = _row(sweep, point, config, scenario, len(rows) + 1)
            # A method that lacks a varied option has one row for all its values.
            if all(row.cells != earlier.cells for earlier in rows):
                rows.append(row)
    return rows


def _scenarios(sweep: Sweep) -> dict[tuple[int, ...], Scenario]:
    points = {sweep.problem_of(point): point for point in sweep.points}
    scenarios = {problem: sweep.scenario(point) for problem, point in points.items()}
    require(
        len(set(map(len, scenarios.values()))) == 1,
        "the rows of a comparison are paired by drop, so all need the same number of drops; use sweep",
    )
    first, *others = scenarios.values()
    for other in others:
        require_unmoved_users(first, other)
    return scenarios


def _row(sweep: Sweep, point: Mapping[str, Any], config: MethodConfig, scenario: Scenario, number: int) -> Row:
    own = {key: value for key, value in point.items() if applies(key, config)}
    in_files = {key: sweep.shown(key, value) for key, value in own.items()}
    in_words = {key: sweep.names.value(key, value) for key, value in own.items()}
    assignments = [f"{key}={value}" for key, value in in_files.items()]
    phrases = [sweep.names.phrase(key, value) for key, value in own.items()]
    method = [sweep.label_of(config)] if len(sweep.configs) > 1 or not own else []
    varied = config_at(config, own)
    return Row(
        varied,
        scenario,
        make_plan(scenario, **varied.arguments),
        name=_folder_name(number, config, assignments) if point else config.name,
        key=", ".join([*method, *assignments]),
        label=", ".join([*method, *phrases]),
        columns=config.columns | {column_name(key): in_files.get(key, "") for key in point},
        cells=config.columns | {key: in_words.get(key, "") for key in point},
        varied=described(own),
    )


def _folder_name(number: int, config: MethodConfig, assignments: list[str]) -> str:
    name = "-".join([f"row{number}", config.name, *assignments])
    return re.sub(r"[^\w+=-]", "_", name)[:_LONGEST_NAME]
