"""Which drops enter the means of a sweep, and which of its cells are compared."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from torchra.model.solution import WSR_LABEL
from torchra.model.statistics import paired_drops
from torchra.report.titles import counted, problem_title
from torchra.sweeps.grid import Cell
from torchra.sweeps.points import Sweep


class PairedCells:
    """Cells that solve the same problem are paired: their means take the same drops, and have one reference."""

    def __init__(self, sweep: Sweep, cells: Sequence[Cell]) -> None:
        self.sweep = sweep
        self.cells = cells
        self.title = problem_title(cell.problem for cell in cells)
        self.has_misses = not all(cell.results["feasible"].all() for cell in cells)
        # The values of several objectives share no axis, but each design has a WSR.
        self.has_one_objective = not any(len(sweep.vary.get(key, ())) > 1 for key in ("objective", "formulation"))
        self.column = "objective" if self.has_one_objective else "wsr"
        self.label = cells[0].objective_label if self.has_one_objective else WSR_LABEL
        groups = defaultdict(list)
        for cell in cells:
            groups[sweep.problem_of(cell.point)].append(cell)
        # The first run of each problem, unless a later one has feasible drops in more of them.
        solved = [[cell.results["feasible"].any() for cell in group] for group in groups.values()]
        place = int(np.sum(solved, axis=0).argmax())
        self.reference = {cell: group[place] for group in groups.values() for cell in group}
        self.counted: dict[Cell, np.ndarray] = {}
        for group in groups.values():
            self.counted.update(zip(group, paired_drops([cell.results["feasible"] for cell in group]), strict=True))
        self.has_differences = len(groups) < len(cells)

    def samples(self, cell: Cell, column: str) -> np.ndarray:
        return cell.results[column][self.counted[cell]]

    def drops(self) -> str:
        counts = {len(cell.results["wsr"]) for cell in self.cells}
        return ("" if len(counts) == 1 else f"{min(counts):,} to ") + counted(max(counts), "drop")

    def name(self, cell: Cell, keys: Sequence[str]) -> str:
        """Its method and scheme, and its values of the `keys`, without what all cells have in common."""
        phrases = [self.sweep.names.phrase(key, cell.point[key]) for key in keys]
        method = [self.sweep.label_of(cell.config)] if len(self.sweep.configs) > 1 or not phrases else []
        return ", ".join([*method, *phrases])
