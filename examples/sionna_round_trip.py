"""Traces Florence with Sionna RT, optimizes an array on the paths, and checks each design by tracing it again.

    python examples/sionna_round_trip.py [--drops 5] [--save city.paths.npz]

Needs the `sionna` extra.
"""

import argparse
import math

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
import torch

import torchra

MAST_M = [-10.0, -72.0, 28.0]
USERS_A_DROP, USER_HEIGHT_M, RADIUS_M = 6, 1.5, 120.0
DIRECTIVITY = 4
SETTINGS = {"radio.power_dbm": 20, "array.directivity": DIRECTIVITY}


def cosine_element(theta, phi):
    """The paper's pattern as a Sionna field, whose boresight is +x."""
    front = dr.maximum(dr.sin(theta) * dr.cos(phi), 0)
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
    return rt.PathSolver()(scene, max_depth=3, refraction=False, samples_per_src=samples)


def street_positions(scene, count, samples):
    """Random places in front of the mast that at least one path reaches, which leaves out the insides of buildings."""
    rng, found = np.random.default_rng(0), []
    while len(found) < count:
        reach, angle = RADIUS_M * np.sqrt(rng.random(200)), np.pi * rng.random(200)
        spots = np.stack(
            [MAST_M[0] + reach * np.cos(angle), MAST_M[1] + reach * np.sin(angle), 0 * reach + USER_HEIGHT_M], -1
        )
        place(scene, [(MAST_M, [0, 0, 0])], spots.tolist())
        found += spots[np.array(trace(scene, samples).valid).any((1, 2))].tolist()
    return found[:count]


def traced_wsr(scene, scenario, solution, samples):
    """The WSR of each drop on Sionna's own channel, with every element as a transmitter."""
    element = rt.PolarizedAntennaPattern(v_pattern=cosine_element, polarization="V")
    scene.tx_array = rt.AntennaArray(element, [0, 0, 0])
    channels = []
    for drop in range(len(solution)):
        elements = zip(
            solution.element_positions[drop].tolist(), solution.sionna_element_orientations[drop].tolist(), strict=True
        )
        place(scene, elements, scenario.drops.users[drop].tolist())
        gains, _ = trace(scene, samples).cir(normalize_delays=False, out_type="numpy")
        channels.append(gains[:, 0, :, 0, :, 0].sum(-1))
    channel = torch.from_numpy(np.stack(channels)).to(torch.complex128)
    refitted = torchra.beamform(channel, scenario.power, scenario.noise)
    kept, refit = (
        torchra.model.rates(channel, beams, scenario.noise).sum(-1) for beams in (solution.beamformers, refitted)
    )
    return kept, torch.maximum(kept, refit)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--drops", type=int, default=5)
    parser.add_argument("--samples", type=int, default=1_000_000, help="rays shot from each transmitter")
    parser.add_argument("--save", help="only trace, and write this paths file")
    arguments = parser.parse_args()

    scene = rt.load_scene(rt.scene.florence)
    scene.frequency = 2.4e9
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="VH")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    place(scene, [(MAST_M, [0, 0, 0])], street_positions(scene, arguments.drops * USERS_A_DROP, arguments.samples))
    paths = trace(scene, arguments.samples)
    blind = torchra.io.from_sionna(paths, scene, USERS_A_DROP, overrides=SETTINGS, save_as=arguments.save)
    if arguments.save:
        return
    polarized = torchra.io.from_sionna(
        paths, scene, USERS_A_DROP, overrides={**SETTINGS, "array.polarization": "vertical"}
    )

    print(f"Mean WSR of {arguments.drops} drops, bit/s/Hz   torchra   Sionna   Sionna, beams refitted")
    for name, scenario, scheme in (
        ("optimized with polarization", polarized, "joint"),
        ("optimized blind to it", blind, "joint"),
        ("unmoved", polarized, "fixed"),
    ):
        solution = torchra.solve(scenario, scheme=scheme)
        kept, refit = traced_wsr(scene, scenario, solution, arguments.samples)
        print(f"{name:30} {solution.wsr.mean():8.2f} {kept.mean():8.2f} {refit.mean():8.2f}")


if __name__ == "__main__":
    main()
