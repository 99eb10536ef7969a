"""The examples of a reflecting surface and of a Cramer-Rao bound, against closed forms."""

import cramer_rao
import numpy as np
import pytest
import reflecting_surface
from scipy.spatial.transform import Rotation
from support import oracle

import torchra


def test_a_surface_adds_its_cells_in_phase_for_one_user_and_one_element(monkeypatch):
    monkeypatch.setattr(reflecting_surface, "CELLS", 4)
    keys = {"array__shape": [1, 1], "array__normal": [0, -1, 0], "array__visibility": False, "radio__power_dbm": 40}
    scenario = oracle.scenario(1, random__users=1, random__clusters=0, **keys)
    solution = torchra.solve(scenario.with_channel(reflecting_surface.ReflectingSurface()), scheme="phases", effort=0.2)
    cells, array = reflecting_surface.cell_positions(scenario.batch()).numpy(), scenario.array
    inward = cells - array.position
    distances = np.linalg.norm(inward, axis=1), np.linalg.norm(cells - scenario.drops.users[0].numpy(), axis=1)
    element = np.sqrt(18) * (inward[:, 1] / distances[0]) ** 4
    amplitude = (element * np.pi * (array.wavelength / (4 * np.pi)) ** 2 / (distances[0] * distances[1])).sum()
    assert solution.wsr.item() == pytest.approx(np.log2(1 + amplitude**2 * scenario.power / scenario.noise), rel=1e-4)


def test_the_bound_that_the_whole_fisher_matrix_gives_is_met_with_equality():
    scenario = oracle.scenario(1, random__users=2, random__targets=1, random__clusters=0, radio__power_dbm=20)
    solution = torchra.solve(scenario, formulation=cramer_rao.SumRateWithSensing(0.5), effort=0.2)
    centre, target = np.array(scenario.array.position), scenario.drops.users[0, 2].numpy()

    def echo(turn):
        place = centre + Rotation.from_euler("z", turn).apply(target - centre)
        there = torchra.load_scenario({"drops": [{"users_m": [place.tolist()]}]})
        row = oracle.channel(there, 0, solution.pose[0], solution.boresights[0])
        return (row.T @ row @ solution.beamformers[0].numpy()).ravel() * np.sqrt(4 * np.pi) / scenario.array.wavelength

    # By the bearing, and by the two parts of the complex gain.
    slopes = np.array([(echo(1e-5) - echo(-1e-5)) / 2e-5, echo(0), 1j * echo(0)])
    fisher = 2 * cramer_rao.SYMBOLS * (slopes.conj() @ slopes.T).real / scenario.noise
    assert solution.feasible.all()
    assert np.degrees(np.sqrt(np.linalg.inv(fisher)[0, 0])) == pytest.approx(0.5, rel=0.02)
