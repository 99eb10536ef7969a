"""Free layouts, movable elements and several panels."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist
from support import oracle
from support.own_parts import ONE_USER, PEAK_SNR
from support.solving import QUICK, listed
from torch.testing import assert_close

import torchra
from torchra import InputError
from torchra.io import load_run
from torchra.model.geometry.motors import add_position_error
from torchra.model.geometry.panels import spread_normals

RING = [[math.cos(a), math.sin(a), 0.1 * math.cos(2 * a)] for a in np.radians(range(0, 360, 72))]
ARRAYS = {
    "ring": {"array__positions_wavelengths": RING, "array__panel_radius_m": 0.2},
    "movable": {"array__shape": [2, 2], "array__movable_wavelengths": [1.2, 0.9]},
    "panels": {"array__shape": [2, 1], "array__panels": 3, "array__panel_radius_m": 0.25},
    "6DMA": {"array__shape": [2, 1], "array__panels": 5, "array__movable_wavelengths": [1, 0]}
    | {"array__panel_radius_m": 0.3, "array__min_panel_angle_deg": 80},
}


def test_a_listed_grid_and_one_panel_give_the_released_channel():
    grid = [[x / 2, y / 2, 0] for y in (-1, 0, 1) for x in (-1, 0, 1)]
    run = load_run(oracle.ROOT / "tests/data/format-1/random")
    design = run.solution.pose, run.solution.boresights
    for keys in ({"array.positions_wavelengths": grid}, {"array.panels": 1, "array.panel_radius_m": 0}):
        batch = torchra.load_scenario(oracle.ROOT / "tests/data/format-1/random/scenario.json", keys).batch()
        assert torch.equal(batch.channel(*design), run.scenario.batch().channel(*design))
        assert_close(batch.rates(*design, run.solution.beamformers), run.solution.rates, atol=1e-11, rtol=0)


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize("method", ["search", "adam", "pso", "random"])
def test_every_method_gives_a_feasible_design_with_its_true_rates(name, method):
    scenario = oracle.scenario(2, random__users=3, random__sector_deg=300, **ARRAYS[name])
    oracle.assert_sound(scenario, torchra.solve(scenario, method, effort=0.03))


@pytest.mark.parametrize(
    "arguments",
    [{"share": "geometry"}, {"share": "pose", "objective": "max-min"}, {"scheme": "pose+positions", "precoder": "zf"}],
    ids=str,
)
def test_everything_combines(arguments, tmp_path):
    keys = {"radio__link": "uplink", "array__polarization": "vertical", "array__pattern": "tr38901"}
    scenario = oracle.traced(tmp_path, **keys, **ARRAYS["6DMA"] | {"array__panels": 2})
    solution = torchra.solve(scenario, effort=0.002, **arguments)
    oracle.assert_sound(scenario, solution)
    assert bool((solution.positions == solution.positions[0]).all()) == (arguments.get("share") == "geometry")


@pytest.mark.parametrize("source", ["points", "traced"])
def test_the_analytic_gradient_of_positions_and_panels(source, tmp_path):
    scenario = oracle.scenario(2, **ARRAYS["6DMA"]) if source == "points" else oracle.traced(tmp_path, **ARRAYS["6DMA"])
    batch, design = scenario.batch(), torchra.solve(scenario, "random", effort=0.01).geometry

    def channel(pose, boresights, positions):
        return 1e3 * batch.channel(pose, boresights, positions=positions, analytic=True)

    assert torch.autograd.gradcheck(channel, [x.clone().requires_grad_() for x in design.values()], fast_mode=True)


def test_two_movable_elements_find_the_distance_that_parts_two_users():
    users = [[side * 250, 250 * 15**0.5, 50] for side in (1, -1)]
    keys = {"array": {"shape": [2, 1], "movable_wavelengths": [2, 0]}, "radio": {"power_dbm": 30}}
    solution = torchra.solve(
        torchra.load_scenario({**keys, "drops": [{"users_m": users}]}), scheme="positions", effort=0.2
    )
    assert pdist(solution.positions[0]).item() / solution.array.wavelength == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("method", ["search", "ao"])
@pytest.mark.parametrize("angle_deg", [80, 110])
def test_two_panels_face_one_user_as_nearly_as_their_angle_allows(method, angle_deg):
    scenario = listed(ONE_USER, shape=[1, 1], panels=2, min_panel_angle_deg=angle_deg, max_steer_deg=50)
    solution = torchra.solve(scenario, method, effort=0.2)
    oracle.assert_sound(scenario, solution)
    miss = math.radians(max(0, angle_deg / 2 - 50))
    assert solution.wsr.item() == pytest.approx(math.log2(1 + PEAK_SNR * 2 / 9 * math.cos(miss) ** 8), abs=0.02)


def test_ao_takes_a_free_layout_and_refuses_movable_elements():
    ring, movable = (oracle.scenario(1, **ARRAYS[name]) for name in ("ring", "movable"))
    oracle.assert_sound(ring, torchra.solve(ring, "ao", **QUICK["ao"]))
    with pytest.raises(InputError, match=r"not positions; use method search"):
        torchra.solve(movable, "ao")
    with pytest.raises(InputError, match="one uniform grid"):
        torchra.solve(oracle.scenario(1, random__users=2, **ARRAYS["ring"]), "two-user")


@pytest.mark.parametrize(("count", "degrees"), [(4, 109.471), (6, 90), (12, 63.435)])
def test_panels_spread_like_the_platonic_solids(count, degrees):
    assert math.degrees(spread_normals(count)[1]) == pytest.approx(degrees, abs=0.01)


def test_unmoved_panels_are_sectors_and_a_wider_sector_keeps_the_distances():
    site = oracle.scenario(200, array__normal=[0, 1, -0.2], random__sector_deg=360, **ARRAYS["panels"])
    angles = torchra.solve(site[:1], scheme="fixed", effort=0.01).pose_deg[0]
    assert_close(angles, angles.new_tensor([[b, math.degrees(math.atan(0.2)), 0] for b in (90, -150, -30)]))
    assert_close(site.drops.users.norm(dim=-1), oracle.scenario(200).drops.users.norm(dim=-1))
    assert (site.drops.users[..., :2] > 0).double().mean((0, 1)).tolist() == pytest.approx([0.5, 0.5], abs=0.05)


def test_the_files_and_the_evaluation_hold_every_panel(cli):
    keys = {key.replace("array__", ""): value for key, value in ARRAYS["6DMA"].items()}
    Path("site.json").write_text(json.dumps({"array": keys, "random": {"drops": 2, "users": 3}}))
    assert cli("solve", "site.json", "--move", "pose,positions", "--effort", 0.02, "--out", "run")[0] == 0
    run = load_run("run")
    oracle.assert_sound(run.scenario, run.solution)
    assert run.scenario.array == torchra.load_scenario("site.json").array
    last_pose, last_element = oracle.table("run/pose.csv")[-1], oracle.table("run/positions.csv")[-1]
    assert (last_pose["panel"], last_element["panel"], last_element["element"]) == ("4", "4", "9")
    expected = 50 + run.solution.pose[1, 4, 2] @ (run.solution.positions[1, 9] + torch.tensor([0, 0, 0.3]))
    assert float(last_element["global_z_m"]) == pytest.approx(expected.item())
    built = torchra.evaluate(run, step_deg=10).solutions["evaluated"]
    assert_close(built.pose_deg / 10, (built.pose_deg / 10).round())
    assert max(pdist(normals, np.dot).max() for normals in built.pose[..., 2]) <= math.cos(math.radians(80)) + 1e-9
    assert (built.pose[..., 2] * run.solution.pose[..., 2]).sum(-1).min() > math.cos(math.radians(25))
    shaken = torchra.evaluate(run, error_deg=2, position_error_mm=3).solutions["evaluated"]
    assert (shaken.pose != run.solution.pose).flatten(2).any(-1).all()
    assert (shaken.positions != run.solution.positions)[..., :2].all()


def test_a_position_error_has_its_rms_and_also_applies_to_a_fixed_grid():
    shifts = add_position_error(torch.zeros(4000, 2, 3, dtype=torch.float64), 0.002, seed=0)
    assert shifts.square().sum(-1).mean().sqrt().item() == pytest.approx(0.002, rel=0.03)
    solution = torchra.solve(oracle.scenario(1), effort=0.05)
    built = torchra.evaluate(solution, position_error_mm=20).solutions["evaluated"]
    channel = oracle.channel(solution.scenario, 0, built.pose[0], built.boresights[0], built.positions[0])
    np.testing.assert_allclose(built.rates[0], oracle.rates(channel, built.beamformers[0], 1e-11), atol=1e-7)
    assert not torch.equal(built.positions, solution.positions)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        ({"positions_wavelengths": [[0, 0, 0], [1, 0, 0], [0, 0, 0]]}, "elements 0 and 2 .* same place"),
        ({"positions_wavelengths": RING, "shape": [5, 1]}, "takes the place of shape"),
        ({"movable_wavelengths": [0.6, 0.6]}, "too small for 9 elements"),
        ({"movable_wavelengths": [9, 0.4]}, "too small for the unmoved layout"),
        ({"movable_wavelengths": [3, 3], "spacing_wavelengths": 0.3}, "closer than"),
        ({"movable_wavelengths": [3, 3], "positions_wavelengths": RING}, "z = 0"),
        ({"movable_wavelengths": [30, 30], "shape": [17, 16]}, "over the limit"),
        ({"movable_wavelengths": 3}, r"\[width, height\]"),
        ({"min_spacing_wavelengths": 1}, "needs movable_wavelengths"),
        ({"panels": 3}, "touch each other .* set it to 0.07"),
        ({"panels": 4, "min_panel_angle_deg": 115}, "cannot keep .* 109.4"),
        ({"panels": 65}, "64"),
        ({"panels": 3, "panel_radius_m": 90}, "inside the sphere"),
        ({"panels": 5, "min_panel_angle_deg": 80}, "use a scheme that moves it"),
    ],
)
def test_arrays_that_cannot_be_built(array, message):
    with pytest.raises(InputError, match=message):
        torchra.solve(listed(ONE_USER, **array), scheme="boresight")


def test_panels_with_centres_of_their_own_are_separate_arrays_side_by_side():
    centres = ((0.0, 0.0, 50.0), (80.0, -30.0, 25.0))
    drops = [{"users_m": [[30, 40, 1.5], [-20, 60, 1.5]], "clusters_m": [[10, 20, 8]]}]
    alone = [torchra.load_scenario({"array": {"position_m": at}, "drops": drops}) for at in centres]
    both = replace(alone[0], array=replace(alone[0].array, panels=2, site_positions=centres))
    solutions = [torchra.solve(scenario, effort=0.1) for scenario in alone]
    pose = torch.stack([solution.pose for solution in solutions], 1)
    boresights = torch.cat([solution.boresights for solution in solutions], 1)
    channels = [solution.scenario.batch().channel(**solution.geometry) for solution in solutions]
    for analytic in (False, True):
        assert_close(
            both.batch().channel(pose, boresights, analytic=analytic), torch.cat(channels, -1), atol=0, rtol=1e-9
        )
    together = replace(solutions[0], scenario=both, pose=pose, boresights=boresights)
    assert_close(together.element_positions, torch.cat([solution.element_positions for solution in solutions], 1))
