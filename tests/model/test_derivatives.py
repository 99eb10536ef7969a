"""Every public function of torchra.model against finite differences, with default arguments and padded drops."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import oracle
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchra
from torchra.model import CosinePattern, Design, correlation, mrt, rates, rzf, tr38901, water_fill, zf

DROPS = [
    {"users_m": [[3, 4, 1], [-2, 6, 1], [1, -9, 2]], "clusters_m": [[1, 5, 6]], "phases_rad": [[0.3, 2, 4]]},
    {"users_m": [[2, 5, 1], [-4, 3, 1]]},
]
# In these drops the second has no third user, and the first has a user behind the array.
PRESENT = torch.tensor([[1.0, 1, 1], [1, 1, 0]], dtype=torch.float64)


def padded(**array):
    keys = {"position_m": [0, 0, 4], "shape": [2, 2], **array}
    return torchra.load_scenario({"radio": {"power_dbm": -20}, "array": keys, "drops": DROPS})


def gaussian(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def assert_differentiable(function, *inputs):
    inputs = [tensor.detach().clone().requires_grad_() for tensor in inputs]
    assert gradcheck(function, inputs, eps=1e-7, atol=1e-5, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(function, inputs, eps=1e-7, atol=1e-4, fast_mode=True)

    def loss(*values):
        result = function(*values)
        return (torch.view_as_real(result.resolve_conj()) if result.is_complex() else result).sin().sum()

    expected = torch.autograd.grad(loss(*inputs), inputs)
    everything = tuple(range(len(inputs)))
    batched = torch.func.vmap(torch.func.grad(loss, everything))(*(torch.stack([tensor] * 2) for tensor in inputs))
    assert_close([gradient[1] for gradient in batched], list(expected))


def without_third(channel):
    return channel * PRESENT.unsqueeze(-1)


NOISES, WEIGHTS = number([0.5, 1, 30]), number([1, 2, 0.5])
FUNCTIONS = {
    "mrt": (lambda h, p: mrt(without_third(h), p), number(2)),
    "zf": (lambda h, p: zf(without_third(h), p), number([2, 3])),
    "rzf": (lambda h, p, n: rzf(without_third(h), p, n), number(2), NOISES),
    "correlation": (lambda h: correlation(without_third(h)),),
    "rates": (lambda h, w, n: rates(without_third(h), w, n), gaussian(2, 4, 3, seed=1), NOISES),
    "water_fill": (
        lambda h, p, n, w: water_fill(without_third(h), zf(without_third(h), p), p, n, w * PRESENT),
        number(2),
        NOISES,
        WEIGHTS,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_precoders_and_rates(name):
    function, *others = FUNCTIONS[name]
    assert_differentiable(function, gaussian(2, 3, 4), *others)


@pytest.mark.parametrize(
    "array",
    [{"directivity": p} for p in (0, 0.5, 1.5, 4)] + [{"pattern": "tr38901", "polarization": "vertical"}],
    ids=str,
)
def test_rates_of_a_batch(array):
    problem = padded(**array)
    batch = problem.batch()

    def function(pose, boresights, beams, positions):
        return replace(batch, element_positions=positions).rates(pose, boresights, beams)

    assert_differentiable(function, *oracle.random_geometry(problem), 1e-3 * gaussian(2, 4, 3), batch.element_positions)


def test_users_and_clusters_have_gradients_beside_padding():
    problem = padded()
    drops, geometry = problem.drops, oracle.random_geometry(problem)

    def function(users, clusters):
        moved = replace(drops, users=drops.users + users, clusters=drops.clusters + clusters)
        return 1e3 * replace(problem, drops=moved).batch().channel(*geometry)

    shifts = [torch.zeros_like(tensor, requires_grad=True) for tensor in (drops.users, drops.clusters)]
    assert gradcheck(function, shifts, eps=1e-7, atol=1e-5, fast_mode=True)


def test_patterns():
    directions = torch.nn.functional.normalize(gaussian(9, 3).real, dim=-1)
    assert_differentiable(tr38901, directions)
    assert_differentiable(lambda d, p: CosinePattern(p)(d), directions, number(4))
    batch = padded().with_pattern(lambda d: d[..., 2].clamp_min(0) ** 4).batch()
    assert_differentiable(lambda *geometry: 1e3 * batch.channel(*geometry), *batch.unmoved())


def test_the_analytic_gradient_never_drops_a_derivative_in_silence():
    problem = padded()
    batch, (pose, boresights) = problem.batch(), oracle.random_geometry(problem)
    beams, positions = 1e-3 * gaussian(2, 4, 3), batch.element_positions.requires_grad_()
    found, expected = (batch.rates(pose, boresights, beams, analytic=on).sum() for on in (True, False))
    assert_close(torch.autograd.grad(found, positions), torch.autograd.grad(expected, positions))
    with pytest.raises(torchra.InputError, match="analytic=False"):
        torch.autograd.functional.hessian(
            lambda x: problem.batch().channel(pose, x, analytic=True).abs().sum(), boresights
        )


def test_a_design_and_zero_forcing_compile_into_one_graph():
    batch = padded().batch()
    design = Design.unmoved(batch)

    def loss():
        channel = design.channel(batch)
        return batch.wsr(rates(channel, design.beamformers + zf(channel, batch.power), batch.noise)).sum()

    # torch 2.4 does not see geoopt's parameters as tensors, and splits the graph at them.
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=torch.__version__ >= "2.5")
    assert_close(*(torch.autograd.grad(function(), list(design.parameters())) for function in (compiled, loss)))
    with torch.no_grad():
        design.boresights.mul_(1.1)
    with pytest.warns(torchra.InputWarning, match="boresight"):
        compiled()


def test_a_design_works_under_torch_func():
    batch = padded().batch()
    design = Design.unmoved(batch)
    values = {name: torch.stack([tensor.detach()] * 2) for name, tensor in design.named_parameters()}
    gradient = torch.func.vmap(torch.func.grad(lambda x: torch.func.functional_call(design, x, batch).sum()))
    assert_close(gradient(values)["pose"][1], torch.autograd.grad(design(batch).sum(), design.pose)[0])
    values["pose"][1] *= 2
    with pytest.warns(torchra.InputWarning, match="rotation"):
        gradient(values)


def table(direction):
    return torch.as_tensor(np.interp(direction[..., 2], [-1, 1], [0, 4]))


@pytest.mark.parametrize(
    ("pattern", "fault"),
    [
        (lambda d: table(d.numpy()), "missing"),
        (lambda d: table(d.detach().numpy()), "missing"),
        (lambda d: (4 * d[..., 2]).floor() + 4, "missing"),
        (lambda d: table(d.detach().numpy()) * (2 + 0.1 * d[..., 0]), "does not agree"),
        (lambda d: 1 + torch.where(d[..., 2] > 0, d[..., 2].sqrt(), 0), "not finite"),
    ],
)
def test_a_pattern_without_its_gradient_is_warned_of(pattern, fault):
    with pytest.warns(torchra.InputWarning, match=fault):
        problem = oracle.scenario(1, random__users=2).with_pattern(pattern)
    oracle.assert_sound(problem, torchra.solve(problem, effort=0.05))
    with pytest.warns(torchra.InputWarning, match=fault):
        oracle.scenario(1).batch().with_pattern(pattern)


@pytest.mark.filterwarnings("error::torchra.InputWarning")
@pytest.mark.parametrize(
    "pattern",
    [
        lambda d: torch.ones_like(d[..., 0]),
        lambda d: tr38901(d),
        lambda d: CosinePattern(300)(d),
        lambda d: 1 - d[..., 1].abs(),
    ],
)
def test_a_sound_pattern_is_not_warned_of(pattern):
    direction = number([0.6, 0, 0.8])
    assert oracle.scenario(1).with_pattern(pattern).array.pattern(direction) == pattern(direction)


@pytest.mark.parametrize(
    "objective",
    [lambda r: r.floor().sum(-1), lambda r: (r.detach().log() + 1e-3 * r).sum(-1)],
    ids=["steps", "detached"],
)
def test_an_objective_without_its_gradient_is_warned_of(objective):
    with pytest.warns(torchra.InputWarning, match="gradient"):
        solution = torchra.solve(oracle.scenario(1), scheme="fixed", objective=objective, effort=0.05)
    assert math.isfinite(solution.wsr)
