"""solution.mat holds all that is needed to recompute its rates."""

import shutil
import subprocess

import numpy as np
import pytest
import scipy.io
import torch
from support import network, oracle, own_parts

import torchra
from torchra.io import load_run, save_run
from torchra.io.runs.run import claim_run_folder, write_run
from torchra.model.batch import within_limits
from torchra.model.scenario import Scenario

BAND = {"radio__subcarriers": 3, "radio__bandwidth_mhz": 100}
UPLINK = {"radio__link": "uplink"}
UNEVEN = [
    {"users_m": [[30, 40, 1.5], [-20, 60, 1.5], [5, 30, 1.5]], "weights": [2, 0, 0.5]},
    {"users_m": [[-40, 50, 1.5]]},
]


def small(sites=1, drops=2, users=3, **keys):
    return network.scenario(sites, drops, users, **keys)


def any_beams(problem):
    """A method whose streams all interfere strongly, so that a wrong formula shows. It takes no time."""
    batch = problem.batch
    beams = batch.complex_gaussian(*batch.beamformer_shape[1:])
    beams = beams * batch.band.spread(batch.terminal.per_stream(batch.present)).unsqueeze(-2)
    beams = within_limits(batch, beams)
    return {**problem.project(problem.aimed()), "beamformers": beams, "powers": beams.abs().square().sum(-2)}


def solve(scenario, **arguments):
    return torchra.solve(scenario, **{"method": any_beams, "backend": "torch", **arguments})


def own_variables(*names):
    variables = [torchra.Variable(name, [place + 1.0, 0.5]) for place, name in enumerate(names)]
    return small().with_channel(own_parts.declaring(*variables)())


def kinds():
    """The scenario and the arguments of each kind of run."""
    uneven = {"array": {"shape": [2, 1]}, "drops": UNEVEN}
    secrecy = {"objective": "secrecy"}
    capacity = {"objective": "capacity"}
    return {
        "downlink": (small(), {}),
        "uplink": (small(**UPLINK), {}),
        "band": (small(**BAND), {}),
        "panels": (small(array__panels=2, array__panel_radius_m=0.2), {}),
        "cells": (small(2), {}),
        "uplink_cells": (small(2, **UPLINK, **BAND), {}),
        "joint": (small(2, radio__cooperation="joint"), {}),
        "terminals": (small(terminal__antennas=3, terminal__streams=2, **BAND), {}),
        "secrecy": (small(users=2, random__eavesdroppers=2, radio__power_dbm=30, **BAND), secrecy),
        "terminal_secrecy": (small(users=2, random__eavesdroppers=1, terminal__antennas=2), secrecy),
        "sensing": (small(random__targets=1, random__protected=1, require__target_dbm=-150), {}),
        "dirty_paper": (small(**BAND), capacity),
        "cancellation": (small(**UPLINK), capacity),
        "one_terminal": (small(users=1, terminal__antennas=2), capacity),
        "isotropic": (small(), {"scheme": "isotropic"}),
        "own_channel": (small().with_channel(own_parts.PhaseShifters()), {}),
        "interrupted": (small(drops=3), {"chunk_drops": 1, "observer": lambda progress: progress.drops.start == 1}),
        "uneven": (torchra.load_scenario(uneven), {}),
        "uneven_uplink": (torchra.load_scenario(uneven, {"radio.link": "uplink"}), {}),
        "one_element": (small(array__shape=[1, 1], **BAND), {}),
        "one_of_each": (small(drops=1, users=1, array__shape=[1, 1]), {}),
    }


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A folder with a run of each kind."""
    folder = tmp_path_factory.mktemp("matlab")
    for name, (scenario, arguments) in kinds().items():
        save_run(folder / name, scenario, solve(scenario, **arguments), mat=True)
    scenario = own_variables("weights", "channel", "torchra_roles", "_hidden", "φ", "variable_1")
    solution = solve(scenario, scheme="pose")
    with pytest.warns(torchra.InputWarning, match=r"solution.mat: .* is named"):
        save_run(folder / "names", scenario, solution, mat=True)
    return folder


def load(folder):
    return scipy.io.loadmat(folder / "solution.mat")


def log_det(streams):
    return np.linalg.slogdet(np.eye(len(streams)) + streams @ streams.conj().T)[1] / np.log(2)


def recompute(saved):
    """The rates (D, K), the WSR (D, 1) and the weighted secrecy rate (D, 1), from the file alone."""
    saved = saved | {name.removeprefix("torchra_"): saved[name] for name in saved if name.startswith("torchra_")}
    drops, receivers = saved["roles"].shape
    subcarriers, antennas, streams = (int(saved[name].item()) for name in ("subcarriers", "antennas", "streams"))
    channel = saved["channel"].reshape(drops, subcarriers, receivers * antennas, -1)
    beams = saved["beamformers"].reshape(drops, subcarriers, -1, receivers * streams)
    received = channel @ beams / np.sqrt(saved["noise_w"].item())
    if saved["link"].item() == "uplink":
        lengths = np.linalg.norm(beams, axis=-2)
        received = received.swapaxes(-1, -2) * lengths[..., None, :] / np.maximum(lengths, 1e-100)[..., None]
    owners = np.repeat(np.arange(receivers), streams)
    heard = np.zeros((drops, receivers, receivers))
    for drop, subcarrier, listener, user in np.ndindex(drops, subcarriers, receivers, receivers):
        rows = received[drop, subcarrier, listener * antennas : (listener + 1) * antennas]
        others = owners > user if saved["rate_formula"].item() == "successive" else owners != user
        rate = log_det(rows[:, others | (owners == user)]) - log_det(rows[:, others])
        heard[drop, listener, user] += rate / subcarriers
    rates = heard.diagonal(axis1=1, axis2=2) * (saved["roles"] == 0)
    leaked = (heard * (saved["roles"] == 1)[..., None]).max(1)
    wsr = (saved["weights"] * rates).sum(1, keepdims=True)
    secrecy = (saved["weights"] * np.maximum(rates - leaked, 0)).sum(1, keepdims=True)
    return rates, wsr, secrecy


def assert_as_saved(folder, rates, wsr, secrecy):
    saved = load(folder)
    expected_secrecy = saved["objective" if "secrecy" in folder.name else "wsr"]
    assert (expected_secrecy > 0).any(), folder.name
    for found, expected in ((rates, saved["rates"]), (wsr, saved["wsr"]), (secrecy, expected_secrecy)):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype), folder.name
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9, err_msg=folder.name)


def test_numpy_recomputes_every_rate(runs):
    for folder in runs.iterdir():
        assert_as_saved(folder, *recompute(load(folder)))
    assert len(load(runs / "interrupted")["channel"]) == 2


@pytest.mark.skipif(shutil.which("octave") is None, reason="Octave is not on the PATH")
def test_octave_recomputes_every_rate(runs, tmp_path):
    # Syntax that MATLAB does not have becomes an error.
    lines = [f"addpath('{oracle.ROOT / 'examples'}');", "warning('error', 'Octave:language-extension');"]
    for folder in runs.iterdir():
        lines.append(f"[rates, wsr, secrecy] = recompute_rates('{folder / 'solution.mat'}');")
        lines.append(f"save('-v6', '{folder.name}.mat', 'rates', 'wsr', 'secrecy');")
    command = ["octave", "--no-gui", "--norc", "--no-history", "--eval", "\n".join(lines)]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=120)
    for folder in runs.iterdir():
        found = scipy.io.loadmat(tmp_path / f"{folder.name}.mat")
        assert_as_saved(folder, found["rates"], found["wsr"], found["secrecy"])


def test_the_arrays_of_the_npz_file_are_kept(runs):
    new_names = {"torchra_roles": "variable_2", "_hidden": "variable_3", "φ": "variable_4"}
    for folder in runs.iterdir():
        saved = load(folder)
        with np.load(folder / "solution.npz") as arrays:
            for name, values in arrays.items():
                expected = values[:, None] if values.ndim == 1 else values
                np.testing.assert_array_equal(saved[new_names.get(name, name)], expected)


def test_positions_angles_and_units(runs):
    saved = load(runs / "uneven")
    np.testing.assert_array_equal(saved["users_m"][0], UNEVEN[0]["users_m"])
    assert np.isnan(saved["users_m"][1, 1:]).all()
    assert not saved["channel"][1, 1:].any()
    assert saved["roles"].tolist() == [[0, 0, 0], [0, -1, -1]]
    assert saved["weights"].tolist() == [[2, 0, 0.5], [1, 0, 0]]
    saved = load(runs / "band")
    assert saved["noise_w"].item() == pytest.approx(1e-11 / 3, rel=1e-12, abs=0)
    assert saved["power_w"].item() == pytest.approx(0.01)
    np.testing.assert_allclose(saved["frequencies_hz"][:, 0], 2.4e9 + np.array([-1, 0, 1]) * 1e8 / 3)
    saved = load(runs / "panels")
    np.testing.assert_allclose(saved["pose_deg"][..., 1], -np.degrees(np.arcsin(saved["pose"][..., 2, 2])), atol=1e-9)
    tilt_deg = np.degrees(np.arcsin(saved["boresights"][..., 1]))
    np.testing.assert_allclose(saved["boresights_deg"][..., 1], tilt_deg, atol=1e-9)


def test_the_channel_of_a_slice_is_computed_in_chunks(tmp_path, monkeypatch):
    scenario = small(drops=4)[1:]
    solution = solve(scenario)
    chunks = Scenario.chunks
    monkeypatch.setattr(Scenario, "chunks", lambda self: chunks(self, 1))
    save_run(tmp_path, scenario, solution, mat=True)
    np.testing.assert_allclose(load(tmp_path)["channel"], scenario.batch().channel(**solution.geometry), rtol=1e-12)


def test_the_size_check_counts_the_channel(tmp_path, monkeypatch):
    # A drop's channel takes 3 x 4 x 2 x 16 = 384 bytes, and its beamformers a quarter of that.
    monkeypatch.setattr("torchra.io.runs.matlab._MAX_BYTES", 800)
    scenario = small(drops=3, terminal__antennas=4, terminal__streams=1)
    claim_run_folder(tmp_path, scenario[:2], force=False, mat=True)
    with pytest.raises(torchra.InputError, match=r"under 2 GiB, but channel would take .* at most 2 drops"):
        claim_run_folder(tmp_path, scenario, force=False, mat=True)


def test_a_loaded_run_needs_its_own_channel(runs, tmp_path):
    run = load_run(runs / "own_channel")
    with pytest.raises(torchra.InputError, match="give it with channel="):
        save_run(tmp_path / "copy", run.scenario, run.solution, mat=True)
    assert not (tmp_path / "copy").exists()
    run = load_run(runs / "own_channel", channel=own_parts.PhaseShifters())
    save_run(tmp_path / "copy", run.scenario, run.solution, mat=True)
    np.testing.assert_array_equal(load(tmp_path / "copy")["channel"], load(runs / "own_channel")["channel"])


def test_rates_of_another_formula_are_marked(tmp_path):
    class HalfDuplex(torchra.Formulation):
        def value(self, batch, channel, design):
            return channel.abs().square().sum((1, 2))

        def beamformers(self, batch, channel, design):
            return within_limits(batch, channel.mH)

        def rates(self, batch, channel, beamformers):
            return super().rates(batch, channel, beamformers) / 2

    scenario = small()
    solution = solve(scenario, formulation=HalfDuplex())
    with pytest.warns(torchra.InputWarning, match="your formulation has its own rates"):
        save_run(tmp_path, scenario, solution, mat=True)
    assert load(tmp_path)["rate_formula"].item() == "unknown"
    assert "channel" in load(tmp_path)


def test_a_channel_that_fails_does_not_cost_the_solution(tmp_path, monkeypatch):
    def fail(*given):
        raise RuntimeError("tensors on two devices")

    scenario = small().with_channel(own_parts.PhaseShifters())
    solution = solve(scenario)
    folder = claim_run_folder(tmp_path, scenario, force=False, mat=True)
    monkeypatch.setattr(own_parts.PhaseShifters, "__call__", fail)
    with pytest.warns(torchra.InputWarning, match=r"it has no channel.*two devices"):
        write_run(folder, scenario, solution, mat=True)
    assert load(tmp_path)["rate_formula"].item() == "unknown"
    assert torch.equal(load_run(tmp_path).solution.rates, solution.rates)
