"""The general formulation and the objectives on it, against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from support import oracle
from support.receivers import channel_of, dbm, overheard_rates
from torch.testing import assert_close

import torchra


class SumRate(torchra.GeneralFormulation):
    def utility(self, batch, signals):
        return batch.wsr(signals.rates)


@pytest.mark.parametrize("power_dbm", [0, 20, 40])
def test_the_papers_problem_on_the_base_is_as_good_as_the_dual(power_dbm):
    scenario = oracle.scenario(4, radio__power_dbm=power_dbm)
    solution = torchra.solve(scenario, formulation=SumRate())
    oracle.assert_sound(scenario, solution)
    assert solution.wsr.mean() >= 0.99 * torchra.solve(scenario).wsr.mean()


@pytest.mark.parametrize("power_dbm", [0, 30])
def test_one_user_and_one_eavesdropper_reach_the_secrecy_capacity(power_dbm):
    scenario = oracle.scenario(3, random__users=1, random__eavesdroppers=1, radio__power_dbm=power_dbm)
    solution = torchra.solve(scenario, objective="secrecy", effort=0.3)
    for drop in range(3):
        rows = channel_of(scenario, solution, drop) * np.sqrt(scenario.power / scenario.noise)
        user, eavesdropper = (np.eye(9) + np.outer(row.conj(), row) for row in rows)
        capacity = np.log2(scipy.linalg.eigh(user, eavesdropper, eigvals_only=True)[-1])
        assert solution.objective[drop].item() == pytest.approx(capacity, rel=1e-3)


def test_the_secrecy_rate_is_its_definition_and_noise_is_sent_where_it_helps():
    # Two elements cannot null three eavesdroppers.
    keys = {"random__users": 1, "random__eavesdroppers": 3, "array__shape": [2, 1], "radio__power_dbm": 30}
    scenario = oracle.scenario(3, array__directivity=0, **keys)
    solution = torchra.solve(scenario, scheme="boresight", objective="secrecy", effort=0.3)
    for drop in range(3):
        rates = overheard_rates(scenario, solution, drop)[:, 0]
        assert solution.rates[drop].tolist() == pytest.approx([rates[0], 0, 0, 0], abs=1e-6)
        assert solution.objective[drop].item() == pytest.approx(max(0, rates[0] - rates[1:].max()), abs=1e-6)
    assert solution.powers[:, 1:].sum(-1).max() > 0.05 * scenario.power


def least_power_by_scipy(channel, sinr):
    """The second-order cone program of Wiesel, Eldar and Shamai, for a channel in units of the noise."""
    unit = np.abs(channel).max()
    channel = channel / unit

    def cones(parts):
        received = channel @ parts.view(complex).reshape(channel.T.shape)
        return np.sqrt(1 + 1 / sinr) * received.diagonal().real - np.sqrt((np.abs(received) ** 2).sum(1) + 1)

    start = np.ascontiguousarray(np.linalg.pinv(channel) * np.sqrt(sinr)).ravel().view(float)
    constraints = {"type": "ineq", "fun": cones}
    found = scipy.optimize.minimize(lambda x: x @ x, start, jac=lambda x: 2 * x, constraints=constraints, tol=1e-11)
    assert cones(found.x).min() > -1e-7
    return found.fun / unit**2


@pytest.mark.parametrize("link", ["downlink", "uplink"])
def test_least_power_is_the_convex_optimum_of_its_channel(link):
    keys = {"random__users": 3, "array__shape": [2, 2], "radio__power_dbm": 30}
    scenario = oracle.scenario(2, require__rate=2, radio__link=link, **keys)
    solution = torchra.solve(scenario, objective="least-power", effort=0.2)
    oracle.assert_sound(scenario, solution)
    assert solution.feasible.all() and solution.rates.min() >= 2
    for drop in range(2):
        least = least_power_by_scipy(channel_of(scenario, solution, drop) / np.sqrt(scenario.noise), 3)
        assert solution.objective[drop].item() == pytest.approx(dbm(least), abs=1e-4)


def test_the_least_power_for_one_target_is_that_of_a_matched_beam():
    scenario = oracle.scenario(2, random__users=1, random__targets=1, require__target_dbm=-60)
    solution = torchra.solve(scenario, objective="least-power", effort=0.2)
    for drop in range(2):
        gain = np.linalg.norm(channel_of(scenario, solution, drop)[1]) ** 2
        assert solution.objective[drop].item() == pytest.approx(-60 - 10 * np.log10(gain), abs=0.02)


def test_one_user_with_a_limit_on_each_element_gets_equal_gain_transmission():
    scenario = oracle.scenario(2, random__users=1, radio__power_limit="element")
    solution = torchra.solve(scenario, scheme="pose", effort=0.2)
    assert solution.beamformers.abs().square().sum(-1).max() <= scenario.power / 9 * (1 + 1e-10)
    for drop in range(2):
        amplitude = np.abs(channel_of(scenario, solution, drop)).sum()
        rate = np.log2(1 + amplitude**2 * scenario.power / 9 / scenario.noise)
        assert solution.wsr[drop].item() == pytest.approx(rate, rel=1e-4)


def test_a_methods_beamformers_above_an_elements_limit_are_refused():
    def one_element(problem):
        beams = torch.zeros(len(problem), 9, 6, dtype=torch.complex128)
        beams[:, 0, 0] = problem.batch.power**0.5
        return {"beamformers": beams}

    with pytest.raises(torchra.InputError, match=r"0\.001111 W for each element"):
        torchra.solve(oracle.scenario(1, radio__power_limit="element"), one_element)


class PowerForASumRate(torchra.GeneralFormulation):
    label = "Power (W)"
    less_is_better = True

    def utility(self, batch, signals):
        return signals.powers.sum(-1)

    def requirements(self, batch, signals):
        return 1 - signals.rates.sum(-1, keepdim=True) / 4


def test_a_users_cost_and_requirement():
    scenario = oracle.scenario(2, random__users=1)
    solution = torchra.solve(scenario, formulation=PowerForASumRate(), effort=0.2)
    exact = torchra.solve(oracle.scenario(2, random__users=1, require__rate=4), objective="least-power", effort=0.2)
    assert solution.feasible.all() and solution.rates.min() >= 4
    assert_close(dbm(solution.objective.numpy()), exact.objective.numpy(), atol=0.05, rtol=0)


def test_a_requirement_in_watts_is_refused():
    class InWatts(SumRate):
        def requirements(self, batch, signals):
            return signals.received_power[:, :1] - 1e-12

    with pytest.raises(torchra.InputError, match="share of its bound"):
        torchra.solve(oracle.scenario(1), formulation=InWatts())


class OverW(torchra.Formulation):
    def variables(self, batch):
        return [torchra.Variable("parts", initial=torch.eye(9, 6)[..., None].expand(9, 6, 2))]

    def beamformers(self, batch, channel, design):
        beams = torch.view_as_complex(design["parts"].contiguous())
        return beams * batch.power**0.5 / torch.linalg.matrix_norm(beams)[:, None, None]

    def value(self, batch, channel, design):
        return batch.wsr(self.rates(batch, channel, self.beamformers(batch, channel, design)))


def test_a_formulation_that_ends_far_from_converged_is_pointed_to_the_base():
    with pytest.warns(torchra.InputWarning, match="not converged.*GeneralFormulation"):
        torchra.solve(oracle.scenario(2, radio__power_dbm=30), formulation=OverW(), effort=0.3)


UPLINK = {"radio__link": "uplink"}
FLOOR = {"require__rate": 1}
ELEMENT = {"radio__power_limit": "element"}


@pytest.mark.parametrize(
    ("keys", "arguments", "message"),
    [
        (UPLINK, {"objective": "secrecy"}, "secrecy needs the downlink"),
        (UPLINK | {"random__targets": 1}, {}, "the uplink has no eavesdroppers"),
        (UPLINK | {"require__protected_dbm": -90}, {}, "protected_dbm needs the downlink"),
        (UPLINK | ELEMENT, {}, "needs the downlink"),
        (UPLINK | FLOOR | {"radio__power_control": False}, {"objective": "least-power"}, "power_control"),
        ({}, {"objective": "least-power"}, "set require.rate"),
        (FLOOR, {"objective": "capacity"}, "capacity"),
        (FLOOR, {"method": "ao"}, "ao"),
        (FLOOR | {"random__users": 2}, {"method": "two-user"}, "two-user"),
        (ELEMENT, {"precoder": "zf"}, "only one power limit"),
        (ELEMENT, {"objective": "capacity"}, "capacity"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(keys, arguments, message):
    with pytest.raises(torchra.InputError, match=message):
        torchra.solve(oracle.scenario(1, **keys), **arguments)


def test_least_power_refuses_a_drop_that_needs_no_power():
    drops = [{"users_m": [[30, 40, 1.5], [-20, 60, 1.5]], "roles": ["user", "target"]}, {"users_m": [[30, 40, 1.5]]}]
    with pytest.raises(torchra.InputError, match=r"drop 1 .* has no target"):
        torchra.solve(torchra.load_scenario({"drops": drops, "require": {"target_dbm": -60}}), objective="least-power")


def test_a_requirement_that_is_nan_is_refused():
    class Undefined(SumRate):
        def requirements(self, batch, signals):
            return signals.rates / signals.rates - 2

    with pytest.raises(torchra.InputError, match="is NaN"):
        torchra.solve(oracle.scenario(1, random__targets=1), formulation=Undefined())
