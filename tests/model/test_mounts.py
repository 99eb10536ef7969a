"""Limits on a pose's roll, downtilt and turn, and what motors make of constraints."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation
from scipy.stats import kstest
from support import oracle
from support.own_parts import ONE_USER
from support.solving import listed
from torch.testing import assert_close

import torchra
from torchra import InputError, InputWarning
from torchra.io import load_run
from torchra.model.geometry.pose_steps import round_poses

LIMITS = {"array__max_roll_deg": 10, "array__downtilt_range_deg": [5, 25], "array__max_turn_deg": 15}
PANELS = {"array__shape": [2, 1], "array__panels": 3, "array__panel_radius_m": 0.3, "random__sector_deg": 360}
# Columns: the axes of 3GPP's frame in the array's.
THEIR_AXES = np.array([[0, -1, 0], [0, 0, -1], [1, 0, 0.0]])


def degrees(pose):
    return Rotation.from_matrix(pose.numpy().reshape(-1, 3, 3) @ THEIR_AXES).as_euler("ZYX", degrees=True)


def posed(angles_deg):
    return torch.from_numpy(Rotation.from_euler("ZYX", angles_deg, degrees=True).as_matrix() @ THEIR_AXES.T)


def assert_within_limits(solution):
    bearing, downtilt, roll = degrees(solution.pose).T
    turn = bearing - 90 - 120 * (np.arange(len(bearing)) % solution.array.panels)
    assert abs((turn + 180) % 360 - 180).max() <= 15 + 1e-8
    assert abs(downtilt - 15).max() <= 10 + 1e-8
    assert abs(roll).max() <= 10 + 1e-8


@pytest.mark.parametrize("array", [{}, PANELS | {"array__min_panel_angle_deg": 110}], ids=["one", "three"])
@pytest.mark.parametrize(
    "arguments",
    [
        *({"method": method} for method in ("search", "ao", "adam", "pso", "random")),
        {"backend": "torch", "dtype": "float32"},
        {"share": "pose"},
    ],
    ids=str,
)
def test_every_method_keeps_the_limits(array, arguments):
    scenario = oracle.scenario(2, random__users=3, **LIMITS, **array)
    solution = torchra.solve(scenario, effort=0.02, **arguments)
    oracle.assert_sound(scenario, solution)
    assert_within_limits(solution)


@pytest.mark.parametrize(("method", "effort"), [("search", 0.2), ("ao", 0.2), ("adam", 0.2), ("pso", 0.3)])
def test_an_element_that_cannot_face_its_user_gets_the_best_of_a_grid(method, effort):
    keys = {"max_roll_deg": 0, "max_turn_deg": 20, "downtilt_range_deg": [0, 70]}
    scenario = listed([[60, 30, 1.5]], shape=[1, 1], max_steer_deg=0, **keys)
    way = np.array([60, 30, -48.5]) / np.linalg.norm([60, 30, -48.5])
    grid = np.array(list(itertools.product(np.linspace(70, 110, 41), np.linspace(0, 70, 701), [0])))
    best = grid[(posed(grid)[..., 2].numpy() @ way).argmax()]
    np.testing.assert_allclose(degrees(torchra.solve(scenario, method, effort=effort).pose)[0], best, atol=0.5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("up", [1, -1])
def test_a_vertical_normal_keeps_its_turn(dtype, up):
    scenario = listed(ONE_USER, normal=[0, 0, up], max_roll_deg=20, max_turn_deg=20, visibility=False)
    manifold, unmoved = scenario.batch().variables["pose"].manifold, scenario.array.start_pose
    turns = torch.from_numpy(Rotation.from_euler("z", [[0], [35], [-40], [70], [40]], degrees=True).as_matrix())
    poses = (turns @ unmoved).to(dtype)
    assert_close(manifold.projx(poses[:4]), poses[[0, 1, 2, 4]], atol=1e-5, rtol=0)


def test_random_poses_are_uniform_within_the_limits():
    scenario = oracle.scenario(300, random__users=1, array__visibility=False, array__downtilt_range_deg=[0, 90])
    bearing, downtilt, roll = degrees(torchra.solve(scenario, "random", "pose", precoder="mrt").pose).T
    for share in (np.sin(np.radians(downtilt)), bearing / 360 + 0.5, roll / 360 + 0.5):
        assert kstest(share, "uniform").pvalue > 0.001


def test_the_only_poses_that_see_the_users_are_found():
    users = [[100 * math.cos(bearing), 100 * math.sin(bearing), 50] for bearing in np.radians([39, 218])]
    solution = torchra.solve(listed(users, downtilt_range_deg=[0, 10], max_turn_deg=40), effort=0.1)
    assert 128 <= degrees(solution.pose)[0, 0] <= 129
    with pytest.raises(InputError, match=r"no pose within the mount's limits .* drop 0"):
        torchra.solve(listed(users, downtilt_range_deg=[0, 10], max_turn_deg=37))


@pytest.mark.parametrize(
    ("array", "arguments", "message"),
    [
        ({"downtilt_range_deg": [15, 0]}, {}, r"write \[0, 15\]"),
        ({"downtilt_range_deg": 15}, {}, r"\[least, most\]"),
        ({"max_roll_deg": -1}, {}, "max_roll_deg"),
        ({"max_roll_deg": 0}, {"method": "two-user"}, "turns freely"),
        ({"max_roll_deg": 0, "roll_deg": 45}, {"scheme": "fixed"}, "unmoved pose is beyond .*max_roll_deg"),
        ({"downtilt_range_deg": [30, 40], "panels": 3, "min_panel_angle_deg": 120}, {}, "120 degrees apart"),
    ],
)
def test_limits_that_cannot_be_kept(array, arguments, message):
    with pytest.raises(InputError, match=message):
        torchra.solve(listed([[30, 40, 1.5], [-20, 60, 1.5]], **array), **arguments)


def test_the_default_normal_fits_the_downtilts():
    solution = torchra.solve(oracle.scenario(1, **LIMITS), scheme="fixed", effort=0.05)
    np.testing.assert_allclose(degrees(solution.pose), [[90, 5, 0]], atol=1e-12)


def test_a_design_beyond_the_limits_is_refused():
    with pytest.raises(InputError, match="mount's limits"):
        torchra.solve(oracle.scenario(1, **LIMITS), lambda problem: {"pose": posed([90, 40, 0])})


def test_the_site_example_is_upright_and_its_run_keeps_the_limits(cli):
    site = oracle.ROOT / "examples/site.toml"
    code, out, err = cli("solve", site, "--share", "pose", "--effort", 0.1, "--set", "random.drops=3", "--out", "run")
    assert (code, err, "up to 0.0 from upright" in out) == (0, "", True)
    run = load_run("run")
    assert run.scenario.array.mount == torchra.load_scenario(site).array.mount
    assert (run.summary["poses_upside_down"], round(run.summary["roll_max_deg"], 9)) == (0, 0)


def test_an_antenna_that_ends_upside_down_gets_a_warning():
    scenario = listed(ONE_USER, pattern_file=str(oracle.ROOT / "examples/sector.msi"))
    with pytest.warns(InputWarning, match="upside down in 1 of 1 poses.*max_roll_deg"):
        solution = torchra.solve(scenario, lambda problem: {"pose": posed([90, 40, 175])}, effort=0.05)
    assert "up to 175.0 from upright; 1 of 1 poses are upside down" in repr(solution)


def test_the_picture_shows_each_roll_and_users_above_the_mast():
    scenario = oracle.scenario(1, **PANELS, array__roll_deg=30, random__user_height_m=150)
    axes = torchra.solve(scenario, scheme="fixed", effort=0.05).plot().axes[1]
    assert sum("roll 30°" in text.get_text() for text in axes.texts) == 3
    assert axes.get_ylim()[1] < -scenario.batch().user_directions[..., 2].max().asin().rad2deg()


@pytest.mark.parametrize("step", [4, 10])
def test_rounding_keeps_the_limits_and_the_panels_apart(step):
    scenario = oracle.scenario(6, **LIMITS, **PANELS, array__min_panel_angle_deg=104)
    solution = torchra.solve(scenario, effort=0.05)
    built = torchra.evaluate(solution, step_deg=step).solutions["evaluated"]
    assert_within_limits(built)
    assert max(pdist(normals, np.dot).max() for normals in built.pose[..., 2]) <= math.cos(math.radians(104)) + 1e-9
    steps = degrees(built.pose) % 360 / step
    np.testing.assert_allclose(steps, steps.round(), atol=1e-5)


def test_rounding_keeps_the_users_in_front():
    array, step = oracle.scenario(1).array, math.radians(10)
    user = posed([4.5, 0, 0])[:, 2].view(1, 1, 3)
    assert_close(round_poses(array, posed([[94, 0, 0]]), step, user), posed([[90, 0, 0]]))
    assert_close(round_poses(array, posed([[-85.2, 0, 0]]), step, user), posed([[-80, 0, 0]]))
    with pytest.raises(InputError, match=r"drop 0, no setting .* 10 degrees keeps every user"):
        narrow = listed(ONE_USER, downtilt_range_deg=[0, 5]).array
        round_poses(narrow, posed([[94, 0, 0]]), step, posed([[4.5, 0, 0], [183, 0, 0]])[None, ..., 2])


def test_the_report_names_what_a_random_error_breaks(cli):
    scenario = oracle.scenario(4, **PANELS, array__min_panel_angle_deg=120, array__max_roll_deg=0)
    solution = torchra.solve(scenario, scheme="fixed", effort=0.05)
    with pytest.warns(InputWarning, match="min_panel_angle_deg in 4 of 4 drops"):
        results = torchra.evaluate(solution, error_deg=2, out="errors")
    assert "break the constraint max_roll_deg in 4 of 4 drops" in str(results)
    assert json.loads(Path("errors/evaluation.json").read_text())["broken_constraints"] == {
        "max_roll_deg": 4,
        "min_panel_angle_deg": 4,
    }
