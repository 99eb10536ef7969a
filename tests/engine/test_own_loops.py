"""Problems in a user's hands, replaced variables, inner variables, smoothed patterns and the channel to any points."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import oracle
from support.own_parts import ONE_USER, PEAK_SNR
from support.solving import listed
from torch.testing import assert_close

import torchra
from torchra import InputError
from torchra.manifolds import Box
from torchra.model import line_of_sight, ray_channel


@pytest.mark.parametrize("method", ["search", "ao", "adam", "pso", "random"])
@pytest.mark.parametrize("settings", [{}, {"scheme": "pose", "dtype": "float32"}], ids=str)
def test_optimize_gives_what_solve_gives(method, settings):
    scenario = oracle.scenario(2, random__users=3)
    problem = torchra.make_problem(scenario, effort=0.03, **settings)
    design, solution = torchra.optimize(problem, method), torchra.solve(scenario, method, effort=0.03, **settings)
    assert torch.equal(design["pose"], solution.pose)
    assert torch.equal(design["beamformers"], solution.beamformers)
    assert (problem.double().value(design) > 0.99 * solution.wsr).all()


@pytest.mark.parametrize("share", [None, "pose"])
def test_a_method_may_call_another_on_a_part_of_its_problem(share):
    def aim_then_steer(problem):
        return torchra.optimize(problem.holding({"pose": problem.aimed()["pose"]}), "search")

    scenario = oracle.scenario(2)
    solution = torchra.solve(scenario, aim_then_steer, share=share, effort=0.1)
    oracle.assert_sound(scenario, solution)
    assert_close(solution.pose, torchra.make_problem(scenario, share=share).aimed()["pose"].expand(2, 3, 3))
    assert (solution.boresights[..., 2] < 0.99).any()


def test_a_problem_and_a_method_that_do_not_fit_are_refused():
    with pytest.raises(InputError, match="only the objective wsr"):
        torchra.optimize(torchra.make_problem(oracle.scenario(1), objective="max-min"), "ao")
    with pytest.raises(InputError, match="takes a Problem"):
        torchra.optimize(oracle.scenario(1))
    with pytest.raises(InputError, match="did you mean 'effort'"):
        torchra.make_problem(oracle.scenario(1), efort=2)


class Shallow(torchra.Channel):
    """The normal looks at most 20 degrees down."""

    def variables(self, batch):
        return [batch.variables["pose"].constrained(lambda batch, pose: -pose[:, 2, 2] - math.sin(math.radians(20)))]

    def __call__(self, batch, geometry):
        return ray_channel(batch, geometry)


@pytest.mark.parametrize("method", ["search", "adam", "pso"])
def test_a_further_constraint_on_the_pose(method):
    scenario = listed([[0, 50, 0]], shape=[1, 1], max_steer_deg=0).with_channel(Shallow())
    solution = torchra.solve(scenario, method, effort=0.2)
    assert 19.5 < solution.pose_deg[0, 1] <= 20 + 1e-7
    assert solution.pose_deg[0, 0].item() == pytest.approx(90, abs=1)


def test_what_cannot_keep_a_further_constraint_refuses():
    scenario = listed([[0, 50, 0]], shape=[1, 1], max_steer_deg=0).with_channel(Shallow())
    with pytest.raises(InputError, match="only the built-in constraints of pose"):
        torchra.solve(scenario, "ao")
    with pytest.raises(InputError, match="breaks your constraints on pose"):
        torchra.evaluate(torchra.solve(scenario, effort=0.1), step_deg=30)


def test_a_replaced_variable_has_its_own_manifold():
    class Narrow(Shallow):
        def variables(self, batch):
            return [replace(batch.variables["boresights"], manifold=torchra.manifolds.SphericalCap(0.1))]

    solution = torchra.solve(listed(ONE_USER).with_channel(Narrow()), scheme="boresight", effort=0.1)
    assert_close(solution.boresights[..., 2], torch.full((1, 9), math.cos(0.1), dtype=torch.float64))


class Duty(torchra.Formulation):
    """The array sends for a share t of the time, which costs t^2 / 2 times 20. So the best t is the rate / 20."""

    def variables(self, batch):
        return [torchra.Variable("time", 0.1, Box(0, 1))]

    def beamformers(self, batch, channel, design):
        return torchra.model.mrt(channel, batch.power)

    def rates(self, batch, channel, beamformers, design):
        return design["time"][:, None] * super().rates(batch, channel, beamformers)

    def objective(self, batch, rates, design):
        return batch.wsr(rates) - 10 * design["time"] ** 2

    def value(self, batch, channel, design):
        rates = self.rates(batch, channel, self.beamformers(batch, channel, design), design)
        return self.objective(batch, rates, design)


@pytest.mark.parametrize("method", ["search", "adam", lambda problem: problem.aimed()], ids=["search", "adam", "own"])
def test_inner_variables_are_rated_and_saved(method, tmp_path):
    scenario, rate = listed(ONE_USER), math.log2(1 + PEAK_SNR)
    solution = torchra.solve(scenario, method, formulation=Duty(), effort=0.1)
    assert solution.inner_variables["time"].item() == pytest.approx(rate / 20, abs=5e-3)
    assert solution.objective.item() == pytest.approx(rate**2 / 40, rel=2e-3)
    torchra.io.save_run(tmp_path, scenario, solution)
    assert torch.equal(torchra.io.load_run(tmp_path).solution.inner_variables["time"], solution.inner_variables["time"])
    assert_close(torchra.evaluate(tmp_path, formulation=Duty()).solutions["evaluated"].objective, solution.objective)


def test_a_pattern_of_a_user_is_asked_for_its_smoothed_form():
    rounds = []

    class Beam:
        def __call__(self, direction):
            return 18 * direction[..., 2].clamp_min(0) ** 8

        def smoothed(self, round_number):
            rounds.append(round_number)
            return torchra.model.CosinePattern(2)

    solution = torchra.solve(listed(ONE_USER).with_pattern(Beam()), effort=0.1)
    assert rounds[:3] == [0, 1, 2]
    assert solution.wsr.item() == pytest.approx(math.log2(1 + PEAK_SNR), abs=0.01)


BAND = {"radio__bandwidth_mhz": 100, "radio__subcarriers": 3}
PANELS = {"array__panels": 2, "array__panel_radius_m": 0.5, "array__movable_wavelengths": [2, 2]}


@pytest.mark.parametrize("keys", [{}, BAND | PANELS | {"array__polarization": "vertical"}], ids=["paper", "all"])
def test_the_channel_to_points_is_that_of_users_who_stand_there(keys):
    scenario = oracle.scenario(2, random__clusters=0, **keys)
    geometry = torchra.make_problem(scenario).aimed()
    elsewhere = oracle.scenario(2, random__seed=5, random__users=2, **keys).batch()
    points = scenario.drops.users.clone()
    assert_close(
        line_of_sight(elsewhere, geometry, points), scenario.batch().channel_of(geometry), rtol=1e-9, atol=1e-15
    )
    assert torch.autograd.gradcheck(
        lambda x: 1e3 * line_of_sight(elsewhere, geometry, x), [points[0, :2].requires_grad_()], fast_mode=True
    )
    with pytest.raises(InputError, match="points must have shape"):
        line_of_sight(elsewhere, geometry, np.zeros((5, 4, 3)))
