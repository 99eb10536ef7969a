"""What TensorBoard's Time Series tab shows without a click."""

import math
from dataclasses import replace

import pytest
import torch
from matplotlib.figure import Figure
from support import oracle

from torchra.model.solution import Progress
from torchra.report.board import Board
from torchra.report.curves import TAGS

MAIN_CURVES = {"1 WSR": "wsr/mean", "2 correlation": "correlation/mean", "3 FW gap": "fw_gap/mean"}
RESULTS = {"wsr": 3.0, "objective": 15.0, "feasible_share": 1.0}


def first_group(*folders):
    """The tags of the top group, in the order of their cards.

    TensorBoard 2.22 sorts the tags of all runs by character code, except that a slash or a digit precedes any other
    character. It groups them by what precedes the first slash, and opens the first two groups.
    """
    kinds = [oracle.events(folder).Tags() for folder in folders]
    tags = {tag for found in kinds for tag in (*found["scalars"], *found["images"])}
    ordered = sorted(tags, key=lambda tag: [(letter not in "/0123456789", letter) for letter in tag])
    return [tag for tag in ordered if tag.split("/")[0] == ordered[0].split("/")[0]]


def progress(iteration, drops=range(2), objective="wsr"):
    names = ("wsr", "correlation_mean", "correlation_max", "fw_gap", "objective")
    measures = {name: torch.full((len(drops),), (iteration + 1.0) * (place + 1)) for place, name in enumerate(names)}
    feasible = torch.ones(len(drops), dtype=torch.bool)
    return Progress(drops, 2, iteration, 0.0, 0.0, None, None, **measures, objective_name=objective, feasible=feasible)


def values(folder, tag):
    return [point.value for point in oracle.events(folder).Scalars(tag)]


@pytest.mark.parametrize("objective", ["wsr", "secrecy"])
@pytest.mark.parametrize("chunks", [[range(2)], [range(1), range(1, 2)]])
def test_the_main_curves_come_first(tmp_path, objective, chunks):
    curves = ({} if objective == "wsr" else {"0 secrecy": "Objective/secrecy"}) | MAIN_CURVES
    board = Board(tmp_path)
    for drops in chunks:
        for iteration in range(3):
            board(progress(iteration, drops, objective))
    live_group = "Convergence" if len(chunks) == 1 else "current_chunk"
    assert first_group(tmp_path) == [f"{live_group}/{name}" for name in curves]
    board.finish({"objective": objective}, RESULTS, torch.zeros(2, 2, 3).numpy())
    assert first_group(tmp_path) == [f"Convergence/{name}" for name in curves]
    for name, tag in curves.items():
        assert len(values(tmp_path, tag)) == 3
        assert values(tmp_path, f"Convergence/{name}") == values(tmp_path, tag)
    assert {*TAGS, "WSR", "result/wsr"} <= set(oracle.events(tmp_path).Tags()["scalars"])


def test_a_main_curve_does_not_end_on_an_earlier_value(tmp_path):
    board = Board(tmp_path)
    no_gap = {"fw_gap": torch.full((2,), math.nan)}
    board(replace(progress(0), **no_gap))
    assert first_group(tmp_path) == ["Convergence/1 WSR", "Convergence/2 correlation"]
    board(replace(progress(1), feasible=torch.zeros(2, dtype=torch.bool)))
    assert math.isnan(values(tmp_path, "Convergence/1 WSR")[-1])


def test_a_plot_comes_before_the_results_of_a_sweep(tmp_path):
    Board(tmp_path / "point").finish({"objective": "secrecy"}, RESULTS)
    Board(tmp_path / "plot").show_plot(Figure())
    assert first_group(tmp_path / "point", tmp_path / "plot") == ["All points"]
    assert oracle.events(tmp_path / "plot").Images("All points")[0].encoded_image_string.startswith(b"\x89PNG")
