"""The uplink, max-min fairness, the sum capacity and fixed precoders, against closed forms and SciPy."""

import itertools
import math

import numpy as np
import pytest
import scipy.optimize
import torch
from support import oracle
from support.links import LINKS
from support.own_parts import ONE_USER, PEAK_SNR
from torch.testing import assert_close

import torchra
from torchra import InputError
from torchra.io import load_run

each_link = pytest.mark.parametrize("link", LINKS)
THREE = [[30, 40, 1.5], [-20, 60, 1.5], [25, 90, 1.5]]


def scenario(link, users, weights=None, power_dbm=10, **array):
    drop = {"users_m": users} | ({"weights": weights} if weights else {})
    return torchra.load_scenario({"radio": {**LINKS[link], "power_dbm": power_dbm}, "array": array, "drops": [drop]})


def fixed(problem, **arguments):
    """The solution for the unmoved array, and its channel in units of sqrt(noise / power)."""
    solution = torchra.solve(problem, scheme="fixed", effort=0.1, **arguments)
    oracle.assert_sound(problem, solution)
    channel = oracle.channel(problem, 0, solution.pose[0], solution.boresights[0])
    return solution, channel * (problem.power / problem.noise) ** 0.5


def mmse_sinr(channel, shares):
    def against_others(k):
        others = [p * np.outer(h, h.conj()) for i, (p, h) in enumerate(zip(shares, channel, strict=True)) if i != k]
        return np.vdot(channel[k], np.linalg.solve(sum(others, np.eye(channel.shape[1])), channel[k])).real

    return shares * np.array([against_others(k) for k in range(len(channel))])


@each_link
@pytest.mark.parametrize(
    "arguments", [{"objective": "max-min"}, {"objective": "capacity"}, {"precoder": "zf"}, {}], ids=str
)
def test_one_user_gets_the_peak_gain(link, arguments):
    solution = torchra.solve(scenario(link, ONE_USER), effort=0.03, **arguments)
    assert solution.objective.item() == pytest.approx(math.log2(1 + PEAK_SNR), abs=2e-3)


@each_link
def test_two_orthogonal_users(link):
    across = 60 * math.tan(math.pi / 6)
    problem = scenario(link, [[across, 60, 50], [-8 * across, 480, 50]], shape=[2, 1], directivity=0)
    fair, channel = fixed(problem, objective="max-min")
    snr = (abs(channel) ** 2).sum(-1)
    level = 1 / (1 / snr).sum() if link == "downlink" else snr.min()
    assert fair.objective.item() == pytest.approx(math.log2(1 + level), rel=1e-4)
    shares = (1 + (1 / snr).sum()) / 2 - 1 / snr if link == "downlink" else 1
    for objective in ("capacity", "wsr"):
        assert fixed(problem, objective=objective)[0].wsr.item() == pytest.approx(
            np.log2(1 + shares * snr).sum(), rel=1e-4
        )


@pytest.mark.parametrize("link", ["downlink", "uplink"])
@pytest.mark.parametrize(("shape", "power_dbm"), [([2, 2], 10), ([2, 1], 60), ([2, 2], -15)])
def test_weighted_max_min_is_the_optimum_that_scipy_finds(link, shape, power_dbm):
    weights = np.array([1, 2, 0.5])
    problem = scenario(link, THREE, list(weights), power_dbm, shape=shape, directivity=1)
    solution, channel = fixed(problem, objective="max-min")
    assert_close(solution.rates[0], solution.objective * torch.from_numpy(weights), rtol=1e-7, atol=0)

    def levels(x):
        shares = np.exp(x) / (np.exp(x).sum() if link == "downlink" else np.exp(x).max())
        return np.log2(1 + mmse_sinr(channel, shares)) / weights

    balanced = scipy.optimize.least_squares(lambda x: np.diff(np.log(levels(np.append(x, 0)))), [0, 0], xtol=1e-14)
    assert solution.objective.item() == pytest.approx(levels(np.append(balanced.x, 0)).min(), rel=1e-6)


@each_link
@pytest.mark.parametrize("power_dbm", [-10, 40])
def test_the_capacity_is_the_largest_log_determinant_and_beats_linear_beams(link, power_dbm):
    problem = scenario(link, THREE, power_dbm=power_dbm, shape=[2, 1], directivity=1)
    solution, channel = fixed(problem, objective="capacity")

    def log_det(shares):
        return np.linalg.slogdet(np.eye(2) + channel.conj().T @ (shares[:, None] * channel))[1] / math.log(2)

    limit = [{"type": "eq", "fun": lambda shares: shares.sum() - 1}] * (link == "downlink")
    best = scipy.optimize.minimize(lambda p: -log_det(p), [0.3] * 3, bounds=[(0, 1)] * 3, constraints=limit, tol=1e-14)
    assert solution.rates.sum().item() == pytest.approx(-best.fun, rel=1e-7)
    assert solution.wsr >= fixed(problem)[0].wsr - 1e-9


def test_uplink_power_control_finds_the_best_point_of_a_grid():
    problem = scenario("uplink", THREE, power_dbm=30, shape=[2, 1], directivity=1)
    solution, channel = fixed(problem)
    grid = itertools.product([0, 1e-3, 0.01, 0.1, 0.5, 1], repeat=3)
    assert solution.wsr.item() >= max(np.log2(1 + mmse_sinr(channel, np.array(p))).sum() for p in grid) - 1e-6
    assert solution.wsr > fixed(scenario("full power", THREE, power_dbm=30, shape=[2, 1], directivity=1))[0].wsr


@each_link
@pytest.mark.parametrize("precoder", ["zf", "rzf", "mrt"])
@pytest.mark.parametrize("shape", [[2, 2], [2, 1]])
def test_fixed_precoders_are_the_textbooks(link, precoder, shape):
    problem = scenario(link, THREE, shape=shape, directivity=1)
    solution, channel = fixed(problem, precoder=precoder)
    share = 1 / 3 if link == "downlink" else 1
    beams = {
        "zf": np.linalg.pinv(channel / np.linalg.norm(channel, axis=1, keepdims=True)),
        "rzf": channel.conj().T @ np.linalg.inv(channel @ channel.conj().T + np.eye(3) / share),
        "mrt": channel.conj().T,
    }[precoder]
    expected = beams / np.linalg.norm(beams, axis=0) * (share * problem.power) ** 0.5
    np.testing.assert_allclose(solution.beamformers[0], expected, atol=1e-9)


def test_the_geometry_is_optimized_for_the_precoder():
    problem = oracle.scenario(2)
    for_zf, for_mrt = (torchra.solve(problem, precoder=name, effort=0.3) for name in ("zf", "mrt"))
    for own, other, precode in ((for_zf, for_mrt, torchra.model.zf), (for_mrt, for_zf, torchra.model.mrt)):
        channel = problem.batch().channel(**other.geometry)
        assert (own.wsr > torchra.model.rates(channel, precode(channel, problem.power), problem.noise).sum(-1)).all()


PROBLEMS = {
    "uplink": ("uplink", {}),
    "max-min": ("downlink", {"objective": "max-min"}),
    "fair uplink": ("full power", {"objective": "max-min"}),
    "capacity": ("downlink", {"objective": "capacity"}),
    "fair zf": ("uplink", {"objective": "max-min", "precoder": "zf"}),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    ("method", "share"), [("search", "pose"), ("adam", None), ("pso", None), ("random", "geometry")]
)
def test_every_method_on_polarized_paths_with_users_that_do_not_count(name, method, share, tmp_path):
    arrays, (link, arguments) = oracle.path_arrays(users=4), PROBLEMS[name]
    arrays["gain"][0, 0] = arrays["gain_h"][0, 0] = 0
    arrays["users_m"][1, 1], arrays["weights"] = np.nan, np.array([[1, 1, 1, 1], [1, 1, 0, 1]])
    np.savez(tmp_path / "holes.npz", **arrays)
    array = {"polarization": "vertical", "pattern": "tr38901", "shape": [2, 2]}
    problem = torchra.load_scenario({"radio": LINKS[link], "array": array, "paths": {"file": tmp_path / "holes.npz"}})
    solution = torchra.solve(problem, method, share=share, effort=0.02, **arguments)
    oracle.assert_sound(problem, solution)
    assert solution.left_out.nonzero().tolist() == [[0, 0], [1, 2]]
    assert solution.objective.min() > 0.01


def test_the_chosen_objective_leads_every_report(cli):
    flags = ["--set", "random.drops=2", "--set", "radio.link=uplink", "--objective", "max-min", "--effort", 0.02]
    code, out, _ = cli("solve", *flags, "--out", "run")
    run = load_run("run")
    assert (code, out.splitlines()[1].split()[:2]) == (0, ["Least", "rate"])
    assert run.summary["objective_mean"] == pytest.approx(run.solution.rates.amin(-1).mean().item())
    assert oracle.events("run").Scalars("Objective/max-min")[-1].value == pytest.approx(run.summary["objective_mean"])
    saved = np.load("run/solution.npz")
    assert (saved["positions"].shape, saved["powers"].max()) == ((2, 9, 3), pytest.approx(0.01))
    for results in (
        torchra.compare(run.scenario, objective="max-min", effort=0.02),
        torchra.sweep(run.scenario, {"radio.link": ["uplink", "downlink"]}, objective="max-min", effort=0.02),
        torchra.evaluate("run", error_deg=1),
    ):
        assert "Least rate" in repr(results)
        assert any("Least rate" in axes.get_xlabel() + axes.get_ylabel() for axes in results.plot().axes)
        np.testing.assert_allclose(results["objective"], results["weakest_rate"])


def test_an_own_method_in_the_uplink_gives_receivers_and_powers():
    def matched(problem, powers=None):
        return {"beamformers": 7 * problem.channel({}).mH} | ({} if powers is None else {"powers": [powers]})

    solution = torchra.solve(scenario("uplink", THREE), matched, options={"powers": [0.01, 0.002, 0]})
    oracle.assert_sound(solution.scenario, solution)
    assert solution.powers[0].tolist() == pytest.approx([0.01, 0.002, 0])
    for link, powers, message in (
        ("uplink", None, "powers"),
        ("uplink", [0.011, 0, 0], "power limit"),
        ("full power", [0.01, 0.01, 0.002], "power_control is false"),
    ):
        with pytest.raises(InputError, match=message):
            torchra.solve(scenario(link, THREE), matched, options={"powers": powers})


@pytest.mark.parametrize(
    ("link", "arguments", "message"),
    [
        ("uplink", {"method": "ao"}, "only the downlink; use method search"),
        ("downlink", {"method": "ao", "objective": "capacity"}, "use method search"),
        ("downlink", {"method": "two-user", "precoder": "zf"}, "use method search"),
        ("downlink", {"objective": "capacity"}, "equal weights"),
        ("downlink", {"objective": "capacity", "precoder": "zf"}, "its own precoder"),
        ("downlink", {"precoder": "mmse"}, "unknown precoder"),
    ],
)
def test_refusals(link, arguments, message):
    with pytest.raises(InputError, match=message):
        torchra.solve(scenario(link, THREE[:2], [1, 1] if "method" in arguments else [1, 2]), **arguments)
    with pytest.raises(InputError, match="belongs to link"):
        torchra.load_scenario({"radio": {"power_control": False}})


def test_zero_forcing_is_not_ranked_by_its_loading():
    """In these drops, a loading that suits float32 favours two parallel users, for whom true ZF gets almost nothing."""
    scenario = oracle.scenario(13, random__seed=2)
    for drop in scenario[7:8], scenario[12:13]:
        usual, thorough = (torchra.solve(drop, precoder="zf", effort=effort).wsr for effort in (1, 10))
        assert thorough > 0.99 * usual > 15
