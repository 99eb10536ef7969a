"""Codebooks, ports and a user's discrete variables, against every combination in plain NumPy."""

import itertools

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist
from support import oracle

import torchra
from torchra.io import load_run
from torchra.model import ray_channel

ANGLES = [[0, 0], [40, 0], [-20, 35], [-20, -35]]
PAN, TILT = np.radians(ANGLES).T
AIMS = np.stack([-np.sin(PAN) * np.cos(TILT), np.sin(TILT), np.cos(PAN) * np.cos(TILT)], 1)
GRID = np.array([[x, y, 0] for y in (-0.3, 0, 0.3) for x in (-0.6, -0.2, 0.2, 0.6)])
SMALL = {"array__shape": [3, 1], "array__normal": [0, 1, -1], "random__users": 3, "random__rcs_m2": 1000}
CODEBOOK = {"array__codebook_deg": ANGLES}
PORTS = {"array__movable_wavelengths": [1.2, 0.6], "array__ports": [4, 3]}
UPLINK = {"radio__link": "uplink"}


def capacities(scenario, channels):
    gram = channels @ channels.conj().swapaxes(-1, -2) * scenario.power / scenario.noise
    return np.linalg.slogdet(np.eye(gram.shape[-1]) + gram)[1] / np.log(2)


def every_codeword(scenario, drop):
    table = np.stack([oracle.channel(scenario, drop, scenario.array.start_pose, [aim] * 3) for aim in AIMS], -1)
    return np.stack([table[:, range(3), numbers] for numbers in itertools.product(range(4), repeat=3)])


def every_layout(scenario, drop):
    array = scenario.array
    table = oracle.channel(scenario, drop, array.start_pose, [oracle.UP] * 12, GRID * array.wavelength)
    layouts = [list(ports) for ports in itertools.combinations(range(12), 3) if pdist(GRID[list(ports)]).min() > 0.4999]
    return np.stack([table[:, ports] for ports in layouts])


def assert_on_choices(solution):
    assert cdist(solution.boresights.reshape(-1, 3), AIMS).min(1).max() < 1e-12
    if solution.array.ports:
        assert cdist(solution.positions.reshape(-1, 3) / solution.array.wavelength, GRID).min(1).max() < 1e-12


@pytest.mark.parametrize("shares", [False, True])
@pytest.mark.parametrize(
    ("keys", "name", "every"), [(CODEBOOK, "boresights", every_codeword), (PORTS, "positions", every_layout)]
)
def test_search_and_exhaustive_reach_the_best_combination(keys, name, every, shares):
    scenario = oracle.scenario(4, **SMALL, **UPLINK, **keys)
    table = np.stack([capacities(scenario, every(scenario, drop)) for drop in range(4)])
    best = table[:, table.sum(0).argmax()] if shares else table.max(1)
    for method in ("exhaustive", "search"):
        solution = torchra.solve(scenario, method, name, objective="capacity", share=name if shares else None)
        np.testing.assert_allclose(solution.wsr, best, atol=1e-8)
        oracle.assert_sound(scenario, solution)
        assert_on_choices(solution)


def test_search_lies_between_rounding_and_exhaustive():
    scenario = oracle.scenario(6, **SMALL, **CODEBOOK)
    rounded, found, best = (torchra.solve(scenario, m, "boresight").wsr for m in ("rounding", "search", "exhaustive"))
    assert (found >= rounded - 1e-9).all()
    assert (best >= found - 1e-4).all()
    assert found.mean() >= 0.998 * best.mean() > rounded.mean()
    assert (found >= torchra.solve(scenario, scheme="fixed").wsr - 1e-4).all()


def best_of_vectors(problem):
    design = problem.from_vector(problem.to_vector(problem.sample(8)) + 0.01)
    assert (problem.violation({"boresights": design["boresights"]}) == 0).all()
    best = problem.value(design).argmax(0)
    return problem.project({name: x[best, range(len(problem))] for name, x in design.items()})


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("pso", {"dtype": "float32"}),
        ("random", {}),
        ("adam", {"effort": 0.02}),
        (best_of_vectors, {}),
        ("rounding", {"options": {"continuous": "ao"}, "scheme": "pose+boresights"}),
        ("search", {"share": "positions"}),
        ("search", {"share": "pose", "objective": "max-min"}),
    ],
)
def test_every_method_stays_on_the_choices(method, arguments):
    scenario = oracle.scenario(2, **SMALL, **CODEBOOK, **({} if "scheme" in arguments else PORTS))
    solution = torchra.solve(scenario, method, **{"effort": 0.05, **arguments})
    oracle.assert_sound(scenario, solution)
    assert_on_choices(solution)


def test_choices_meet_requirements_and_survive_a_run_folder(tmp_path):
    scenario = oracle.scenario(2, **SMALL, **CODEBOOK, **PORTS, require__rate=1)
    solution = torchra.solve(scenario, objective="least-power", effort=0.1, out=tmp_path)
    assert solution.rates.min() >= 1
    assert_on_choices(solution)
    assert load_run(tmp_path).scenario.array == scenario.array


def test_only_users_move_to_the_ports_of_their_terminals():
    keys = {"terminal__antennas": 2, "terminal__movable_wavelengths": [1.2, 0.6], "terminal__ports": [4, 3]}
    scenario = oracle.scenario(1, array__shape=[2, 1], random__users=2, random__sites=2, random__protected=1, **keys)
    solution = torchra.solve(scenario, scheme="terminal_positions", effort=0.05)
    offsets = solution.variables["terminal_positions"][0].numpy() / scenario.array.wavelength
    assert cdist(offsets[:2].reshape(-1, 3), GRID).min(1).max() < 1e-12
    assert min(pdist(own).min() for own in offsets) >= 0.5 - 1e-12
    np.testing.assert_allclose(offsets[2], [[-0.25, 0, 0], [0.25, 0, 0]])


@pytest.mark.parametrize(
    ("ports", "sides", "layout"),
    [
        ([5, 5], [1, 1], [[x, y, 0] for x in (-0.5, 0, 0.5) for y in (-0.5, 0, 0.5)]),
        ([5, 3], [0.8, 0.6], [[0, 0, 0]] + [[x, y, 0] for x in (-0.4, 0.4) for y in (-0.3, 0.3)]),
    ],
)
def test_any_layout_is_projected_onto_the_tightest_ports(ports, sides, layout):
    """Each region has room for one layout only. Taking the free ports row by row misses that of the second."""
    keys = {"array__positions_wavelengths": layout, "array__movable_wavelengths": sides, "array__ports": ports}
    problem = torchra.make_problem(oracle.scenario(6, **keys), "positions")
    positions = problem.project({"positions": problem.sample(1, informed=False)["positions"][0]})["positions"]
    assert min(pdist(own / problem.batch.array.wavelength).min() for own in positions) >= 0.5 - 1e-12


class Selection(torchra.Channel):
    """Switches elements on or off, at most two at once. The switches only index a table, so they have no gradient."""

    def variables(self, batch):
        switches = torchra.Variable("switches", [1.0, 1.0, 0.0])
        discrete = torchra.DiscreteVariable(switches, [0, 1], relaxes=False)
        return [discrete.constrained(lambda batch, value: value.sum(-1, keepdim=True) - 2)]

    def __call__(self, batch, geometry):
        return ray_channel(batch, geometry) * torch.tensor([0.0, 1.0])[geometry["switches"].long()][:, None]


class Combiner(torchra.Channel):
    """All elements hang on the first radio chain, through phase shifters of two bits."""

    def variables(self, batch):
        phases = torchra.Variable("phases", torch.zeros(3))
        return [torchra.DiscreteVariable(phases, torch.arange(4.0).double() * torch.pi / 2, period=2 * torch.pi)]

    def __call__(self, batch, geometry):
        summed = (ray_channel(batch, geometry) * torch.exp(1j * geometry["phases"])[:, None]).sum(-1, keepdim=True)
        return torch.nn.functional.pad(summed, (0, 2))


def test_a_users_own_discrete_variables():
    scenario = oracle.scenario(3, **SMALL, **UPLINK)
    channels = [oracle.channel(scenario, drop, scenario.array.start_pose, [oracle.UP] * 3) for drop in range(3)]
    phases = np.array(list(itertools.product([1, 1j, -1, -1j], repeat=3)))
    cases = [
        (Selection(), "switches", [np.stack([np.delete(h, off, 1) for off in range(3)]) for h in channels]),
        (Combiner(), "phases", [(phases @ h.T)[..., None] for h in channels]),
    ]
    for channel, name, options in cases:
        for method in ("search", "exhaustive"):
            solution = torchra.solve(scenario.with_channel(channel), method, name, objective="capacity", effort=0.3)
            np.testing.assert_allclose(solution.wsr, [capacities(scenario, h).max() for h in options], atol=1e-8)
    with pytest.raises(torchra.InputError, match="relaxes=False"):
        torchra.solve(scenario.with_channel(Selection()), "rounding")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"array__ports": [3, 3]}, "needs movable_wavelengths"),
        ({"array__movable_wavelengths": [1, 1], "array__ports": [2, 2]}, "4 ports for 9 antennas"),
        ({"array__movable_wavelengths": [1, 1], "array__ports": [10, 10]}, "no 9 of these 100 ports"),
        ({"terminal__movable_wavelengths": [1, 0], "terminal__ports": [2, 2]}, "only 1 row"),
        ({"array__codebook_deg": [[0, 90], [30, 90]]}, "directions 0 and 1 .* are the same"),
        ({"array__codebook_deg": [[60, 0]], "array__max_steer_deg": 45}, "raise that to 60"),
        ({"array__codebook_deg": [[0, 0, 1]]}, "give pairs"),
    ],
)
def test_choices_that_cannot_be_built_are_refused(keys, cause):
    with pytest.raises(torchra.InputError, match=cause):
        oracle.scenario(**keys)


def test_methods_refuse_what_they_cannot_do():
    class Impossible(Selection):
        def variables(self, batch):
            return [super().variables(batch)[0].constrained(lambda batch, value: (value - 0.5).abs() - 0.1)]

    scenario = oracle.scenario(48, **CODEBOOK)
    refusals = [
        (scenario, {"method": "exhaustive"}, "262,144 combinations in each of 48 drops"),
        (scenario, {"method": "exhaustive", "share": "pose"}, "exactly the discrete boresights"),
        (scenario, {"method": "ao"}, "rounding with continuous=ao"),
        (scenario, {"method": lambda problem: problem.relaxed().aimed()}, "not among its choices"),
        (oracle.scenario(1, **SMALL).with_channel(Impossible()), {}, "no combination of the choices of switches"),
    ]
    for refused, arguments, cause in refusals:
        with pytest.raises(torchra.InputError, match=cause):
            torchra.solve(refused, **arguments)


def test_evaluate_keeps_only_a_geometry_that_is_on_the_choices():
    solution = torchra.solve(oracle.scenario(2, **SMALL), effort=0.1)
    with pytest.warns(torchra.InputWarning) as caught:
        switched = torchra.evaluate(solution, oracle.scenario(2, **SMALL, **CODEBOOK)).solutions["evaluated"]
    assert "does not fit its array.codebook_deg" in str(caught[-1].message)
    assert_on_choices(switched)
    assert_on_choices(torchra.evaluate(switched, step_deg=7).solutions["evaluated"])
