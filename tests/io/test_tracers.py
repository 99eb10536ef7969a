"""Against the real Sionna RT and DeepMIMO. Without them these skip, except under CI."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import oracle
from support.closeness import assert_near
from support.tracers import needs_deepmimo, skip_or_fail, through_deepmimo

import torchra
from torchra.io import from_deepmimo, from_sionna
from torchra.io.tracers import sionna_check
from torchra.model.geometry.angles import pose_to_angles

pytestmark = pytest.mark.filterwarnings("error::torchra.InputWarning")

MAST = [-30.0, -2.0, 20.0]
USERS = [[10.0, 3.0, 1.5], [30.0, -4.0, 1.5], [-8.0, 5.0, 1.5], [0.0, 0.0, -20.0]]


def trace(
    rt,
    transmitters=((MAST, [0, 0, 0]),),
    rows=1,
    columns=1,
    pattern="iso",
    polarization="VH",
    synthetic=True,
    receiver=None,
    depth=2,
):
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 2.4e9
    scene.tx_array = rt.PlanarArray(num_rows=rows, num_cols=columns, pattern=pattern, polarization=polarization)
    scene.rx_array = rt.PlanarArray(
        **{"num_rows": 1, "num_cols": 1, "pattern": "iso", "polarization": "V"} | (receiver or {})
    )
    for number, (position, orientation) in enumerate(transmitters):
        scene.add(rt.Transmitter(f"tx{number}", position=position, orientation=orientation))
    for number, position in enumerate(USERS):
        scene.add(rt.Receiver(f"rx{number}", position=position))
    return rt.PathSolver()(
        scene, max_depth=depth, refraction=False, samples_per_src=50_000, synthetic_array=synthetic
    ), scene


def sionna_channel(paths):
    return paths.cir(normalize_delays=False, out_type="numpy")[0].sum((-2, -1)).reshape(len(USERS), -1)


ELEMENTS = {
    "array.pattern": "tr38901",
    "array.polarization": "vertical",
    "array.shape": [3, 2],
    "array.normal": [1, 0, 0],
}


def test_a_tilted_and_rolled_array_has_sionnas_channel(rt):
    problem = from_sionna(*trace(rt), 4, overrides={**ELEMENTS, "array.normal": [1, 0.3, -0.4], "array.roll_deg": 46})
    solution = torchra.solve(problem, scheme="fixed", effort=0.1)
    paths, _ = trace(rt, [(MAST, solution.sionna_orientation[0].tolist())], 2, 3, "tr38901", "V")
    channel = problem.batch().channel(solution.pose, solution.boresights)[0]
    assert_near(channel[:, solution.sionna_order], sionna_channel(paths), 1e-3)
    assert solution.rates[0, 3] == 0


def test_three_tilted_panels_have_sionnas_channel(rt):
    site = {"array.normal": [1, 0.3, -0.3], "array.roll_deg": 20, "array.panels": 3, "array.panel_radius_m": 0.1}
    problem = from_sionna(*trace(rt), 4, overrides=ELEMENTS | site)
    solution = torchra.solve(problem, scheme="fixed", effort=0.1)
    panels = zip(solution.panel_positions[0].tolist(), solution.sionna_orientation[0].tolist(), strict=True)
    traced = sionna_channel(trace(rt, panels, 2, 3, "tr38901", "V")[0])
    # Sionna traces from each panel's centre, and torchra from the mast's.
    assert_near(problem.batch().channel(**solution.geometry)[0][:, solution.sionna_order], traced, 0.02)


def test_a_band_has_sionnas_frequency_response(rt):
    band = {"radio.bandwidth_mhz": 100, "radio.subcarriers": 5, "array.shape": [1, 1], "array.normal": [1, 0.3, -0.4]}
    problem = from_sionna(*trace(rt), 4, overrides=ELEMENTS | band)
    paths, _ = trace(
        rt, [(MAST, pose_to_angles(problem.array.start_pose).tolist())], pattern="tr38901", polarization="V"
    )
    response = paths.cfr([-40e6, -20e6, 0, 20e6, 40e6], normalize_delays=False, out_type="numpy").reshape(4, 5)
    assert_near(problem.batch().channel_of({})[0, :, :, 0].T, response, 2e-3)


def test_steered_elements_have_sionnas_channel_and_rate(rt):
    problem = from_sionna(*trace(rt), 4, overrides=ELEMENTS)
    solution = torchra.solve(problem)
    elements = zip(
        solution.element_positions[0].tolist(), solution.sionna_element_orientations[0].tolist(), strict=True
    )
    traced = sionna_channel(trace(rt, elements, pattern="tr38901", polarization="V")[0])
    assert_near(problem.batch().channel(solution.pose, solution.boresights)[0], traced, 0.02)
    assert oracle.rates(traced, solution.beamformers[0], problem.noise).sum() == pytest.approx(
        solution.wsr.item(), rel=0.02
    )


def test_polarization_of_a_line_of_sight_is_sionnas(rt):
    problem = torchra.load_scenario(
        {"drops": [{"users_m": USERS[:3]}]}, {**ELEMENTS, "array.position_m": MAST, "array.shape": [1, 1]}
    )
    pose, boresights = oracle.random_geometry(problem, seed=3)
    frame = pose @ torchra.model.geometry.frames.element_frames(boresights[:, 0])
    paths, _ = trace(rt, [(MAST, pose_to_angles(frame)[0].tolist())], pattern="tr38901", polarization="V")
    gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
    direct = [gains[user].ravel()[np.where(delays[user] < 0, 1, delays[user]).argmin()] for user in range(3)]
    assert_near(problem.batch().channel(pose, boresights)[0, :, 0], np.array(direct), 2e-3)


@pytest.mark.parametrize(("rows", "synthetic"), [(1, False), (2, True), (2, False)])
def test_any_isotropic_array_gives_the_paths_of_its_centre(rt, rows, synthetic):
    other = ([0.0, 0.0, 40.0], [0, 0, 0])
    paths, scene = trace(rt, [other, (MAST, [0, 0, 0])], rows, rows, synthetic=synthetic)
    found, expected = from_sionna(paths, scene, 4, transmitter=1), from_sionna(*trace(rt), 4)
    np.testing.assert_allclose(found.array.position, MAST, atol=1e-5)
    for name in ("gain", "gain_h"):
        assert_near(getattr(found.drops, name).sum(-1), getattr(expected.drops, name).sum(-1).numpy(), 0.02)


def test_grouping_and_saving(rt, tmp_path):
    paths, scene = trace(rt, polarization="V")
    problem = from_sionna(paths, scene, 3, save_as=tmp_path / "a.npz")
    assert problem.drops.present.tolist() == [[True] * 3, [True, False, False]]
    assert torch.equal(torchra.load_scenario({"paths": {"file": tmp_path / "a.npz"}}).drops.gain, problem.drops.gain)
    assert from_sionna(paths, scene, [[2, 3, 0]], covered_only=True).drops.users.tolist() == [[USERS[2], USERS[0]]]
    assert sorted(from_sionna(paths, scene, 4, seed=1).drops.users[0].tolist()) == sorted(USERS)
    for groups, keywords, message in (([[4]], {}, "from 0 to 3"), (2, {"save_as": tmp_path / "a.npz"}, "exists")):
        with pytest.raises(torchra.InputError, match=message):
            from_sionna(paths, scene, groups, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"pattern": "tr38901"}, "count twice"),
        ({"polarization": "cross"}, "VH"),
        ({"transmitters": [(MAST, [0, 0.3, 0])]}, "turned"),
    ],
)
def test_traces_that_would_mislead_are_refused(rt, keywords, message):
    with pytest.raises(torchra.InputError, match=message):
        from_sionna(*trace(rt, **keywords), 2)


@pytest.mark.parametrize(
    ("keywords", "share"),
    [
        ({"depth": 0}, 1),
        ({"depth": 0, "receiver": {"polarization": "H"}}, 1),
        ({"depth": 0, "receiver": {"pattern": "dipole"}}, None),
    ],
)
def test_lines_of_sight_have_the_gain_of_free_space_and_the_receiver(rt, keywords, share):
    drops = from_sionna(*trace(rt, **keywords), 4, overrides={"array.polarization": "vertical"}).drops
    offset = np.array(USERS[:3]) - MAST
    distance = np.linalg.norm(offset, axis=1)
    share = share or 1.5 * (1 - (offset[:, 2] / distance) ** 2)
    found = (drops.gain.abs() ** 2 + drops.gain_h.abs() ** 2)[0, :3, 0]
    np.testing.assert_allclose(found, share * (299_792_458 / 2.4e9 / (4 * np.pi * distance)) ** 2, rtol=1e-4)


def test_changed_paths_and_an_unused_power_are_told(rt):
    paths, scene = trace(rt)
    names = ("a", "tau", "theta_t", "phi_t", "interactions", "sources", "targets")
    held = {name: getattr(paths, name) for name in (*names, "tx_array", "rx_array", "num_tx", "synthetic_array")}
    with pytest.raises(torchra.InputError, match="miss their users"):
        from_sionna(SimpleNamespace(**held | {"theta_t": np.pi / 2 - paths.theta_t}), scene, 4)
    real, imag = map(np.array, paths.a)
    with pytest.warns(torchra.InputWarning, match="6.0 dB above free space"):
        from_sionna(SimpleNamespace(**held | {"a": (2 * real, 2 * imag)}), scene, 4)
    baseband = paths.cir(normalize_delays=False, out_type="numpy")[0][..., 0]
    with pytest.warns(torchra.InputWarning, match="phase of free space"):
        from_sionna(SimpleNamespace(**held | {"a": (baseband.real, baseband.imag)}), scene, 4)
    scene.get("tx0").power_dbm = 30
    with pytest.warns(torchra.InputWarning, match="30 dBm is not used"):
        from_sionna(paths, scene, 4)
    assert from_sionna(paths, scene, 4, overrides={"radio.power_dbm": 30}).power == pytest.approx(1)


def test_deepmimo_of_synthetic_arrays_gives_the_paths_between_their_centres(rt, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dataset = through_deepmimo(*trace(rt, rows=2, columns=3, polarization="V", receiver={"num_cols": 2}))
    expected = from_sionna(*trace(rt, polarization="V"), 4).drops.gain.sum(-1).numpy()
    assert_near(from_deepmimo(dataset, 4).drops.gain.sum(-1), expected, 1e-3)


def test_deepmimo_of_a_directional_element_is_told(rt, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(torchra.InputWarning, match="pattern.*count twice"):
        from_deepmimo(through_deepmimo(*trace(rt, pattern="tr38901", polarization="V")), 4)


def test_deepmimo(rt, tmp_path, monkeypatch):
    deepmimo = needs_deepmimo()
    monkeypatch.chdir(tmp_path)
    paths, scene = trace(rt, polarization="V")
    dataset = through_deepmimo(paths, scene)
    keys = {"array.shape": [3, 2], "array.normal": [1, 0, 0], "array.directivity": 0}

    def channel(problem):
        batch = problem.with_pattern(lambda direction: torch.ones_like(direction[..., 0])).batch()
        return batch.channel(*batch.unmoved())[0].numpy()

    assert_near(
        channel(from_deepmimo(dataset, 4, overrides=keys)), channel(from_sionna(paths, scene, 4, overrides=keys)), 1e-3
    )

    parameters = deepmimo.ChannelParameters(freq_domain=False, bs_antenna={"shape": np.array([3, 2])})
    theirs = dataset.compute_channels(parameters)[:, 0].sum(-1)
    # DeepMIMO counts elements in the opposite order, and takes phases from its first element and not the centre.
    with pytest.warns(torchra.InputWarning, match="lack the carrier term"):
        problem = from_deepmimo(dataset, 4, add_carrier_phase=False, overrides=keys)
    corner = problem.array.start_pose @ problem.array.element_positions[-1]
    problem.drops.gain.mul_(torch.exp(-1j * problem.array.wavenumber * (problem.drops.direction @ corner)))
    assert_near(channel(problem)[:, ::-1], theirs, 1e-4)
    assert not problem.drops.gain[0, 3].any()


@pytest.mark.parametrize(
    ("trial", "message"),
    [
        ("import os; os.write(2, b'LLVM ERROR: Cannot select\\nmore'); os._exit(134)", "Cannot select.*libllvm19"),
        ("import os; os._exit(3)", "exit code 3.*DRJIT_LIBLLVM_PATH"),
        ("import no_such_tracer", "No module named.*pip install"),
    ],
)
def test_a_trial_trace_that_ends_its_process_is_explained(trial, message, monkeypatch):
    monkeypatch.setattr(sionna_check, "_TRIAL", trial)
    with pytest.raises(torchra.InputError, match=message):
        sionna_check.require_sionna()


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip), ("false", pytest.skip), ("true", pytest.fail)])
def test_a_missing_tracer_fails_only_under_ci(ci, outcome, monkeypatch):
    monkeypatch.setenv("CI", ci)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match="the cure") as raised:
        skip_or_fail("the cure")
    assert raised.type is outcome.Exception
