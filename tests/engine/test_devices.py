"""Every kind of problem on a simulated GPU, and on a real one if there is any."""

import pytest
import torch
from simulated_gpu import simulated_gpu
from support import network, oracle
from support.solving import QUICK
from support.stages import stage_of
from torch.utils._python_dispatch import TorchDispatchMode

import torchra
from torchra.methods.multistart.lbfgs_rounds import lbfgs_round

CASES = {
    **{method: {"method": method, **arguments} for method, arguments in QUICK.items()},
    "fixed": {"scheme": "fixed", "effort": 0.1},
    "shared": {"share": "geometry", "effort": 0.001},
    "fair": {"objective": "proportional", "effort": 0.005},
    "max-min": {"objective": "max-min", "scheme": "fixed", "effort": 0.01},
    "capacity": {"objective": "capacity", "scheme": "fixed", "effort": 0.01},
    "zf": {"precoder": "zf", "method": "random"},
    "pso": {"method": "pso", "effort": 0.01},
    "two-user": {"method": "two-user", "effort": 0.2},
}


class OneDevice(TorchDispatchMode):
    """With meta as the default device, a tensor made without a device stands out, as it would on a GPU."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        for argument in (*args, *(kwargs or {}).values()):
            # An operator's lists are flat, and torch's own tree functions would take most of the tests' time.
            for leaf in argument if isinstance(argument, list | tuple) else (argument,):
                assert getattr(leaf, "is_cpu", True), f"{function} got a tensor that was made without a device"
        # A dispatch mode switches lazy conjugation off, which would make complex pinv wrong.
        with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False):
            return function(*args, **(kwargs or {}))


def problems(folder):
    return [
        oracle.scenario(2, random__users=2, array__normal=[1, -1, 0]),
        oracle.traced(folder, users=2, padding=0.5, array__polarization="vertical", array__pattern="tr38901"),
    ]


PANELS = {"array__panels": 4, "array__min_panel_angle_deg": 100, "array__movable_wavelengths": [2, 2]}
BAND = {"radio__bandwidth_mhz": 100, "radio__subcarriers": 2}
# The sites, the keys of the scenario, and the arguments of its problem.
KINDS = {
    "panels": (1, {"radio__link": "uplink", "array__shape": [2, 1], **PANELS}, {}),
    "mount": (1, {"array__max_roll_deg": 10, "array__downtilt_range_deg": [0, 60], **BAND}, {"precoder": "rzf"}),
    "pattern file": (1, {"array__pattern_file": str(oracle.ROOT / "examples/sector.msi")}, {"objective": "capacity"}),
    "secrecy": (1, {"random__eavesdroppers": 1, "radio__power_limit": "element"}, {"objective": "secrecy"}),
    "sensing": (1, {"array__shape": [3, 3], "random__targets": 1, "require__target_dbm": -60, "require__rate": 1}, {}),
    "protected": (1, {"random__protected": 1, "require__protected_dbm": -90}, {"objective": "max-min"}),
    "least power": (1, {"require__rate": 1}, {"objective": "least-power"}),
    "moving terminals in cells": (2, {"terminal__antennas": 2, "terminal__movable_wavelengths": [1, 0]}, {}),
    "uplink cells": (2, {"radio__link": "uplink", "random__paths": 2}, {}),
    "joint": (2, {"radio__cooperation": "joint"}, {}),
    "codebook": (1, {"array__shape": [2, 1], "array__codebook_deg": [[0, 0], [30, 0]]}, {}),
    "ports": (
        1,
        {"array__shape": [2, 1], "array__movable_wavelengths": [1, 0], "array__ports": [3, 1]},
        {"scheme": "positions"},
    ),
}


def scenario_of(kind):
    sites, keys, _ = KINDS[kind]
    return network.scenario(sites, drops=1, users=2, **keys)


def test_the_simulated_gpu_refuses_and_counts_like_a_real_one():
    with simulated_gpu() as counts:
        x = torch.ones(4, device="cuda").requires_grad_()
        (gradient,) = torch.autograd.grad((x[1:] * 2).sum(), x)
        assert (x + gradient + torch.tensor(1.0)).is_cuda and not counts["synchronizations"]
        assert x.cpu().detach().numpy().sum() == x.sum().item() == sum(x.tolist()) == len(x[x > 0])
        assert counts["synchronizations"] == 4
        with pytest.raises(RuntimeError, match="on the GPU and on the CPU"):
            x + torch.ones(4, device="cpu")
        with pytest.raises(TypeError, match="NumPy"):
            gradient.numpy()
        counts.clear()
        torch.empty_like(gradient.view(2, 2).T).copy_(gradient[:2])
        assert counts == {"operations": 1, "bytes": 40, "synchronizations": 0}


@pytest.mark.parametrize("kind", KINDS)
def test_a_problem_is_solved_on_a_gpu(kind):
    scenario = scenario_of(kind)
    with simulated_gpu():
        solution = torchra.solve(scenario, device="cuda", effort=0.002, observer=lambda _: None, **KINDS[kind][2])
    assert solution.feasible.all() and solution.wsr > 0


@pytest.mark.parametrize("kind", KINDS)
def test_a_pass_never_waits_for_the_gpu(kind):
    scenario = scenario_of(kind)
    with simulated_gpu() as counts:
        problem = torchra.make_problem(scenario, device="cuda", **KINDS[kind][2]).relaxed()
        optimizer = lbfgs_round(stage_of(problem, 2))
        seen = []
        optimizer._optimizer._after_pass = lambda *iterate: seen.append(counts["synchronizations"])
        optimizer.advance()
    assert seen[0] == seen[1]


@pytest.mark.parametrize("case", CASES)
def test_a_method_gives_the_same_on_a_gpu(case, tmp_path):
    # The traced drops use more of the code.
    problem = problems(tmp_path)[case not in ("search", "two-user", "zf")]
    expected = torchra.solve(problem, device="cpu", backend="torch", **CASES[case])
    with simulated_gpu():
        found = torchra.solve(problem, device="cuda", observer=lambda progress: None, **CASES[case])
    torch.testing.assert_close(found.wsr, expected.wsr)


@pytest.mark.parametrize("kind", ["panels", "sensing", "uplink cells"])
def test_no_tensor_is_made_on_the_default_device(kind):
    scenario = scenario_of(kind)
    with torch.device("meta"), OneDevice():
        assert torchra.solve(scenario, device="cpu", effort=1e-4, **KINDS[kind][2]).wsr > 0


def test_a_default_solve_takes_at_most_12000_operations():
    scenario = torchra.load_scenario()
    with simulated_gpu() as counts:
        torchra.solve(scenario, device="cuda")
    assert counts["operations"] <= 12_000


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("case", CASES)
def test_cuda_agrees_with_the_cpu(case, dtype, tmp_path):
    for problem in problems(tmp_path):
        cpu, cuda = (torchra.solve(problem, device=device, dtype=dtype, **CASES[case]) for device in ("cpu", "cuda"))
        oracle.assert_sound(problem, cuda)
        assert cuda.wsr.mean().item() == pytest.approx(cpu.wsr.mean().item(), rel=0.05)
