"""The keys of sites, terminals and random paths, and the files of such runs."""

import csv

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.io import savemat
from scipy.spatial.distance import pdist
from support import network, oracle

import torchra
from torchra import InputError, InputWarning
from torchra.io import load_run, save_run
from torchra.io.scenarios.changes import with_keys
from torchra.io.scenarios.resolved import write_scenario
from torchra.model.batch import allowed_part

USERS = [{"users_m": [[0, 60, 1.5], [-50, -30, 1.5], [-10, -30, 1.5]]}]


def test_a_user_is_served_by_the_nearest_site_unless_one_is_given():
    content = {"sites": network.SITES, "drops": [*USERS, USERS[0] | {"serving": [2, 2, 0]}]}
    assert torchra.load_scenario(content).serves.int().argmax(1).tolist() == [[0, 1, 1], [2, 2, 0]]


def test_of_the_sectors_of_a_mast_the_one_that_faces_a_user_serves_it():
    sectors = [{"position_m": [0, 0, 25], "normal": normal} for normal in ([0, -1, 0], [0, 1, 0], [-1, 0, 0])]
    assert torchra.load_scenario({"sites": sectors, "drops": USERS}).serves.int().argmax(1).tolist() == [[1, 2, 0]]
    sectors[1] = sectors[1] | {"position_m": [0, 1, 26]}
    with pytest.warns(InputWarning, match="nearly in one place"):
        torchra.load_scenario({"sites": sectors, "drops": USERS})


def test_one_listed_site_is_the_array_itself():
    assert (
        torchra.load_scenario({"sites": network.SITES[:1]}).array
        == torchra.load_scenario({"array": network.SITES[0]}).array
    )


def test_users_fill_the_hexagons_of_a_grid_evenly():
    keys = {"drops": 500, "sites": 19, "site_spacing_m": 300, "users_per_site": 2, "clusters": 0}
    scenario = torchra.load_scenario({"random": keys, "array": {"position_m": [40, 0, 25], "shape": [1, 1]}})
    centres = scenario.array.site_centres.numpy()
    assert pdist(centres).min() == pytest.approx(300) and np.isclose(pdist(centres), 300).sum() == 42
    assert (scenario.serves.sum(-1) == 2).all()
    offsets = (scenario.drops.users.numpy() - np.tile(centres, (2, 1)))[..., :2].reshape(-1, 2)
    # A uniform hexagon with the side a has its centre as its mean, and the variance 5 a^2 / 24 along each axis.
    np.testing.assert_allclose(offsets.mean(0), 0, atol=2)
    np.testing.assert_allclose(np.cov(offsets.T), np.eye(2) * 5 / 24 * 300**2 / 3, atol=150)


@pytest.mark.parametrize("sites", [network.SITES, network.SITES[:1]])
def test_random_users_of_listed_sites_stand_in_front_of_them(sites):
    keys = {"drops": 50, "users_per_site": 1, "sector_deg": 60, "radius_m": 40}
    scenario = with_keys(torchra.load_scenario({"sites": sites, "random": keys}), {"random.seed": 1})
    for site, users in zip(sites, scenario.drops.users.numpy().swapaxes(0, 1), strict=True):
        offsets = (users - site["position_m"])[:, :2] @ [1, 1j]
        assert np.abs(offsets).max() <= 40
        assert 25 < np.abs(np.angle(offsets / complex(*site["normal"][:2]), deg=True)).max() <= 30


def random_paths(**keys):
    return torchra.load_scenario(
        {"random": {"drops": 3000, "users": 1, "paths": 3, **keys}, "array": {"shape": [1, 1]}}
    )


def test_random_paths_have_the_stated_powers_and_delays():
    drops = random_paths(rician_factor=3, path_loss_db=40, path_loss_exponent=2.8, delay_spread_ns=30).drops
    distance = np.linalg.norm(drops.users.numpy() - [0, 0, 50], axis=-1, keepdims=True)
    gains = (drops.gain.numpy() / np.sqrt(1e-4 * distance**-2.8 * [0.75, 0.125, 0.125])).reshape(-1, 3)
    np.testing.assert_allclose(gains.conj().T @ gains / len(gains), np.eye(3), atol=0.06)
    assert stats.kstest(np.abs(gains.ravel()) ** 2, "expon").pvalue > 0.01
    assert stats.kstest(drops.delay.numpy().ravel() / 30e-9, "expon").pvalue > 0.01
    free = random_paths()
    loss = np.abs(free.drops.gain.numpy()) ** 2 * (4 * np.pi * distance / free.array.wavelength) ** 2
    np.testing.assert_allclose(loss.mean((0, 1)), 1 / 3, rtol=0.06)


@pytest.mark.parametrize("law", ["uniform", "hemisphere", "sphere"])
def test_random_paths_have_the_stated_angles_at_both_ends(law):
    scenario = random_paths(angles=law)
    for vectors in (scenario.drops.direction @ scenario.array.start_pose, scenario.drops.arrival):
        x, y, z = vectors.numpy().reshape(-1, 3).T
        first = np.arccos(y) / np.pi if law == "uniform" else (y + 1) / 2
        second = np.arctan2(z, x) / np.pi if law != "sphere" else np.arctan2(z, x) / (2 * np.pi) + 0.5
        assert min(stats.kstest(values, "uniform").pvalue for values in (first, second)) > 0.001
    assert not scenario.visibility


def test_more_drops_users_and_sites_leave_the_first_random_paths_as_they_are():
    few = network.scenario(2, drops=2, users=2, random__paths=3).drops
    many = network.scenario(3, drops=3, users=3, random__paths=3).drops
    assert torch.equal(few.gain, many.gain[:2, :2, :2]) and torch.equal(few.arrival, many.arrival[:2, :2, :2])


def site_arrays(paths=4):
    arrays = oracle.path_arrays(paths=paths)
    for name in ("gain", "gain_h", "delay_s", "direction"):
        arrays[name] = np.stack([arrays[name], arrays[name][::-1]], 1)
    return arrays | {"array_m": np.array([[1.0, 2, 30], [90, 0, 20]]), "arrival": -arrays["direction"]}


def test_traced_users_are_served_by_their_strongest_site(tmp_path):
    arrays = site_arrays(paths=1)
    savemat(tmp_path / "a.mat", {name: x[..., 0] if x.shape[-1:] == (1,) else x for name, x in arrays.items()})
    scenario = torchra.load_scenario({"paths": {"file": tmp_path / "a.mat"}, "sites": [{}, {"normal": [-1, 0, 0]}]})
    strongest = (np.abs(arrays["gain"]) ** 2 + np.abs(arrays["gain_h"]) ** 2).sum(-1).argmax(1)
    assert scenario.serves.int().argmax(1).tolist() == strongest.tolist()
    assert scenario.array.start_pose[..., 2].tolist() == [[0, 1, 0], [-1, 0, 0]]


def saved_scenarios(folder):
    np.savez(folder / "a.npz", **site_arrays(), serving=[[0, 1, 1], [1, 0, -1]])
    terminal = {"antennas": 2, "streams": 1, "movable_wavelengths": [1, 1]}
    grid = {"drops": 2, "sites": 2, "users_per_site": 1, "paths": 2}
    yield torchra.load_scenario({"paths": {"file": folder / "a.npz"}, "terminal": terminal})
    yield torchra.load_scenario({"random": grid, "array": {"pattern": "isotropic"}, "radio": {"cooperation": "joint"}})
    yield torchra.load_scenario({"random": grid})[1:]
    yield torchra.load_scenario({"sites": network.SITES, "drops": [USERS[0] | {"serving": [2, 2, 0]}]})
    drawn = network.scenario()
    yield type(drawn)(**vars(drawn) | {"drops": drawn.drops.with_serving(torch.ones(2, 4, dtype=torch.int64))})


def faint_beams(problem):
    batch = problem.batch
    return {"beamformers": allowed_part(batch, 1e-3 * batch.complex_gaussian(*batch.beamformer_shape[1:]))}


def test_a_saved_network_opens_as_it_was(tmp_path):
    for number, scenario in enumerate(saved_scenarios(tmp_path)):
        solution = torchra.solve(scenario, faint_beams, "fixed")
        save_run(tmp_path / str(number), scenario, solution)
        run = load_run(tmp_path / str(number))
        assert (run.scenario.array, run.scenario.terminal) == (scenario.array, scenario.terminal)
        assert torch.equal(run.scenario.serves, scenario.serves)
        network.assert_sound(run.solution)
    arrays = np.load(tmp_path / "0/solution.npz")
    assert arrays["terminal_positions"].shape == (2, 3, 2, 3) and arrays["beamformers"].shape == (2, 18, 3)
    assert arrays["serving"][0].tolist() == [0, 1, 1]
    assert next(csv.reader((tmp_path / "0/pose.csv").read_text().splitlines()))[:3] == ["drop", "site", "bearing_deg"]


def test_a_loaded_scenario_can_be_varied_like_its_file():
    content = {"random": {"drops": 2, "sites": 3, "users_per_site": 2}, "terminal": {"antennas": 2}}
    keys = {"random.sites": 7, "terminal.antennas": 3}
    changed, expected = with_keys(torchra.load_scenario(content), keys), torchra.load_scenario(content, keys)
    assert (changed.array, changed.terminal) == (expected.array, expected.terminal)
    assert torch.equal(changed.drops.users, expected.drops.users)


def test_a_saved_scenario_keeps_the_defaults_that_follow_other_keys(tmp_path):
    write_scenario(tmp_path, torchra.load_scenario({"terminal": {"antennas": 2}}))
    changed = torchra.load_scenario(tmp_path / "scenario.json", {"terminal.antennas": 4, "random.paths": 2})
    assert (changed.terminal.streams, changed.visibility) == (4, False)


def test_an_evaluation_rounds_the_sectors_of_each_site_alone():
    keys = {"array__panels": 2, "array__min_panel_angle_deg": 100, "array__shape": [1, 1]}
    solution = torchra.solve(network.scenario(drops=1, **keys), scheme="pose", effort=0.02)
    rounded = torchra.evaluate(solution, step_deg=20).solutions["evaluated"]
    network.assert_sound(rounded)
    np.testing.assert_allclose(np.sin(rounded.pose_deg.numpy() * np.pi / 20), 0, atol=1e-6)
    normals = rounded.pose[0, :, :, 2].numpy()
    assert (normals[0::2] * normals[1::2]).sum(-1).max() <= np.cos(np.radians(100)) + 1e-9
    with pytest.raises(InputError, match="3 sites, but the run has 2"):
        torchra.evaluate(solution, network.scenario(3, **keys))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"sites": [{"normal": [0, 1, 0]}]}, r"sites\[0\].position_m is missing"),
        ({"sites": [{"position": [0, 1, 0]}]}, "position_m"),
        ({"sites": network.SITES, "array": {"position_m": [0, 0, 9]}}, "remove array.position_m"),
        ({"sites": network.SITES, "array": {"normal": [0, 1, 0]}}, "remove array.normal"),
        ({"sites": network.SITES, "random": {"sites": 3}}, "keep one"),
        ({"sites": network.SITES, "drops": [USERS[0] | {"serving": [0, 1, 3]}]}, "serving names site 3"),
        ({"sites": network.SITES, "drops": [{"users_m": [[80, -50, 30]]}]}, "on top of the array"),
        ({"sites": network.SITES * 86}, "256"),
        ({"random": {"sites": 257}}, "256"),
        ({"random": {"sites": 3, "radius_m": 9}}, "radius_m has no use"),
        ({"random": {"site_spacing_m": 9}}, "set sites too"),
        ({"random": {"users": 2, "users_per_site": 2}}, "that or users_per_site"),
        ({"random": {"rician_factor": 1}}, "set paths too"),
        ({"random": {"paths": 2, "clusters": 1}}, "clusters describes clusters"),
        ({"random": {"paths": 2}, "radio": {"bandwidth_mhz": 9, "subcarriers": 2}}, "delay_spread_ns"),
        ({"random": {"paths": 2}, "array": {"polarization": "vertical"}}, "no polarization"),
        ({"terminal": {"antennas": 65}}, "64"),
        ({"terminal": {"antennas": 2, "streams": 3}}, "fewer streams"),
        ({"terminal": {"antennas": 8, "movable_wavelengths": [3, 3]}}, "3.5 wavelengths long"),
        ({"terminal": {"antennas": 64}, "random": {"users": 1000, "drops": 1}}, "over the limit"),
    ],
)
def test_bad_keys_are_refused_with_their_cause(content, message):
    with pytest.raises(InputError, match=message):
        torchra.load_scenario(content)


@pytest.mark.parametrize(
    "content",
    [
        {"random": {"paths": 1, "rician_factor": 1}},
        {"terminal": {"spacing_wavelengths": 2}},
        {"random": {"sites": 1}, "radio": {"cooperation": "joint"}},
    ],
)
def test_a_key_that_the_first_point_of_a_sweep_cannot_use_gets_a_warning(content):
    with pytest.warns(InputWarning, match="has no effect on one"):
        torchra.load_scenario(content)


@pytest.mark.parametrize(
    "keys",
    [
        {"array": {"visibility": True}},
        {"radio": {"cooperation": "joint"}, "drops": [USERS[0] | {"serving": [0, 0, 0]}]},
    ],
)
def test_a_key_that_a_network_cannot_use_gets_a_warning(keys):
    with pytest.warns(InputWarning, match="has no effect"):
        torchra.load_scenario({"sites": network.SITES, **keys})


def test_terminals_need_the_arrivals_of_traced_paths(tmp_path):
    with pytest.raises(InputError, match="arrival is missing"):
        oracle.traced(tmp_path, terminal__antennas=2)
