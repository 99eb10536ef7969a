import math

import numpy as np
import pytest
import torch
from support import oracle
from support.solving import QUICK, listed
from torch.testing import assert_close

import torchra
from torchra.engine.plan import make_plan
from torchra.model.solution import StopReason
from torchra.optim import WMMSE, FrankWolfe, RiemannianLBFGS, TrustRegion
from torchra.options import SCHEMES, AOOptions

each_method = pytest.mark.parametrize("method", QUICK)


def quick(problem, method, scheme="joint", **arguments):
    solution = torchra.solve(problem, method, scheme, **QUICK[method], **arguments)
    oracle.assert_sound(problem, solution)
    return solution


@each_method
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_is_sound(method, scheme):
    assert quick(oracle.scenario(2), method, scheme).wsr.min() > 1


@each_method
@pytest.mark.parametrize("power_dbm", [10, 70])
def test_float32_results_are_exactly_feasible(method, power_dbm):
    problem = oracle.scenario(2, radio__power_dbm=power_dbm, array__shape=[2, 2])
    assert quick(problem, method, dtype="float32").wsr.mean() > 0.8 * quick(problem, method).wsr.mean()


EDGES = {
    "one element": lambda: oracle.scenario(1, array__shape=[1, 1]),
    "a line": lambda: oracle.scenario(1, array__shape=[1, 4]),
    "no steering": lambda: oracle.scenario(1, array__max_steer_deg=0),
    "a hemisphere": lambda: oracle.scenario(1, array__max_steer_deg=90),
    "co-located": lambda: listed([[10, 40, 1.5]] * 3),
    "straight below": lambda: listed([[0, 0, 1.5], [5, 30, 1.5]], polarization="vertical"),
    "opposite": lambda: listed([[40, 0, 50], [-40, 0, 50], [0, 30, 1.5]]),
    "hidden at the start": lambda: listed([[10, -40, 1.5], [-30, 20, 1.5]]),
} | {
    f"grazing, p = {p}": lambda p=p: listed(
        *[[[60 * math.sin(a), round(60 * math.cos(a), 12), 50], [0, 40, 1.5]] for a in np.radians([89.9, 90, 90.1])],
        directivity=p,
    )
    for p in (0, 0.5, 4)
}


@each_method
@pytest.mark.parametrize("edge", EDGES)
def test_edge_cases(method, edge):
    problem = EDGES[edge]()
    if edge == "straight below":
        # The oracle's azimuth is undefined there.
        assert torchra.solve(problem, method, **QUICK[method]).wsr.min() > 0
    else:
        assert quick(problem, method).wsr.min() > 0


@pytest.mark.parametrize(("method", "effort"), [("search", 1), ("ao", 0.1), ("adam", 0.3)])
def test_one_user_gets_the_peak_gain_of_every_element(method, effort):
    problem = listed([[40, 60, 1.5]])
    snr = 1e9 * 9 * 18 * (problem.array.wavelength / (4 * math.pi * math.hypot(40, 60, 48.5))) ** 2
    assert torchra.solve(problem, method, effort=effort).wsr.item() == pytest.approx(math.log2(1 + snr), abs=2e-3)


@each_method
def test_users_without_a_path_and_paths_that_cancel(method, tmp_path):
    arrays = oracle.path_arrays(drops=3, paths=2)
    arrays["gain"][0, 0], arrays["gain"][2] = 0, 0
    arrays["gain"][1, 0], arrays["direction"][1, 0] = [1e-4, -1e-4], [0, 1, 0]
    np.savez(tmp_path / "holes.npz", **arrays)
    solution = quick(torchra.load_scenario({"paths": {"file": tmp_path / "holes.npz"}}), method)
    assert solution.rates[:, 0].max() < 1e-12
    assert solution.wsr[:2].min() > 10
    assert solution.wsr[2] == 0


def test_a_user_without_a_path_costs_the_others_nothing(tmp_path):
    arrays, wsr = oracle.path_arrays(), []
    arrays["gain"][:, 0] = arrays["gain_h"][:, 0] = 0
    for position in (arrays["users_m"][:, 0].copy(), np.nan):
        arrays["users_m"][:, 0] = position
        np.savez(tmp_path / "holes.npz", **arrays)
        wsr.append(torchra.solve(torchra.load_scenario({"paths": {"file": tmp_path / "holes.npz"}}), "ao", "fixed").wsr)
    assert_close(*wsr)


@each_method
def test_drops_of_different_sizes(method):
    small = [[10, 40, 1.5], [-30, 50, 1.5]]
    solution = quick(listed([*small, [50, 9, 1.5], [0, 90, 1.5]], small), method)
    assert not solution.beamformers[1, :, 2:].any()
    assert solution.wsr[1].item() == pytest.approx(quick(listed(small), method).wsr.item(), rel=0.03)


def lopsided(direction):
    return 6 * (direction[..., 2] + 0.4 * direction[..., 0]).clamp_min(0) ** 4


@each_method
@pytest.mark.parametrize("elements", ["vertical", "tr38901", "function", "no gradient"])
def test_other_elements(method, elements, tmp_path):
    problem = {
        "vertical": lambda: oracle.traced(tmp_path, array__polarization="vertical"),
        "tr38901": lambda: oracle.scenario(1, array__pattern="tr38901"),
        "function": lambda: oracle.scenario(1).with_pattern(lopsided),
        "no gradient": lambda: oracle.scenario(1).with_pattern(lambda d: torch.ones_like(d[..., 0])),
    }[elements]()
    assert (
        quick(problem, method, observer=lambda progress: None).wsr.mean()
        > 0.99 * quick(problem, method, "fixed").wsr.mean()
    )


def test_users_all_around_need_visibility_off():
    around = [[40, 0, 30], [-20, 35, 30], [-20, -35, 30], [0, 0, 90]]
    with pytest.raises(torchra.InputError, match=r"drop 0 .* visibility = false"):
        torchra.solve(listed(around))
    assert quick(listed(around, visibility=False), "search").hidden.any()
    assert quick(listed(around), "search", "fixed").hidden.tolist() == [[False, False, True, False]]


def test_ao_never_falls_and_every_iterate_is_feasible(monkeypatch):
    problem, seen, used = oracle.scenario(6), [], set()
    for kind in (WMMSE, TrustRegion, FrankWolfe):
        monkeypatch.setattr(kind, "_check_group", lambda self, group: used.add(type(self)))
    solution = torchra.solve(problem, "ao", options={"rounds": 8}, observer=seen.append)
    assert used == {WMMSE, TrustRegion, FrankWolfe}
    assert torch.stack([progress.wsr for progress in seen]).diff(dim=0).min() > -1e-10
    for progress in seen:
        assert (problem.batch().user_directions @ progress.pose[..., 2:]).min() >= -1e-12
        assert progress.boresights[..., 2].min() >= 0.5**0.5 - 1e-12
    assert_close(seen[-1].wsr, solution.wsr)


def short_ao(**changes):
    options = {**QUICK["ao"]["options"], "rounds": 4, **changes}
    return torchra.solve(oracle.scenario(3), "ao", options=options).wsr


@pytest.fixture(scope="module")
def unchanged_ao():
    return short_ao()


@pytest.mark.parametrize("name", AOOptions.model_fields)
def test_every_constant_of_ao_has_an_effect(name, unchanged_ao):
    changes = {
        "start": "unmoved",
        "restart": False,
        "rounds": 1,
        "exact_rounds": 0,
        "short_share": 1,
        "wmmse_iterations": 1,
    }
    by_ending = {"tolerance": 50, "iterations": 1, "step": 0.9, "shrink": 0.3, "armijo": 0.9, "radius": 0.03}
    value = changes.get(name, by_ending.get(name.split("_")[-1]))
    assert not torch.equal(short_ao(**{name: value}), unchanged_ao)


def first_report(problem, method, scheme, **arguments):
    seen = []
    torchra.solve(problem, method, scheme, effort=0.01, observer=lambda p: seen.append(p) or True, **arguments)
    return seen[0]


@each_method
def test_the_aimed_start_looks_at_the_strongest_users_in_turn(method):
    users = np.array([[60, 60, 0], [-10, 30, 0], [-90, 20, 0]])
    ways = (users - [0, 0, 50]) / np.linalg.norm(users - [0, 0, 50], axis=1, keepdims=True)
    start = first_report(listed(users, shape=[2, 2], max_steer_deg=90), method, "joint")
    np.testing.assert_allclose(start.pose[0, :, 2], ways.sum(0) / np.linalg.norm(ways.sum(0)), atol=1e-12)
    np.testing.assert_allclose(start.boresights[0] @ start.pose[0].T, ways[[1, 0, 2, 1]], atol=1e-12)


@pytest.mark.parametrize("method", ["ao", "adam"])
def test_a_start_moves_only_what_the_scheme_moves(method, tmp_path):
    problem = oracle.traced(tmp_path, users=1, array__max_steer_deg=90)
    pose, boresights = problem.batch().unmoved()
    strongest = (problem.drops.gain.abs()).argmax(-1)[:, 0]
    ways = problem.drops.direction[[0, 1], 0, strongest]
    turned, steered = (first_report(problem, method, scheme) for scheme in ("pose", "boresight"))
    assert_close((turned.pose[..., 2], turned.boresights), (ways, boresights))
    assert_close((steered.pose, (pose @ steered.boresights.mT)[..., 0]), (pose, ways))
    unmoved = first_report(problem, method, "joint", options={"start": "unmoved"})
    assert_close((unmoved.pose, unmoved.boresights), (pose, boresights))


def test_default_ao_is_as_good_as_exact_ao():
    problem = oracle.scenario(4, radio__power_dbm=30)
    brief = {"rounds": 4, "pose_iterations": 4, "boresight_iterations": 4, "wmmse_iterations": 10}
    for start, tolerance in (("aimed", 0.01), ("unmoved", 0)):
        default, exact = (
            torchra.solve(problem, "ao", options={**brief, "start": start, "exact_rounds": n}).wsr for n in (None, 4)
        )
        assert_close(default.mean(), exact.mean(), rtol=tolerance, atol=0)


@pytest.mark.parametrize("share", [None, "geometry"])
def test_search_reports_every_third_pass_with_its_true_rate(share):
    problem, seen = oracle.scenario(2, random__users=1), []
    solution = torchra.solve(problem, share=share, observer=seen.append)
    assert set(np.diff([progress.iteration for progress in seen])) <= {0, 1, 2, 3}
    assert np.diff([[progress.fraction, progress.seconds] for progress in seen], axis=0).min() >= 0
    for progress in seen:
        gain = problem.batch().channel(progress.pose, progress.boresights).abs().square().sum((1, 2))
        assert_close(progress.wsr, torch.log2(1 + gain * problem.power / problem.noise))
    assert_close(seen[-2].wsr, solution.wsr, atol=1e-4, rtol=0)
    assert torch.equal(solution.wsr, torchra.solve(problem, share=share).wsr)


@pytest.mark.parametrize("power_dbm", [-40, -80])
def test_at_a_vanishing_snr_search_serves_the_strongest_user(power_dbm):
    with pytest.warns(torchra.InputWarning):
        problem = oracle.scenario(3, radio__power_dbm=power_dbm - 10, random__clusters=0)
    distance = (problem.drops.users - problem.array.centre).norm(dim=-1).amin(-1)
    snr = 9 * 18 * (problem.array.wavelength / (4 * math.pi * distance)) ** 2 * problem.power / problem.noise
    assert_close(torchra.solve(problem).wsr, snr.log1p() / math.log(2), rtol=5e-3, atol=0)


def test_search_is_ahead_of_the_others():
    problem = oracle.scenario(6)
    wsr = {scheme: torchra.solve(problem, scheme=scheme).wsr for scheme in SCHEMES}
    assert (wsr["joint"] > torch.maximum(wsr["pose"], wsr["boresight"])).all()
    assert (torch.minimum(wsr["pose"], wsr["boresight"]) > wsr["fixed"]).all()
    assert wsr["joint"].mean() > 1.1 * torchra.solve(problem, "ao", effort=0.2, options={"start": "unmoved"}).wsr.mean()
    assert (wsr["joint"] > torchra.solve(problem, "ao").wsr).all()
    batch = problem.batch()
    channel = batch.channel(*batch.unmoved())
    plain = torchra.model.rates(channel, torchra.beamform(channel, problem.power, problem.noise), problem.noise)
    assert (wsr["fixed"] > plain.sum(-1) - 1e-3).all()


def test_a_seed_fixes_the_result_and_leaves_global_state_alone():
    problem, state = oracle.scenario(), torch.get_rng_state()
    first, again, other = (torchra.solve(problem, seed=seed, effort=0.2) for seed in (1, 1, 2))
    assert torch.equal(first.pose, again.pose)
    assert not torch.equal(first.pose, other.pose)
    assert torch.equal(state, torch.get_rng_state())


def test_starts_do_not_depend_on_chunking():
    def starts(chunk):
        return list(make_plan(chunk, seed=3).problem(chunk).sample(5).values())

    problem = oracle.scenario(5)
    assert_close([tensor[:, 2:4] for tensor in starts(problem)], starts(problem[2:4]), atol=1e-14, rtol=0)


@pytest.mark.parametrize("share", [None, "pose"])
def test_small_chunks_and_tiles_give_the_same_result(monkeypatch, share):
    problem = oracle.scenario(4, random__users=3)
    whole = torchra.solve(problem, share=share, effort=0.2)
    monkeypatch.setattr("torchra.methods.tiles.chunk_terms", lambda device: 170)
    assert quick(problem, "search", share=share, observer=lambda progress: None).wsr.mean() == pytest.approx(
        whole.wsr.mean().item(), rel=5e-3
    )


@each_method
def test_an_observer_can_stop_a_solve(method, monkeypatch):
    monkeypatch.setattr("torchra.methods.tiles.chunk_drops", lambda *size: 2)
    # On a fast machine, search would end before it sends its first group of reports.
    monkeypatch.setattr("torchra.methods.multistart.rounds._REPORT_SECONDS", 0)
    problem = oracle.scenario(6)
    solution = quick(problem, method, observer=lambda progress: progress.drops.start == 2)
    assert solution.interrupted
    assert len(solution) == 4
    assert (solution.stop_reasons == StopReason.INTERRUPTED).tolist() == [False, False, True, True]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_solve_works_with_gradients_off(mode):
    with mode():
        assert quick(oracle.scenario(1), "search").wsr.min() > 1


@pytest.mark.parametrize(
    "options",
    [
        {"formulation": "dual"},
        {"optimizer": lambda parameters: torch.optim.Adam(parameters, lr=0.1)},
        {"optimizer": lambda parameters: torch.optim.LBFGS(parameters, lr=0.3, max_iter=2)},
        {"optimizer": lambda parameters: RiemannianLBFGS(parameters, max_iter=1), "formulation": "dual"},
    ],
)
def test_other_optimizers_in_adams_place(options):
    problem = oracle.scenario(2)
    assert quick(problem, "adam", options=options).wsr.mean() > 1.2 * quick(problem, "adam", "fixed").wsr.mean()


@pytest.mark.parametrize("method", ["search", "adam"])
@pytest.mark.parametrize("source", ["points", "traced"])
def test_sharing(method, source, tmp_path):
    problem = oracle.scenario(4) if source == "points" else oracle.traced(tmp_path, drops=3)
    pose, geometry = (quick(problem, method, share=share) for share in ("pose", "geometry"))
    assert (pose.pose == pose.pose[0]).all()
    assert not (pose.boresights == pose.boresights[0]).all()
    assert (geometry.pose == geometry.pose[0]).all()
    assert (geometry.boresights == geometry.boresights[0]).all()
    assert min(pose.wsr.mean(), geometry.wsr.mean()) > quick(problem, method, "fixed").wsr.mean()


@pytest.mark.parametrize(
    ("scheme", "share"), [("joint", "pose"), ("joint", "geometry"), ("boresight", "geometry"), ("pose", "pose")]
)
def test_sharing_among_more_drops_than_are_sampled(monkeypatch, scheme, share):
    monkeypatch.setattr("torchra.methods.multistart.sharing._SAMPLE", 2)
    problem = oracle.scenario(5)
    assert quick(problem, "search", scheme, share=share).wsr.mean() > 1.3 * quick(problem, "search", "fixed").wsr.mean()


def test_sharing_among_equal_drops_costs_nothing():
    problem = listed(*[[[10, 40, 1.5], [-30, 50, 1.5]]] * 3)
    assert_close(
        torchra.solve(problem, share="geometry", effort=0.5).wsr, torchra.solve(problem).wsr, atol=0.02, rtol=0
    )


@pytest.mark.parametrize("method", ["search", "adam"])
def test_proportional_fairness_serves_everyone(method):
    problem = oracle.scenario(3, array__shape=[2, 2])
    greedy, fair = quick(problem, method), quick(problem, method, objective="proportional")
    assert (greedy.served < 6).all()
    assert (fair.served == 6).all()
    assert_close(fair.log_rate_sum, fair.rates.log().sum(-1))
    assert fair.wsr.mean() < greedy.wsr.mean()


def test_a_custom_objective_ignores_padding_and_its_own_scale():
    three = [[30, 40, 1.5], [-20, 60, 1.5], [25, 45, 1.5]]

    def harmonic(rates):
        return -1e-7 * (1 / rates).sum(-1)

    for objective in (harmonic, lambda rates: -torch.logsumexp(-3 * rates, -1)):
        padded = torchra.solve(listed(three, [*three, [70, 10, 1.5]]), objective=objective).rates[0, :3]
        assert_close(padded, torchra.solve(listed(three), objective=objective).rates[0], atol=0.3, rtol=0)
    problem = oracle.scenario(3)
    by_search, by_adam = (torchra.solve(problem, m, objective=harmonic, effort=0.4).rates for m in ("search", "adam"))
    assert harmonic(by_adam).mean() > 1.3 * harmonic(by_search).mean()


@each_method
def test_the_unit_of_the_weights_does_not_matter(method):
    def user_rates(unit):
        drop = {"users_m": [[30, 40, 1.5], [-20, 60, 1.5], [25, 45, 1.5]], "weights": [unit, 2 * unit, unit]}
        return quick(torchra.load_scenario({"drops": [drop]}), method).rates

    assert_close(user_rates(2.0**-20), user_rates(1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_pattern_may_hold_tensors_of_either_precision(dtype):
    axis, problem = torch.tensor([0, 0, 1], dtype=dtype), oracle.scenario(1, random__users=2)
    found = torchra.solve(problem.with_pattern(lambda direction: 18 * (direction @ axis).clamp_min(0) ** 8))
    assert_close(found.wsr, torchra.solve(problem).wsr, atol=0.02, rtol=0)


def test_fair_powers_of_orthogonal_users_are_the_optimum():
    across = 60 * math.tan(math.pi / 6)
    problem = listed([[across, 60, 50], [-8 * across, 480, 50]], shape=[2, 1], directivity=0)
    batch = problem.batch()
    snr = batch.channel(*batch.unmoved())[0].abs().square().sum(-1).numpy() * 1e9
    share = np.linspace(0, 1, 100_001)[1:-1, None] * [1, -1] + [0, 1]
    grid = np.log2(1 + share * snr)
    for objective, value in (("proportional", np.log), (lambda rates: -(1 / rates).sum(-1), lambda rates: -1 / rates)):
        found = torchra.solve(problem, scheme="fixed", objective=objective).rates[0]
        np.testing.assert_allclose(found, grid[value(grid).sum(1).argmax()], atol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "serch"}, "did you mean 'search'"),
        ({"scheme": "all"}, "scheme"),
        ({"effort": 0}, "effort"),
        ({"effort": math.nan}, "effort"),
        ({"seed": -1}, "seed"),
        ({"dtype": torch.float16}, "dtype"),
        ({"device": "mps"}, "device"),
        ({"device": "cuda:99"}, "not available"),
        ({"method": "ao", "share": "pose"}, "search or adam"),
        ({"method": "ao", "objective": "proportional"}, "search or adam"),
        ({"scheme": "fixed", "share": "pose"}, "does not move"),
        ({"method": "two-user"}, "2 users"),
        ({"method": "ao", "options": {"round": 3}}, "did you mean 'rounds'"),
        ({"method": "ao", "options": {"pose_shrink": 2}}, "pose_shrink"),
        ({"objective": lambda rates: rates.sum()}, "last axis"),
        ({"objective": lambda r, w: r.sum(-1)}, r"f\(rates, weights\)"),
        ({"objective": lambda rates: -rates.sum(-1)}, "sign"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(torchra.InputError, match=message):
        torchra.solve(oracle.scenario(), **arguments)


def test_settings_without_effect_get_a_warning():
    with pytest.warns(torchra.InputWarning, match="short_share has no effect"):
        make_plan(oracle.scenario(1), "ao", options={"start": "unmoved", "short_share": 0.2})
    with pytest.warns(torchra.InputWarning, match="min_panel_angle_deg has no effect on one panel"):
        oracle.scenario(1, array__min_panel_angle_deg=30)
