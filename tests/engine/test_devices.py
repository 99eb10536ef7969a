import pytest
import torch
from support import network, oracle
from support.solving import QUICK
from torch.utils._python_dispatch import TorchDispatchMode

import torchra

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


class SyncCounter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += any(name in str(function) for name in ("_local_scalar_dense", "nonzero", "is_nonzero", "eigh"))
        return function(*args, **(kwargs or {}))


def problems(folder):
    return [
        oracle.scenario(2, random__users=2, array__normal=[1, -1, 0]),
        oracle.traced(folder, users=2, padding=0.5, array__polarization="vertical", array__pattern="tr38901"),
    ]


def test_no_tensor_of_panels_is_made_on_the_default_device():
    keys = {"array__panels": 4, "array__min_panel_angle_deg": 100, "array__movable_wavelengths": [2, 2]}
    problem = oracle.scenario(1, radio__link="uplink", array__shape=[2, 1], **keys)
    with torch.device("meta"), OneDevice():
        assert torchra.solve(problem, "pso", device="cpu", backend="torch", effort=0.005).wsr > 0


@pytest.mark.parametrize(
    ("objective", "keys"),
    [
        ("secrecy", {"random__eavesdroppers": 1, "radio__power_limit": "element"}),
        ("wsr", {"random__targets": 1, "require__target_dbm": -60, "require__rate": 1}),
        ("least-power", {"require__rate": 1}),
    ],
)
def test_no_tensor_of_a_general_formulation_is_made_on_the_default_device(objective, keys):
    problem = oracle.scenario(1, random__users=2, **keys)
    with torch.device("meta"), OneDevice():
        arguments = {"device": "cpu", "backend": "torch", "observer": lambda progress: None}
        assert torchra.solve(problem, objective=objective, effort=0.002, **arguments).feasible.all()


@pytest.mark.parametrize(
    ("sites", "keys"),
    [
        (2, {"terminal__antennas": 2, "terminal__movable_wavelengths": [1, 0]}),
        (2, {"radio__link": "uplink", "random__paths": 2}),
        (1, {"terminal__antennas": 2, "random__paths": 2}),
    ],
)
def test_no_tensor_of_a_network_is_made_on_the_default_device(sites, keys):
    problem = network.scenario(sites, drops=1, users=sites, **keys)
    with torch.device("meta"), OneDevice():
        assert torchra.solve(problem, "pso", device="cpu", backend="torch", effort=0.002).wsr > 0


@pytest.mark.parametrize("case", CASES)
def test_no_tensor_is_made_on_the_default_device(case, tmp_path):
    # The slowest cases run on the traced drops alone, which use more of the code.
    for problem in problems(tmp_path)[case in ("shared", "adam", "fair", "ao") :]:
        expected = torchra.solve(problem, device="cpu", backend="torch", **CASES[case])
        with torch.device("meta"), OneDevice():
            found = torchra.solve(problem, device="cpu", backend="torch", observer=lambda progress: None, **CASES[case])
        torch.testing.assert_close(found.wsr, expected.wsr)


def test_lbfgs_synchronises_once_a_pass():
    batch = oracle.scenario(20).batch()
    design = torchra.model.Design.unmoved(batch)
    optimizer = torchra.optim.RiemannianLBFGS([design.pose, design.boresights], max_iter=7, maximize=True)
    with SyncCounter() as counter:
        optimizer.step(lambda: batch.wsr(batch.rates(design.pose, design.boresights, design.beamformers)))
    assert counter.count == 7


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("case", CASES)
def test_cuda_agrees_with_the_cpu(case, dtype, tmp_path):
    for problem in problems(tmp_path):
        cpu, cuda = (torchra.solve(problem, device=device, dtype=dtype, **CASES[case]) for device in ("cpu", "cuda"))
        oracle.assert_sound(problem, cuda)
        assert cuda.wsr.mean().item() == pytest.approx(cpu.wsr.mean().item(), rel=0.05)
