"""The model as the paper and the docs state it, one number at a time, with none of the package's arithmetic."""

import csv
import functools
import itertools
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

import torchra
from torchra.manifolds import SO3, SphericalCap

ROOT = Path(__file__).parents[2]
UP = np.array([0.0, 0.0, 1.0])


def scenario(drops=3, **keys):
    """A small random scenario; `array__shape=[2, 2]` sets array.shape."""
    return torchra.load_scenario(
        {"random": {"drops": drops}}, {key.replace("__", "."): value for key, value in keys.items()}
    )


def traced(folder, drops=2, users=3, paths=4, padding=0.0, **keys):
    """A scenario of random plane waves."""
    np.savez(folder / "random.paths.npz", **path_arrays(drops, users, paths, padding))
    return torchra.load_scenario(
        {"paths": {"file": folder / "random.paths.npz"}}, {k.replace("__", "."): v for k, v in keys.items()}
    )


def path_arrays(drops=2, users=3, paths=4, padding=0.0):
    rng, shape = np.random.default_rng(5), (drops, users, paths)
    direction = rng.normal(size=(*shape, 3)) + np.array([0, 2, -0.5])
    used = rng.random(shape) >= padding
    gain, gain_h = 1e-4 * (rng.normal(size=(2, *shape)) + 1j * rng.normal(size=(2, *shape))) * used
    return {
        "gain": gain,
        "gain_h": 0.3 * gain_h,
        "delay_s": 1e-7 * np.random.default_rng(6).random(shape) * used,
        "direction": direction / np.linalg.norm(direction, axis=-1, keepdims=True),
        "users_m": rng.uniform([-50, 10, 1], [50, 80, 2], (drops, users, 3)),
        "array_m": np.array([1.0, 2.0, 30.0]),
        "frequency_hz": np.array(3.5e9),
    }


def random_geometry(problem, seed=0):
    """Poses within about 30 degrees of the start, and boresights anywhere on the cap."""
    generator = torch.Generator().manual_seed(seed)
    start = problem.array.start_pose.expand(len(problem), 3, 3)
    noise = torch.randn(len(problem), 3, 3, dtype=torch.float64, generator=generator)
    cap = SphericalCap(problem.array.max_steer)
    boresights = cap.random(len(problem), problem.array.elements, 3, dtype=torch.float64, generator=generator)
    return SO3().expmap(start, 0.4 * noise).contiguous(), boresights.data


@functools.lru_cache(maxsize=64)
def _turn_to(boresight):
    return Rotation.align_vectors([boresight], [UP])[0].as_matrix()


def _field(array, pose, boresight, direction):
    """An element's amplitudes along the global theta-hat and phi-hat."""
    frame = pose @ _turn_to(tuple(boresight))
    local = frame.T @ direction
    if hasattr(array.pattern, "directivity"):
        p = array.pattern.directivity
        amplitude = np.sqrt(2 * (2 * p + 1) * local[2] ** (2 * p)) if local[2] > 0 else 0.0
    else:
        amplitude = np.sqrt(array.pattern(torch.from_numpy(local)).item())
    if array.polarization == "matched":
        return amplitude, 0.0
    up = -frame[:, 1]
    field = direction * (up @ direction) - up
    zenith, azimuth = np.arccos(direction[2]), np.arctan2(direction[1], direction[0])
    theta_hat = np.array([np.cos(zenith) * np.cos(azimuth), np.cos(zenith) * np.sin(azimuth), -np.sin(zenith)])
    phi_hat = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    return amplitude * np.array([field @ theta_hat, field @ phi_hat]) / np.linalg.norm(field)


def layout(array):
    """The unmoved local positions (M, 3) in metres."""
    (columns, rows), spacing = array.shape, array.spacing_wavelengths
    grid = [
        [(x - (columns - 1) / 2) * spacing, (y - (rows - 1) / 2) * spacing, 0]
        for y in range(rows)
        for x in range(columns)
    ]
    return np.tile(array.layout_wavelengths or grid, (array.panels, 1)) * 299_792_458 / array.frequency


def channel(problem, drop, poses, boresights, positions=None):
    array, drops = problem.array, problem.drops[drop : drop + 1]
    poses, boresights, users = np.asarray(poses).reshape(-1, 3, 3), np.asarray(boresights), drops.users[0].numpy()
    positions, wavelength = layout(array) if positions is None else np.asarray(positions), 299_792_458 / array.frequency
    k0, result = 2 * np.pi / wavelength, np.zeros((len(users), len(positions)), complex)
    for k, m in itertools.product(range(len(users)), range(len(positions))):
        if np.isnan(users[k, 0]):
            continue
        pose = poses[m * len(poses) // len(positions)]
        offset = pose @ (positions[m] + array.panel_radius * UP)
        if hasattr(drops, "gain"):
            for path, direction in enumerate(drops.direction[0, k].numpy()):
                vertical, horizontal = _field(array, pose, boresights[m], direction)
                crossed = 0 if drops.gain_h is None else drops.gain_h[0, k, path].item() * horizontal
                result[k, m] += (drops.gain[0, k, path].item() * vertical + crossed) * np.exp(
                    1j * k0 * direction @ offset
                )
            continue
        sources = [(users[k], 1.0)]
        for cluster, section, phases in zip(
            drops.clusters[0].numpy(), drops.cross_sections[0].numpy(), drops.phases[0].numpy(), strict=True
        ):
            if not np.isnan(cluster[0]):
                onward = np.linalg.norm(users[k] - cluster)
                sources.append(
                    (cluster, np.sqrt(section / (4 * np.pi * onward**2)) * np.exp(1j * (phases[k] - k0 * onward)))
                )
        for point, factor in sources:
            way = point - np.array(array.position) - offset
            r = np.linalg.norm(way)
            amplitude = _field(array, pose, boresights[m], way / r)[0]
            result[k, m] += factor * amplitude * wavelength / (4 * np.pi * r) * np.exp(-1j * k0 * r)
    return result


def rates(channel, beamformers, noise, uplink_powers=None, cancels=False):
    power, noises = np.abs(np.asarray(channel) @ np.asarray(beamformers)) ** 2, np.full(len(channel), noise)
    if uplink_powers is not None:
        power, noises = power.T * uplink_powers, noise * (np.abs(beamformers) ** 2).sum(0) + 1e-300
    others = [row[k + 1 :] if cancels else np.delete(row, k) for k, row in enumerate(power)]
    return np.array([np.log2(1 + row[k] / (others[k].sum() + noises[k])) for k, row in enumerate(power)])


def assert_sound(problem, solution):
    """The design is feasible, and has the rates that it claims."""
    scheme = solution.settings["scheme"]
    problem = problem.for_scheme(scheme)
    for drop in range(len(solution)):
        pose, boresights, beams = (x[drop].numpy() for x in (solution.pose, solution.boresights, solution.beamformers))
        for panel in pose.reshape(-1, 3, 3):
            np.testing.assert_allclose(panel.T @ panel, np.eye(3), atol=1e-10)
            assert np.linalg.det(panel) > 0
        array, positions = problem.array, solution.positions[drop].numpy()
        if array.movable_wavelengths and (scheme == "joint" or "positions" in scheme):
            assert (abs(positions) / array.wavelength <= np.array([*array.movable_wavelengths, 0]) / 2 + 1e-12).all()
            for own in np.split(positions / array.wavelength, array.panels):
                assert pdist(own).min() >= array.min_spacing_wavelengths - 1e-9
        else:
            np.testing.assert_allclose(positions, layout(array), atol=1e-14)
        np.testing.assert_allclose(np.linalg.norm(boresights, axis=1), 1, atol=1e-10)
        assert boresights[:, 2].min() >= np.cos(problem.array.max_steer) - 1e-10
        powers = solution.powers[drop].numpy() if problem.link.name == "uplink" else None
        assert ((np.abs(beams) ** 2).sum() if powers is None else powers.max()) <= problem.power * (1 + 1e-10)
        if powers is not None and not problem.link.power_control:
            np.testing.assert_allclose(powers, problem.power * problem.drops.present[drop].double())
        if scheme != "joint" and "pose" not in scheme:
            np.testing.assert_array_equal(pose, problem.array.start_pose)
        elif array.panels > 1:
            assert pdist(pose[..., 2], np.dot).max() <= np.cos(array.min_panel_angle) + 1e-9
        elif problem.visibility:
            ways = problem.drops.users[drop].numpy() - problem.array.position
            assert np.nanmin(ways @ pose[:, 2] / np.linalg.norm(ways, axis=1)) >= -1e-10
        if scheme != "joint" and "boresight" not in scheme:
            assert (boresights == UP).all()
        expected = rates(
            channel(problem, drop, pose, boresights, positions),
            beams,
            problem.noise,
            powers,
            solution.settings["objective"] == "capacity",
        )
        np.testing.assert_allclose(solution.rates[drop], expected, atol=1e-6)
        np.testing.assert_allclose(
            solution.wsr[drop], expected @ problem.drops.weights[drop].numpy(), rtol=1e-7, atol=1e-6
        )


def table(path):
    with Path(path).open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def events(folder):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return EventAccumulator(str(folder)).Reload()
