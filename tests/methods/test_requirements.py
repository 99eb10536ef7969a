"""Requirements are met in what every method returns, or the drop is marked."""

import numpy as np
import pytest
import scipy.linalg
from support import oracle
from support.receivers import channel_of, dbm, received_powers

import torchra

SMALL = {"random__users": 2, "array__shape": [2, 2], "radio__power_dbm": 20}
ALL = {"random__targets": 1, "random__protected": 1, "require__rate": 1}
ALL |= {"require__target_dbm": -75, "require__protected_dbm": -90}


def assert_marked_truly(scenario, solution):
    for drop in range(len(scenario)):
        powers = received_powers(scenario, solution, drop)
        own = powers.diagonal()
        rates = np.log2(1 + own / (powers.sum(1) - own + scenario.noise))
        np.testing.assert_allclose(solution.rates[drop], [*rates[:2], 0, 0], atol=1e-6)
        target, protected = dbm(powers.sum(1)[2:])
        assert solution.feasible[drop] == (rates[:2].min() >= 1 and target >= -75 and protected <= -90)


@pytest.mark.parametrize(("method", "effort"), [("search", 0.2), ("adam", 0.05), ("pso", 0.05)])
def test_every_method_meets_all_three_exactly(method, effort):
    scenario = oracle.scenario(2, **SMALL, **ALL)
    solution = torchra.solve(scenario, method, effort=effort)
    assert solution.feasible.all()
    assert_marked_truly(scenario, solution)


def test_a_random_geometry_is_marked_where_it_misses():
    scenario = oracle.scenario(4, **SMALL, **ALL)
    solution = torchra.solve(scenario, "random", effort=0.02)
    assert 0 < solution.feasible.sum() < 4
    assert_marked_truly(scenario, solution)


@pytest.mark.parametrize(
    ("keys", "arguments"),
    [
        ({"radio__link": "uplink"}, {}),
        ({"radio__bandwidth_mhz": 100, "radio__subcarriers": 2}, {}),
        ({"array__panels": 2, "array__panel_radius_m": 1, "array__movable_wavelengths": [2, 2]}, {}),
        ({"radio__power_limit": "element"}, {"objective": "least-power"}),
        ({}, {"share": "pose"}),
        ({}, {"precoder": "zf"}),
    ],
    ids=["uplink", "band", "panels", "elements", "shared", "zf"],
)
def test_a_user_with_little_weight_still_gets_its_least_rate(keys, arguments):
    users = [[30, 40, 1.5], [-20, 60, 1.5]]
    drops = [{"users_m": users, "weights": [1, 1e-3]}, {"users_m": users[:1]}]
    overrides = {key.replace("__", "."): value for key, value in keys.items()}
    scenario = torchra.load_scenario({"drops": drops, "require": {"rate": 5}}, overrides)
    solution = torchra.solve(scenario, effort=0.02, **arguments)
    assert solution.feasible.all()
    assert solution.rates[scenario.drops.present].min() >= 5


def test_a_floor_just_below_the_max_min_rate_is_met_and_one_above_the_capacity_is_not():
    highest = torchra.solve(oracle.scenario(1, **SMALL), objective="max-min").objective.item()
    assert torchra.solve(oracle.scenario(1, require__rate=0.998 * highest, **SMALL), effort=0.5).feasible.all()
    for objective in ("wsr", "least-power"):
        solution = torchra.solve(oracle.scenario(1, require__rate=40, **SMALL), objective=objective, effort=0.01)
        assert not solution.feasible.any()
        assert solution.powers.sum() <= 0.1 * (1 + 1e-10)


def test_a_target_can_get_nearly_all_that_the_array_can_give_it():
    keys = SMALL | {"random__targets": 2}
    thrifty = torchra.solve(oracle.scenario(1, require__target_dbm=-70, **keys), objective="least-power", effort=0.5)
    most_dbm = -70 + 20 - thrifty.objective.item()
    assert torchra.solve(oracle.scenario(1, require__target_dbm=most_dbm - 0.1, **keys), effort=0.5).feasible.all()


def test_a_requirement_that_does_not_bind_costs_nothing():
    free = torchra.solve(oracle.scenario(2, random__users=2, random__seed=1))
    bound = torchra.solve(oracle.scenario(2, require__rate=0.5, random__users=2, random__seed=1), effort=0.5)
    assert free.rates.min() > 0.5
    assert (bound.wsr >= 0.99 * free.wsr).all()


@pytest.mark.parametrize("protected_dbm", [-130, -190])
def test_a_very_low_limit_is_no_worse_than_an_exact_null(protected_dbm):
    scenario = oracle.scenario(2, random__users=3, random__protected=2, require__protected_dbm=protected_dbm)
    solution = torchra.solve(scenario, effort=0.3)
    assert solution.feasible.all()
    for drop in range(2):
        channel = channel_of(scenario, solution, drop)
        nulled = channel[:3] @ scipy.linalg.null_space(channel[3:])
        beams = torchra.beamform(nulled[None], scenario.power, scenario.noise)
        assert solution.wsr[drop] >= 0.99 * oracle.rates(nulled, beams[0], scenario.noise).sum()
