"""The rows of a comparison: each method and scheme, at each value of the settings that are varied."""

import re
from dataclasses import dataclass
from typing import Any

from torchra.engine.imperfections import IMPERFECTIONS
from torchra.engine.plan import Plan, make_plan
from torchra.errors import require
from torchra.model.scenario import Scenario
from torchra.report.setting_names import SettingNames
from torchra.sweeps.method_config import MethodConfig, described, labels
from torchra.sweeps.points import Sweep, column_name, shown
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
    names = SettingNames(sweep.vary)
    scenarios: dict[tuple[int, ...], Scenario] = {}
    rows: dict[tuple[str, ...], Row] = {}
    for point in sweep.points:
        problem = sweep.problem_of(point)
        if problem not in scenarios:
            scenarios[problem] = sweep.scenario(point)
        for config, label in zip(sweep.configs, labels(sweep.configs), strict=True):
            own = {key: value for key, value in point.items() if applies(key, config)}
            cells = config.columns | {key: names.value(key, own[key]) if key in own else "" for key in point}
            # A method that lacks a varied option is solved once.
            if tuple(cells.values()) in rows:
                continue
            config = config_at(config, own)
            method = [label] if len(sweep.configs) > 1 or not own else []
            values = [f"{key}={shown(value)}" for key, value in own.items()]
            key = ", ".join([*method, *values])
            is_taken = any(row.key == key for row in rows.values())
            rows[tuple(cells.values())] = Row(
                config,
                scenarios[problem],
                make_plan(scenarios[problem], **config.arguments),
                name=_folder_name(len(rows), config, values) if point else config.name,
                key=f"{key}, row {len(rows) + 1}" if is_taken else key,
                label=", ".join([*method, *(names.phrase(key, value) for key, value in own.items())]),
                columns=config.columns | {column_name(key): shown(own[key]) if key in own else "" for key in point},
                cells=cells,
                varied=described(own),
            )
    require(
        len(set(map(len, scenarios.values()))) == 1,
        "the rows of a comparison are paired by drop, so all need the same number of drops; use sweep",
    )
    return list(rows.values())


def _folder_name(number: int, config: MethodConfig, values: list[str]) -> str:
    name = "-".join([f"row{number + 1}", config.name, *values])
    return re.sub(r"[^\w+=-]", "_", name)[:_LONGEST_NAME]
