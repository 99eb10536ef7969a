import gc
import importlib
import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from support import tracers

from torchra.cli import main
from torchra.kernels import blocks, compilation

# The tests run in parallel processes.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
for library in Path("/usr/lib").glob("*/libLLVM-19.so"):
    os.environ.setdefault("DRJIT_LIBLLVM_PATH", str(library))

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_collection_finish():
    """The imported libraries stay to the end, so the garbage collector need not walk through them."""
    gc.freeze()
    # Tensors are freed by their reference counts, so frequent collections would only take time.
    gc.set_threshold(50_000)


def pytest_terminal_summary(terminalreporter):
    """Shows each reason for a skip once."""
    for reason in sorted({report.longrepr[2] for report in terminalreporter.stats.get("skipped", [])}):
        terminalreporter.write_line(reason)


@pytest.fixture(autouse=True)
def quiet_compiler(monkeypatch):
    """Any test may be the first to need a kernel, and the notice of that must not be in its output."""
    monkeypatch.setattr(compilation, "_show_progress", lambda number, count: None)


@pytest.fixture(autouse=True)
def nan_in_new_memory(monkeypatch):
    """A kernel that reads an entry before it is written would otherwise fail only by chance."""
    allocate = blocks._aligned

    def filled_with_nan(size):
        address, memory = allocate(size)
        # All bits set is NaN in both precisions.
        memory.fill(0xFF)
        return address, memory

    monkeypatch.setattr(blocks, "_aligned", filled_with_nan)


@pytest.fixture(scope="session")
def rt(tmp_path_factory):
    """`sionna.rt`, if it can trace."""
    folder = tmp_path_factory.getbasetemp()
    # The folders of parallel workers lie in that of their run.
    if fault := tracers.sionna_fault(folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder):
        tracers.skip_or_fail(fault)
    return importlib.import_module("sionna.rt")


@pytest.fixture
def ctrl_c():
    """Lets Ctrl-C reach this process and its children. A shell's background job starts with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder; gives its exit code, output and error output."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return run
