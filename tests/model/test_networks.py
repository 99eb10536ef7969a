"""The channel and the rates of several sites, and of receivers with several antennas."""

import numpy as np
import pytest
import torch
from own_channel import Rician
from support import network, oracle
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchra
from torchra.model import Signals
from torchra.model.batch import first_order
from torchra.model.beamforming.downlink import pair_correlation

BAND = {"radio__bandwidth_mhz": 200, "radio__subcarriers": 2}
PATHS = {"random__paths": 3, "random__delay_spread_ns": 40}
MOVING = {"terminal__antennas": 2, "terminal__movable_wavelengths": [3, 2]}
CASES = {
    "cells": {},
    "sectors": {"array__panels": 2, "array__panel_radius_m": 0.3, "array__movable_wavelengths": [1, 1]},
    "terminals on a band": {"terminal__antennas": 3, "terminal__streams": 2, **BAND},
    "moving terminals": {**MOVING, **BAND},
    "paths": {**PATHS, "terminal__antennas": 2, "array__pattern": "isotropic"},
    "paths to moving terminals": {**PATHS, **MOVING, **BAND, "array__pattern": "tr38901"},
}


def random_design(scenario, **settings):
    problem = torchra.make_problem(scenario, **settings)
    design = {name: values[0] for name, values in problem.sample(1).items()}
    return problem, problem.initial | design


@pytest.mark.parametrize("keys", CASES.values(), ids=CASES)
def test_the_channel_is_that_of_each_site_and_antenna_alone(keys):
    scenario = network.scenario(users=2, **keys)
    problem, design = random_design(scenario)
    geometry = {name: design[name] for name in problem.batch.variables}
    expected = torch.from_numpy(network.channel(scenario, 1, geometry)).squeeze(0)
    size = float(expected.abs().max())
    for batch, error in (
        (problem.batch, 1e-9),
        (first_order(problem.batch), 1e-9),
        (problem.batch.to(torch.float32), 1e-4),
    ):
        assert_close(batch.channel_of(geometry)[1].to(expected), expected, rtol=0, atol=error * size)
    one = {name: values[1:] for name, values in geometry.items()}
    assert_close(problem.batch.take(1).channel_of(one)[0], expected, rtol=0, atol=1e-9 * size)


def test_pooled_traced_paths_reach_moving_terminals(tmp_path):
    arrays = oracle.path_arrays(padding=0.5)
    np.savez(tmp_path / "a.npz", **arrays, arrival=arrays["direction"][..., ::-1])
    terminal = {"antennas": 2, "movable_wavelengths": [2, 2]}
    content = {"paths": {"file": tmp_path / "a.npz"}, "terminal": terminal, "array": {"polarization": "vertical"}}
    scenario = torchra.load_scenario(content)
    problem, design = random_design(scenario)
    assert problem.batch.rays.gain.shape[2] == 1
    expected = network.channel(scenario, 0, design)[0]
    for batch in (problem.batch, first_order(problem.batch)):
        np.testing.assert_allclose(batch.channel_of(design)[0], expected, atol=1e-12)


@pytest.mark.parametrize(
    "keys", [CASES["sectors"], MOVING, CASES["paths to moving terminals"], {"radio__link": "uplink", **BAND}]
)
def test_the_gradient_of_the_value_agrees_with_differences(keys):
    problem, design = random_design(network.scenario(drops=1, **keys))
    batch = first_order(problem.batch)

    def value(at):
        return problem.formulation.value(batch, batch.channel_of(at), at).sum()

    leaves = {name: values.clone().requires_grad_() for name, values in design.items()}
    value(leaves).backward()
    for name, variable in problem.variables.items():
        tangent = variable.manifold.proju(design[name], batch.uniform(*variable.shape, name=name) - 0.5) * 1e-7
        difference = value(design | {name: design[name] + tangent}) - value(design | {name: design[name] - tangent})
        assert float(2 * (leaves[name].grad * tangent).sum()) == pytest.approx(float(difference), rel=1e-3, abs=1e-11)


def test_the_signals_of_terminals_are_those_of_the_definition():
    scenario = network.scenario(users=2, random__eavesdroppers=1, terminal__antennas=3, terminal__streams=2)
    batch = scenario.batch()
    channel = batch.channel_of({})
    beams = 0.02 * batch.complex_gaussian(*batch.beamformer_shape[1:])
    signals = Signals(batch, channel, {"beamformers": beams})
    heard = network.heard(scenario, channel[0].numpy(), beams[0].numpy())
    np.testing.assert_allclose(signals.overheard_rates[0], heard, atol=1e-9)
    np.testing.assert_allclose(signals.rates[0], np.diag(heard) * [1, 1, 0], atol=1e-9)
    assert_close(signals.received_power, (channel @ beams).abs().square().view(2, 3, -1).sum(-1))
    assert_close(signals.powers, beams.abs().square().sum(1).view(2, 3, 2).sum(-1))


@pytest.mark.parametrize("keys", [{"terminal__antennas": 2, **BAND}, {"radio__link": "uplink"}])
def test_the_blocks_of_cells_give_what_the_whole_beamformers_give(keys):
    problem, design = random_design(network.scenario(sites=3, users=7, **keys))
    channel = problem.channel(design)
    blocks = problem.formulation._signals(problem.batch, channel, design)
    whole = Signals(problem.batch, channel, dict(blocks.design))
    for name in ("received", "rates", "powers"):
        assert_close(getattr(blocks, name), getattr(whole, name), rtol=1e-9, atol=1e-18)


class Sizes(TorchDispatchMode):
    """Counts the multiplications of all matrix products, and keeps the size of the largest tensor."""

    products = largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function.__name__.startswith(("mm", "bmm")):
            self.products += result.numel() * args[0].shape[-1]
        if torch.is_tensor(result):
            self.largest = max(self.largest, result.untyped_storage().nbytes())
        return result


def test_the_work_of_cells_grows_with_the_square_of_the_sites():
    def sizes(sites):
        keys = {"random": {"drops": 1, "sites": sites, "users_per_site": 3}, "array": {"shape": [2, 2]}}
        problem, design = random_design(torchra.load_scenario(keys))
        with Sizes() as counted:
            problem.value({name: values.clone().requires_grad_() for name, values in design.items()}).backward()
        return np.array([counted.products, counted.largest])

    assert (sizes(24) <= 4**2 * sizes(6)).all()


def test_the_example_channel_scatters_by_the_distance_from_each_site():
    scenario = network.scenario(drops=400, users=1, terminal__antennas=2).with_channel(Rician())
    batch = scenario.batch()
    distances = (scenario.drops.users - torch.tensor([site["position_m"] for site in network.SITES[:2]])).norm(dim=-1)
    by_site = batch.data["scattered"].abs().square().view(400, 2, 2, 2).mean((1, 3))
    shares = by_site * (4 * np.pi * distances / scenario.array.wavelength) ** 2
    np.testing.assert_allclose(shares.mean(0), 1, rtol=0.08)
    with pytest.raises(torchra.InputError, match="site_centres"):
        _ = batch.array.centre


def test_two_terminals_are_one_pair_in_the_correlation():
    rows = torch.eye(4, dtype=torch.complex128)
    assert [float(x) for x in pair_correlation(rows[[0, 0, 1, 1]], 2)] == [0, 0]
    assert [float(x) for x in pair_correlation(rows[[0, 1, 1, 0]], 2)] == pytest.approx([1, 1])


def test_an_isotropic_element_has_the_gain_of_free_space_behind_it():
    drops = [{"users_m": [[0, -100, 50]]}]
    array = {"shape": [1, 1], "pattern": "isotropic", "visibility": False}
    solution = torchra.solve(torchra.load_scenario({"array": array, "drops": drops}), scheme="boresight")
    snr = 1e9 * (solution.array.wavelength / (400 * np.pi)) ** 2
    assert float(solution.wsr) == pytest.approx(np.log2(1 + snr))
    assert not solution.hidden.any()
    assert solution.boresights.tolist() == [[[0, 0, 1]]]
