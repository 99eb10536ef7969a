"""The rules that fit a solve to a GPU, on a simulated one."""

import numpy as np
import pytest
import torch
from support import oracle
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchra
from torchra import linear_algebra
from torchra.engine.device import resolve_device
from torchra.engine.plan import make_plan
from torchra.methods.tiles import chunk_drops
from torchra.model.chunks import chunk_terms
from torchra.sweeps.grid import PreparedSweep
from torchra.sweeps.method_config import make_configs
from torchra.sweeps.points import Sweep

GIB, CUDA = 2**30, torch.device("cuda")


@pytest.fixture
def gpu(monkeypatch):
    """Answers torch's questions about one GPU. Its free bytes can be set."""
    memory = {"free": 8 * GIB}
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (memory["free"], 80 * GIB))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 0)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 0)
    return memory


@pytest.mark.parametrize("free", [GIB // 4, 2 * GIB, 16 * GIB])
def test_chunks_leave_room_for_the_optimizer(gpu, free):
    gpu["free"] = free
    scenario = oracle.scenario(2, array__shape=[8, 8], random__users=1, random__clusters=0)
    problem = make_plan(scenario, device="cpu").problem(scenario)
    drops = chunk_drops(problem.batch, problem.variables, 48, CUDA)
    # 48 starts of a pose, 64 boresights and a power, each with 5 pairs of history and 8 other vectors in float64.
    assert free / 10 < drops * 48 * (9 + 64 * 3 + 1) * 18 * 8 < free / 4
    assert chunk_terms(CUDA) * 256 <= free / 4


def test_auto_keeps_small_jobs_and_compiled_search_on_the_cpu(gpu, monkeypatch):
    large = oracle.scenario(1000)
    assert resolve_device("auto", "auto", "adam", oracle.scenario(48)).type == "cpu"
    assert resolve_device("auto", "auto", "adam", large).type == "cuda"
    assert resolve_device("auto", "torch", "search", large).type == "cuda"
    assert make_plan(large, "adam", backend="compiled").device.type == "cpu"
    settings = make_plan(large).settings
    assert (settings["device"], settings["backend"]) == ("cpu", "compiled")
    monkeypatch.setattr("torchra.engine.device.kernels_can_run", lambda: False)
    assert resolve_device("auto", "auto", "search", large).type == "cuda"


@pytest.mark.parametrize(
    ("method", "settings", "chunk_drops", "jobs", "uses_gpu"),
    [
        ("search", {"device": "cuda"}, None, 1, True),
        ("search", {}, None, 8, False),
        ("search", {}, 1000, 1, False),
        ("adam", {}, None, 8, False),
        ("adam", {}, 1000, 1, True),
    ],
)
def test_a_sweep_is_the_same_with_and_without_a_gpu(gpu, monkeypatch, method, settings, chunk_drops, jobs, uses_gpu):
    configs = make_configs(method, "joint", **settings)
    sweep = Sweep(None, {"radio.power_dbm": [0]}, configs, {"random.drops": 1000}, chunk_drops)
    prepared = PreparedSweep(sweep, None)
    assert (prepared.jobs, prepared.uses_gpu) == (jobs, uses_gpu)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert PreparedSweep(sweep, None)._request() == prepared._request()


class SmallMemory(torchra.Method):
    """Takes the aimed design, and runs out of memory above `most` drops."""

    def __init__(self, most=3):
        self.most, self.sizes = most, []

    def __call__(self, problem):
        self.sizes.append(len(problem))
        problem.report(design := problem.aimed())
        if len(problem) > self.most:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return design


def test_a_chunk_that_does_not_fit_is_halved(tmp_path):
    scenario, method = oracle.scenario(11), SmallMemory()
    with pytest.warns(torchra.InputWarning, match="out of memory"):
        found = torchra.solve(scenario, method, out=tmp_path / "halved")
    assert method.sizes == [11, 5, 2, 3, 3, 3]
    assert_close(found.wsr, torchra.solve(scenario, SmallMemory(11), out=tmp_path / "whole").wsr)
    halved, whole = (oracle.events(tmp_path / name).Scalars("wsr/mean")[-1].value for name in ("halved", "whole"))
    assert halved == pytest.approx(whole)


@pytest.mark.filterwarnings("ignore:out of memory")
@pytest.mark.parametrize(("share", "cause"), [(None, "one drop"), ("pose", "share a design")])
def test_a_solve_that_cannot_fit_says_so(share, cause):
    with pytest.raises(torchra.InputError, match=f"too small for .*{cause}"):
        torchra.solve(oracle.scenario(), SmallMemory(0), share=share)


@pytest.mark.filterwarnings("ignore:out of memory")
def test_the_memory_of_the_cpu_can_run_out_too():
    with pytest.raises(torchra.InputError, match="too small for one drop"):
        torchra.solve(oracle.scenario(2), lambda problem: torch.empty(2**58, dtype=torch.uint8))
    with pytest.raises(RuntimeError, match="negative dimension"):
        torchra.solve(oracle.scenario(2), lambda problem: torch.empty(-1))


@pytest.mark.parametrize("allocate", [np.empty, torch.empty])
@pytest.mark.parametrize("command", [["solve"], ["compare"], ["sweep", "--vary", "radio.power_dbm=0", "--out", "s"]])
def test_a_command_that_runs_out_of_memory_outside_the_solver_says_so(command, allocate, cli, monkeypatch):
    monkeypatch.setattr(torchra.Scenario, "batch", lambda *arguments: allocate(2**56))
    code, _, error = cli(*command)
    assert code == 2 and error.startswith("error: out of memory") and error.count("\n") == 1
    monkeypatch.setattr(torchra.Scenario, "batch", lambda *arguments: allocate(-1))
    with pytest.raises((RuntimeError, ValueError), match="negative dimension"):
        cli(*command)


def test_chunk_drops(cli):
    method = SmallMemory()
    torchra.solve(oracle.scenario(6), method, chunk_drops=2)
    assert method.sizes == [2, 2, 2]
    assert cli("solve", "--set", "random.drops=3", "--method", "random", "--chunk-drops", 1, "--out", "run")[0] == 0
    assert "live/wsr/mean" in oracle.events("run").Tags()["scalars"]
    assert "solved together" in cli("solve", "--share", "pose", "--chunk-drops", 1)[2]


class BatchLimit(TorchDispatchMode):
    """Fails like a GPU whose factorizations take at most 4 matrices."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if "linalg" in str(function) and not any(name in str(function) for name in ("norm", "cross", "check")):
            assert "qr" not in str(function) and args[0].shape[:-2].numel() <= 4, function
        with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False):
            return function(*args, **(kwargs or {}))


def test_no_factorization_passes_its_batch_limit(monkeypatch):
    scenario = oracle.scenario(5, random__users=2, array__shape=[2, 2])
    channel = (batch := scenario.batch()).channel(*batch.unmoved()) * 1e5
    short = {"rounds": 1, "pose_iterations": 1, "boresight_iterations": 1, "wmmse_iterations": 2}

    def results():
        yield torchra.solve(scenario, "ao", backend="torch", options=short).wsr
        yield torchra.solve(scenario, objective="capacity", effort=0.001, backend="torch").wsr
        yield torchra.model.zf(channel, 1.0)
        yield torchra.manifolds.SO3().projx(channel.real[:, :, :3].repeat(1, 2, 1)[:, :3] + torch.eye(3))

    expected = list(results())
    for name in "_MOST_FACTORIZATIONS", "_MOST_EIGENPROBLEMS":
        monkeypatch.setattr(linear_algebra, name, 4)
    with BatchLimit():
        found = list(results())
    assert_close(found, expected, rtol=1e-4, atol=1e-6)


def test_only_one_module_factorizes():
    for file in (oracle.ROOT / "torchra").rglob("*.py"):
        calls = {line.partition("(")[0] for line in file.read_text(encoding="utf-8").split("torch.linalg.")[1:]}
        assert file.name == "linear_algebra.py" or calls <= {"cross", "vector_norm", "vecdot"}, file


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_basis_spans_dependent_and_tiny_columns(dtype):
    columns = torch.randn(5, 8, 5, dtype=dtype, generator=torch.Generator().manual_seed(0))
    columns[..., 1], columns[..., 2], columns[..., 4] = 0, 2j * columns[..., 0], 1e-9 * columns[..., 4]
    basis, rounding = linear_algebra.orthonormal_basis(columns), 50 * torch.finfo(dtype).eps
    np.testing.assert_allclose(basis.mH @ basis, np.tile(np.diag([1, 0, 0, 1, 1]), (5, 1, 1)), atol=rounding)
    assert ((basis @ (basis.mH @ columns) - columns).norm(dim=-2) <= rounding * columns.norm(dim=-2)).all()
