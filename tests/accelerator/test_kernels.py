"""Each compiled kernel against the torch code that defines it."""

import subprocess
import sys
import threading

import pytest
import torch
from support import oracle
from support.solving import backward_steps
from support.stages import problem_of, stage_of
from torch.testing import assert_close

import torchra
from torchra.accelerator.backend import lane_loss
from torchra.kernels import blocks
from torchra.methods.multistart.lbfgs_rounds import lbfgs_round
from torchra.model.antennas.patterns import SoftEdgePattern
from torchra.model.batch import first_order

SECTOR = str(oracle.ROOT / "examples/sector.msi")
PANELS = {"array__shape": [2, 1], "array__panels": 3, "array__panel_radius_m": 0.3}
BAND = {"radio__bandwidth_mhz": 200, "radio__subcarriers": 3}
MODELS = {
    "paper": {},
    "p = 0": {"array__directivity": 0},
    "p = 0.3": {"array__directivity": 0.3},
    "p = 40": {"array__directivity": 40},
    "one element": {"array__shape": [1, 1]},
    "3gpp": {"array__pattern": "tr38901"},
    "polarized": {"array__polarization": "vertical"},
    "table": {"array__pattern_file": SECTOR, "array__polarization": "vertical"},
    "movable": {"array__movable_wavelengths": [3, 3]},
    "panels": PANELS,
    "band": BAND,
    "all": {
        **PANELS,
        **BAND,
        "array__movable_wavelengths": [2, 2],
        "array__pattern": "tr38901",
        "array__polarization": "vertical",
    },
}
UPLINK = {"radio__link": "uplink"}
OBJECTIVES = {
    "wsr": ({}, {}),
    "more users than elements": ({"array__shape": [2, 1]}, {}),
    "one user": ({"random__users": 1}, {}),
    "60 dBm": ({"radio__power_dbm": 60}, {}),
    "-40 dBm": ({"radio__power_dbm": -40}, {}),
    "fixed": ({}, {"scheme": "fixed"}),
    "pose": ({}, {"scheme": "pose"}),
    "proportional": ({}, {"objective": "proportional"}),
    "max-min": ({}, {"objective": "max-min"}),
    "capacity": ({}, {"objective": "capacity"}),
    **{name: ({}, {"precoder": name}) for name in ("zf", "rzf", "mrt")},
    **{f"uplink {name}": (UPLINK | BAND, {"precoder": name}) for name in ("zf", "rzf", "mrt")},
    "fair rzf band": (BAND, {"precoder": "rzf", "objective": "proportional"}),
    "crowded zf": ({"array__shape": [2, 1]}, {"precoder": "zf"}),
    "uplink": (UPLINK, {}),
    "full power": (UPLINK | {"radio__power_control": False}, {"objective": "max-min"}),
    "uplink band": (UPLINK | BAND, {}),
    "all": (MODELS["all"], {}),
    "mount": ({"array__max_roll_deg": 0, "array__downtilt_range_deg": [0, 40]}, {}),
}

pytestmark = pytest.mark.filterwarnings("ignore::torchra.errors.InputWarning")


def channel_and_gradients(batch, geometry):
    leaves = {name: values.to(batch.weights).clone().requires_grad_() for name, values in geometry.items()}
    channel = batch.channel_of(leaves)
    weights = torch.randn(channel.shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    gradients = torch.autograd.grad((channel * weights).real.sum(), list(leaves.values()), materialize_grads=True)
    # Off the manifold the two may extend the model differently, so only the tangent parts must agree.
    tangents = [
        batch.variables[name].manifold.proju(leaf.detach(), gradient)
        for (name, leaf), gradient in zip(leaves.items(), gradients, strict=True)
    ]
    return channel, *tangents


def assert_same_channel(scenario, dtype=torch.float64, tolerance=1e-8, geometry=None, pattern=None):
    plain, compiled = (problem_of(scenario, name) for name in ("torch", "compiled"))
    geometry = geometry or {name: x[0] for name, x in plain.sample(1, informed=False).items() if name in plain.moving}
    batches = plain.batch, first_order(compiled.batch.to(dtype))
    expected, found = (channel_and_gradients(b.with_pattern(pattern) if pattern else b, geometry) for b in batches)
    assert "RaySum" in backward_steps(found[0])
    for one, other in zip(found, expected, strict=True):
        scale = max(other.abs().max().item(), expected[0].abs().max().item())
        assert_close(one.to(other.dtype), other, rtol=0, atol=tolerance * scale)


@pytest.mark.parametrize("model", MODELS)
def test_the_channel_and_its_gradients(model, tmp_path):
    # 19 drops fill one block of lanes and a part of the next.
    for scenario in oracle.scenario(19, **MODELS[model]), oracle.traced(tmp_path, 19, padding=0.6, **MODELS[model]):
        assert_same_channel(scenario)
        assert_same_channel(scenario, torch.float32, 2e-2 if model in ("p = 0.3", "table", "all") else 1e-3)


def test_the_channel_at_its_edge_cases():
    assert_same_channel(oracle.scenario(1, random__users=1, random__clusters=0))
    assert_same_channel(oracle.scenario(array__directivity=0), pattern=SoftEdgePattern(0, 0.05))
    # Users on the boresight, behind the array and in the near field, and a drop with fewer users.
    drops = [{"users_m": [[0, 30, 10], [0, -30, 10], [0.1, 1.5, 10.2]]}, {"users_m": [[5, 20, 1]]}]
    for element in {}, {"pattern": "tr38901", "polarization": "vertical"}:
        array = {"position_m": [0, 0, 10], "visibility": False, **element}
        scenario = torchra.load_scenario({"array": array, "drops": drops})
        pose, boresights = scenario.batch().unmoved()
        pose = torchra.manifolds.SO3().expmap(pose, 1e-3 * torch.arange(9.0, dtype=pose.dtype).view(3, 3))
        assert_same_channel(scenario, geometry={"pose": pose, "boresights": boresights})


@pytest.mark.parametrize("case", OBJECTIVES)
def test_lbfgs_takes_the_same_steps(case):
    """The steps agree only if the rates, the penalties, their gradients and the L-BFGS pass all do."""
    keys, arguments = OBJECTIVES[case]
    stages = [stage_of(problem_of(oracle.scenario(**keys), name, **arguments), 6) for name in ("torch", "compiled")]
    plain, compiled = rounds = [lbfgs_round(stage) for stage in stages]
    assert type(plain) is not type(compiled)
    assert not lane_loss(stages[1].loss).one_pass_at_a_time
    before = stages[0].loss()
    for optimizer in rounds:
        optimizer.advance()
    assert (plain.loss <= before + 1e-12).all() and (case == "one user" or (plain.loss < before).any())
    assert_close(compiled.loss, plain.loss, rtol=1e-5, atol=1e-5)
    for name, values in stages[0].loss.parameters.items():
        assert_close(stages[1].loss.parameters[name].data, values.data, rtol=0, atol=1e-4)


def test_a_nan_stays_in_its_row():
    stages = [stage_of(problem_of(oracle.scenario(), "compiled"), 4) for _ in range(2)]
    stages[1].loss.parameters["boresights"].data[2, 1] = torch.nan
    clean, spoiled = rounds = [lbfgs_round(stage) for stage in stages]
    for optimizer in rounds:
        optimizer.advance()
    assert (clean.loss != spoiled.loss).nonzero().tolist() == [[2, 1]]


@pytest.fixture
def three_threads():
    torch.set_num_threads(3)
    yield
    assert torch.get_num_threads() == 3
    torch.set_num_threads(1)


@pytest.mark.parametrize("chunk_drops", [None, 1])
def test_the_number_of_threads_changes_no_number(chunk_drops, monkeypatch, request):
    monkeypatch.setattr(blocks, "_LEAST_WORK_PER_THREAD", 1)
    monkeypatch.setattr("torchra.methods.monitor._ASKING_SECONDS", float("inf"))

    def solve():
        seen = []

        def observe(progress):
            seen.append((threading.get_ident(), progress.drops, progress.iteration, progress.fraction))

        scenario = oracle.scenario(5, array__pattern="tr38901")
        solution = torchra.solve(scenario, effort=0.3, chunk_drops=chunk_drops, observer=observe)
        return solution.rates.tolist(), solution.pose.tolist(), seen

    alone = solve()
    request.getfixturevalue("three_threads")
    assert solve() == alone


def test_chunks_on_threads_stop_and_fail_like_others(three_threads):
    scenario = oracle.scenario(14)
    solution = torchra.solve(scenario, chunk_drops=2, observer=lambda progress: progress.drops.start == 2)
    # The third chunk begins with the first two, and at most two more follow it before the observer hears of the second.
    assert solution.interrupted and len(solution) in (6, 8, 10)
    oracle.assert_sound(scenario, solution)
    with pytest.raises(ZeroDivisionError):
        torchra.solve(scenario, chunk_drops=2, observer=lambda progress: 1 / 0)


def test_both_backends_solve_and_are_recorded(cli):
    means = []
    for name, recorded in ("torch", "torch"), ("auto", "compiled"):
        assert cli("solve", "--set", "random.drops=6", "--backend", name, "--out", name)[0] == 0
        run = torchra.io.load_run(name)
        assert run.solution.settings["backend"] == recorded
        oracle.assert_sound(run.scenario, run.solution)
        means.append(run.solution.wsr.mean().item())
    assert means[0] == pytest.approx(means[1], rel=0.01)


@pytest.fixture(scope="module")
def imported():
    """The modules of a new process once it has solved."""
    code = "import sys, torchra; torchra.solve(torchra.load_scenario()[:1]); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return set(done.stdout.split())


def test_a_default_solve_starts_without_dynamo(imported):
    assert "torch" in imported and "torch._dynamo" not in imported


@pytest.mark.parametrize("precoder", ["zf", "rzf", "mrt"])
def test_a_precoder_with_users_that_are_absent_or_have_no_path(precoder, tmp_path):
    scenario = oracle.traced(tmp_path, 6, users=4, paths=2, padding=0.5, array__visibility=False)
    assert (scenario.batch().path_power() == 0).any()
    stages = [stage_of(problem_of(scenario, name, precoder=precoder), 3) for name in ("torch", "compiled")]
    plain, compiled = rounds = [lbfgs_round(stage) for stage in stages]
    for optimizer in rounds:
        optimizer.advance()
    assert_close(compiled.loss, plain.loss, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("second", [[10, 40, 1.5], [10, 40 + 1e-6, 1.5]])
def test_zero_forcing_with_two_users_in_one_place(second):
    users = [[10, 40, 1.5], second, [-30, 50, 1.5], [25, 70, 1.5]]
    scenario = torchra.load_scenario({"drops": [{"users_m": users}]})
    plain, compiled = (torchra.solve(scenario, precoder="zf", backend=name).wsr for name in ("torch", "compiled"))
    assert_close(compiled, plain, rtol=5e-3, atol=0)
