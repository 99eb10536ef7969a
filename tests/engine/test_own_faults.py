"""Faults in users' objects that would give wrong numbers in silence, and correct objects that look like them."""

import math

import numpy as np
import pytest
import torch
from own_variable import Stretchable
from reflecting_surface import ReflectingSurface
from support import oracle
from support.own_parts import PhaseShifters, declaring

import torchra
from torchra import InputError, InputWarning
from torchra.engine.plan import make_plan
from torchra.formulations.formulation import objective_label
from torchra.formulations.sum_rate import DownlinkSumRate
from torchra.manifolds import Box
from torchra.model import ray_channel, rzf

pytestmark = pytest.mark.filterwarnings("error::torchra.InputWarning")

MOVABLE = {"array__movable_wavelengths": [4, 4]}
STORED = 1e-4 * torch.randn(4, 2, 9, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))


def two_users(channel=None, **keys):
    scenario = oracle.scenario(4, **{"random__users": 2, "random__clusters": 0, **keys})
    return scenario if channel is None else scenario.with_channel(channel)


def without(name):
    return lambda batch, geometry: ray_channel(batch, geometry | {name: batch.variables[name].unmoved(batch)})


def stored(batch, geometry):
    return STORED[batch.drop_numbers]


def line_of_sight(batch, geometry, isotropic=False):
    """As the manual describes the elements."""
    array, pose = batch.array, geometry["pose"]
    local = geometry.get("positions", batch.element_positions) + pose.new_tensor([0, 0, array.panel_radius])
    offset = batch.user_positions[:, :, None] - (array.centre + local @ pose.mT)[:, None]
    distance = offset.norm(dim=-1)
    cosine = (offset * (geometry["boresights"] @ pose.mT)[:, None]).sum(-1) / distance
    wave = array.wavelength / (4 * math.pi * distance) * torch.exp(-1j * array.wavenumber * distance)
    return wave if isotropic else wave * array.pattern.amplitude(cosine)


def isotropic(batch, geometry):
    return line_of_sight(batch, geometry, isotropic=True)


class Rzf(torchra.Formulation):
    def beamformers(self, batch, channel, design):
        return rzf(channel, batch.power, batch.noise)

    def value(self, batch, channel, design):
        return batch.wsr(self.rates(batch, channel, self.beamformers(batch, channel, design)))


class IdleShare(Rzf):
    def variables(self, batch):
        return [torchra.Variable("share", 0.5, Box(0, 1))]


class UnmovedPositions(Rzf):
    def value(self, batch, channel, design):
        return super().value(batch, batch.channel(design["pose"], design["boresights"]), design)


class Cost(Rzf):
    def value(self, batch, channel, design):
        return super().value(batch, channel, design) - design["height"].square()


class Shares(Rzf):
    def variables(self, batch):
        return [torchra.Variable("shares", torch.zeros(batch.weights.shape[1]))]

    def beamformers(self, batch, channel, design):
        return super().beamformers(batch, channel, design) * design["shares"].softmax(-1).sqrt()[:, None]


def test_the_manual_says_where_the_elements_are():
    scenario = two_users(array__panel_radius_m=0.3, **MOVABLE)
    problem = make_plan(scenario).problem(scenario)
    design = {name: values[0] for name, values in problem.sample(1).items()}
    torch.testing.assert_close(line_of_sight(problem.batch, design), problem.channel(design), rtol=1e-8, atol=1e-15)


@pytest.mark.parametrize("name", ["pose", "boresights", "positions"])
def test_a_channel_that_ignores_a_part_of_the_array_is_refused(name):
    scenario = two_users(without(name), **MOVABLE)
    with pytest.raises(InputError, match=rf'ignores geometry\["{name}"\]'):
        torchra.check(scenario)
    with pytest.raises(InputError, match=rf'ignores geometry\["{name}"\]'):
        torchra.solve(scenario, "pso", {name})
    make_plan(scenario, scheme={"pose", "boresights", "positions"} - {name})


def test_a_channel_that_replaces_the_positions_of_panels_is_refused():
    with pytest.raises(InputError, match="positions"):
        torchra.check(two_users(Stretchable(), array__panels=2, array__panel_radius_m=1, **MOVABLE))


@pytest.mark.parametrize(
    ("channel", "formulation", "keys", "names"),
    [
        (stored, None, {}, ["pose", "boresights"]),
        (stored, None, MOVABLE, ["pose", "boresights", "positions"]),
        (isotropic, None, {}, ["boresights"]),
        (declaring(torchra.Variable("height", 0)), None, {}, ["height"]),
        (None, IdleShare, {}, ["share"]),
        (None, UnmovedPositions, MOVABLE, ["positions"]),
    ],
)
def test_a_variable_without_effect_gets_a_warning_if_the_rates_are_right(channel, formulation, keys, names):
    with pytest.warns(InputWarning, match="arbitrary value") as caught:
        make_plan(two_users(channel, **keys), formulation=formulation)
    assert all(name in str(warning.message) for name, warning in zip(names, caught, strict=True))


@pytest.mark.parametrize(
    ("channel", "arguments", "keys"),
    [
        (stored, {"scheme": "fixed"}, {}),
        (isotropic, {}, {"array__directivity": 0}),
        (isotropic, {}, {"array__max_steer_deg": 0}),
        (isotropic, {}, {"array__directivity": 0, "array__shape": [1, 1]}),
        (line_of_sight, {}, {"array__directivity": 0, "random__clusters": 3}),
        (line_of_sight, {"formulation": Rzf}, {"array__shape": [1, 1], "random__users": 1, **MOVABLE}),
        (PhaseShifters, {"formulation": Rzf}, {}),
        (declaring(torchra.Variable("height", 0)), {"formulation": Cost}, {}),
        (declaring(torchra.Variable("height", 1, Box(1, 1))), {}, {}),
        (None, {"formulation": Shares}, {"random__users": 1}),
    ],
)
def test_correct_objects_get_no_warning(channel, arguments, keys):
    assert make_plan(two_users(channel, **keys), **arguments).differentiable


def test_a_constant_pattern_gets_no_warning():
    scenario = two_users(array__shape=[1, 1]).with_pattern(lambda direction: torch.ones_like(direction[..., 0]))
    assert make_plan(scenario, formulation=Rzf).differentiable


def preparing(draw):
    return declaring(prepare=lambda self, batch: {"fading": draw(batch)})


def seeded(seed, batch):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=batch.channel_shape))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda batch: 1e-9 * torch.randn(batch.channel_shape), "from call to call"),
        (lambda batch: torch.rand(len(batch), 99) < 0.5, "from call to call"),
        (lambda batch: seeded(0, batch), "with the other drops"),
        (lambda batch: seeded(int(batch.drop_numbers[0]), batch), "with the other drops"),
        (lambda batch: STORED[: len(batch)], "with the other drops"),
        (lambda batch: batch.uniform(2) / batch.uniform(2).mean(), "with the other drops"),
    ],
)
def test_a_prepare_that_does_not_repeat_is_refused(draw, message):
    for verb in (torchra.check, torchra.solve):
        with pytest.raises(InputError, match=f"'fading' from prepare changes {message}"):
            verb(two_users(preparing(draw)))


@pytest.mark.parametrize(
    "draw",
    [
        lambda batch: STORED[batch.drop_numbers],
        lambda batch: torch.cat([seeded(number, batch.take(0)) for number in batch.drop_numbers.tolist()]),
        lambda batch: torch.ones(len(batch), int(batch.drop_numbers.max())),
        lambda batch: batch.weights * math.nan,
    ],
)
def test_a_prepare_that_repeats_is_accepted(draw):
    assert make_plan(two_users(preparing(draw))[1:]).differentiable


def test_a_variable_that_is_held_needs_an_initial_value_that_repeats():
    class RandomPhases(PhaseShifters):
        def variables(self, batch):
            return [torchra.Variable("phases", torch.rand(9)), super().variables(batch)[1]]

    make_plan(two_users(RandomPhases))
    with pytest.raises(InputError, match="initial value of phases changes from call to call"):
        make_plan(two_users(RandomPhases), scheme="pose")


@pytest.mark.parametrize(
    ("channel", "cure"),
    [
        (preparing(lambda batch: STORED), "batch.drop_numbers"),
        (lambda batch, geometry: STORED, "batch.drop_numbers"),
        (lambda batch, geometry: STORED[torch.arange(len(batch)) % 4], "batch.drop_numbers"),
        (preparing(lambda batch: STORED[batch.drop_numbers].numpy()), "use torch.as_tensor$"),
    ],
)
def test_stored_channels_get_advice_that_fits(channel, cure):
    with pytest.raises(InputError, match=cure):
        torchra.check(two_users(channel))


@pytest.mark.parametrize(
    ("parent", "members", "label"),
    [
        (Rzf, {"label": "Secrecy", "rates": None}, "Secrecy"),
        (Rzf, {"label": "Secrecy", "objective": None}, "Secrecy"),
        (DownlinkSumRate, {"label": "Secrecy", "rates": None}, "Secrecy"),
        (Rzf, {"label": "Secrecy"}, "Weighted sum rate (bit/s/Hz)"),
        (Rzf, {"rates": None}, "Weighted sum rate (bit/s/Hz)"),
    ],
)
def test_the_label_names_what_is_reported(parent, members, label):
    assert objective_label(type("Own", (parent,), members)()) == label


def test_the_snr_is_that_of_the_own_channel(tmp_path):
    def strong(batch, geometry):
        return 1e4 * stored(batch, geometry)

    keys = {"random": {"drops": 1, "users": 2}, "radio": {"noise_dbm": 10}}
    scenario = torchra.load_scenario(keys, channel=strong)
    torchra.sweep(scenario, {"radio.power_dbm": [20]}, schemes="fixed", precoder="rzf")
    torchra.io.save_run(tmp_path / "run", scenario, torchra.solve(scenario, scheme="fixed", precoder="rzf"))
    assert len(torchra.io.load_run(tmp_path / "run").solution) == 1
    with pytest.warns(InputWarning, match="SNR is only"):
        torchra.load_scenario({"random": keys["random"]}, channel=lambda *given: 1e-6 * stored(*given))


def test_a_variable_that_acts_only_away_from_the_users_gets_no_warning():
    """The surface is behind an array that faces its users, so its phases have no effect there."""
    scenario = oracle.scenario(2, random__users=2, array__normal=[0, -1, 0], array__visibility=False)
    assert "phases" in make_plan(scenario.with_channel(ReflectingSurface())).moved
