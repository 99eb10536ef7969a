"""A band, against the narrowband oracle at each subcarrier, and against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import torch
from support import oracle
from support.links import LINKS
from torch.testing import assert_close

import torchra
from torchra import InputError
from torchra.io import load_run, save_run

BAND = {"radio__bandwidth_mhz": 300, "radio__subcarriers": 3}
OFFSETS = (-100e6, 0, 100e6)


def channels(problem, solution, drop):
    """(N, K, M), from the scenario moved to each subcarrier."""
    found, design = [], (solution.pose[drop], solution.boresights[drop], solution.positions[drop])
    for offset in OFFSETS:
        drops = problem.drops
        if hasattr(drops, "delay"):
            turn = torch.exp(-2j * np.pi * offset * drops.delay)
            drops = replace(drops, gain=drops.gain * turn, gain_h=drops.gain_h * turn)
        array = replace(problem.array, frequency=problem.array.frequency + offset)
        found.append(oracle.channel(replace(problem, array=array, drops=drops), drop, *design))
    return np.array(found)


def assert_sound(problem, solution):
    uplink, cancels = problem.link.name == "uplink", solution.settings["objective"] == "capacity"
    for drop, (beams, powers) in enumerate(zip(solution.beamformers.numpy(), solution.powers.numpy(), strict=True)):
        assert (powers.sum(0).max() if uplink else powers.sum()) == pytest.approx(problem.power, rel=1e-3)
        assert (powers.sum(0).max() if uplink else powers.sum()) <= problem.power * (1 + 1e-10)
        each = zip(channels(problem, solution, drop), beams, powers, strict=True)
        rates = [oracle.rates(h, w, problem.noise / 3, p if uplink else None, cancels) for h, w, p in each]
        np.testing.assert_allclose(solution.rates[drop], np.mean(rates, 0), atol=1e-7)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"objective": "max-min", "method": "adam"},
        {"objective": "capacity", "method": "pso"},
        {"precoder": "rzf", "method": "random", "share": "pose"},
    ],
    ids=str,
)
def test_every_link_and_objective(link, arguments, tmp_path):
    keys = {f"radio__{key}": value for key, value in LINKS[link].items()} | BAND | {"array__shape": [2, 2]}
    problem = oracle.traced(tmp_path, padding=0.4, array__polarization="vertical", **keys)
    assert_sound(problem, torchra.solve(problem, effort=0.02, **arguments))


def test_point_sources_on_movable_panels_and_the_run_folder(tmp_path):
    array = {
        "array__shape": [2, 1],
        "array__panels": 2,
        "array__panel_radius_m": 1,
        "array__movable_wavelengths": [2, 2],
    }
    problem = oracle.scenario(1, random__users=3, **array, **BAND)
    save_run(tmp_path, problem, torchra.solve(problem, "adam", effort=0.02))
    run = load_run(tmp_path)
    assert_sound(run.scenario, run.solution)
    assert np.load(tmp_path / "solution.npz")["powers"].shape == (1, 3, 3)


@pytest.mark.parametrize("link", ["downlink", "uplink"])
@pytest.mark.parametrize("objective", ["wsr", "capacity", "max-min"])
def test_one_user_gets_water_filling(link, objective, tmp_path):
    problem = oracle.traced(tmp_path, 1, 1, radio__link=link, radio__power_dbm=-15, array__shape=[1, 1], **BAND)
    solution = torchra.solve(problem, scheme="fixed", objective=objective, effort=0.1)
    snr = abs(channels(problem, solution, 0).ravel()) ** 2 * problem.power / (problem.noise / 3)
    level = scipy.optimize.brentq(lambda level: (level - 1 / snr).clip(0).sum() - 1, 0, 1e9)
    assert solution.wsr.item() == pytest.approx(np.log2(level * snr).clip(0).mean(), rel=1e-4)


def test_one_subcarrier_is_the_narrowband_problem():
    one = oracle.scenario(2, radio__bandwidth_mhz=100, radio__subcarriers=1)
    assert torch.equal(*(torchra.solve(problem, effort=0.05).beamformers for problem in (one, oracle.scenario(2))))


def test_a_narrowband_design_is_judged_over_a_band():
    narrow = torchra.solve(oracle.scenario(2, random__users=3), effort=0.5)
    band = oracle.scenario(2, random__users=3, **BAND)
    designs = torchra.evaluate(narrow, band).solutions
    assert_close(designs["evaluated"].geometry, narrow.geometry)
    assert_sound(band, designs["evaluated"])
    assert designs["per_drop"].wsr.mean() > 0.99 * designs["evaluated"].wsr.mean()


def test_refusals(tmp_path):
    arrays = oracle.path_arrays()
    np.savez(tmp_path / "nanoseconds.npz", **arrays | {"delay_s": 1e9 * arrays.pop("delay_s")})
    np.savez(tmp_path / "flat.npz", **arrays)
    for content, message in (
        ({"paths": {"file": tmp_path / "flat.npz"}}, "delay_s is missing"),
        ({"paths": {"file": tmp_path / "nanoseconds.npz"}}, "give seconds"),
        ({"radio": {"subcarriers": 8}}, "needs both"),
        ({"radio": {"subcarriers": 8, "bandwidth_mhz": 100e6}}, "the unit is MHz"),
    ):
        with pytest.raises(InputError, match=message):
            torchra.load_scenario({"radio": {"bandwidth_mhz": 100, "subcarriers": 8}} | content)
    with pytest.raises(InputError, match="one subcarrier; use method search"):
        torchra.solve(oracle.scenario(1, **BAND), "ao")
