"""Writes docs/studies/published-results.md and its figure: torchra on problems whose results others have published."""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from study_page import ROOT, Page

import torchra
from torchra.model.statistics import half_width, with_interval
from torchra.report.plots import PLOT_HEIGHT, Series, add_series_legend, draw_series, mean_series
from torchra.report.style import column_figure, styled

# Guo, Liang, Chen and Larsson: the weighted sum rates in nats by the power in dB, which their code saves in
# fig4/down_without_IRS.mat. Its iteration stops at a change below GUO_TOLERANCE.
GUO_NATS = {0: 0.5813, 5: 1.0591, 10: 1.6941}
GUO_TOLERANCE = 0.001

# RLSolver: the name of the test set's file holds the power and the optimal mean sum rate, with one decimal.
RLSOLVER_FILE = "Channel_K=4_N=4_P=10_Samples=100_Optimal=9.8.pkl"
RLSOLVER_POWER = 10
RLSOLVER_OPTIMUM = 9.8
RLSOLVER_ROUNDING = 0.05

# Matthiesen, Hellings, Jorswieck and Utschick: the settings of src/code/appl/tinWSR in their code.
LINK_COUNTS = (8, 16)
LINK_POWER, LINK_NOISE = 1.0, 0.01
LINK_TOLERANCE = 0.01

# Ma, Zhu and Zhang: the capacities in bit/s/Hz at each SNR, read from their figure 7b.
MIMO_SNRS_DB = [-15, -10, -5, 0, 5, 10, 15]


class MimoScheme(NamedTuple):
    label: str
    published: list[float]


MIMO_SCHEMES = {
    "positions+terminal_positions": MimoScheme("both ends move", [1.14, 2.24, 3.64, 5.71, 8.73, 12.79, 17.83]),
    "terminal_positions": MimoScheme("the receiver moves", [0.79, 1.69, 3.01, 5.02, 7.88, 11.64, 16.19]),
    "fixed": MimoScheme("unmoved", [0.47, 1.11, 2.21, 3.95, 6.44, 9.71, 13.69]),
}

CHANNELS = 100
SHAPES: dict[str, dict[str, tuple[int, ...]]] = {
    "guo.npz": {"channel": (CHANNELS, 4, 4), "weights": (4,)},
    "rlsolver.npz": {"channel": (CHANNELS, 4, 4)},
    "interference.npz": {"gain": (CHANNELS, 16, 16), "optimum_8": (CHANNELS,), "optimum_16": (CHANNELS,)},
}
Arrays = dict[str, np.ndarray]


def load_data(file: Path) -> Arrays:
    """The arrays of one of the files in `SHAPES`."""
    if not file.is_file():
        raise SystemExit(f"error: {file} is missing; docs/studies/published-results.md says how to make it")
    with np.load(file) as content:
        arrays = dict(content)
    for name, shape in SHAPES[file.name].items():
        if name not in arrays or arrays[name].shape != shape:
            raise SystemExit(f"error: {file} must hold an array '{name}' of the shape {shape}")
    return arrays


def user_rates(received_power: np.ndarray, noise: float) -> np.ndarray:
    """(D, K) in bit/s/Hz, from the power (D, user, stream). This is independent of torchra's own rates."""
    signal = np.diagonal(received_power, axis1=1, axis2=2)
    interference = received_power.sum(axis=2) - signal
    return np.log2(1 + signal / (interference + noise))


def require_power_limit(used: np.ndarray, limit: float) -> None:
    if used.max() > limit * (1 + 1e-9):
        raise SystemExit(f"error: a design uses the power {used.max()}, but the limit is {limit}")


def beamformed_rate(channel: np.ndarray, power: float, weights: np.ndarray | None = None) -> float:
    """The mean weighted sum rate of `torchra.beamform` in bit/s/Hz, for the noise power 1."""
    beams = torchra.beamform(channel, power, 1.0, weights)
    require_power_limit(np.linalg.norm(beams, axis=(1, 2)) ** 2, power)
    rates = user_rates(np.abs(channel @ beams) ** 2, 1.0)
    return float((rates if weights is None else rates * weights).sum(axis=1).mean())


def link_scenario(gain: np.ndarray) -> torchra.Scenario:
    """Each transmitter is a site with one isotropic element. `gain` holds power gains (D, receiver, transmitter)."""
    drops, links, _ = gain.shape
    # The gains are the whole channel, so any places and directions will do.
    forward = np.array([0.0, 1.0, 0.0])
    sites = np.zeros((links, 3))
    sites[:, 0] = np.arange(links)
    amplitudes = np.sqrt(gain).transpose(0, 2, 1).astype(complex)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "links.paths.npz"
        np.savez(
            file,
            gain=amplitudes[..., np.newaxis],
            direction=np.broadcast_to(forward, (drops, links, links, 1, 3)),
            users_m=np.broadcast_to(sites + 100 * forward, (drops, links, 3)),
            serving=np.broadcast_to(np.arange(links), (drops, links)),
            array_m=sites,
            frequency_hz=1e9,
        )
        keys = {
            "radio": {"power_dbm": 10 * np.log10(1000 * LINK_POWER), "noise_dbm": 10 * np.log10(1000 * LINK_NOISE)},
            "array": {"shape": [1, 1], "pattern": "isotropic"},
            "sites": [{"normal": forward.tolist()} for _ in range(links)],
            "paths": {"file": str(file)},
        }
        return torchra.load_scenario(keys)


def link_sum_rates(gain: np.ndarray) -> np.ndarray:
    """(D,) in bit/s/Hz, with the powers that `search` finds."""
    solution = torchra.solve(link_scenario(gain), scheme="fixed")
    powers = solution.beamformers.diagonal(dim1=1, dim2=2).abs().square().numpy()
    require_power_limit(powers, LINK_POWER)
    return user_rates(gain * powers[:, np.newaxis, :], LINK_NOISE).sum(axis=1)


def mimo_rates(scheme: str) -> np.ndarray:
    """(SNRs, D) in bit/s/Hz."""
    key = "radio.power_dbm"
    results = torchra.sweep(ROOT / "examples/movable_mimo.toml", {key: MIMO_SNRS_DB}, schemes=[scheme])
    return np.stack([results["wsr"][results[key] == snr] for snr in MIMO_SNRS_DB])


def add_guo(page: Page, data: Arrays) -> None:
    ours = {db: beamformed_rate(data["channel"], 10 ** (db / 10), data["weights"]) * np.log(2) for db in GUO_NATS}
    page.heading("Weighted sum rate: Guo and others")
    page.finding(
        all(ours[db] > published for db, published in GUO_NATS.items()),
        f"""These are the {CHANNELS} channels of [Guo, Liang, Chen and Larsson](../references.md) without their
        reflecting surface, each with 4 users and 4 antennas. `torchra.beamform` is above the published mean at every
        power. Their code runs from one start, and stops when the rate changes by less than {GUO_TOLERANCE}, so their
        values need not be optima.""",
    )
    rows = [
        (str(db), f"{published:.4f}", f"{ours[db]:.4f}", f"{ours[db] / published - 1:+.1%}")
        for db, published in GUO_NATS.items()
    ]
    page.table(("power (dB)", "published (nat/s/Hz)", "torchra (nat/s/Hz)", "difference"), rows)


def add_rlsolver(page: Page, data: Arrays) -> None:
    readings = {"rows": data["channel"], "columns": data["channel"].transpose(0, 2, 1)}
    ours = {axis: beamformed_rate(channel, RLSOLVER_POWER) for axis, channel in readings.items()}
    lowest = RLSOLVER_OPTIMUM - RLSOLVER_ROUNDING
    highest = RLSOLVER_OPTIMUM + RLSOLVER_ROUNDING
    page.heading("Sum rate: RLSolver")
    page.text(
        f"""RLSolver's test set for MIMO beamforming has {CHANNELS} channels with 4 users and 4 antennas. It gives their
        mean global optimum at the power {RLSOLVER_POWER} as {RLSOLVER_OPTIMUM} bit/s/Hz. That number has one decimal,
        so it stands for anything from {lowest:.2f} to {highest:.2f}. The set does not say which axis of a channel holds
        the users, so the table has both readings."""
    )
    rows = [(axis, f"{RLSOLVER_OPTIMUM}", f"{rate:.3f}") for axis, rate in ours.items()]
    page.table(("the users are the", "published optimum (bit/s/Hz)", "`torchra.beamform` (bit/s/Hz)"), rows)
    page.finding(
        all(lowest <= rate < highest for rate in ours.values()),
        f"""Both values round to {RLSOLVER_OPTIMUM}. So torchra agrees with the published optimum to the precision with
        which it is given. No method can exceed a global optimum, and one decimal cannot show that torchra reaches
        it.""",
    )


def add_links(page: Page, data: Arrays) -> None:
    rows = []
    largest_excess = -np.inf
    for links in LINK_COUNTS:
        optimum = data[f"optimum_{links}"].astype(float)
        ours = link_sum_rates(data["gain"][:, :links, :links])
        shortfall = optimum - ours
        largest_excess = max(largest_excess, -shortfall.min())
        means = (f"{optimum.mean():.3f}", f"{ours.mean():.3f}")
        reached = f"{(np.abs(shortfall) <= LINK_TOLERANCE).sum()} of {len(ours)}"
        rows.append((str(links), *means, reached, f"{(ours / optimum).min():.1%}"))
    page.heading("Interfering links: Matthiesen and others")
    page.text(
        f"""Matthiesen, Hellings, Jorswieck and Utschick ("Mixed Monotonic Programming for Fast Global Optimization",
        arXiv:1910.07853) maximize the sum rate of single-antenna links that interfere with each other. Each transmitter
        has a power of at most {LINK_POWER:g}, and the noise power is {LINK_NOISE}. Their method certifies that the
        global optimum is at most {LINK_TOLERANCE} bit/s/Hz above the value that it finds. In torchra, each link is a
        site with one element and one user, and `search` chooses the powers. The sum rates are in bit/s/Hz."""
    )
    reached_header = f"channels within {LINK_TOLERANCE} of the certified value"
    page.table(("links", "certified mean", "torchra's mean", reached_header, "least share of that value"), rows)
    page.finding(
        largest_excess <= LINK_TOLERANCE,
        f"""A certified value may be up to {LINK_TOLERANCE} below the optimum, so torchra's can be a little above it
        without exceeding the optimum. In no channel is it more than {LINK_TOLERANCE} above. `search` itself finds a
        local optimum, and gives no certificate.""",
    )


@styled
def mimo_figure(rates: dict[str, np.ndarray]) -> Figure:
    ours, published = [], []
    for colour, (name, scheme) in enumerate(MIMO_SCHEMES.items()):
        label = scheme.label.capitalize()
        ours.append(mean_series(label, MIMO_SNRS_DB, rates[name], colour))
        published.append(Series(f"{label}, published", MIMO_SNRS_DB, np.array(scheme.published), None, colour, 2))
    figure = column_figure(PLOT_HEIGHT + 0.5)
    draw_series(figure.subplots(), ours + published, "SNR (dB)", "Capacity (bit/s/Hz)")
    add_series_legend(figure, ours + published)
    return figure


def mimo_leads(rates: np.ndarray, published: list[float]) -> np.ndarray:
    """By how many half-widths of its 95% interval each of our means is above the published value."""
    margins = np.array([half_width(values) for values in rates])
    return (rates.mean(axis=1) - published) / margins


def add_mimo(page: Page) -> None:
    rates = {name: mimo_rates(name) for name in MIMO_SCHEMES}
    page.heading("Movable antennas at both ends: Ma, Zhu and Zhang")
    page.text(
        f"""[movable_mimo.toml](../../examples/movable_mimo.toml) is the setting of figure 7b of
        [Ma, Zhu and Zhang](../references.md). Their channels are not used here: torchra draws
        {rates["fixed"].shape[1]} drops from the same model. The table gives the capacity in bit/s/Hz with its 95%
        interval. Their values, in brackets, are read from that figure, so their last digit is not certain."""
    )
    rows = []
    for row, snr in enumerate(MIMO_SNRS_DB):
        cells = [f"{with_interval(rates[name][row])} ({s.published[row]:.2f})" for name, s in MIMO_SCHEMES.items()]
        rows.append((str(snr), *cells))
    page.table(("SNR (dB)", *(scheme.label for scheme in MIMO_SCHEMES.values())), rows)
    leads = {name: mimo_leads(rates[name], scheme.published) for name, scheme in MIMO_SCHEMES.items()}
    unmoved = leads.pop("fixed")
    page.finding(
        (np.abs(unmoved) < 1).all() and all((lead > 1).all() for lead in leads.values()),
        """For the unmoved arrays, every published value is inside our interval, which is a check of the channel model.
        With movable antennas, the whole interval of `search` is above the published value at every SNR.""",
    )
    page.figure("movable-mimo", "The capacity against the SNR, from torchra and as published", mimo_figure(rates))


def add_sources(page: Page) -> None:
    page.heading("The data")
    page.text(
        """The channels belong to their authors, and are not in this repository. To run the command, take them from
        these repositories on GitHub, and save the arrays with `numpy.savez` into one folder."""
    )
    sources = {
        "guo.npz": "[guohuayan/WSR_maximization_for_RIS_system](https://github.com/guohuayan/"
        "WSR_maximization_for_RIS_system): `H` and `omega` of `fig4/without_RIS.m`",
        "rlsolver.npz": "[AI4Finance-Foundation/RLSolver](https://github.com/AI4Finance-Foundation/RLSolver) at commit "
        f"282dcc5: `{RLSOLVER_FILE}`",
        "interference.npz": "[bmatthiesen/mixed-monotonic](https://github.com/bmatthiesen/mixed-monotonic) at commit "
        "ab096ff: `data/chan.h5` and `results/tin_benchmark/result.h5`",
    }
    rows = []
    for file, shapes in SHAPES.items():
        arrays = "<br>".join(f"`{name}` {shape}" for name, shape in shapes.items())
        rows.append((f"`{file}`", arrays, sources[file]))
    page.table(("file", "arrays and their shapes", "source"), rows)
    page.text(
        """`channel` is complex, with the users in its rows, and is scaled for the noise power 1. `gain` holds power
        gains, with the receivers in its rows. The problem with 8 links takes the first 8 rows and columns. `optimum_8`
        and `optimum_16` are the certified sum rates of each channel, in bit/s/Hz."""
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"the folder that holds {', '.join(SHAPES)}")
    folder = parser.parse_args().folder
    data = {name: load_data(folder / name) for name in SHAPES}
    torch.set_num_threads(1)
    page = Page("published-results", "Published results")
    page.text(
        f"""This page compares torchra with results that others have published. `{page.command} FOLDER` writes it, in
        about 5 minutes on one core. The folder holds [their channels](#the-data). For those channels, the script checks
        the power limits and computes the rates itself, from torchra's beamformers."""
    )
    add_guo(page, data["guo.npz"])
    add_rlsolver(page, data["rlsolver.npz"])
    add_links(page, data["interference.npz"])
    add_mimo(page)
    add_sources(page)
    page.write()


if __name__ == "__main__":
    main()
