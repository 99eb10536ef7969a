"""One suite for each seam, run over every built-in and over the examples' objects."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from cramer_rao import SumRateWithSensing
from own_channel import Rician
from own_formulation import LeastPower
from own_variable import Stretchable
from reflecting_surface import ReflectingSurface
from support import oracle
from support.solving import QUICK
from torch.testing import assert_close

import torchra
from torchra.engine.contracts import check_model
from torchra.engine.plan import make_plan
from torchra.options import METHODS

UNEVEN = [
    {"users_m": [[30, 40, 1.5], [-20, 60, 1.5], [5, 80, 1.5]], "clusters_m": [[10, 50, 12]]},
    {"users_m": [[-50, 20, 1.5], [25, 45, 1.5]]},
]
WITH_ROLES = [UNEVEN[0] | {"roles": ["user", "eavesdropper", "target"]}, UNEVEN[1]]
BAND = {"radio__bandwidth_mhz": 200, "radio__subcarriers": 2}


def uneven(**keys):
    drops = keys.pop("drops", UNEVEN)
    return torchra.load_scenario({"drops": drops}, {key.replace("__", "."): value for key, value in keys.items()})


def problem_of(scenario, **arguments):
    return make_plan(scenario, device="cpu", **arguments).problem(scenario)


CHANNELS = {
    "point sources": lambda folder: uneven(),
    "traced": lambda folder: oracle.traced(folder, padding=0.3),
    "polarized": lambda folder: oracle.traced(folder, array__polarization="vertical", array__pattern="tr38901"),
    "panels": lambda folder: uneven(array__panels=2, array__panel_radius_m=1, array__movable_wavelengths=[2, 1]),
    "table": lambda folder: uneven(array__pattern_file=oracle.ROOT / "examples/sector.msi"),
    "band": lambda folder: oracle.traced(folder, padding=0.4, array__polarization="vertical", **BAND),
    "rician": lambda folder: uneven().with_channel(Rician()),
    "surface": lambda folder: uneven().with_channel(ReflectingSurface()),
    "stretchable": lambda folder: uneven().with_channel(Stretchable()),
}


@pytest.mark.parametrize("name", CHANNELS)
def test_channel(name, tmp_path):
    scenario = CHANNELS[name](tmp_path)
    problem = problem_of(scenario)
    assert check_model(problem, True, strict=True)
    design = problem.project({key: values[0] for key, values in problem.sample(1).items()})
    geometry = {key: design[key] for key in problem.batch.variables}
    channel = problem.channel(design)
    assert not problem.batch.band.mean(channel.abs())[~scenario.drops.present].any()
    assert ((problem.batch.path_power() > 0) == problem.batch.band.mean(channel.abs()).any(-1))[
        problem.violation(design) == 0
    ].all()
    # A slice, a pickled copy and single precision all see the same channel.
    alone = pickle.loads(pickle.dumps(scenario[1:])).batch().channel(**{key: x[1:] for key, x in geometry.items()})
    assert_close(alone, channel[1:], atol=1e-15, rtol=1e-12)
    single = scenario.batch(dtype=torch.float32).channel(**geometry)
    assert_close(single, channel.to(torch.complex64), atol=1e-4 * channel.abs().max().item(), rtol=0)


VARIABLES = {
    "pose": lambda: problem_of(uneven(array__normal=[0, -1, 1])),
    "boresights": lambda: problem_of(uneven()),
    "amplitudes": lambda: problem_of(oracle.scenario(2)),
    "amplitudes, uplink": lambda: problem_of(oracle.scenario(2, radio__link="uplink")),
    "pose, panels": lambda: problem_of(uneven(array__panels=5, array__min_panel_angle_deg=80)),
    "boresights, panels": lambda: problem_of(uneven(array__panels=3, array__panel_radius_m=1)),
    "positions": lambda: problem_of(uneven(array__movable_wavelengths=[1.5, 1.2])),
    "amplitudes, band": lambda: problem_of(oracle.scenario(2, **BAND)),
    "beams": lambda: (dual := problem_of(uneven())).with_formulation(dual.formulation.primal()),
    "spacing": lambda: problem_of(uneven().with_channel(Stretchable())),
}


@pytest.mark.parametrize("name", VARIABLES)
def test_variable(name):
    problem = VARIABLES[name]()
    variable, batch = problem.variables[name.partition(",")[0]], problem.batch
    name = variable.name

    def assert_feasible(value):
        assert value.shape[1:] == variable.shape
        assert variable.manifold.check_point_on_manifold(value)
        assert variable.violation(batch, value).max() <= 1e-10

    assert_feasible(problem.initial[name])
    assert_feasible(problem.aimed()[name])
    for informed in (True, False):
        drawn = problem.sample(6, informed=informed)[name]
        assert variable.manifold.check_point_on_manifold(drawn)
        assert (drawn != drawn[0]).any()
        assert_close(problem[1].sample(6, informed=informed)[name], drawn[:, 1:])
        assert not torch.equal(replace(problem, seed=1).sample(6, informed=informed)[name], drawn)
        for value in drawn:
            projected = variable.project(batch, value)
            assert_feasible(projected)
            assert_close(variable.project(batch, projected), projected)
    if name in batch.variables:
        assert_feasible(variable.project(batch, drawn[0, :1]))


FORMULATIONS = {
    "wsr": {},
    "proportional": {"objective": "proportional"},
    "function": {"objective": lambda rates, weights: (weights * rates.sqrt()).sum(-1)},
    "uplink": {"keys": {"radio__link": "uplink"}},
    "full power": {"keys": {"radio__link": "uplink", "radio__power_control": False}},
    "max-min": {"objective": "max-min"},
    "uplink max-min": {"objective": "max-min", "keys": {"radio__link": "uplink"}},
    "dirty paper": {"objective": "capacity"},
    "cancellation": {"objective": "capacity", "keys": {"radio__link": "uplink"}},
    "band": {"keys": BAND},
    "uplink band": {"keys": BAND | {"radio__link": "uplink"}},
    "band capacity": {"objective": "capacity", "keys": BAND | {"radio__link": "uplink"}},
    "band rzf": {"precoder": "rzf", "keys": BAND},
    **{name: {"precoder": name} for name in ("zf", "rzf", "mrt")},
    "uplink zf": {"precoder": "zf", "keys": {"radio__link": "uplink"}},
    "least power": {"formulation": LeastPower(0)},
    "each element": {"keys": {"radio__power_limit": "element"}},
    "rate floor": {"keys": {"require__rate": 1}},
    "uplink rate floor": {"keys": {"require__rate": 1, "radio__link": "uplink"}},
    "exact least power": {"objective": "least-power", "keys": {"require__rate": 1}},
    "band least power": {"objective": "least-power", "keys": BAND | {"require__rate": 1}},
    "secrecy": {"objective": "secrecy", "keys": {"drops": WITH_ROLES}},
    "sensing": {"keys": {"drops": WITH_ROLES, "require__target_dbm": -70}},
    "cramer-rao": {"formulation": SumRateWithSensing(), "keys": {"drops": WITH_ROLES}},
}


@pytest.mark.parametrize(
    ("name", "primal"), [*((name, False) for name in FORMULATIONS), ("wsr", True), ("function", True)]
)
def test_formulation(name, primal):
    arguments = dict(FORMULATIONS[name])
    problem = problem_of(uneven(**arguments.pop("keys", {})), **arguments)
    problem = problem.with_formulation(problem.formulation.primal()) if primal else problem
    assert check_model(problem, True, strict=True)
    formulation, batch, design = problem.formulation, problem.batch, problem.initial | problem.aimed()
    channel = problem.channel(design)
    beams = formulation.beamformers(batch, channel, design)
    assert not beams[1, ..., 2].any()

    def objective(beamformers):
        rates = formulation.rates(batch, channel, beamformers)
        return formulation.objective(batch, rates, {**design, "beamformers": beamformers})

    # The curves never promise more than the beamformers give, and refining never loses.
    assert (objective(beams) >= formulation.measure(batch, channel, design)[1] - 1e-6).all()
    assert (objective(formulation.refine(batch, channel, beams)) >= objective(beams) - 1e-9).all()
    assert formulation.scale(batch) is None or (formulation.scale(batch) > 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_method(method):
    scenario, seen = oracle.scenario(2, random__users=2), []
    arguments = QUICK.get(method, {"effort": 0.1})
    solution = torchra.solve(scenario, method, observer=seen.append, **arguments)
    oracle.assert_sound(scenario, solution)
    assert_close(seen[-1].wsr, solution.wsr)
    assert seen[-1].fraction == 1
    assert np.diff([[progress.fraction, progress.iteration] for progress in seen], axis=0).min(initial=0) >= 0
    assert torch.equal(torchra.solve(scenario, method, **arguments).beamformers, solution.beamformers)
    for scheme in ("pose", "boresight", "fixed"):
        oracle.assert_sound(scenario, torchra.solve(scenario, method, scheme, dtype="float32", **arguments))
    assert pickle.loads(pickle.dumps(make_plan(scenario, method).method))
