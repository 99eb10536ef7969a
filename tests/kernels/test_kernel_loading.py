"""Loading and keeping compiled code, on a tiny kernel. Without the kernels, torch does the work."""

import errno
import functools
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numba
import numpy as np
import pytest
import torch
from support import oracle

import torchra
from torchra.accelerator import backend
from torchra.clock import now
from torchra.kernels import compilation, loading, steps
from torchra.kernels.blocks import Blocks

needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="forks")


def double(count, values):
    for entry in range(count):
        values[entry] *= 2


@pytest.fixture
def quiet_compiler():
    """These tests read the notices."""
    steps.load_loop()
    compilation._announce_once.cache_clear()


@pytest.fixture
def new_kernel(tmp_path, monkeypatch, quiet_compiler):
    """Makes a kernel anew, as another process would."""
    assert_doubles(steps.kernel(double))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    compilation._announce_once.cache_clear()
    return lambda: steps.kernel(double)


def assert_doubles(kernel):
    for dtype in torch.float32, torch.float64:
        values = torch.arange(3, dtype=dtype)[None]
        blocks = Blocks(np.arange(1), dtype)
        lanes = blocks.reserve(3)
        blocks.run(
            steps.Schedule(steps.packed([blocks.load(values, lanes), kernel(3, lanes), blocks.store(lanes, values)]))
        )
        assert values.tolist() == [[0, 2, 4]]


def compilations(kernel):
    """How many of its two precisions had to be compiled before it ran."""
    with mock.patch.object(compilation, "_compile", wraps=compilation._compile) as compiler:
        assert_doubles(kernel)
    return compiler.call_count


def test_compiling_is_announced_once_and_kept(new_kernel, capsys):
    capsys.readouterr()
    assert compilations(new_kernel()) == 2
    assert capsys.readouterr().err.count("is compiling") == 1
    assert compilations(new_kernel()) == 0
    assert capsys.readouterr().err == ""


def test_a_terminal_shows_the_progress(new_kernel, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert_doubles(new_kernel())
    assert "compiling kernel 1 of 1" in capsys.readouterr().err


def test_the_clock_of_a_solve_stands_still_while_a_kernel_is_compiled(new_kernel):
    times = []

    def look():
        times.append(now())
        time.sleep(0.01)
        times.append(now())

    with on_first_compile(look):
        assert_doubles(new_kernel())
    assert times[0] == times[1] < now()


def test_what_is_damaged_is_compiled_again_and_kept(new_kernel):
    def zeros_in_machine_code(content):
        return content[:400] + bytes(1000) + content[1400:]

    assert_doubles(new_kernel())
    data, other_data = sorted(compilation.cache_folder().glob("*.nbc"))
    for file, damage in [
        (data, lambda content: b""),
        (data, zeros_in_machine_code),
        (data, lambda content: other_data.read_bytes()),
        (data, lambda content: content[:-9]),
    ]:
        file.write_bytes(damage(file.read_bytes()))
        assert compilations(new_kernel()) == 1
        assert compilations(new_kernel()) == 0


def refuse_writing(monkeypatch, number):
    def refuse(path, content):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(Path, "write_bytes", refuse)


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
    with (
        mock.patch.object(compilation, "_compile", wraps=compilation._compile) as compiler,
        ThreadPoolExecutor(3) as pool,
    ):
        list(pool.map(assert_doubles, [kernel] * 3))
    assert compiler.call_count == 2


def on_first_compile(action):
    actions = [action]
    compile_function = compilation.compile_function

    def interposed(*arguments, **options):
        if actions:
            actions.pop()()
        return compile_function(*arguments, **options)

    return mock.patch.object(compilation, "compile_function", interposed)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_ctrl_c_does_not_wait_for_the_compiler_and_the_next_call_goes_on(new_kernel):
    kernel = new_kernel()
    raised = threading.Event()
    seen_while_compiling = []

    def press():
        os.kill(os.getpid(), signal.SIGINT)
        seen_while_compiling.append(raised.wait(60))

    with on_first_compile(press):
        with pytest.raises(KeyboardInterrupt):
            assert_doubles(kernel)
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
    with on_first_compile(compiling.set), ThreadPoolExecutor(1) as pool:
        pool.submit(assert_doubles, kernel)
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
        monkeypatch.setattr(steps, "load_loop", refuse)
    else:
        monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.warns(torchra.InputWarning, match=message) as seen:
        solutions = [torchra.solve(oracle.scenario(1), effort=0.05) for _ in range(2)]
    assert len(seen) == 1 and solutions[1].settings["backend"] == "torch"
    with pytest.raises(torchra.InputError, match=f"{message}.*use backend torch"):
        torchra.solve(oracle.scenario(1), backend="compiled")
