"""The figures of `compare`, `sweep` and `evaluate` can go into a paper as they are."""

import io

import matplotlib
import numpy as np
import pytest
from support import oracle
from support.figures import assert_publishable

import torchra
from torchra.report.plots import PLOT_HEIGHT, Series, add_series_legend, draw_series
from torchra.report.style import column_figure, styled

LONG_NAME = "my_method, with $ signs and a name that is much too long for a single line of a legend"


def unmoved(problem):
    return {"beamformers": torchra.model.mrt(problem.channel(problem.initial), problem.batch.power)}


@pytest.fixture(scope="module")
def sweep():
    vary = {"require.rate": [0.01, 50], "array.shape": [[2, 2], [2, 3]]}
    return torchra.sweep(oracle.scenario(2, random__users=1), vary, {LONG_NAME: unmoved, "b": unmoved}, "fixed")


def test_a_sweep_with_long_names_and_missed_drops(sweep):
    figure = sweep.plot()
    assert_publishable(figure)
    assert figure.axes[1].get_xlabel() == "Required rate (bit/s/Hz)"
    in_grey = {(key.get_marker(), key.get_linestyle()) for key in figure.legends[0].legend_handles}
    assert len(in_grey) == 4


def test_a_comparison_and_an_evaluation():
    keys = {"radio__link": "uplink", "radio__bandwidth_mhz": 20, "radio__subcarriers": 2, "random__users": 2}
    results = torchra.compare(oracle.scenario(2, **keys), "random", ["joint", "fixed"], effort=0.02)
    evaluation = torchra.evaluate(results.solutions["joint"], step_deg=5, error_deg=1, user_error_m=3)
    for figure in (results.plot(), evaluation.plot()):
        assert_publishable(figure)
        assert "uplink" in figure.get_suptitle() and "2 subcarriers" in figure.get_suptitle()


@pytest.mark.parametrize("names", [["one", "two words"], [f"vendor_{number}_pattern.msi" for number in range(9)]])
def test_names_along_the_x_axis_stay_apart(names):
    @styled
    def draw():
        figure = column_figure(PLOT_HEIGHT, "Title")
        curves = [Series("curve", names, np.arange(len(names)), np.ones(len(names)))]
        draw_series(figure.subplots(), curves, "Pattern", "Rate")
        add_series_legend(figure, curves)
        return figure

    assert_publishable(draw())


def test_a_users_own_savefig_embeds_the_fonts_and_leaves_the_style_alone(sweep):
    before = dict(matplotlib.rcParams.copy())
    figure = sweep.plot()
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    figure.savefig(svg := io.BytesIO(), format="svg")
    assert b"/FontFile2" in pdf.getvalue() and b"/Type3" not in pdf.getvalue()
    assert b"/MediaBox [ 0 0 250.56 " in pdf.getvalue() and b"<text" not in svg.getvalue()
    assert dict(matplotlib.rcParams.copy()) == before


def test_force_leaves_no_figure_of_the_replaced_result(tmp_path):
    torchra.compare(oracle.scenario(1), unmoved, out=tmp_path, figures=["svg", "PDF"])
    torchra.compare(oracle.scenario(1), unmoved, out=tmp_path, figures="svg", force=True)
    assert [file.name for file in tmp_path.glob("convergence.*")] == ["convergence.svg"]


def test_a_format_without_a_folder_is_refused():
    with pytest.raises(torchra.InputError, match="give that too"):
        torchra.solve(oracle.scenario(1), figures="pdf")
