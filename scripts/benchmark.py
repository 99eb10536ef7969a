"""Measures the methods side by side, or how time and memory grow. docs/performance.md holds the results.

python scripts/benchmark.py methods
python scripts/benchmark.py problems    other links, objectives and arrays
python scripts/benchmark.py pymanopt    needs pymanopt, from the dev extra
python scripts/benchmark.py fidelity    default AO against exact AO
python scripts/benchmark.py kernels     the backends; with --against FOLDER, also another checkout of torchra
python scripts/benchmark.py operations  what a solve asks of a GPU, counted on a simulated one
python scripts/benchmark.py start       the first and the second solve on a machine
python scripts/benchmark.py threads     one thread against two
python scripts/benchmark.py choices     search against rounding, for a codebook and for ports
python scripts/benchmark.py scaling
python scripts/benchmark.py networks    growth with the sites, and with the antennas of a user
python scripts/benchmark.py --device cuda    a GPU's results and times against the CPU's
"""

import argparse
import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from benchmark_hardware import against_cpu, backends, first_run, operations, two_threads
from pymanopt_baseline import with_pymanopt

import torchra
from torchra.model.statistics import with_interval
from torchra.report.tables import Table

# Another seed than the one that the methods were tuned on.
DROPS = {"random": {"drops": 48, "seed": 1}}
METHODS: dict[str, dict[str, Any]] = {
    "search": {},
    "search --effort 0.25": {"effort": 0.25},
    "search --effort 8": {"effort": 8},
    "adam, dual": {"method": "adam", "options": {"formulation": "dual"}},
    "adam": {"method": "adam"},
    "ao": {"method": "ao"},
    "pso": {"method": "pso"},
    "adam, unmoved start": {"method": "adam", "options": {"start": "unmoved"}},
    "ao, unmoved start": {"method": "ao", "options": {"start": "unmoved"}},
    "random": {"method": "random"},
}
PANELS: dict[str, Any] = {
    "array.shape": [2, 2],
    "array.panels": 3,
    "array.panel_radius_m": 0.25,
    "array.min_panel_angle_deg": 45,
}
PANELS |= {"random.users": 8, "random.sector_deg": 360}
UPLINK = {"radio.link": "uplink", "radio.power_dbm": 3}
NETWORK = {"array.position_m": [0, 0, 25], "array.shape": [2, 2], "random.users_per_site": 3}
THREE_SITES = NETWORK | {"random.sites": 3}
PROBLEM_DROPS = 96
PROBLEMS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "the paper's": ({}, {}),
    "max-min": ({}, {"objective": "max-min"}),
    "capacity": ({}, {"objective": "capacity"}),
    "zf": ({}, {"precoder": "zf"}),
    "rzf": ({}, {"precoder": "rzf"}),
    "mrt": ({}, {"precoder": "mrt"}),
    "uplink at 3 dBm": (UPLINK, {}),
    "uplink, max-min": (UPLINK, {"objective": "max-min"}),
    "uplink, max-min, no power control": (UPLINK | {"radio.power_control": False}, {"objective": "max-min"}),
    "uplink, capacity": (UPLINK, {"objective": "capacity"}),
    "movable in 3 x 3 wavelengths": ({"array.movable_wavelengths": [3, 3]}, {}),
    "8 subcarriers over 100 MHz": ({"radio.bandwidth_mhz": 100, "radio.subcarriers": 8}, {}),
    "3 panels of 2 x 2, 8 users all around": (PANELS, {}),
    "a limit for each element": ({"radio.power_limit": "element"}, {}),
    "secrecy, 2 eavesdroppers": ({"random.eavesdroppers": 2}, {"objective": "secrecy"}),
    "-60 dBm at 1 target": ({"random.targets": 1, "require.target_dbm": -60}, {}),
    "-90 dBm at 1 protected receiver": ({"random.protected": 1, "require.protected_dbm": -90}, {}),
    "a least rate of 1": ({"require.rate": 1}, {}),
    "least power for a rate of 1, dBm": ({"require.rate": 1}, {"objective": "least-power"}),
    "3 users with 2 antennas and 2 streams": ({"random.users": 3, "terminal.antennas": 2}, {}),
    "3 sites of 2 x 2, 9 users, cells": (THREE_SITES, {}),
    "3 sites of 2 x 2, 9 users, joint transmission": (THREE_SITES | {"radio.cooperation": "joint"}, {}),
}
CHOICES: dict[str, dict[str, Any]] = {
    "7 directions": {"array.codebook_deg": [[0, 0], [40, 0], [-40, 0], [20, 35], [-20, 35], [20, -35], [-20, -35]]},
    "36 ports": {"array.movable_wavelengths": [2.5, 2.5], "array.ports": [6, 6]},
    "360 ports": {"array.movable_wavelengths": [2.5, 2.5], "array.ports": [20, 18]},
}
SIZES: dict[str, dict[str, Any]] = {
    "1,000 drops": {"random.drops": 1000},
    "10,000 drops": {"random.drops": 10_000},
    "48 drops": {},
    "48 drops, 90 elements": {"array.shape": [9, 10]},
    "4 drops, 90 elements, 60 users": {"random.drops": 4, "array.shape": [9, 10], "random.users": 60},
    "1 drop, 16 x 16, 32 users": {"random.drops": 1, "array.shape": [16, 16], "random.users": 32},
    "12 drops, 10 paths per user": {"paths": 10},
    "12 drops, 100 paths per user": {"paths": 100},
    **{
        f"12 drops, {n} panels of 2 x 2": PANELS
        | {"random.drops": 12, "array.panels": n, "array.min_panel_angle_deg": 20}
        for n in (3, 12)
    },
    **{
        f"8 drops, {n} subcarriers": {"random.drops": 8, "radio.bandwidth_mhz": 100, "radio.subcarriers": n}
        for n in (16, 160)
    },
    "2,000 drops, --share pose": {"random.drops": 2000, "share": "pose"},
}
NETWORK_SIZES: dict[str, dict[str, Any]] = {
    **{
        f"{n} sites, {cooperation}": NETWORK | {"random.drops": 4, "random.sites": n, "radio.cooperation": cooperation}
        for cooperation in ("cells", "joint")
        for n in (3, 10, 30)
    },
    **{
        f"antennas and streams of a user: {antennas}, {streams}": {
            "random.drops": 12,
            "random.users": 3,
            "terminal.antennas": antennas,
            "terminal.streams": streams,
        }
        for antennas, streams in ((1, 1), (2, 1), (8, 1), (2, 2), (8, 8))
    },
}


def side_by_side(methods: dict[str, dict[str, Any]], repeats: int, drops: int) -> Table:
    """On the drops of a plain `torchra solve`, so that the README's command gives the figure in its table."""
    scenario, found = torchra.load_scenario()[:drops], {}
    times: dict[str, list[float]] = {name: [] for name in methods}
    # Repeats take turns, so that a slow spell of the machine does not fall on one method.
    for repeat in range(repeats):
        for name, arguments in methods.items():
            if repeat == 0 or min(times[name]) < 5:
                solution = torchra.solve(scenario, device="cpu", **arguments)
                found[name] = solution.wsr.numpy()
                times[name].append(solution.seconds)
    rows = [
        (name, with_interval(wsr), with_interval(wsr - found["search"], "+"), f"{1e3 * min(times[name]) / drops:,.2f}")
        for name, wsr in found.items()
    ]
    return Table(("method", "WSR", "difference from search", "ms per drop"), rows)


def problems(repeats: int) -> Table:
    """`search` on the same drops for each problem."""
    found, times = {}, {name: list[float]() for name in PROBLEMS}
    for _ in range(repeats):
        for name, (keys, arguments) in PROBLEMS.items():
            scenario = torchra.load_scenario(DROPS, keys | {"random.drops": PROBLEM_DROPS})
            found[name] = torchra.solve(scenario, device="cpu", **arguments)
            times[name].append(found[name].seconds)
    usual = min(next(iter(times.values())))
    rows = [
        (
            name,
            with_interval(solution.objective[solution.feasible].numpy()),
            f"{1e3 * min(times[name]) / PROBLEM_DROPS:.2f}",
            f"{min(times[name]) / usual:.1f}",
        )
        for name, solution in found.items()
    ]
    return Table(("problem", "objective", "ms per drop", "times the first"), rows)


def choices(repeats: int) -> Table:
    rows = []
    for name, keys in CHOICES.items():
        scenario = torchra.load_scenario(DROPS, keys)
        rounded = torchra.solve(scenario, "rounding", device="cpu")
        runs = [torchra.solve(scenario, device="cpu") for _ in range(repeats)]
        gain = (runs[0].wsr - rounded.wsr).numpy()
        milliseconds = 1e3 * min(run.seconds for run in runs) / len(scenario)
        rows.append((name, with_interval(runs[0].wsr.numpy()), with_interval(gain, "+"), f"{milliseconds:,.0f}"))
    return Table(("choices", "WSR of search", "gain over rounding", "ms per drop"), rows)


def fidelity() -> Table:
    rows = []
    for power_dbm in (0, 10, 20, 30, 40):
        scenario = torchra.load_scenario(DROPS, {"radio.power_dbm": power_dbm})
        default, exact = (torchra.solve(scenario, "ao", device="cpu", options={"exact_rounds": n}) for n in (None, 50))
        means = [float(solution.wsr.mean()) for solution in (default, exact)]
        ratios = (f"{means[0] / means[1] - 1:+.2%}", f"{exact.seconds / default.seconds:.1f}")
        rows.append((str(power_dbm), *(f"{mean:.2f}" for mean in means), *ratios))
    return Table(("power, dBm", "default AO", "exact AO", "difference", "times faster"), rows)


def random_paths(folder: Path, paths: int) -> torchra.Scenario:
    rng, shape = np.random.default_rng(0), (12, 6, paths)
    direction = rng.normal(size=(*shape, 3)) + np.array([0, 2, -1])
    np.savez(
        folder / "paths.npz",
        gain=1e-4 * (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / paths**0.5,
        direction=direction / np.linalg.norm(direction, axis=-1, keepdims=True),
        users_m=rng.uniform([-50, 10, 1], [50, 90, 2], (12, 6, 3)),
        array_m=[0, 0, 50],
        frequency_hz=2.4e9,
    )
    return torchra.load_scenario({"paths": {"file": folder / "paths.npz"}})


def measure_size(name: str, size: dict[str, Any], threads: int) -> tuple[str, ...]:
    torch.set_num_threads(threads)
    keys = dict(size)
    share = keys.pop("share", None)
    with tempfile.TemporaryDirectory() as folder:
        scenario = random_paths(Path(folder), keys["paths"]) if "paths" in keys else torchra.load_scenario(DROPS, keys)
    seconds: list[float] = []
    while sum(seconds) < 8:
        seconds.append(torchra.solve(scenario, share=share, device="cpu").seconds)
    import resource  # Windows has no such module.

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 ** (2 if sys.platform == "darwin" else 1)
    return name, f"{1e3 * float(np.mean(seconds)) / len(scenario):,.1f}", f"{peak:,.0f}"


def scaling(sizes: dict[str, dict[str, Any]], threads: int) -> Table:
    """Each size has a process of its own, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(measure_size, sizes, sizes.values(), [threads] * len(sizes)))
    return Table(("problem", "ms per drop", "peak MiB"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    tables = {
        "methods": lambda: side_by_side(METHODS, arguments.repeats, 48),
        "pymanopt": lambda: side_by_side({"search": {}, "pymanopt": {"method": with_pymanopt}}, arguments.repeats, 8),
        "problems": lambda: problems(arguments.repeats),
        "choices": lambda: choices(arguments.repeats),
        "fidelity": fidelity,
        "kernels": lambda: backends(arguments.repeats, arguments.against),
        "operations": operations,
        "start": lambda: first_run(arguments.repeats),
        "threads": lambda: two_threads(arguments.repeats),
        "scaling": lambda: scaling(SIZES, arguments.threads),
        "networks": lambda: scaling(NETWORK_SIZES, arguments.threads),
    }
    parser.add_argument("what", nargs="?", choices=tables)
    parser.add_argument("--device", help="compares this device with the CPU")
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="for kernels: another checkout of torchra")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1)
    arguments: argparse.Namespace = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    if bool(arguments.what) == bool(arguments.device) or (arguments.against and arguments.what != "kernels"):
        parser.error("name one table, or give --device; --against belongs to the table kernels")
    try:
        table = against_cpu(arguments.device) if arguments.device else tables[arguments.what]()
    except torchra.InputError as error:
        parser.error(str(error))
    print(table.markdown())
    sys.exit(any("DIFFERS" in row for row in table.rows))


if __name__ == "__main__":
    main()
