"""More freedom never gives a worse design."""

import itertools
import math
import warnings

import numpy as np
import pytest
import torch
from support import oracle

import torchra
from torchra.methods import monitor

# What one drop may lose to another local optimum.
NOISE = 0.03


def sectors(angle_deg, **more):
    array = {"shape": [2, 1], "panels": 3, "panel_radius_m": 0.4, "min_panel_angle_deg": angle_deg, **more}
    return torchra.load_scenario({"array": array, "random": {"drops": 3, "users": 4, "sector_deg": 360, "seed": 5}})


def assert_rising(solutions):
    for smaller, larger in itertools.combinations(solutions, 2):
        assert (larger.objective >= (1 - NOISE) * smaller.objective).all()
        assert larger.objective.mean() >= (1 - NOISE / 6) * smaller.objective.mean()


def random_keys(seed):
    """An array whose constraints are often as tight as they can be."""
    pick = np.random.default_rng([19, seed]).choice
    columns, rows = pick([1, 2]), pick([2, 3])
    array = {"shape": [columns, rows], "directivity": pick([1, 4, 10]), "position_m": [0, 0, pick([3, 25, 50])]}
    array["max_steer_deg"] = pick([2, 20, 60])
    drops = {"drops": 3, "users": pick([2, 4, 7]), "seed": seed}
    if seed % 3 == 0:
        panels = pick([2, 3, 4])
        array |= {"panels": panels, "panel_radius_m": 0.5, "min_panel_angle_deg": 360 / panels - pick([0, 0.1])}
        drops["sector_deg"] = 360
    if seed % 3 == 1:
        array["movable_wavelengths"] = np.array([columns - 1, rows - 1]) / 2 * pick([1, 1.05])
    if seed % 2:
        array |= {"max_roll_deg": pick([0, 20]), "downtilt_range_deg": [0, pick([0, 30])], "max_turn_deg": 10}
    return {"array": array, "random": drops}


@pytest.mark.parametrize("seed", range(6))
def test_a_larger_scheme(seed):
    scenario = torchra.load_scenario(random_keys(seed))
    fixed, joint = torchra.solve(scenario, scheme="fixed"), torchra.solve(scenario)
    oracle.assert_sound(scenario, joint)
    for held in joint.geometry:
        assert_rising([fixed, torchra.solve(scenario, scheme=joint.geometry.keys() - {held}), joint])


@pytest.mark.parametrize("seed", [2, 5])
def test_a_larger_cap(seed):
    caps = ({"array.max_steer_deg": degrees} for degrees in (0, 1, 30, 90))
    assert_rising([torchra.solve(torchra.load_scenario(random_keys(seed), cap)) for cap in caps])


def test_a_larger_region():
    regions = (oracle.scenario(3, array__shape=[3, 2], array__movable_wavelengths=[k, k / 2]) for k in (1, 1.05, 1.5))
    assert_rising([torchra.solve(oracle.scenario(3, array__shape=[3, 2])), *map(torchra.solve, regions)])


def test_a_smaller_angle_between_panels():
    assert_rising([torchra.solve(sectors(120), scheme="boresight"), *(torchra.solve(sectors(a)) for a in (120, 90))])


@pytest.mark.parametrize(("method", "share"), [("pso", None), ("adam", None), ("search", "geometry")])
def test_other_solvers_with_panels_that_have_no_room(method, share):
    scenario = sectors(120)
    held, joint = (torchra.solve(scenario, method, s, share=share, effort=0.05) for s in ("boresight", "joint"))
    oracle.assert_sound(scenario, joint)
    assert joint.wsr.mean() > 0.995 * held.wsr.mean()


def test_a_ring_of_panels_is_projected_onto_the_ring_next_to_it():
    batch = sectors(120).batch()
    variable = batch.variables["pose"]
    turn = torch.linalg.matrix_exp(torch.tensor([[0, 1, 0.5], [-1, 0, 0.2], [-0.5, -0.2, 0]]).double())
    ring = turn @ variable.unmoved(batch)
    shaken = variable.manifold.projx(ring + 0.02 * (batch.uniform(3, 3, 3) - 0.5))
    projected = variable.project(batch, shaken)
    assert projected[..., 2].sum(1).abs().max() < 1e-4
    assert (projected - ring).abs().max() < 0.05


def plane_waves(folder, region, shape):
    rng = np.random.default_rng(7)
    direction = rng.normal(size=(4, 1, 16, 3))
    direction[..., 1] = abs(direction[..., 1])
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    gain = 1e-5 * rng.normal(size=(4, 1, 16, 2)) @ [1, 1j]
    arrays = {"users_m": np.tile([0, 90, 50.0], (4, 1, 1)), "array_m": [0, 0, 50], "frequency_hz": 2.4e9}
    np.savez(folder / "waves.npz", gain=gain, direction=direction, **arrays)
    array = {"shape": shape, "directivity": 0, "movable_wavelengths": region}
    return torchra.load_scenario({"paths": {"file": folder / "waves.npz"}, "array": array}), gain, direction


@pytest.mark.parametrize(("width", "height"), [(24, 12), (300, 0)])
def test_one_antenna_in_a_large_region_finds_the_best_point_of_a_fine_grid(width, height, tmp_path):
    scenario, gain, direction = plane_waves(tmp_path, [width, height], [1, 1])
    across, down = (2j * math.pi * np.linspace(-side / 2, side / 2, 16 * side + 1) for side in (width, height))
    best = [
        abs((np.exp(np.outer(across, v[:, 0])) * g) @ np.exp(np.outer(v[:, 2], down))).max() ** 2
        for g, v in zip(gain[:, 0], direction[:, 0], strict=True)
    ]
    snr = 2 ** torchra.solve(scenario, scheme="positions").wsr.numpy() - 1
    assert (snr > 0.98 * 2 * np.array(best) * scenario.power / scenario.noise).all()


def test_a_region_that_is_too_large_to_search_gets_a_warning(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", torchra.InputWarning)
        with pytest.raises(torchra.InputWarning, match="more local optima than the search tries for 4 elements"):
            torchra.solve(plane_waves(tmp_path, [100, 100], [2, 2])[0])


def test_a_shared_solve_stops_while_its_starts_compete(monkeypatch):
    monkeypatch.setattr(monitor, "_ASKING_SECONDS", 0)
    seen = []

    def observer(progress):
        seen.append(progress.fraction)
        return len(seen) > 1

    solution = torchra.solve(oracle.scenario(4), share="pose", observer=observer)
    assert (solution.interrupted, seen[1]) == (True, 0)
    oracle.assert_sound(solution.scenario, solution)
