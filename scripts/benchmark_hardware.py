"""The tables of benchmark.py that compare backends, threads and devices."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from simulated_gpu import simulated_gpu

import torchra
from torchra.engine.device import named_device
from torchra.model.batch import Batch
from torchra.report.tables import Table

ROOT = Path(__file__).parent.parent
FLORENCE = str(ROOT / "examples/florence.toml")
LARGE = {"array.shape": [8, 8], "random.users": 16}
# A scenario's file, its keys, and how many of its drops are solved.
Case = tuple[str | None, dict[str, Any], int]
HUGE = {"array.shape": [16, 16], "random.users": 32}
KERNEL_CASES: dict[str, Case] = {
    "the paper's setting, 1 drop": (None, {}, 1),
    "the paper's setting, 48 drops": (None, {}, 48),
    "the paper's setting, 1,000 drops": (None, {}, 1000),
    "a channel of one's own, 48 drops": (None, {"own channel": True}, 48),
    "3GPP elements, 48 drops": (None, {"array.pattern": "tr38901"}, 48),
    "Florence, polarized, 16 drops": (FLORENCE, {}, 16),
    "8 x 8, 16 users, 8 drops": (None, LARGE, 8),
    "16 x 16, 32 users, 2 drops": (None, HUGE, 2),
}
THREAD_CASES: dict[str, Case] = {
    "the paper's setting, 48 drops": (None, {}, 48),
    "the paper's setting, 1,000 drops": (None, {}, 1000),
    "Florence, 200 drops": (FLORENCE, {}, 200),
    "8 x 8, 16 users, 48 drops": (None, LARGE, 48),
}
DEVICE_CASES: dict[str, tuple[Case, dict[str, Any]]] = {
    "search": ((None, {}, 2000), {}),
    "search, float32": ((None, {}, 2000), {"dtype": "float32"}),
    "search, Florence": ((FLORENCE, {}, 50), {}),
    "search, 8 x 8, 16 users": ((None, LARGE, 32), {}),
    "uplink, max-min": ((None, {"radio.link": "uplink"}, 100), {"objective": "max-min"}),
    "capacity": ((None, {}, 100), {"objective": "capacity"}),
    "shared pose": ((None, {}, 100), {"share": "pose"}),
    "ao": ((None, {}, 48), {"method": "ao"}),
    "adam": ((None, {}, 48), {"method": "adam"}),
}
# Rounding can tip a drop into another optimum, so means may differ this much. The rate of one design may not.
_MEAN_TOLERANCE, _RATE_TOLERANCE = 0.01, 1e-6
# It runs in the folder of a checkout, and so imports that one's torchra. It times one case for each line that it reads.
_TIMER = """
import json, sys, torch, torchra
torch.set_num_threads(1)
for line in sys.stdin:
    file, keys, drops, arguments = json.loads(line)
    is_own = keys.pop("own channel", False)
    scenario = torchra.load_scenario(file, keys)[:drops]
    if is_own:
        scenario = scenario.with_channel(lambda batch, geometry: 0.9 * torchra.model.ray_channel(batch, geometry))
    solutions = []
    while sum(solution.seconds for solution in solutions) < 0.3:
        solutions.append(torchra.solve(scenario, device="cpu", **arguments))
    print(json.dumps([min(x.seconds for x in solutions) / drops, float(solutions[0].wsr.mean())]), flush=True)
"""


def _keys(case: Case) -> dict[str, Any]:
    file, keys, drops = case
    return keys if file else keys | {"random.drops": drops, "random.seed": 1}


def _scenario(case: Case) -> torchra.Scenario:
    return torchra.load_scenario(case[0], _keys(case))[: case[2]]


def backends(repeats: int, other: Path | None) -> Table:
    """Each cell is the time per drop and the mean WSR. The columns take turns, and the gain is their median ratio."""
    columns = {name: (ROOT, {"backend": name}) for name in ("compiled", "torch")}
    columns |= {other.name: (other, {})} if other else {}
    rows = []
    with ExitStack() as stack:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        timers = {
            column: stack.enter_context(subprocess.Popen([sys.executable, "-c", _TIMER], cwd=folder, **pipes))
            for column, (folder, _) in columns.items()
        }
        for name, case in KERNEL_CASES.items():
            turns = [[_timed(timers[column], case, columns[column][1]) for column in columns] for _ in range(repeats)]
            cells = [f"{1e3 * seconds:,.2f} ms, {wsr:.2f}" for seconds, wsr in map(min, zip(*turns, strict=True))]
            rows.append((name, *cells, f"{statistics.median(turn[-1][0] / turn[0][0] for turn in turns):.1f}"))
    return Table(("problem", *columns, "last over first"), rows)


def _timed(timer: Any, case: Case, arguments: dict[str, Any]) -> tuple[float, float]:
    print(json.dumps([case[0], _keys(case), case[2], arguments]), file=timer.stdin, flush=True)
    seconds, wsr = json.loads(timer.stdout.readline())
    return seconds, wsr


def operations() -> Table:
    """What the default drops ask of a GPU. A pass is one evaluation of the channel, with all that follows from it."""
    scenario = torchra.load_scenario()
    rows = []
    for method in "search", "adam", "ao":
        counter = mock.patch.object(Batch, "channel_of", autospec=True, side_effect=Batch.channel_of)
        with simulated_gpu() as counts, counter as channel_of:
            torchra.solve(scenario, method, device="cuda")
        passes = channel_of.call_count
        cells = [f"{counts['operations']:,}", f"{counts['operations'] / passes:,.0f}"]
        cells += [f"{counts['synchronizations']:,}", f"{counts['synchronizations'] / passes:.1f}"]
        cells += [f"{counts['bytes'] / 1e6 / len(scenario):,.0f}", f"{counts['bytes'] / 1e6 / passes:.1f}"]
        rows.append((method, f"{passes:,}", *cells))
    measures = ("operations", "per pass", "synchronizations", "per pass", "MB per drop", "MB per pass")
    return Table(("method", "passes", *measures), rows)


def first_run(repeats: int) -> Table:
    """The median wall time of whole commands. Each first solve begins with an empty cache of kernels."""
    times: dict[str, list[float]] = {"import torch": [], "the first solve": [], "the second solve": []}
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            runs = [Path(folder, name) for name in ("first", "second")]
            commands = [["-c", "import torch"], *(["-m", "torchra", "solve", "--out", str(run)] for run in runs)]
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            for command, found in zip(commands, times.values(), strict=True):
                start_time = time.perf_counter()
                subprocess.run([sys.executable, *command], env=environment, capture_output=True, check=True)
                found.append(time.perf_counter() - start_time)
            first, second = (torchra.io.load_run(run).solution for run in runs)
            if not torch.equal(first.rates, second.rates):
                sys.exit("the first and the second solve gave different numbers")
    seconds = {name: statistics.median(found) for name, found in times.items()}
    rows = [(name, f"{value:.1f}", f"{value / seconds['import torch']:.1f}") for name, value in seconds.items()]
    return Table(("command", "seconds", "times the import"), rows)


def two_threads(repeats: int) -> Table:
    rows = []
    for name, case in THREAD_CASES.items():
        scenario, times = _scenario(case), {1: list[float](), 2: list[float]()}
        for threads in [1, 2] * repeats:
            torch.set_num_threads(threads)
            times[threads].append(1e3 * torchra.solve(scenario, device="cpu").seconds / len(scenario))
        one, two = map(min, times.values())
        rows.append((name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"))
    return Table(("problem", "ms per drop, one thread", "two threads", "gain"), rows)


def against_cpu(name: str) -> Table:
    """The torch code on a device, against the CPU's usual backend. The device also rates the CPU's designs."""
    device, rows = named_device(name), []
    for label, (case, arguments) in DEVICE_CASES.items():
        scenario = _scenario(case)
        # The first use of a device loads its kernels, which is no part of a solve's time.
        torchra.solve(scenario[:2], device=device, backend="torch", effort=0.05, **arguments)
        cpu = torchra.solve(scenario, device="cpu", **arguments)
        other = torchra.solve(scenario, device=device, backend="torch", **arguments)
        design = [values.to(device) for values in (cpu.pose, cpu.boresights, cpu.beamformers)]
        there, here = scenario.batch(device).rates(*design), scenario.batch().rates(*(x.cpu() for x in design))
        means, error = [float(s.objective.mean()) for s in (cpu, other)], float((there.cpu() - here).abs().max())
        agrees = abs(means[1] / means[0] - 1) <= _MEAN_TOLERANCE and error <= _RATE_TOLERANCE
        times = (f"{1e3 * solution.seconds / len(scenario):,.2f}" for solution in (cpu, other))
        rows.append((label, *(f"{x:.3f}" for x in means), f"{error:.0e}", *times, "agrees" if agrees else "DIFFERS"))
    measures = ("CPU objective", f"{name} objective", "rate error", "CPU ms per drop", f"{name} ms per drop")
    return Table(("problem", *measures, "verdict"), rows)
