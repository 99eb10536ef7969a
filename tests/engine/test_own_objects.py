"""Users' own methods, channels, formulations and variables, against known answers."""

import math
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from own_channel import Rician
from own_formulation import LeastPower
from own_method import evolve
from own_variable import Stretchable
from support import oracle
from support.own_parts import ONE_USER, PEAK_SNR, PhaseShifters, declaring
from support.solving import QUICK, listed
from torch.testing import assert_close

import torchra
from torchra import InputError
from torchra.io import load_run
from torchra.manifolds import Box
from torchra.model import mrt, ray_channel


@pytest.mark.parametrize("script", sorted((oracle.ROOT / "examples").glob("own_*.py")), ids=lambda path: path.name)
def test_the_examples_are_short_and_use_public_names(script):
    text = script.read_text()
    assert len(text.splitlines()) <= 60
    assert set(re.findall(r"torchra\.(\w+)", text)) <= {*torchra.__all__}
    for module, names in re.findall(r"from (torchra\S*) import (.*)", text):
        assert set(names.split(", ")) <= set(sys.modules[module].__all__)


@pytest.mark.parametrize(("method", "effort"), [(evolve, 0.4), ("pso", 0.3)])
def test_methods_without_gradients_find_the_peak_of_one_user(method, effort):
    solution = torchra.solve(listed(ONE_USER), method, effort=effort)
    assert solution.wsr.item() == pytest.approx(math.log2(1 + PEAK_SNR), abs=0.05)


def test_random_is_uniform_where_it_is_feasible_and_gets_the_best_beamformers():
    scenario = listed(*[[[0, 0, 1.5]]] * 300, shape=[2, 1], max_steer_deg=60)
    solution = torchra.solve(scenario, "random")
    # On a sphere, a height that is uniform means a point that is uniform by area.
    assert scipy.stats.kstest(-solution.pose[:, 2, 2], "uniform").pvalue > 0.01
    assert scipy.stats.kstest(solution.boresights[:, 0, 2], "uniform", (0.5, 0.5)).pvalue > 0.01
    gain = scenario.batch().channel(**solution.geometry).abs().square().sum((1, 2))
    assert_close(solution.wsr, torch.log2(1 + 1e9 * gain))


def test_rician_fading_has_its_factor_and_its_power():
    scenario = listed(*[ONE_USER] * 400, directivity=0)
    clear, faded = (s.batch().channel(*s.batch().unmoved()) for s in (scenario, scenario.with_channel(Rician(3))))
    k = 10**0.3
    scattered = faded - clear * math.sqrt(k / (k + 1))
    assert scattered.abs().square().mean().item() == pytest.approx(PEAK_SNR / 162e9 / (k + 1), rel=0.05)
    assert scattered.mean().abs() < 0.05 * scattered.abs().mean()


@pytest.mark.parametrize("method", ["search", "ao", "adam"])
def test_every_method_solves_an_own_channel(method):
    # With no scattered power, it is the paper's.
    solution = torchra.solve(listed(ONE_USER).with_channel(Rician(200)), method, **QUICK[method])
    assert solution.wsr.item() == pytest.approx(math.log2(1 + PEAK_SNR), abs=0.01)


@pytest.mark.parametrize("method", ["search", "adam"])
def test_the_least_power_for_one_user(method):
    solution = torchra.solve(listed(ONE_USER), method, formulation=LeastPower(5, iterations=1), **QUICK[method])
    assert solution.objective.item() == pytest.approx(10 * math.log10(PEAK_SNR) - 5, abs=0.02)
    assert solution.rates.item() == pytest.approx(math.log2(1 + 10**0.5))


def test_the_least_power_for_a_fixed_channel_is_scipys():
    scenario = listed([[30, 40, 1.5], [-20, 60, 1.5]], shape=[2, 1], directivity=0)
    channel = scenario.batch().channel(*scenario.batch().unmoved())[0].numpy() * 1e9**0.5

    def margins(x):
        return oracle.rates(channel, x.view(complex).reshape(2, 2), 1) - math.log2(1 + 10**0.5)

    start = np.linalg.pinv(channel).copy().view(float).ravel() * 2
    best = scipy.optimize.minimize(lambda x: x @ x, start, constraints={"type": "ineq", "fun": margins}, tol=1e-12)
    solution = torchra.solve(scenario, scheme="fixed", formulation=LeastPower(5))
    assert solution.objective.item() == pytest.approx(-10 * math.log10(best.fun), abs=1e-3)


@pytest.mark.parametrize("spare_db", [-1, 0.1, 40])
def test_the_least_power_for_more_users_than_elements(spare_db):
    keys = {"random__users": 6, "array__shape": [2, 2], "array__directivity": 0}
    scenario = oracle.scenario(1, **keys)
    h, uplink = scenario.batch().channel_of({})[0].numpy() / scenario.noise**0.5, np.zeros(6)
    # From 0, this rises to the least powers of the dual uplink for an SINR of 1.
    for _ in range(1000):
        uplink = 1 / (h @ np.linalg.inv(np.eye(4) + h.conj().T * uplink @ h) @ h.conj().T).diagonal().real - uplink
    scenario = oracle.scenario(1, radio__power_dbm=10 * math.log10(uplink.sum()) + 30 + spare_db, **keys)
    saved = torchra.solve(scenario, scheme="fixed", formulation=LeastPower(0)).objective.item()
    assert saved == pytest.approx(spare_db, abs=1e-3) if spare_db > 0 else spare_db <= saved < 0


@pytest.mark.parametrize(("method", "effort"), [("search", 0.3), ("adam", 0.2), ("pso", 0.1)])
def test_the_best_spacing_makes_two_users_orthogonal(method, effort):
    # Two elements are orthogonal for users at sin(angle) = +-1/4 if they are one wavelength apart.
    users = [[side * 250, 250 * 15**0.5, 50] for side in (1, -1)]
    scenario = torchra.load_scenario(
        {"array": {"shape": [2, 1]}, "radio": {"power_dbm": 30}, "drops": [{"users_m": users}]}, channel=Stretchable()
    )
    solution = torchra.solve(scenario, method, {"spacing"}, effort=effort)
    assert solution.variables["spacing"][0, 0].item() == pytest.approx(1, abs=0.03)
    assert solution.variables["spacing"].prod() <= 1.5


class Analog(torchra.Formulation):
    """One radio chain feeds all elements. The value has a very small unit, and there is one inner variable."""

    def variables(self, batch):
        return [torchra.Variable("amplitude", 0.5, Box(0, 1))]

    def beamformers(self, batch, channel, design):
        return torch.ones_like(channel.mT) * design["amplitude"][:, None, None] * (batch.power / 9) ** 0.5

    def value(self, batch, channel, design):
        return (channel @ self.beamformers(batch, channel, design)).abs().square().sum((1, 2))


@pytest.mark.parametrize("method", ["search", "adam"])
def test_all_seams_together_find_the_phases_of_a_beam(method):
    scenario = listed(ONE_USER).with_channel(PhaseShifters())
    torchra.check(scenario, formulation=Analog)
    solution = torchra.solve(scenario, method, formulation=Analog(), effort=0.3)
    assert solution.wsr.item() == pytest.approx(math.log2(1 + PEAK_SNR), abs=0.02)
    assert solution.objective_label.startswith("Weighted sum rate")


@pytest.mark.parametrize("method", ["search", "adam", "pso", "random"])
def test_an_own_variable_can_be_shared_and_evaluated(method, tmp_path):
    scenario = oracle.scenario(3, random__users=2).with_channel(Stretchable())
    solution = torchra.solve(scenario, method, share={"spacing", "pose"}, effort=0.04)
    spacing = solution.variables["spacing"]
    assert (spacing == spacing[0]).all()
    assert (solution.pose == solution.pose[0]).all()
    assert_close(scenario.batch().rates(**solution.geometry, beamformers=solution.beamformers), solution.rates)
    if method == "search":
        kept = torchra.evaluate(solution, oracle.scenario(2, random__seed=1, random__users=2), step_deg=2).solutions
        assert (kept["evaluated"].variables["spacing"] == spacing[0]).all()


def test_a_run_records_own_objects_and_never_imports_them(tmp_path, cli, monkeypatch):
    scenario = oracle.scenario(2, random__users=2).with_channel(Stretchable())
    solution = torchra.solve(scenario, formulation=LeastPower(iterations=2), effort=0.05, out="run")
    assert oracle.events("run").Scalars("Objective/LeastPower")[-1].value == pytest.approx(solution.objective.mean())
    with monkeypatch.context() as patch:
        patch.setattr("torchra.user_code.import_object", None)
        run = load_run("run")
        assert_close((run.solution.geometry, run.solution.objective), (solution.geometry, solution.objective))
        assert run.summary["formulation"] == "own_formulation:LeastPower"
        assert run.solution.plot().axes
        with pytest.raises(InputError, match=r"own_variable:Stretchable.*channel="):
            torchra.solve(run.scenario)
        with pytest.raises(InputError, match="formulation="):
            torchra.evaluate("run", channel=Stretchable())
    assert "--channel" in cli("solve", "run/scenario.json")[2]
    own = ["--channel", "own_variable:Stretchable", "--formulation", "own_formulation:LeastPower"]
    assert cli("evaluate", "run", *own, "--out", "again")[0] == 0
    assert_close([float(row["objective"]) for row in oracle.table("again/results.csv")], solution.objective.tolist())


def unmoved(problem, **changes):
    beams = mrt(problem.channel({}), problem.batch.power)
    design = {**problem.initial, "beamformers": beams}
    return {**design, **{name: change(design[name]) for name, change in changes.items()}}


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"beamformers": lambda w: 1.01 * w}, {}, "more than the power limit"),
        ({"beamformers": lambda w: w.mT}, {}, r"shape \(2, 9, 6\)"),
        ({"beamformers": lambda w: w * math.nan}, {}, "NaN"),
        ({"pose": lambda r: 2 * r}, {}, "not on its manifold"),
        ({"pose": lambda r: r.flip(-1)}, {}, "not on its manifold"),
        ({"pose": lambda r: r * torch.tensor([-1, 1, -1])}, {}, "breaks its constraints"),
        ({"pose": lambda r: r * math.inf}, {}, "NaN"),
        ({"boresights": lambda f: f.roll(1, -1)}, {}, "SphericalCap"),
        ({"boresights": lambda f: f[:, :4]}, {}, "must have shape"),
        ({"pose": lambda r: r * torch.tensor([-1, -1, 1])}, {"scheme": "boresight"}, "may not in this scheme"),
        (
            {"pose": lambda r: torch.cat([r, r * torch.tensor([-1, -1, 1])])},
            {"share": "pose"},
            "differs from the first",
        ),
    ],
)
def test_a_method_cannot_cheat(changes, arguments, message):
    with pytest.raises(InputError, match=f"method test_own_objects:<lambda> returned .*{message}"):
        torchra.solve(oracle.scenario(2), lambda problem: unmoved(problem, **changes), **arguments)


def test_a_method_cannot_change_how_it_is_judged():
    def tampering(problem):
        design = unmoved(problem)
        for tensor in (problem.batch.weights, problem.batch.rays.gain, problem.batch.element_positions):
            tensor.mul_(10)
        return design

    scenario = oracle.scenario(2)
    assert torch.equal(torchra.solve(scenario, tampering).wsr, torchra.solve(scenario, unmoved).wsr)
    for result, message in ((None, "dict"), ({"wsr": 99}, "no variable 'wsr'"), ({"Pose": 1}, "did you mean 'pose'")):
        with pytest.raises(InputError, match=message):
            torchra.solve(scenario, lambda problem, result=result: result)


def test_a_plain_training_loop_is_a_method():
    def ascend(problem):
        vector = problem.to_vector(problem.aimed(geometry=False))[:, 9:].requires_grad_()
        optimizer, held = torch.optim.Adam([vector], lr=0.05), problem.holding({"pose": problem.aimed()["pose"]})
        for step in range(5):
            optimizer.zero_grad()
            (-held.value(held.from_vector(vector)).sum()).backward()
            optimizer.step()
            problem.report(design := held.project(held.from_vector(vector)), step / 5)
        return {name: values.numpy() for name, values in design.items()}

    seen = []
    oracle.assert_sound(oracle.scenario(2), torchra.solve(oracle.scenario(2), ascend, observer=seen.append))
    assert [progress.iteration for progress in seen] == list(range(6))
    assert (seen[-2].wsr > seen[0].wsr).all()


def in_numpy(batch, geometry):
    return torch.from_numpy(ray_channel(batch, geometry).numpy())


def with_half_gradient(batch, geometry):
    return (ray_channel(batch, geometry) + ray_channel(batch, geometry).detach()) / 2


def changed(**hooks):
    return type("Own", (Analog,), hooks)


@pytest.mark.parametrize(
    ("channel", "formulation", "message"),
    [
        (lambda batch, geometry: ray_channel(batch, geometry).mT, None, r"users, elements\)"),
        (lambda batch, geometry: ray_channel(batch, geometry).abs(), None, "complex tensor"),
        (lambda batch, geometry: ray_channel(batch, geometry) * torch.rand(len(batch), 1, 1), None, "random numbers"),
        (lambda batch, geometry: ray_channel(batch, geometry) / 0, None, "NaN"),
        (in_numpy, None, "gradient of the channel .* is missing"),
        (with_half_gradient, None, "by pose does not agree"),
        (torchra.Channel, None, "must define __call__"),
        (declaring(torchra.Variable("pose", 0)), None, "name is taken"),
        (declaring(torchra.Variable("tilt", 3, Box(0, 1))), None, "initial value of variable tilt"),
        (declaring(prepare=lambda self, batch: {"x": torch.ones(99)}), None, "one row per drop"),
        (None, changed(value=lambda self, batch, channel, design: channel.abs().sum()), "value of .* one row per drop"),
        (None, changed(beamformers=lambda self, batch, channel, design: 1e9 * channel.mH), "at most batch.power"),
        (None, changed(objective=lambda self, batch, rates, design: design["absent"]), "gets only"),
        (None, lambda rates: rates.sum(-1), "derive from torchra.Formulation"),
    ],
)
def test_a_broken_contract_is_named(channel, formulation, message):
    with pytest.raises(InputError, match=message), pytest.warns() if "agree" in message else np.errstate():
        scenario = torchra.load_scenario({"random": {"drops": 3, "users": 2}}, channel=channel)
        if "agree" in message:
            torchra.solve(scenario, effort=0.02)
        torchra.check(scenario, formulation=formulation)


def test_a_channel_without_a_gradient_needs_a_method_without_one():
    scenario, seen = listed(ONE_USER).with_channel(in_numpy), []
    with pytest.raises(InputError, match="such as pso"):
        torchra.solve(scenario)
    assert torchra.solve(scenario, "pso", effort=0.02, observer=seen.append).wsr.item() > math.log2(PEAK_SNR) - 0.1
    assert seen[-1].fw_gap.isnan().all()
    with pytest.raises(InputError, match=r"not spacing.*pose\+boresights"):
        torchra.solve(scenario.with_channel(Stretchable()), "ao")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent:method", "no module absent"),
        ("own_method:evolv", "did you mean 'evolve'"),
        ("own_method.py:evolve", "must read module:Name"),
        ("own_method:PENALTY", "a method is"),
    ],
)
def test_bad_names(cli, name, message):
    code, _, error = cli("solve", "--method", name)
    assert (code, message in error, list(Path().iterdir())) == (2, True, [])
