"""A user's subclass of a built-in part runs its own code, and no kernel or shortcut of its parent."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import oracle
from support.own_parts import ONE_USER, PEAK_SNR
from support.solving import listed
from support.stages import problem_of, stage_of
from torch.testing import assert_close

import torchra
from torchra.accelerator.backend import lane_loss
from torchra.formulations.fixed_precoder import FixedPrecoder
from torchra.formulations.powers import CountedFullPowers, SumPower
from torchra.formulations.sum_rate import DownlinkSumRate, SumRate
from torchra.methods.multistart.lbfgs_rounds import lbfgs_round
from torchra.model.antennas.tabulated import TabulatedPattern
from torchra.model.channels.ray_channel import RayChannel
from torchra.model.geometry.pose import Pose


class Weaker(RayChannel):
    def __call__(self, batch, geometry):
        return 0.1 * super().__call__(batch, geometry)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_a_channel_that_is_20_db_weaker(backend):
    solution = torchra.solve(listed(ONE_USER).with_channel(Weaker()), backend=backend, effort=0.1)
    assert solution.wsr.item() == pytest.approx(math.log2(1 + PEAK_SNR / 100), abs=0.01)


def test_a_channel_is_checked():
    class Noisy(RayChannel):
        def __call__(self, batch, geometry):
            return super().__call__(batch, geometry) * torch.rand(len(batch), 1, 1)

    with pytest.raises(torchra.InputError, match="Noisy gives a drop another result"):
        torchra.solve(oracle.scenario().with_channel(Noisy()))


def test_a_channel_may_reach_users_that_have_no_ray(tmp_path):
    class Diffuse(RayChannel):
        def __call__(self, batch, geometry):
            return super().__call__(batch, geometry) + 1e-5

    scenario = oracle.traced(tmp_path, paths=1, padding=0.6)
    assert not scenario.batch().counted_weights().all()
    assert scenario.with_channel(Diffuse()).batch().counted_weights().all()


class FirstUser:
    def value(self, batch, channel, design):
        return channel[:, 0].abs().square().sum(-1).mul(1e9).log1p()


class OwnSumRate(FirstUser, DownlinkSumRate):
    pass


class OwnPrecoder(FirstUser, FixedPrecoder):
    pass


class HalfPower(SumPower):
    def amplitudes(self, batch, design):
        return super().amplitudes(batch, design) / math.sqrt(2)


def assert_same_steps(plain, compiled):
    rounds = [lbfgs_round(stage_of(problem, 3)) for problem in (plain, compiled)]
    for optimizer in rounds:
        optimizer.advance()
    assert_close(rounds[1].loss, rounds[0].loss, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "formulation", [OwnSumRate(), SumRate(HalfPower()), OwnPrecoder("rzf", SumRate(CountedFullPowers()))]
)
def test_a_formulation_is_the_same_on_both_backends(formulation):
    assert_same_steps(*(problem_of(oracle.scenario(), name, formulation=formulation) for name in ("torch", "compiled")))


@pytest.mark.parametrize(("method", "scheme"), [("search", "fixed"), ("adam", "pose")])
def test_a_formulation_keeps_its_beamformers(method, scheme):
    class Quiet(DownlinkSumRate):
        def beamformers(self, batch, channel, design):
            return super().beamformers(batch, channel, design) / 2

    scenario = listed(ONE_USER)
    solution = torchra.solve(scenario, method, scheme, formulation=Quiet(), effort=0.02)
    assert solution.beamformers.abs().square().sum().item() == pytest.approx(scenario.power / 4)


def test_a_pose_keeps_its_constraints_in_each_drop():
    class Narrow(Pose):
        def constraints(self, batch, value):
            return 0.9 + super().constraints(batch, value)

    def narrowed(backend):
        problem = problem_of(oracle.scenario(), backend)
        pose = problem.variables["pose"]
        return replace(problem, variables={**problem.variables, "pose": Narrow("pose", pose.initial, pose.manifold)})

    assert not lane_loss(stage_of(narrowed("compiled")).loss).one_pass_at_a_time
    assert_same_steps(narrowed("torch"), narrowed("compiled"))


@pytest.mark.parametrize("polarization", ["matched", "vertical"])
def test_a_table_with_a_loss(polarization):
    class Lossy(TabulatedPattern):
        def __call__(self, direction):
            return super().__call__(direction) / 4

    table = np.tile([1, 0.6, 0, 0, 0.8, 0, 0], (7, 12, 1))
    scenario = oracle.scenario(array__polarization=polarization)
    whole, lossy = (scenario.with_pattern(kind(table, "table")).batch() for kind in (TabulatedPattern, Lossy))
    assert_close(2 * lossy.channel_of({}), whole.channel_of({}), rtol=1e-6, atol=1e-12)


def test_a_box_keeps_its_own_projection():
    class Disc(torchra.manifolds.Box):
        def projx(self, x):
            return x / x.norm(dim=-1, keepdim=True).clamp_min(1)

        def egrad2rgrad(self, x, u):
            return u

    class Gain(torchra.Channel):
        def variables(self, batch):
            return [torchra.Variable("point", [0.1, 0], Disc(-1, 1))]

        def __call__(self, batch, geometry):
            return torchra.model.ray_channel(batch, geometry) * (2 + geometry["point"].sum(-1))[:, None, None]

    solution = torchra.solve(listed(ONE_USER).with_channel(Gain()), scheme={"point"}, effort=0.1)
    assert solution.variables["point"][0].tolist() == pytest.approx([0.5**0.5] * 2, abs=0.05)


def test_a_table_keeps_its_attributes_in_a_copy():
    pattern = TabulatedPattern(np.ones((7, 12, 1)), "table")
    pattern.loss_db = 3
    assert copy.deepcopy(pattern).loss_db == 3
