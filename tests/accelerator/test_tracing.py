"""Traced code against torch: each operator, each built-in problem, and code that cannot be traced."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from support import network, oracle
from support.stages import problem_of, stage_of
from torch.testing import assert_close

import torchra
from torchra import linear_algebra
from torchra.accelerator import backend
from torchra.accelerator.lane_loss import coordinates
from torchra.accelerator.tracing.function import RULES, row_inputs, trace
from torchra.kernels.blocks import Blocks
from torchra.kernels.steps import Schedule, packed
from torchra.methods.multistart.lbfgs_rounds import lbfgs_round
from torchra.methods.ranking import values_and_constraints

pytestmark = pytest.mark.filterwarnings("ignore::torchra.errors.InputWarning")
ROWS = 19
EYE = torch.eye(3, dtype=torch.float64)
MASK = torch.tensor([True, False, True, True])


def complex_of(x):
    """(rows, 3, 2) from (rows, 3, 4)."""
    return torch.view_as_complex(x.unflatten(-1, (2, 2)))


def positive_definite(x):
    return complex_of(x) @ complex_of(x).mH + EYE


FORMULAS = {
    "arithmetic": lambda x: (x + 2) * x[:, :1] - x / (3 + x.square()) + torch.add(x, x.flip(-1), alpha=3) - (1 - x),
    "broadcasts": lambda x: x[:, :, None] * x[:, None] * x[:, :1, None, :1] + x.new_ones(4) * EYE[0, :, None],
    "sums of products": lambda x: (x * x.roll(1, -1)).addcmul(x, x, value=2).sum((1, 2)) + (x * x).sum(1).mean(-1),
    "powers": lambda x: x.abs() ** 1.5 + x**3 + x**0 + x.reciprocal() + (x * x).sqrt() + (1 + x * x).rsqrt(),
    "exponentials": lambda x: (30 * x).exp().log() + (x / 100).expm1() + x.expm1() + x.sigmoid() + (9 * x).asinh(),
    "logarithms": lambda x: (x * x).log2() + (1e-9 * x * x).log1p() * 1e9 + (x * x).log1p() + (1e20 * x * x).log10(),
    "smooth steps": lambda x: x.tanh() + torch.nn.functional.softplus(9 * x, 2) + 3**x + x.exp2() + x.softmax(1),
    "extremes": lambda x: (
        x.max(1).values + x.min(1).indices + x.max(-2).indices + x.prod(1) + x[:, 0].lerp(x[:, 1], 0.3)
    ),
    "angles": lambda x: (7 * x).sin() + x.cos() + torch.polar(x * x, x).imag,
    "kinks": lambda x: x.relu() + x.clamp(-0.3, 0.4) + x.clamp_min(0.1) + x.clamp_max(0) + x.minimum(-x) + x.sign(),
    "truths": lambda x: (
        x * ((x > 0) & ~(x >= 1) | (x <= -1) | (x != x)) + (x < 0).sum(-1, True) + (x == x.amax(-1, True))
    ),
    "any and all": lambda x: x * (x > 1).any(-1, True) + (x > -1).all(1, True).to(x) + x.bool(),
    "choices": lambda x: (
        torch.where(x > 0, x, 2 * x) + x.where(MASK, -x) + x.masked_fill(x < 0, 3) + torch.where(MASK, 1, x)
    ),
    "not finite": lambda x: x + torch.where(x > 0, x.detach().log(), x.detach() / 0).nan_to_num(1.0, 2.0, 3.0),
    "reductions": lambda x: x.amin(1) + x.logsumexp(1) + x.cumsum(1).sum(1) + x.norm(dim=1) + x.mean((1, 2))[:, None],
    "moves": lambda x: torch.cat([x.mT, -x.mT.tril(), torch.zeros_like(x.mT)], -1)[:, 1:, ::2].repeat_interleave(2, 1),
    "more moves": lambda x: (
        torch.stack(x.unbind(1)[::-1], -1).diagonal(1, 1, 2).diag_embed()[:, [1, 0]].split(1, -1)[0]
    ),
    "rows last": lambda x: torch.linalg.cross(x.permute(1, 2, 0), x.flip(1).permute(1, 2, 0), dim=0).sum(0).T,
    "a fixed index": lambda x: x.gather(-1, torch.tensor([[3, 0]]).expand(len(x), 3, 2)),
    "an index of each row": lambda x: complex_of(x).gather(1, (x[:, :2, :1] > 0).long().expand(-1, -1, 2)).abs(),
    "a stopped gradient": lambda x: x * x.detach(),
    "complex arithmetic": lambda x: (
        (z := complex_of(x)) * z.conj().flip(1) / (z + 2j) + z * x[..., :1] - 1.5 + x[..., :2]
    ),
    "complex choices": lambda x: torch.where((z := complex_of(x)) == z[:, :1], 1, z.conj()).sum(1),
    "real products": lambda x: x @ x.mT @ EYE[:, :2] + (x @ torch.arange(4.0).double())[..., None],
    "complex products": lambda x: (z := complex_of(x)).mH @ z + z.mT @ z.conj() + z.mH @ z.conj() + z.mT @ (z * 2),
    "repeated operands": lambda x: (z := complex_of(x))[:, :1].expand(-1, 3, -1) @ z.mT @ (EYE + 0j),
    "a long product": lambda x: (z := complex_of(x).repeat(1, 1, 20) * torch.arange(40.0).double()) @ z.mH,
    "inverse": lambda x: linear_algebra.inverse(complex_of(x)[:, :2].tril(-1) + complex_of(x)[:, 1:].triu(1)),
    "solve": lambda x: linear_algebra.solve(x[..., :3], x[..., 2:]),
    "cholesky": lambda x: linear_algebra.solve_lower(linear_algebra.cholesky(positive_definite(x)), complex_of(x)),
}


def traced_value_and_gradient(formula, x):
    batch = oracle.scenario(1).batch().to(x.dtype)
    record = trace(lambda batch, values: formula(values["x"]), batch, {"x": x}, {})
    blocks = Blocks(np.arange(len(x)), record.real)
    memory, steps = record.graph.bind(blocks, batch, row_inputs(batch, {}), record.result, backward=True)
    value, gradient = x.new_empty(len(x)), torch.empty_like(x)
    results = [
        (memory.values.after(int(record.result.places[0])), value),
        (memory.grads.after(record.parameters), gradient),
    ]
    loading = blocks.load(x, memory.values.after(record.parameters))
    storing = [blocks.store(*result) for result in results]
    blocks.run(Schedule(packed([*steps.before, loading, *steps.forward, *steps.backward, *storing])))
    return value, gradient


@pytest.mark.parametrize("name", FORMULAS)
def test_an_operator_and_its_gradient(name):
    def scalar(x):
        result = FORMULAS[name](x)
        numbers = (torch.view_as_real(result.resolve_conj()) if result.is_complex() else result).reshape(len(x), -1)
        return (numbers * torch.arange(1.0, numbers.shape[1] + 1).double().cos()).sum(-1)

    x = torch.randn(ROWS, 3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    value, gradient = traced_value_and_gradient(scalar, x)
    expected = scalar(x.requires_grad_())
    assert_close(value, expected.detach(), rtol=1e-10, atol=1e-10)
    assert_close(gradient, torch.autograd.grad(expected.sum(), x)[0], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("function", [torch.exp, torch.expm1, torch.log, torch.log1p])
def test_an_elementary_function_over_its_whole_range(function, dtype):
    sizes = torch.cat([torch.logspace(-30, 30, 61), torch.linspace(0, 3, 50), torch.tensor([80, math.inf, math.nan])])
    x = torch.cat([sizes, -sizes]).to(dtype)
    value, _ = traced_value_and_gradient(lambda x: function(x[:, 0]), x[:, None])
    assert_close(value, function(x), rtol=8 * torch.finfo(dtype).eps, atol=1e-37, equal_nan=True)


BAND = {"radio__bandwidth_mhz": 200, "radio__subcarriers": 2}
LISTENERS = {"random__eavesdroppers": 1, "random__protected": 1, "require__protected_dbm": -90}
PROBLEMS = {
    "elements": (1, {"radio__power_limit": "element"}, {}),
    "floor": (1, {"require__rate": 1}, {"objective": "max-min"}),
    "secrecy": (1, LISTENERS | BAND, {"objective": "secrecy"}),
    "sensing": (1, {"random__targets": 1, "require__target_dbm": -60}, {"scheme": "fixed"}),
    "least power": (1, {"require__rate": 1}, {"objective": "least-power"}),
    "least power in cells": (2, {"require__rate": 1}, {"objective": "least-power"}),
    "cells": (3, {"random__paths": 2}, {}),
    "joint": (2, {"radio__cooperation": "joint"} | BAND, {"objective": "proportional"}),
    "uplink cells": (2, {"radio__link": "uplink"} | BAND, {}),
    "terminals": (2, {"terminal__antennas": 2} | LISTENERS, {"objective": "secrecy"}),
    "moving terminals": (
        1,
        {"terminal__antennas": 2, "terminal__streams": 1, "terminal__movable_wavelengths": [2, 1]},
        {},
    ),
}


def network_problem(name):
    sites, keys, arguments = PROBLEMS[name]
    return problem_of(network.scenario(sites, drops=3, users=3, **keys), "compiled", **arguments)


def lanes_and_torch(loss):
    """The losses and the gradients of all rows, both ways."""
    lanes = backend.lane_loss(loss)
    assert not lanes.one_pass_at_a_time
    firsts, size = coordinates(loss)
    blocks = lanes.blocks
    found = [loss.scale.new_empty(loss.starts * len(loss.batch), entries) for entries in (1, size)]
    steps = [
        blocks.load(x.detach().flatten(0, 1), lanes.point.after(firsts[name])) for name, x in loss.parameters.items()
    ]
    steps += [*lanes.before, *lanes.each_pass(), *map(blocks.store, (lanes.loss, lanes.gradient), found)]
    blocks.run(Schedule(packed(steps)))
    values = loss().flatten()
    pairs = [(found[0][:, 0], values)]
    for name, x in loss.parameters.items():
        gradient = found[1][:, firsts[name] :][:, : x[0, 0].numel()].reshape(x.shape)
        # Off the manifold the two may extend the model differently.
        pairs.append((x.manifold.proju(x.detach(), gradient), x.manifold.proju(x.detach(), x.grad)))
    return pairs


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_loss_of_a_problem_and_its_gradient(name):
    loss = stage_of(network_problem(name)).loss
    for parameter in loss.parameters.values():
        step = torch.randn(parameter.shape, dtype=parameter.dtype, generator=torch.Generator().manual_seed(1))
        parameter.data.copy_(parameter.manifold.retr(parameter.data, 0.05 * step))
    for found, expected in lanes_and_torch(loss):
        assert_close(found, expected, rtol=1e-6, atol=1e-6 * max(1, expected.abs().max()))


def test_a_trace_that_is_used_again_reads_the_new_drops_and_the_new_pattern(monkeypatch):
    problem = network_problem("least power in cells")
    lanes_and_torch(stage_of(problem[:2]).loss)
    monkeypatch.setitem(RULES, "mul", None)
    loss = stage_of(problem[1:]).loss
    loss.batch = loss.batch.with_pattern(torchra.model.CosinePattern(2))
    for found, expected in lanes_and_torch(loss):
        assert_close(found, expected, rtol=1e-6, atol=1e-6)


def test_many_designs_are_rated_in_lanes(monkeypatch):
    problem = network_problem("secrecy")
    designs = problem.sample(5) | {"pose": problem.initial["pose"]}
    expected = values_and_constraints(problem, designs)
    monkeypatch.setattr(backend, "_LEAST_TRACED_TERMS", 0)
    monkeypatch.setattr("torchra.methods.problem.map_rows", None)
    assert_close(values_and_constraints(problem, designs), expected)


class Halved(torch.autograd.Function):
    """Its gradient is not that of its value."""

    @staticmethod
    def forward(ctx, x):
        return x * 1

    @staticmethod
    def backward(ctx, gradient):
        return gradient / 2


STORED = torch.linspace(0.5, 1, 9, dtype=torch.float64)
CHANGES = {
    "a factor": (lambda batch, h: 0.9 * h, True),
    "stored rows": (lambda batch, h: h * STORED[batch.drop_numbers, None, None], False),
    "a look at the values": (lambda batch, h: h if h.isfinite().all() else 0 * h, False),
    "in place": (lambda batch, h: (h * 1).mul_(0.9), False),
    "a gradient of its own": (lambda batch, h: Halved.apply(h), False),
    "an operator with no kernel": (lambda batch, h: torch.fft.fft(h), False),
}


def assert_same_steps(scenario, is_traced, **arguments):
    stages = [stage_of(problem_of(scenario, name, **arguments), 3) for name in ("torch", "compiled")]
    assert backend.lane_loss(stages[1].loss).one_pass_at_a_time != is_traced
    rounds = [lbfgs_round(stage) for stage in stages]
    for optimizer in rounds:
        optimizer.advance()
    assert_close(rounds[1].loss, rounds[0].loss, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", CHANGES)
def test_a_users_channel_is_traced_or_runs_in_every_pass(name):
    change, is_traced = CHANGES[name]
    scenario = oracle.scenario().with_channel(
        lambda batch, geometry: change(batch, torchra.model.ray_channel(batch, geometry))
    )
    assert_same_steps(scenario, is_traced)


def test_a_users_channel_may_give_all_elements_one_boresight():
    def steered_together(batch, geometry):
        return torchra.model.ray_channel(batch, {**geometry, "boresights": geometry["boresights"][:, :1]})

    assert_same_steps(oracle.scenario().with_channel(steered_together), True)


def test_a_users_pattern_and_objective_are_traced():
    scenario = oracle.scenario().with_pattern(lambda direction: (1 + direction[..., 2]) ** 2)
    assert_same_steps(scenario, True, objective=lambda rates: rates.sqrt().sum(-1))


def test_a_trace_of_a_users_code_that_differs_from_torch_is_not_used(monkeypatch):
    monkeypatch.setitem(RULES, "sqrt", RULES["log1p"])
    assert_same_steps(oracle.scenario(), False, objective=lambda rates: rates.sqrt().sum(-1))


def test_a_tensor_that_a_users_code_keeps_has_the_values_of_the_first_row():
    kept = []
    batch = oracle.scenario(2).batch()
    x = torch.randn(2, 3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def function(batch, values):
        kept.extend([(complex_of(values["x"]) * 2).conj(), batch.weights > 0])
        return values["x"].sum((1, 2))

    trace(function, batch, {"x": x}, {})
    expected = (complex_of(x[:1]) * 2).conj().resolve_conj()
    for found in (
        kept[0] + 0,
        pickle.loads(pickle.dumps(kept[0])),
        copy.deepcopy(kept[0]),
        torch.tensor(np.asarray(kept[0])),
    ):
        assert_close(found, expected)
    assert kept[1].tolist() == (batch.weights[:1] > 0).tolist()


def test_a_users_code_may_keep_a_log_a_sum_and_a_cache():
    log, cache, totals = [], {}, [0]

    def channel(batch, geometry):
        h = torchra.model.ray_channel(batch, geometry)
        log.append(h.detach().abs().mean())
        totals[0] = totals[0] + log[-1]
        return h * cache.setdefault((h.shape, h.dtype), batch.present[:, :, None] * STORED.to(h))

    scenario = oracle.scenario(1).with_channel(channel)
    compiled, plain = (
        torchra.solve(scenario, backend=name, dtype="float32", effort=0.1) for name in ("compiled", "torch")
    )
    assert_close(compiled.wsr, plain.wsr, rtol=0.01, atol=0)
    assert float(totals[0]) == pytest.approx(sum(torch.stack(log).tolist()))
