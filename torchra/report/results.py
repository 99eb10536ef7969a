"""What `compare`, `sweep` and `evaluate` return."""

import html
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchra.io.output import atomic, write_csv
from torchra.model.solution import WSR_LABEL, Solution
from torchra.model.statistics import paired_drops
from torchra.report.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DROP_COLUMNS = ("wsr", "users_served", "weakest_rate", "log_rate_sum", "objective", "feasible")
LATEX_FILE = "table.tex"


class Results(dict[str, np.ndarray]):
    """A dict of columns with one row per drop and run, so `pandas.DataFrame(results)` is the table of all results.

    Printed, it shows the means with their 95% intervals. They leave out drops whose column "feasible" is False.

    Attributes:
        solutions: Each run's `Solution` by name. A sweep keeps none.
    """

    def __init__(
        self,
        columns: Mapping[str, np.ndarray],
        table: Table,
        draw: Callable[[], "Figure"],
        solutions: Mapping[str, Solution],
        notes: Sequence[str] = (),
        title: str = "",
    ) -> None:
        super().__init__(columns)
        self._title = title
        self._notes = notes
        self._table = table
        self._draw = draw
        self.solutions = dict(solutions)

    def plot(self) -> "Figure":
        """The results as a matplotlib figure that fits one column of an IEEE paper."""
        return self._draw()

    def latex(self, label: str | None = None) -> str:
        """The table of means as a LaTeX float that needs no package. `label` is its name for `\\ref`."""
        # It measures text with matplotlib, which the workers of a sweep need not import.
        from torchra.report.latex import latex_table

        table, common = self._table.without_common(("method", "scheme"))
        notes = [f"The {heading} is {cell}." for heading, cell in common.items()]
        return latex_table(table, self._title, [*notes, *self._notes], label)

    def __repr__(self) -> str:
        return "\n".join([self._table.text(), *self._notes])

    def _repr_html_(self) -> str:
        return self._table.html() + "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)


def summary_table(results: Results) -> Table:
    return results._table


def summary_notes(results: Results) -> Sequence[str]:
    return results._notes


def drop_results(solution: Solution) -> dict[str, np.ndarray]:
    """The `DROP_COLUMNS` of each drop."""
    columns = (solution.wsr, solution.served, solution.weakest_rate, solution.log_rate_sum, solution.objective)
    return {name: values.numpy() for name, values in zip(DROP_COLUMNS, (*columns, solution.feasible), strict=True)}


def board_results(results: Mapping[str, np.ndarray], counted: np.ndarray, has_requirements: bool) -> dict[str, float]:
    """What TensorBoard shows of `drop_results`: means over the `counted` drops (D,)."""
    names = ("wsr", "objective", "users_served")
    means = {name: float(results[name][counted].mean()) if counted.any() else math.nan for name in names}
    shows_share = has_requirements or not results["feasible"].all()
    return means | ({"feasible_share": float(results["feasible"].mean())} if shows_share else {})


def pairing_notes(feasible: Sequence[np.ndarray]) -> list[str]:
    """What a reader must know if some of the runs' drops (D,) are not `feasible`."""
    if all(mask.all() for mask in feasible):
        return []
    used = max(mask.sum() for mask in paired_drops(feasible))
    rows = "every row" if len({mask.any() for mask in feasible}) == 1 else "every row that has a feasible drop"
    drops = len(feasible[0])
    if used == drops:
        return ["A row in which no drop meets the requirements has no means."]
    if used == 0:
        return [f"There are no means, because no drop meets the requirements in {rows}."]
    return [f"The means take only the {used:,} of {drops:,} drops that meet the requirements in {rows}."]


def stack_runs(runs: Iterable[tuple[Mapping[str, Any], Mapping[str, np.ndarray]]]) -> dict[str, np.ndarray]:
    """Columns from runs, each given as the values that name it and as its results (D,)."""
    parts = []
    for names, results in runs:
        drops = len(results["wsr"])
        # As objects, 10 and 0.5 in one column keep the form in which they were given.
        named = {key: np.full(drops, value, dtype=object) for key, value in names.items()}
        parts.append({**named, "drop": np.arange(drops), **results})
    columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    return {key: _typed(values) for key, values in columns.items()}


def _typed(values: np.ndarray) -> np.ndarray:
    numeric = values.dtype.hasobject and all(type(value) in (int, float) for value in values)
    return np.array(values.tolist()) if numeric else values


def write_columns(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    write_csv(path, list(columns), zip(*columns.values(), strict=True))


def write_latex(folder: Path, results: Results, name: str) -> None:
    with atomic(folder / LATEX_FILE) as partial:
        partial.write_text(results.latex(f"tab:{name}"), encoding="ascii")


def short_label(objective_label: str) -> str:
    """The heading of the objective's column."""
    return "WSR" if objective_label == WSR_LABEL else objective_label
