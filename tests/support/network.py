"""Sites and terminals in plain NumPy, built on the model of one site and one antenna in `oracle`."""

from dataclasses import replace

import numpy as np
import torch

import torchra
from support import oracle

SITES = [
    {"position_m": [0, 90, 25], "normal": [0, -1, 0]},
    {"position_m": [-70, -40, 20], "normal": [1, 0.5, -0.1]},
    {"position_m": [80, -50, 30], "normal": [-1, 0.5, 0]},
]


def scenario(sites=2, drops=2, users=4, **keys):
    """A small random network; `terminal__antennas=2` sets terminal.antennas."""
    content = {"array": {"shape": [2, 1]}, "random": {"drops": drops, "users": users}}
    if sites > 1:
        content["sites"] = SITES[:sites]
    return torchra.load_scenario(content, {key.replace("__", "."): value for key, value in keys.items()})


def line(problem):
    """The unmoved offsets (K, antennas, 3) in metres."""
    terminal = problem.terminal
    along = (np.arange(terminal.antennas) - (terminal.antennas - 1) / 2) * terminal.spacing_wavelengths
    return np.tile(np.outer(along, [problem.array.wavelength, 0, 0]), (problem.users, 1, 1))


def _one_site(problem, drop, site, offsets, frequency):
    """A scenario of one site and one drop at `frequency`, in which each antenna is a user."""
    array, drops = problem.array, problem.drops[drop : drop + 1]
    antennas, sites = offsets.shape[1], max(1, len(array.site_positions))
    position = array.site_positions[site] if sites > 1 else array.position
    alone = replace(array, position=position, panels=array.panels // sites, site_positions=(), site_normals=())
    users = (drops.users[:, :, None] + torch.from_numpy(offsets)).flatten(1, 2)
    if not hasattr(drops, "gain"):
        drops = replace(drops, users=users, phases=drops.phases.repeat_interleave(antennas, -1))
        return replace(problem, array=replace(alone, frequency=frequency), drops=drops)
    paths = {name: getattr(drops, name) for name in ("gain", "gain_h", "direction", "arrival", "delay")}
    paths = {name: x[:, site] if sites > 1 else x for name, x in paths.items() if x is not None}
    paths = {name: x.repeat_interleave(antennas, 1) for name, x in paths.items()}
    cycles = -(frequency - array.frequency) * paths.get("delay", torch.zeros(()))
    if "arrival" in paths:
        cycles = (
            cycles + (paths["arrival"] * torch.from_numpy(offsets).view(-1, 1, 3)).sum(-1) * frequency / 299_792_458
        )
    paths |= {name: x * torch.exp(2j * np.pi * cycles) for name, x in paths.items() if name.startswith("gain")}
    return replace(problem, array=replace(alone, frequency=frequency), drops=replace(drops, users=users, **paths))


def channel(problem, drop, geometry):
    """(N, K antennas, M) for the `geometry` (D, ...)."""
    given = {name: values[drop].detach().numpy() for name, values in geometry.items()}
    sites = max(1, len(problem.array.site_positions))
    poses = given["pose"].reshape(sites, -1, 3, 3)
    aims = given["boresights"].reshape(sites, -1, 3)
    places = given.get("positions", oracle.layout(problem.array)).reshape(sites, -1, 3)
    offsets = given.get("terminal_positions", line(problem))

    def at(frequency):
        alone = (_one_site(problem, drop, site, offsets, frequency) for site in range(sites))
        return np.hstack(
            [oracle.channel(one, 0, *parts) for one, *parts in zip(alone, poses, aims, places, strict=True)]
        )

    return np.array([at(problem.array.frequency + offset) for offset in problem.band.offsets.tolist()])


def heard(problem, matrix, beams):
    """[e, k]: the rate of receiver e on the streams of k, for one subcarrier."""
    receivers, noise = problem.users, problem.noise / problem.band.subcarriers
    if problem.link.name == "uplink":
        return np.diag(oracle.rates(matrix, beams, noise, (np.abs(beams) ** 2).sum(0)))
    result = np.zeros((receivers, receivers))
    for e, rows in enumerate(np.split(matrix, receivers)):
        parts = [part @ part.conj().T / noise for part in np.split(rows @ beams, receivers, 1)]
        for k in range(receivers):
            others = np.eye(len(rows)) + sum(parts[:k] + parts[k + 1 :])
            result[e, k] = np.log2(np.linalg.det(others + parts[k]).real / np.linalg.det(others).real)
    return result


def assert_sound(solution):
    """The design keeps every limit and has the rates that it claims. Returns the rates (D, K, K) of `heard`."""
    problem, all_heard = solution.scenario, []
    sites, terminal = max(1, len(problem.array.site_positions)), problem.terminal
    for drop in range(len(solution)):
        matrices = channel(problem, drop, solution.geometry)
        beams = solution.beamformers[drop].numpy().reshape(len(matrices), matrices.shape[-1], -1)
        rates = np.mean([heard(problem, *pair) for pair in zip(matrices, beams, strict=True)], 0)
        np.testing.assert_allclose(np.diag(rates) * solution.present[drop].numpy(), solution.rates[drop], atol=1e-6)
        all_heard.append(rates)

        used = (np.abs(beams) ** 2).sum(0).reshape(sites, -1, problem.users, terminal.streams).sum(-1) / problem.power
        if problem.link.name == "uplink":
            assert used.sum((0, 1)).max() <= 1 + 1e-9
        else:
            limit = used.sum(2).max() * used.shape[1] if problem.link.limits.share < 1 else used.sum((1, 2)).max()
            assert limit <= 1 + 1e-9
        if problem.cooperation == "cells":
            assert not used.sum(1)[np.arange(sites)[:, None] != solution.serving[drop].numpy()].any()

        offsets = solution.terminal_positions[drop].numpy() / problem.array.wavelength
        if terminal.movable_wavelengths is not None:
            gaps = np.linalg.norm(offsets[:, :, None] - offsets[:, None], axis=-1) + 9 * np.eye(terminal.antennas)
            assert gaps.min() >= terminal.min_spacing_wavelengths - 1e-9
            assert (np.abs(offsets) <= np.array([*terminal.movable_wavelengths, 0]) / 2 + 1e-9).all()
    return np.array(all_heard)
