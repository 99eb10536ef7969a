"""Traces a city with Sionna RT, optimizes an array on the paths, and checks each design by tracing it again.

    python examples/sionna_round_trip.py [--city munich] [--drops 5] [--details] [--save city.paths.npz]

Needs the `sionna` extra, and a GPU or a recent LLVM.
"""

import argparse
import math
import sys

import numpy as np
import torch

import torchra
from torchra.io import require_sionna

# Without a recent LLVM, Sionna fails in its import or aborts the process in its first trace.
try:
    require_sionna()
except torchra.InputError as error:
    sys.exit(f"error: {error}")

import drjit as dr
import mitsuba as mi
import sionna.rt as rt

MASTS_M = {"florence": [-10.0, -72.0, 28.0], "munich": [8.5, 21.0, 27.0]}
USERS_PER_DROP, USER_HEIGHT_M, RADIUS_M = 6, 1.5, 120.0
FREQUENCY_HZ = 2.4e9
DIRECTIVITY = 4
SAMPLES = 1_000_000
SETTINGS = {"radio.power_dbm": 20, "array.directivity": DIRECTIVITY}
# Sionna loses paths that collide in a hash table of max_num_paths_per_src entries. The least is Sionna's default,
# and the most take about 1.2 GB more.
TABLE_ENTRIES_PER_RAY, MIN_TABLE_ENTRIES, MAX_TABLE_ENTRIES = 10, 1_000_000, 10_000_000
# Sionna drops a path of gain 0. This cosine is 160 dB down, and keeps the paths behind an element countable.
LEAST_COSINE = 0.01


def cosine_element(theta, phi):
    """The paper's pattern as a Sionna field, whose boresight is +x."""
    front = dr.maximum(dr.sin(theta) * dr.cos(phi), LEAST_COSINE)
    return mi.Complex2f(math.sqrt(2 * (2 * DIRECTIVITY + 1)) * front**DIRECTIVITY, 0)


def place(scene, transmitters, users):
    """Replaces the scene's devices: transmitters as (position, orientation), users as positions."""
    for name in [*scene.transmitters, *scene.receivers]:
        scene.remove(name)
    for number, (position, orientation) in enumerate(transmitters):
        scene.add(rt.Transmitter(f"tx{number}", position=position, orientation=orientation))
    for number, position in enumerate(users):
        scene.add(rt.Receiver(f"rx{number}", position=position))


def trace(scene, samples):
    entries = min(max(TABLE_ENTRIES_PER_RAY * samples, MIN_TABLE_ENTRIES), MAX_TABLE_ENTRIES)
    return rt.PathSolver()(scene, max_depth=3, refraction=False, samples_per_src=samples, max_num_paths_per_src=entries)


def street_positions(scene, mast, count, samples):
    """Random places in front of the mast that at least one path reaches, which leaves out the insides of buildings."""
    rng, found = np.random.default_rng(0), []
    while len(found) < count:
        reach, angle = RADIUS_M * np.sqrt(rng.random(200)), np.pi * rng.random(200)
        spots = np.stack(
            [mast[0] + reach * np.cos(angle), mast[1] + reach * np.sin(angle), 0 * reach + USER_HEIGHT_M], -1
        )
        place(scene, [(mast, [0, 0, 0])], spots.tolist())
        found += spots[np.array(trace(scene, samples).valid).any((1, 2))].tolist()
    return found[:count]


def traced_channel(scene, scenario, solution, samples):
    """Sionna's own channel (drops, K, M), with each element traced as a transmitter, and each entry's path count."""
    pattern = rt.PolarizedAntennaPattern(v_pattern=cosine_element, polarization="V")
    scene.tx_array = rt.AntennaArray(pattern, [0, 0, 0])
    positions, orientations = solution.element_positions, solution.sionna_element_orientations
    channel = np.zeros((len(solution), USERS_PER_DROP, positions.shape[1]), complex)
    counts = np.zeros(channel.shape, int)
    for drop, element in np.ndindex(positions.shape[:2]):
        transmitter = positions[drop, element].tolist(), orientations[drop, element].tolist()
        place(scene, [transmitter], scenario.drops.users[drop].tolist())
        gains = trace(scene, samples).cir(normalize_delays=False, out_type="numpy")[0][:, 0, 0, 0, :, 0]
        channel[drop, :, element], counts[drop, :, element] = gains.sum(-1), np.count_nonzero(gains, axis=-1)
    return torch.from_numpy(channel), torch.from_numpy(counts)


def trace_city(city, drops, samples):
    """The scene, and the paths from its mast to the users of all drops."""
    scene = rt.load_scene(getattr(rt.scene, city))
    scene.frequency = FREQUENCY_HZ
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="VH")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    mast = MASTS_M[city]
    users = street_positions(scene, mast, drops * USERS_PER_DROP, samples)
    place(scene, [(mast, [0, 0, 0])], users)
    return scene, trace(scene, samples)


def round_trip(scene, solution, samples):
    """Traces a design again, and returns NumPy arrays (drops, K) by name.

    "predicted" holds torchra's rates, "kept" those on Sionna's channel, and "refitted" those with beamformers for that
    channel. "error_db" is the error of each user's predicted channel. "same_paths" says whether every element has as
    many paths to the user as the centre of the array.
    """
    scenario = solution.scenario
    channel, counts = traced_channel(scene, scenario, solution, samples)
    kept = torchra.model.rates(channel, solution.beamformers, scenario.noise)
    new_beams = torchra.beamform(channel, scenario.power, scenario.noise)
    refitted = torchra.model.rates(channel, new_beams, scenario.noise)
    # A refit finds a local optimum, which may be below the beamformers that we already have.
    is_better = refitted.sum(-1, keepdim=True) > kept.sum(-1, keepdim=True)
    predicted = scenario.batch().channel(solution.pose, solution.boresights)
    relative_error = (predicted - channel).norm(dim=-1) / channel.norm(dim=-1)
    at_centre = ((scenario.drops.gain != 0) | (scenario.drops.gain_h != 0)).sum(-1, keepdim=True)
    return {
        "predicted": solution.rates.numpy(),
        "kept": kept.numpy(),
        "refitted": torch.where(is_better, refitted, kept).numpy(),
        "error_db": 20 * relative_error.log10().numpy(),
        "same_paths": (counts == at_centre).all(-1).numpy(),
    }


def round_trips(scene, paths, samples):
    """Yields the name and the `round_trip` of each design."""
    blind = torchra.io.from_sionna(paths, scene, USERS_PER_DROP, overrides=SETTINGS)
    with_polarization = SETTINGS | {"array.polarization": "vertical"}
    polarized = torchra.io.from_sionna(paths, scene, USERS_PER_DROP, overrides=with_polarization)
    for name, scenario, scheme in (
        ("optimized with polarization", polarized, "joint"),
        ("optimized blind to it", blind, "joint"),
        ("unmoved", polarized, "fixed"),
    ):
        yield name, round_trip(scene, torchra.solve(scenario, scheme=scheme), samples)


def print_details(trip):
    """Splits the WSR between the users to whom every element has as many paths as the centre, and the others."""
    same = trip["same_paths"]
    for name, users in (("the same paths", same), ("other paths", ~same)):
        if users.any():
            label = f"  {users.sum()} users, {name}"
            ours, theirs = (trip[rates][users].sum() / len(users) for rates in ("predicted", "kept"))
            print(f"{label:30} {ours:8.2f} {theirs:8.2f}   worst channel error {trip['error_db'][users].max():.0f} dB")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--city", choices=MASTS_M, default="florence")
    parser.add_argument("--drops", type=int, default=5)
    parser.add_argument("--samples", type=int, default=SAMPLES, help="rays shot from each transmitter")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--details", action="store_true", help="show apart the users whose paths vary over the array")
    output.add_argument("--save", help="only trace, and write this paths file")
    arguments = parser.parse_args()

    scene, paths = trace_city(arguments.city, arguments.drops, arguments.samples)
    if arguments.save:
        torchra.io.from_sionna(paths, scene, USERS_PER_DROP, overrides=SETTINGS, save_as=arguments.save)
        return

    print(f"Mean WSR of {arguments.drops} drops, bit/s/Hz   torchra   Sionna   Sionna, beams refitted")
    for name, trip in round_trips(scene, paths, arguments.samples):
        predicted, kept, refitted = (trip[rates].sum(-1).mean() for rates in ("predicted", "kept", "refitted"))
        print(f"{name:30} {predicted:8.2f} {kept:8.2f} {refitted:8.2f}")
        if arguments.details:
            print_details(trip)


if __name__ == "__main__":
    main()
