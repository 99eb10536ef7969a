"""What the methods find for several sites and for terminals, against optima that are known or that SciPy finds."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import brentq, minimize
from support import network

import torchra
from torchra import InputError
from torchra.methods.fits import Fit
from torchra.methods.multistart.lbfgs_rounds import lbfgs_round
from torchra.methods.multistart.panel_search import search_panels
from torchra.methods.multistart.site_search import search_sites
from torchra.methods.multistart.starts import Strategy

BAND = {"radio__bandwidth_mhz": 100, "radio__subcarriers": 2}
PATHS = {"random__paths": 4, "random__delay_spread_ns": 40, "array__pattern": "isotropic"}


def unmoved_channel(scenario, drop=0):
    """(N, rows, M) in units of sqrt(noise / power)."""
    geometry = dict(zip(("pose", "boresights"), scenario.batch().unmoved(), strict=True))
    noise = scenario.noise / scenario.band.subcarriers
    return network.channel(scenario, drop, geometry) * np.sqrt(scenario.power / noise)


def capacity(matrices, streams):
    gains = np.linalg.svd(matrices, compute_uv=False)[:, :streams].ravel() ** 2
    level = brentq(lambda level: np.maximum(level - 1 / gains, 0).sum() - 1, 0, 1e9)
    return np.log2(np.maximum(level * gains, 1)).sum() / len(matrices)


class SumOfRates(torchra.GeneralFormulation):
    def utility(self, batch, signals):
        return signals.rates.sum(-1)


@pytest.mark.parametrize(("power", "streams", "band"), [(-15, 3, {}), (10, 3, BAND), (30, 2, {})])
def test_one_user_reaches_the_water_filling_capacity(power, streams, band):
    keys = {"terminal__antennas": 3, "terminal__streams": streams, "radio__power_dbm": power, "array__shape": [4, 1]}
    scenario = network.scenario(1, drops=1, users=1, **keys, **PATHS, **band)
    expected = capacity(unmoved_channel(scenario), streams)
    for objective in ("wsr", "capacity", "max-min"):
        exact = torchra.solve(scenario, scheme="fixed", objective=objective)
        assert float(exact.objective) == pytest.approx(expected, rel=1e-9)
    network.assert_sound(exact)
    general = torchra.solve(scenario, scheme="fixed", formulation=SumOfRates(), effort=0.2)
    assert float(general.wsr) == pytest.approx(expected, rel=1e-4)


def best_of_scipy(loss, size, starts, **settings):
    rng = np.random.default_rng(0)
    return min(minimize(loss, rng.uniform(0, 1, size), **settings).fun for _ in range(starts))


@pytest.mark.parametrize("link", ["downlink", "uplink"])
def test_single_antennas_find_the_best_power_control(link):
    drops = [{"users_m": [[10, 20, 1.5], [-15, 0, 1.5], [30, -20, 1.5]], "weights": [1, 2, 1.5], "serving": [0, 1, 2]}]
    content = {"sites": network.SITES, "drops": drops, "array": {"shape": [1, 1]}, "radio": {"link": link}}
    scenario = torchra.load_scenario(content)
    gains = np.abs(unmoved_channel(scenario)[0]) ** 2
    gains = gains.T if link == "uplink" else gains
    powers = np.array(list(itertools.product(np.linspace(0, 1, 51) ** 2, repeat=3)))
    signals = powers * np.diag(gains)
    rates = np.log2(1 + signals / (powers @ gains.T - signals + 1))
    weights = np.array(drops[0]["weights"])
    with np.errstate(divide="ignore"):
        grid = {"wsr": (rates @ weights).max(), "proportional": (np.log(rates) @ weights).max()}
    for objective, best in grid.items():
        solution = torchra.solve(scenario, scheme="fixed", objective=objective, effort=0.2)
        network.assert_sound(solution)
        assert best - 1e-4 <= float(solution.objective) <= best + 0.01


@pytest.mark.parametrize("cooperation", ["cells", "joint"])
def test_the_least_power_of_two_sites_is_that_of_the_cone_program(cooperation):
    scenario = network.scenario(
        drops=1, users=3, require__rate=1, radio__power_dbm=20, radio__cooperation=cooperation, **PATHS
    )
    solution = torchra.solve(scenario, scheme="fixed", objective="least-power", effort=0.2)
    network.assert_sound(solution)
    matrix = unmoved_channel(scenario)[0]
    allowed = scenario.serves[0].numpy().repeat(2, 0)

    def beams(x):
        return (x[:12] + 1j * x[12:]).reshape(4, 3) * allowed

    def margins(x):
        received = matrix @ beams(x)
        return np.diag(received).real * np.sqrt(2) - np.sqrt((np.abs(received) ** 2).sum(1) + 1)

    settings = {"method": "SLSQP", "constraints": {"type": "ineq", "fun": margins}, "tol": 1e-12}
    least = best_of_scipy(lambda x: (np.abs(beams(x)) ** 2).sum(), 24, 1, **settings)
    assert least < 1 and solution.feasible.all()
    assert float(solution.objective) == pytest.approx(10 * np.log10(least * scenario.power) + 30, abs=0.01)


@pytest.mark.parametrize("streams", [1, 2])
def test_the_secrecy_rate_of_a_terminal_is_what_scipy_finds_over_the_beamformers(streams):
    keys = {"terminal__antennas": 2, "terminal__streams": streams, "array__shape": [3, 1], "radio__power_dbm": 5}
    scenario = network.scenario(1, drops=1, users=1, random__eavesdroppers=1, **keys, **PATHS)
    solution = torchra.solve(scenario, scheme="fixed", objective="secrecy", effort=0.2)
    heard = network.assert_sound(solution)[0]
    assert float(solution.objective) == pytest.approx(heard[0, 0] - heard[1, 0])
    matrix = unmoved_channel(scenario)[0] * np.sqrt(scenario.noise)

    def loss(x):
        rates = network.heard(scenario, matrix, x.view(complex).reshape(3, -1) / np.linalg.norm(x))
        return rates[1, 0] - rates[0, 0]

    assert float(solution.objective) >= -best_of_scipy(loss, 12 * streams, 1, tol=1e-3) - 0.01


COMBINATIONS = {
    "sectors on mounts": ({"array__panels": 2, "array__min_panel_angle_deg": 90, "array__max_turn_deg": 30}, {}),
    "joint, per element": ({"radio__cooperation": "joint", "radio__power_limit": "element", **BAND}, {}),
    "cells, per element": ({"radio__power_limit": "element", "terminal__antennas": 2}, {"method": "pso"}),
    "uplink at full power": ({"radio__link": "uplink", "radio__power_control": False}, {"method": "adam"}),
    "joint uplink": ({"radio__link": "uplink", "radio__cooperation": "joint"}, {"objective": "max-min"}),
    "shared pose": ({"terminal__antennas": 2, "terminal__streams": 1}, {"share": "pose", "scheme": "pose"}),
    "moving users": ({"radio__link": "uplink", "terminal__movable_wavelengths": [1, 1], **PATHS}, {"method": "random"}),
}


@pytest.mark.parametrize(("keys", "arguments"), COMBINATIONS.values(), ids=COMBINATIONS)
def test_a_network_combines_with_the_other_features(keys, arguments):
    network.assert_sound(torchra.solve(network.scenario(users=3, **keys), effort=0.004, **arguments))


def test_requirements_count_all_antennas_of_a_receiver():
    roles = {"random__targets": 1, "random__protected": 1, "terminal__antennas": 2, "terminal__streams": 1}
    needs = {"require__rate": 1, "require__target_dbm": -72, "require__protected_dbm": -90}
    scenario = network.scenario(drops=1, users=2, array__shape=[2, 2], **roles, **needs, **PATHS)
    solution = torchra.solve(scenario, scheme="fixed", effort=0.02)
    network.assert_sound(solution)
    received = network.channel(scenario, 0, solution.geometry)[0] @ solution.beamformers[0].numpy()
    target_dbm, protected_dbm = 10 * np.log10((np.abs(received) ** 2).reshape(4, -1).sum(1)[2:]) + 30
    assert solution.feasible.all() and solution.rates[0, :2].min() >= 1
    assert target_dbm >= -72 and protected_dbm <= -90


def test_only_users_move_their_antennas():
    keys = {"random__eavesdroppers": 1, "terminal__antennas": 2, "terminal__movable_wavelengths": [1, 0]}
    scenario = network.scenario(1, drops=1, users=1, **keys, **PATHS)
    solution = torchra.solve(scenario, scheme="terminal_positions", objective="secrecy", effort=0.005)
    network.assert_sound(solution)
    moved = np.abs(solution.variables["terminal_positions"][0].numpy() - network.line(scenario)).max((1, 2))
    assert moved[0] > 1e-3 and moved[1] == 0


def test_one_moving_antenna_finds_the_best_point_of_its_region():
    keys = {"array__shape": [1, 1], "terminal__movable_wavelengths": [5, 5], **PATHS}
    scenario = network.scenario(1, users=1, **keys)
    solution = torchra.solve(scenario, scheme="terminal_positions")
    grid = np.array(list(itertools.product(np.linspace(-2.5, 2.5, 201), repeat=2)))
    phases = np.exp(2j * np.pi * scenario.drops.arrival[:, 0, :, :2].numpy() @ grid.T)
    best = np.abs((scenario.drops.gain[:, 0, :, None].numpy() * phases).sum(1)).max(1) ** 2
    np.testing.assert_allclose(solution.wsr, np.log2(1 + best * scenario.power / scenario.noise), rtol=1e-3)


def test_more_cooperation_and_more_streams_give_more():
    def wsr(**keys):
        return torchra.solve(
            network.scenario(users=2, terminal__antennas=2, **keys, **PATHS), scheme="fixed", effort=0.1
        ).wsr

    one_stream, cells, joint = wsr(terminal__streams=1), wsr(), wsr(radio__cooperation="joint")
    assert (one_stream <= cells + 1e-3).all() and (cells < joint).all()


def test_the_search_site_by_site_frees_a_site_that_faces_away():
    problem = torchra.make_problem(network.scenario(drops=1, users=2), scheme="pose", effort=0.25)
    found = torchra.optimize(problem)
    best = {name: found[name] for name in problem.variables}
    backwards = best["pose"].clone()
    backwards[:, 1] *= torch.tensor([-1.0, 1.0, -1.0])
    stuck = Fit(best | {"pose": backwards}, torch.tensor([True]))
    assert problem.value(stuck.design) < 0.8 * problem.value(best)
    assert problem.value(search_sites(Strategy(lbfgs_round), problem, stuck).design) > 0.999 * problem.value(best)


def test_the_search_panel_by_panel_frees_a_shared_panel_that_faces_away():
    problem = torchra.make_problem(network.scenario(users=2), scheme="pose", share="pose", effort=0.25)
    aimed = problem.aimed()
    backwards = aimed["pose"].clone()
    backwards[:, 1] *= torch.tensor([-1.0, 1.0, -1.0])
    stuck = Fit(aimed | {"pose": backwards}, torch.tensor([True]))
    assert problem.value(stuck.design).sum() < 0.8 * problem.value(aimed).sum()
    assert problem.value(search_panels(Strategy(lbfgs_round), problem, stuck).design).sum() > problem.value(aimed).sum()


def test_a_method_may_not_let_a_site_serve_the_user_of_another():
    def everywhere(problem):
        return {"beamformers": torch.full(problem.batch.beamformer_shape, 1e-3, dtype=torch.complex128)}

    with pytest.raises(InputError, match="another site's receiver"):
        torchra.solve(network.scenario(), everywhere, "fixed")
    network.assert_sound(torchra.solve(network.scenario(radio__cooperation="joint"), everywhere, "fixed"))


@pytest.mark.parametrize(
    ("sites", "keys", "arguments", "message"),
    [
        (1, {}, {"scheme": "terminal_positions"}, "set terminal.movable_wavelengths"),
        (2, {}, {"method": "ao"}, "only one site"),
        (2, {"radio__link": "uplink"}, {"objective": "capacity"}, 'capacity takes no cooperation = "cells"'),
        (2, {"radio__cooperation": "joint"}, {"precoder": "zf"}, "precoder zf .* several sites"),
        (1, {"terminal__antennas": 2}, {"objective": "capacity"}, "capacity takes no terminal.antennas"),
        (1, {"terminal__antennas": 2}, {"method": "two-user"}, "only users with one antenna"),
        (1, {"terminal__antennas": 2, "radio__link": "uplink"}, {}, '"uplink" takes no terminal.antennas'),
    ],
)
def test_what_cannot_be_combined_is_refused_by_name(sites, keys, arguments, message):
    with pytest.raises(InputError, match=message):
        torchra.solve(network.scenario(sites, users=2, **keys), **arguments)


def test_a_design_module_refuses_cells():
    with pytest.raises(InputError, match="knows no cells"):
        torchra.model.Design.unmoved(network.scenario().batch())
