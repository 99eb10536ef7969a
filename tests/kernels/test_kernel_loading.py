"""Loading and keeping compiled code, on a tiny kernel. Without the kernels, torch does the work."""

import errno
import functools
import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from numba.core import caching, event
from support import oracle

import torchra
from torchra.accelerator import backend
from torchra.kernels import compilation, loading

needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="forks")


def double(first, last, values):
    for index in range(first, last):
        values[index] *= 2


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Makes the only kernel anew, as another process would."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    def make():
        monkeypatch.setattr(compilation, "_KERNELS", [])
        return compilation.Kernel(double, "{}[::1]", set())

    return make


def assert_doubles(kernel):
    for dtype in np.float32, np.float64:
        values = np.arange(3, dtype=dtype)
        kernel(3, 1, values)
        assert values.tolist() == [0, 2, 4]


def compilations(kernel):
    """How many of its two precisions had to be compiled before it ran."""
    assert_doubles(kernel)
    return sum(kernel._dispatcher.stats.cache_misses.values())


def test_compiling_is_announced_once_and_kept(new_kernel, capsys):
    assert compilations(new_kernel()) == 2
    assert capsys.readouterr().err.count("is compiling") == 1
    assert compilations(new_kernel()) == 0
    assert capsys.readouterr().err == ""


def test_what_is_damaged_is_compiled_again_and_kept(new_kernel):
    def zeros_in_machine_code(content):
        return content[:400] + bytes(1000) + content[1400:]

    assert_doubles(new_kernel())
    data, other_data = sorted(compilation.cache_folder().glob("*.nbc"))
    index = min(compilation.cache_folder().glob("*.nbi"))
    for file, damage in [
        (data, lambda content: b""),
        (data, zeros_in_machine_code),
        (data, lambda content: other_data.read_bytes()),
        (index, lambda content: content[:-9]),
    ]:
        file.write_bytes(damage(file.read_bytes()))
        assert compilations(new_kernel()) == 1
        assert compilations(new_kernel()) == 0


def refuse_writing(monkeypatch, number):
    def open_for_reading(path, mode):
        if "w" in mode:
            raise OSError(number, os.strerror(number))
        return Path(path).open(mode)

    monkeypatch.setattr(caching, "open", open_for_reading, raising=False)


@pytest.mark.parametrize("fault", ["full disk", "no folder"])
def test_a_kernel_that_cannot_be_kept_runs(fault, new_kernel, tmp_path, monkeypatch, capsys):
    if fault == "full disk":
        refuse_writing(monkeypatch, errno.ENOSPC)
    else:
        (tmp_path / "torchra").touch()
    assert compilations(new_kernel()) == 2
    assert capsys.readouterr().err.count("set NUMBA_CACHE_DIR") == 1


def test_a_cache_is_read_without_writing_or_locking(new_kernel, monkeypatch):
    assert_doubles(new_kernel())
    folder = compilation.cache_folder()
    refuse_writing(monkeypatch, errno.EROFS)
    if sys.platform != "win32":
        monkeypatch.delattr("fcntl.flock")
    os.utime(folder, (0, 0))
    assert compilations(new_kernel()) == 0
    assert folder.stat().st_mtime == 0


def test_threads_load_a_kernel_once(new_kernel):
    kernel = new_kernel()
    with event.install_recorder("numba:compile") as recorder, ThreadPoolExecutor(3) as pool:
        list(pool.map(assert_doubles, [kernel] * 3))
    assert sum(happening.is_start for _, happening in recorder.buffer) == 2
    assert not kernel._dispatcher.stats.cache_hits


class OnFirstCompile(event.Listener):
    def __init__(self, action):
        self.actions = [action]

    def on_start(self, happening):
        if self.actions:
            self.actions.pop()()

    def on_end(self, happening):
        pass


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_ctrl_c_does_not_wait_for_the_compiler_and_the_next_call_goes_on(new_kernel):
    kernel = new_kernel()
    raised = threading.Event()
    seen_while_compiling = []

    def press():
        os.kill(os.getpid(), signal.SIGINT)
        seen_while_compiling.append(raised.wait(60))

    with event.install_listener("numba:compile", OnFirstCompile(press)):
        with pytest.raises(KeyboardInterrupt):
            compilation.load_kernels()
        raised.set()
        with loading.LOADING:
            assert seen_while_compiling == [True]
    assert compilations(kernel) == 1


def assert_ends_well_in_a_fork(work):
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


@needs_fork
def test_a_fork_while_another_thread_compiles(new_kernel):
    kernel = new_kernel()
    compiling = threading.Event()
    with event.install_listener("numba:compile", OnFirstCompile(compiling.set)), ThreadPoolExecutor(1) as pool:
        pool.submit(compilation.load_kernels)
        assert compiling.wait(60)
        assert_ends_well_in_a_fork(lambda: assert_doubles(kernel))


@needs_fork
def test_a_forked_process_solves_on_one_thread():
    def solve():
        return torchra.solve(oracle.scenario(2), effort=0.05).wsr

    def in_child():
        assert torch.ones(1 << 20).sum() == 1 << 20
        torch.set_num_threads(2)
        with pytest.warns(torchra.InputWarning, match="forked process.*spawn"):
            assert torch.equal(solve(), expected)

    expected = solve()
    torch.set_num_threads(2)
    try:
        # This starts the threads that the child lacks.
        torch.ones(1 << 20).sum()
        assert_ends_well_in_a_fork(in_child)
    finally:
        torch.set_num_threads(1)


@pytest.fixture
def first_solve(monkeypatch):
    for name in "_load_kernels", "_warn_once":
        monkeypatch.setattr(backend, name, functools.cache(getattr(backend, name).__wrapped__))


@pytest.mark.parametrize(
    ("fault", "message"), [("broken", "Numba needs NumPy.*update numba"), ("off", "unset NUMBA_DISABLE_JIT")]
)
def test_without_numba_torch_runs_after_one_warning(fault, message, first_solve, monkeypatch):
    def refuse():
        raise ImportError("Numba needs NumPy 1.0")

    if fault == "broken":
        monkeypatch.setattr(compilation, "load_kernels", refuse)
    else:
        monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.warns(torchra.InputWarning, match=message) as seen:
        solutions = [torchra.solve(oracle.scenario(1), effort=0.05) for _ in range(2)]
    assert len(seen) == 1 and solutions[1].settings["backend"] == "torch"
    with pytest.raises(torchra.InputError, match=f"{message}.*use backend torch"):
        torchra.solve(oracle.scenario(1), backend="compiled")
