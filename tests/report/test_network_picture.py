"""What the picture of a run shows of several sites, and of terminals."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.colors import to_hex
from support.figures import assert_publishable, drawn_texts
from support.pictures import drawn, legend, solved, titled
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

import torchra
from torchra.model.geometry.angles import angles_to_pose
from torchra.report.board import Board
from torchra.report.picture.network_map import site_colours

SECTORS = {"position_m": [0, 0, 25], "shape": [1, 1], "pattern": "tr38901", "panels": 3, "min_panel_angle_deg": 60}
TWO_SITES = [{"position_m": [0, 0, 25], "normal": [1, 0, 0]}, {"position_m": [100, 0, 25], "normal": [-1, 0, 0]}]
POINTS = [[20, 10, 1.5], [80, -10, 1.5], [40, 30, 1.5]]


@pytest.fixture(scope="module")
def cells():
    """Three drops in which user 0 is not served, with rates that tell the drops apart."""
    drop = {"users_m": POINTS, "serving": [1, 1, 0]}
    with_target = {"users_m": POINTS, "roles": ["user", "user", "target"], "serving": [1, 0, 0]}
    solution = solved(
        sites=TWO_SITES, array={"shape": [2, 1]}, terminal={"antennas": 2}, drops=[drop, with_target, drop]
    )
    return replace(solution, rates=torch.tensor([[0.0, 2, 3], [0, 5, 0], [0, 7, 8]], dtype=torch.float64))


def test_each_user_is_joined_to_its_site_and_has_its_colour(cells):
    figure = cells.plot(drop=1)
    above = titled(figure, "Drop 1 from above: 2 sites as cells")
    assert np.array(drawn(above, "links").get_segments()).tolist() == [[[0, 0], [80, -10]], [[100, 0], [20, 10]]]
    first, second = map(to_hex, site_colours(cells.array))
    users = drawn(above, "users")
    assert list(map(to_hex, users.get_edgecolors())) == [second, first]
    assert list(map(to_hex, users.get_facecolors())) == ["#ffffff", first]
    assert [bar.get_height() for bar in titled(figure, "users served").patches] == [0, 5]
    assert "target" in legend(figure)
    assert not any("streams" in axes.get_title(loc="left") for axes in figure.axes)
    figure.savefig(io.BytesIO(), dpi=20)


def test_the_distribution_counts_each_user_of_the_feasible_drops_once(cells):
    figure = replace(cells, feasible=torch.tensor([False, True, True]), rates=cells.rates + 1).plot()
    curve, percentile, _ = titled(figure, "all 5 users in 2 feasible drops\ndashed: 5th percentile, 1.00").lines
    assert curve.get_xdata()[1:].tolist() == [1, 1, 6, 8, 9]
    assert percentile.get_xdata()[0] == 1


def test_there_is_no_distribution_without_a_feasible_drop(cells):
    figure = replace(cells, feasible=torch.zeros(3, dtype=torch.bool)).plot(parts="distribution")
    assert not titled(figure, "No drop meets the requirements").lines


def test_joint_transmission_shows_each_share_over_the_band_and_the_streams():
    radio = {"cooperation": "joint", "bandwidth_mhz": 10, "subcarriers": 2}
    drops = [{"users_m": POINTS[:2]}]
    solution = solved(sites=TWO_SITES, array={"shape": [2, 1]}, terminal={"antennas": 2}, radio=radio, drops=drops)
    beamformers = torch.zeros_like(solution.beamformers)
    # User 0 gets three parts from site 0 and one from site 1. User 1 hears only site 1.
    for subcarrier, element, stream in [(0, 0, 0), (1, 1, 0), (1, 0, 1), (0, 2, 1), (1, 3, 2)]:
        beamformers[0, subcarrier, element, stream] = 1j
    figure = replace(solution, beamformers=beamformers, rates=torch.ones(1, 2)).plot()
    links = drawn(titled(figure, "share of the user's power"), "links")
    assert np.array(links.get_segments())[..., 0].tolist() == [[0, 20], [100, 20], [100, 80]]
    assert np.divide(links.get_linewidths(), max(links.get_linewidths())).tolist() == [0.75, 0.25, 1]


def test_every_panel_has_its_arrow_and_its_angles():
    array = SECTORS | {"normal": [1, 0, -1]}
    figure = solved(random={"drops": 1, "sites": 2, "users_per_site": 1}, array=array).plot()
    arrows = drawn(titled(figure, "2 sites"), "bearings")
    assert np.degrees(np.arctan2(arrows.V, arrows.U)).round().tolist() == [0, 120, -120] * 2
    written = {axes.get_ylabel(): [text.get_text() for text in axes.texts] for axes in figure.axes}
    assert written["Bearing (degrees)"] == ["0", "120", "\N{MINUS SIGN}120"] * 2
    assert written["Downtilt (degrees)"] == ["45"] * 6
    assert "Roll (degrees)" not in written


def test_an_angle_is_not_written_over_the_unmoved_one():
    solution = solved(sites=TWO_SITES, array={"shape": [1, 1]}, drops=[{"users_m": POINTS}] * 3)
    # Site 0 is unmoved at 0 degrees, just above its bearing in drop 0. The other drops' dots lie below that.
    angles = solution.pose_deg.clone()
    angles[:, 0, 0] = torch.tensor([-35, -70, -80])
    figure = replace(solution, pose=angles_to_pose(angles.deg2rad())).plot(parts="angles")
    boxes = drawn_texts(figure)
    bearings = figure.axes[0]
    unmoved = bearings.transData.transform([0, 0]) * 72 / figure.dpi
    assert bearings.texts[0].get_text() == "\N{MINUS SIGN}35"
    assert not boxes[bearings.texts[0]].contains(*unmoved)


def test_neighbours_differ_in_colour():
    array = torchra.load_scenario({"random": {"drops": 1, "sites": 30}}).array
    colours = site_colours(array)
    distances = torch.cdist(array.site_centres, array.site_centres).numpy()
    assert not (colours[:, None] == colours)[(distances > 1) & (distances < 201)].any()


def test_the_numbers_of_one_mast_stand_apart_and_the_uplink_shares_no_power():
    sites = [{"position_m": [0, 0, 25], "normal": normal} for normal in ([1, 0, 0], [1, 0.1, 0], [-1, 0, 0])]
    radio = {"cooperation": "joint", "link": "uplink"}
    solution = solved(sites=sites, array={"shape": [1, 1]}, radio=radio, drops=[{"users_m": POINTS}])
    figure = solution.plot(parts="map")
    assert_publishable(figure)
    above = titled(figure, "share of the user's combining weights")
    numbers = [text for text in above.texts if text.get_bbox_patch() and text.get_visible()]
    assert [text.xy[0] > 0 for text in numbers] == [True, True, False]


def test_movable_terminals_are_shown_and_isotropic_elements_are_not():
    array = {"shape": [2, 1], "pattern": "isotropic"}
    terminal = {"antennas": 2, "movable_wavelengths": [3, 3]}
    solution = solved(random={"drops": 1, "users": 1, "paths": 3}, array=array, terminal=terminal)
    moved = torch.tensor([[[[1.0, -1, 0], [0, 1.5, 0]]]], dtype=torch.float64)
    figure = replace(solution, variables={"terminal_positions": moved * solution.array.wavelength}).plot()
    assert np.allclose(drawn(titled(figure, "users' antennas"), "user's antenna").get_offsets(), moved[0, 0, :, :2])
    assert "path" in legend(figure)
    assert not any("boresight" in key or "steering" in key for key in legend(figure))
    assert len(figure.axes) == 5


def test_the_beam_patterns_take_all_streams_of_a_receiver():
    drops = [{"users_m": POINTS[:2], "roles": ["user", "target"]}]
    solution = solved(array={"shape": [2, 1]}, terminal={"antennas": 2}, drops=drops)
    beamformers = torch.tensor([[[1, 1, 0, 1], [0, 1, 0, 0]]], dtype=torch.complex128)
    figure = replace(solution, beamformers=beamformers).plot()
    assert titled(figure, "the users' streams, 75% of the power")
    assert titled(figure, "noise and probing streams, 25% of the power")


def test_tensorboard_lists_the_number_of_sites(tmp_path):
    Board(tmp_path).finish({"sites": TWO_SITES}, {"wsr": 1.0})
    record = EventAccumulator(str(tmp_path)).Reload().PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
    assert parse_session_start_info_plugin_data(record).hparams["sites"].number_value == 2
