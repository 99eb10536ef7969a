"""The tables of benchmark.py that compare backends, threads and devices."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import torch

import torchra
from torchra.engine.device import named_device
from torchra.report.tables import Table

ROOT = Path(__file__).parent.parent
FLORENCE = str(ROOT / "examples/florence.toml")
LARGE = {"array.shape": [8, 8], "random.users": 16}
# A scenario's file, its keys, and how many of its drops are solved.
Case = tuple[str | None, dict[str, Any], int]
KERNEL_CASES: dict[str, Case] = {
    "the paper's setting": (None, {}, 48),
    "3GPP elements": (None, {"array.pattern": "tr38901"}, 48),
    "Florence, polarized": (FLORENCE, {}, 16),
    "8 x 8, 16 users": (None, LARGE, 8),
    "16 x 16, 32 users": (None, {"array.shape": [16, 16], "random.users": 32}, 2),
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
# It runs in the folder of a checkout, and so imports that one's torchra.
_TIMER = """
import json, sys, torch, torchra
torch.set_num_threads(1)
file, keys, drops, arguments = json.loads(sys.argv[1])
scenario = torchra.load_scenario(file, keys)[:drops]
solutions = []
while sum(solution.seconds for solution in solutions) < 3:
    solutions.append(torchra.solve(scenario, device="cpu", **arguments))
print(json.dumps([min(solution.seconds for solution in solutions) / drops, float(solutions[0].wsr.mean())]))
"""


def _keys(case: Case) -> dict[str, Any]:
    file, keys, drops = case
    return keys if file else keys | {"random.drops": drops, "random.seed": 1}


def _scenario(case: Case) -> torchra.Scenario:
    return torchra.load_scenario(case[0], _keys(case))[: case[2]]


def backends(repeats: int, other: Path | None) -> Table:
    """Each cell is the time per drop and the mean WSR."""
    columns = {name: (ROOT, {"backend": name}) for name in ("compiled", "torch")}
    columns |= {other.name: (other, {})} if other else {}
    rows = []
    for name, case in KERNEL_CASES.items():
        found: dict[str, list[list[float]]] = {column: [] for column in columns}
        for _ in range(repeats):
            for column, (folder, arguments) in columns.items():
                command = [sys.executable, "-c", _TIMER, json.dumps([case[0], _keys(case), case[2], arguments])]
                done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True)
                found[column].append(json.loads(done.stdout))
        best = [min(runs) for runs in found.values()]
        cells = [f"{1e3 * seconds:,.1f} ms, {wsr:.2f}" for seconds, wsr in best]
        rows.append((name, *cells, f"{best[-1][0] / best[0][0]:.1f}"))
    return Table(("problem", *columns, "last over first"), rows)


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
