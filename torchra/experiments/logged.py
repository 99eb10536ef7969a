"""One solve with its TensorBoard log, run folder and picture."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchra.engine.execute import execute
from torchra.engine.plan import Plan
from torchra.io.runs.run import claim_run_folder, write_run
from torchra.io.scenarios.resolved import describe
from torchra.model.scenario import Scenario
from torchra.model.solution import Observer, Progress, Solution
from torchra.report.board import Board
from torchra.report.picture.files import write_pictures
from torchra.report.results import board_results, drop_results


def solve_on_board(scenario: Scenario, plan: Plan, board: Board, observer: Observer | None) -> Solution:
    def observe(progress: Progress) -> bool | None:
        board(progress)
        return observer(progress) if observer else None

    return execute(scenario, plan, observe)


def finish_board(board: Board, scenario: Scenario, solution: Solution, picture: np.ndarray | None = None) -> None:
    results = board_results(drop_results(solution), solution.feasible.numpy(), bool(scenario.requirements))
    results["seconds"] = solution.seconds
    board.finish({**solution.settings, **describe(scenario)}, results, picture)


def solve_into_folder(
    scenario: Scenario,
    plan: Plan,
    path: Path,
    *,
    force: bool,
    mat: bool,
    formats: Sequence[str],
    observer: Observer | None,
) -> Solution:
    """The numbers are saved before anything is drawn."""
    folder = claim_run_folder(path, scenario, force=force, mat=mat)
    board = Board(path)
    solution = solve_on_board(scenario, plan, board, observer)
    write_run(folder, scenario, solution, mat=mat)
    pixels = write_pictures(solution, board.curves, path, formats)
    finish_board(board, scenario, solution, pixels)
    return solution
