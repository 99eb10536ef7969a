"""Each tracer's way to write down one room, a transmitter over a metal floor, whose channel the image method gives."""

import json

import numpy as np
import pytest
import torch
from support.closeness import assert_near
from support.datasets import AODT, INSITE, MAST, SIONNA, USERS, WITHOUT_CARRIER, C, dataset, rays
from support.tracers import needs_deepmimo

import torchra
from torchra.io import from_deepmimo

pytestmark = pytest.mark.filterwarnings("error::torchra.InputWarning")


NO_SIGHT = {"power": lambda power: power + np.array([np.nan, 0])}


def assert_image_method(data, **keywords):
    overrides = {"array.shape": [3, 2], "array.normal": [1, 0, 0], **keywords.pop("overrides", {})}
    problem = from_deepmimo(data, len(USERS), overrides=overrides, **keywords)
    batch = problem.with_pattern(lambda direction: torch.ones_like(direction[..., 0])).batch()
    pose, boresights = batch.unmoved()
    elements = MAST + (problem.array.element_positions @ pose[0].T).numpy()
    direct, mirrored = (np.linalg.norm(points[:, None] - elements, axis=-1) for points in (USERS, USERS * [1, 1, -1]))
    wavenumber = 2 * np.pi * 3.5e9 / C
    exact = (np.exp(-1j * wavenumber * direct) / direct - np.exp(-1j * wavenumber * mirrored) / mirrored) / 2
    # What remains is the curvature of the wavefront across the array.
    assert_near(batch.channel(pose, boresights)[0], exact / wavenumber, 0.01)


def through_matlab_converter(folder, monkeypatch, **levels):
    deepmimo = needs_deepmimo()
    from deepmimo.converters.matlab_rt.converter import convert_matlab_rt_json

    ray, mast, links = rays(), MAST.tolist(), []
    for k, user in enumerate(USERS.tolist()):
        bounce = (MAST + ray.offset[k, 1] * MAST[2] / (MAST[2] + user[2])).tolist()
        paths = [
            {
                "index": n + 1,
                "line_of_sight": n == 0,
                "coordinate_system": "Cartesian",
                "frequency_hz": 3.5e9,
                "transmitter_location_m": mast,
                "receiver_location_m": user,
                "path_coordinates_m": [mast, *[bounce] * n, user],
                "num_interactions": n,
                "interactions": [{"index": 1, "Type": "Reflection", "Location": bounce}] * n,
                "propagation_distance_m": ray.length[k, n],
                "propagation_delay_s": ray.length[k, n] / C,
                "path_loss_db": -ray.power[k, n],
                "phase_shift_deg": -ray.phase[k, n] % 360,
                "angle_of_departure_deg": [ray.azimuth[k, n], 90 - ray.zenith[k, n]],
                "angle_of_arrival_deg": [ray.azimuth[k, n] - 180, (ray.zenith[k, n] - 90) * (-1) ** n],
            }
            for n in range(2)
        ]
        ends = {"tx_index": 1, "rx_index": k + 1, "tx_position_m": mast, "rx_position_m": user}
        links.append({"index": k + 1, **ends, "num_rays": 2, "rays": paths})
    export = {
        "metadata": {},
        "propagation_model": {"coordinate_system": "cartesian"},
        "scene": {"frequency_hz": 3.5e9, "coordinate_system": "cartesian"},
        "transmitters": [{"index": 1, "antenna_position_m": mast}],
        "receivers": [{"index": k + 1, "antenna_position_m": user} for k, user in enumerate(USERS.tolist())],
        "links": links,
        "num_tx": 1,
        "num_rx": len(USERS),
    }
    monkeypatch.chdir(folder)
    (folder / "floor.json").write_text(json.dumps(export))
    convert_matlab_rt_json("floor.json", scenario_root="deepmimo_scenarios", scenario_name="floor", **levels)
    return deepmimo.load("floor")


def test_matlab_phase_is_a_lag(tmp_path, monkeypatch):
    data = through_matlab_converter(tmp_path, monkeypatch)
    assert_image_method(data)
    assert_image_method(data, add_carrier_phase=False)


def assert_arrivals(data):
    np.testing.assert_allclose(from_deepmimo(data, len(USERS)).drops.arrival[0], rays().arrival, atol=1e-4)


def test_matlab_arrivals(tmp_path, monkeypatch):
    assert_arrivals(through_matlab_converter(tmp_path, monkeypatch))


def test_matlab_transmit_power_leaves_the_gains(tmp_path, monkeypatch):
    data = through_matlab_converter(tmp_path, monkeypatch, tx_power_dbw=-7)
    with pytest.warns(torchra.InputWarning, match="23 dBm is not used, and the array sends 10 dBm"):
        assert_image_method(data)
    assert_image_method(data, overrides={"radio.power_dbm": 23})


def test_matlab_antenna_gains_leave_the_gains(tmp_path, monkeypatch):
    data = through_matlab_converter(tmp_path, monkeypatch, tx_gain_db=8, rx_gain_db=2)
    with pytest.warns(torchra.InputWarning, match="tx_gain_db = 8 and rx_gain_db = 2"):
        assert_image_method(data)


def through_insite_parser(folder):
    needs_deepmimo()
    from deepmimo.converters.wireless_insite.p2m_parser import extract_tx_pos, paths_parser

    ray, lines = rays(), ["#"] * 21 + [str(len(USERS))]
    for k, user in enumerate(USERS):
        lines += [f"{k + 1} 2", "0 0 0"]
        for n, name in enumerate(["Tx-Rx", "Tx-R-Rx"]):
            values = ray.power[k, n], ray.phase[k, n], ray.length[k, n] / C
            values += ray.arrival_zenith[k, n], ray.arrival_azimuth[k, n], ray.zenith[k, n], ray.azimuth[k, n]
            lines += [f"{n + 1} {n} " + " ".join(f"{value:.5g}" for value in values), name]
            lines += [" ".join(map(str, point)) for point in [MAST, *[[0, 0, 0]] * n, user]]
    file = folder / "floor.paths.t001_01.r002.p2m"
    file.write_text("\n".join(lines) + "\n")
    return dataset() | paths_parser(str(file)) | {"tx_pos": extract_tx_pos(str(file))}


def test_wireless_insite_text(tmp_path):
    data = through_insite_parser(tmp_path)
    assert_image_method(data)
    assert_arrivals(data)


def test_aodt_arrivals_point_where_the_wave_goes():
    spherical = needs_deepmimo("deepmimo.utils").cartesian_to_spherical
    # The converter takes the vector from the last interaction to the receiver.
    _, azimuth, elevation = np.degrees(spherical(-rays().arrival.reshape(-1, 3))).T.reshape(3, -1, 2)
    assert_arrivals(dataset(AODT, aod_el=lambda zenith: 90 - zenith, aoa_el=elevation, aoa_az=azimuth))


@pytest.mark.parametrize("phase", [rays().phase, WITHOUT_CARRIER], ids=["with carrier", "without"])
def test_aodt_angle_is_an_elevation(phase):
    # AODT's converter needs pandas, so only its function for the angles is used.
    angles = needs_deepmimo("deepmimo.utils").cartesian_to_spherical(rays().offset.reshape(-1, 3))
    _, azimuth, elevation = np.degrees(angles).T.reshape(3, -1, 2)
    assert_image_method(dataset(AODT, aod_el=elevation, aod_az=azimuth, phase=phase))


def test_aodt_without_a_line_of_sight_asks_about_the_carrier():
    data = dataset(AODT, aod_el=lambda zenith: 90 - zenith, **NO_SIGHT)
    with pytest.warns(torchra.InputWarning, match="add_carrier_phase"):
        asked = from_deepmimo(data, 5)
    assert torch.equal(asked.drops.gain, from_deepmimo(data, 5, add_carrier_phase=False).drops.gain)


def test_the_carrier_is_added_for_sionna_or_on_request():
    assert_image_method(dataset(SIONNA, phase=WITHOUT_CARRIER))
    assert_image_method(dataset("another", phase=WITHOUT_CARRIER), add_carrier_phase=True)
    assert_image_method(dataset(SIONNA), add_carrier_phase=False)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"aod_el": lambda zenith: 90 - zenith}, "aod_el is an elevation"),
        ({"aod_el": lambda zenith: 90 - zenith, **NO_SIGHT}, "outside 0 to 180.*aod_el is an elevation"),
        ({"tracer": AODT}, "aod_el is a zenith angle"),
        ({"aod_el": np.radians, "aod_az": np.radians}, "radians"),
        ({"aod_az": np.negative}, "clockwise"),
        ({"aod_el": lambda zenith: 180 - zenith, "aod_az": lambda azimuth: azimuth + 180}, "180.0 degrees.*aoa"),
        ({"aod_el": lambda zenith: zenith + 4}, "5 of 5 lines of sight miss their users, by up to 4.0 degrees"),
        ({"aod_el": lambda zenith: zenith + 4, "inter": None}, "4.0 degrees"),
        ({"rx_pos": USERS[::-1]}, "rx_pos"),
        ({"rx_pos": USERS[:3]}, "rx_pos has shape"),
        ({"delay": None}, "'delay' is missing"),
    ],
)
def test_wrong_directions_and_matrices_are_refused(changes, message):
    with pytest.raises(torchra.InputError, match=message):
        from_deepmimo(dataset(**changes), 5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"power": lambda power: power + 30}, "30.0 dB above free space.*transmit power"),
        ({"power": lambda power: power - 30}, "30.0 dB below free space"),
        ({"power": lambda power: power + np.linspace(-9, 5, 5)[:, None]}, r"-9.0 to \+5.0 dB.*pattern"),
        ({"power": lambda power: power + np.array([np.nan, 20])}, "dB above free space"),
        ({"phase": np.negative}, "opposite sign"),
        ({"phase": np.radians}, "radians"),
        ({"phase": WITHOUT_CARRIER}, "add_carrier_phase=True"),
        ({"tracer": SIONNA}, "add_carrier_phase=False"),
        ({"phase": lambda phase: phase + np.c_[[0, 0, 40, 60, 80]]}, "3 of 5 .* up to 80 degrees"),
        ({"frequency": 28e9, "phase": np.negative}, "opposite sign"),
        ({"frequency": 28e9, "phase": WITHOUT_CARRIER}, "add_carrier_phase=True"),
        ({"delay": lambda delay: delay * 1e9}, r"1e\+09 times as long"),
    ],
)
def test_departures_from_free_space_are_told(changes, message):
    with pytest.warns(torchra.InputWarning, match=message) as caught:
        from_deepmimo(dataset(**changes), 5)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"aoa_el": None}, "aoa_el or aoa_az is missing"),
        ({"aoa_az": 0}, "not shaped like power"),
        ({"aoa_az": lambda azimuth: azimuth + np.array([0, np.nan])}, "not finite"),
        ({"aoa_el": lambda zenith: 90 - zenith}, "aoa_el is an elevation"),
        ({"aoa_el": lambda zenith: 90 - zenith, **NO_SIGHT}, "outside 0 to 180.*aoa_el is an elevation"),
        ({"aoa_el": np.radians, "aoa_az": np.radians}, "aoa_el and aoa_az are in radians"),
        ({"aoa_az": np.negative}, "aoa_az runs clockwise"),
        ({"aoa_el": lambda zenith: 180 - zenith, "aoa_az": lambda azimuth: azimuth + 180}, "180.0 degrees.*opposite"),
        ({"aoa_el": lambda zenith: zenith + np.c_[[0, 0, 4, 0, 0]]}, r"1 of 5 .* 4.0 degrees \(receiver 2\).*global"),
    ],
)
def test_wrong_arrivals_are_left_out_and_stop_only_terminals(changes, message):
    data = dataset(**changes)
    assert from_deepmimo(data, 5, overrides={"terminal.antennas": 1}).drops.arrival is None
    for keys in ({"terminal.antennas": 2}, {"terminal.movable_wavelengths": [2, 2]}):
        with pytest.raises(torchra.InputError, match=message):
            from_deepmimo(data, 5, overrides=keys)


def test_one_misplaced_receiver_does_not_cost_the_arrivals():
    users = np.linspace(USERS[0], USERS[1], 20)
    moved = users.copy()
    moved[7, 1] += 30
    with pytest.warns(torchra.InputWarning, match="receiver 7"):
        assert from_deepmimo(dataset(users=users, rx_pos=moved), 5).drops.arrival is not None


def printed(digits):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))


@pytest.mark.parametrize("frequency", [0.7e9, 3.5e9, 28e9, 140e9])
@pytest.mark.parametrize("east", [0, 4000])
def test_rounding_raises_no_alarm(frequency, east):
    rng = np.random.default_rng(0)
    mast = MAST + np.array([east, 0, 0])
    users = mast * [1, 1, 0] + rng.uniform([-1, -1, 0], 1, (400, 3)) * np.geomspace([3, 3, 2], [2000, 2000, 30], 400)
    text = {"rx_pos": printed(6), **dict.fromkeys(("power", "phase", "delay", "aod_el", "aod_az"), printed(5))}
    expected = torch.from_numpy(10 ** (rays(frequency, users, mast).power / 20))
    for data in (
        dataset(INSITE, frequency, users, mast, **text),
        dataset("MATLAB Ray Tracing", frequency, users, mast, phase=np.negative),
        dataset(SIONNA, frequency, users, mast, phase=[[0, 180]] * 400),
    ):
        torch.testing.assert_close(from_deepmimo(data, 4).drops.gain.abs().flatten(0, 1), expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    "changes",
    [
        {"phase": lambda phase: phase + 90},
        {"delay": lambda delay: delay - delay[:, :1]},
        {"frequency": 60e9, "power": lambda power: power - 0.015 * rays().length},
        {"inter": None},
        {"inter": [[4, 1]] * 5, "power": lambda power: power - 12},
    ],
    ids=["common phase", "delays from the first arrival", "oxygen", "no marks", "through a wall"],
)
def test_harmless_differences_raise_no_alarm(changes):
    assert from_deepmimo(dataset(**changes), 5).drops.gain.count_nonzero() == 10


def test_one_misplaced_receiver_does_not_stop_the_import():
    users = np.linspace(USERS[0], USERS[1], 20)
    moved = users.copy()
    moved[7, 1] += 30
    with pytest.warns(torchra.InputWarning, match=r"1 of 20 .*receiver 7"):
        assert len(from_deepmimo(dataset(users=users, rx_pos=moved), 5)) == 4


@pytest.mark.parametrize("old", [[{"user": {"paths": []}, "location": []}], {"user": {}}, [[{"user": {}}]], "O1_60"])
def test_other_objects_are_told_to_use_v4(old):
    with pytest.raises(torchra.InputError, match="v4"):
        from_deepmimo(old, 4)
