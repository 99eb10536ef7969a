import copy
import io
import math

import geoopt
import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize
from scipy.spatial.transform import Rotation
from support import oracle
from torch.testing import assert_close

from torchra import InputError
from torchra.manifolds import SO3, SphericalCap
from torchra.model import Design
from torchra.optim import WMMSE, FrankWolfe, RiemannianLBFGS, TrustRegion
from torchra.optim.linear_program import maximize_in_box

MAKERS = {
    "wmmse": lambda d, b: WMMSE([d.beamformer_parts], lambda: d.channel(b), power=b.power, noise=b.noise),
    "trust": lambda d, b: TrustRegion([d.pose], visible=b.user_directions),
    "frank": lambda d, b: FrankWolfe([d.boresights]),
    "lbfgs": lambda d, b: RiemannianLBFGS([d.pose, d.boresights], max_iter=4),
}
each_optimizer = pytest.mark.parametrize("name", MAKERS)


def set_up(name, problem=None):
    batch = (problem or oracle.scenario()).batch()
    design = Design.unmoved(batch)
    return design, MAKERS[name](design, batch), lambda: -batch.wsr(design(batch))


def randn(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@each_optimizer
def test_saving_and_loading_changes_nothing(name):
    whole, optimizer, loss = set_up(name)
    saved = io.BytesIO()
    for step in range(10):
        if step == 5:
            torch.save([whole.state_dict(), optimizer.state_dict()], saved)
        optimizer.step(loss)
    resumed, optimizer, loss = set_up(name)
    weights, state = torch.load(io.BytesIO(saved.getvalue()), weights_only=True)
    resumed.load_state_dict(weights)
    optimizer.load_state_dict(state)
    for _ in range(5):
        optimizer.step(loss)
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


@each_optimizer
@pytest.mark.parametrize("by_row", [True, False])
def test_closures_for_torch_lbfgs_and_hooks(name, by_row):
    _, optimizer, loss = set_up(name)
    calls = []
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))

    def closure():
        optimizer.zero_grad()
        value = loss()
        value.sum().backward()
        return value if by_row else value.sum()

    before = loss().detach()
    assert_close(optimizer.step(closure).sum(), before.sum())
    assert loss().sum() < before.sum()
    assert calls == ["before", "after"]
    assert copy.deepcopy(optimizer).param_groups[0]["max_iter"] == optimizer.param_groups[0]["max_iter"]


@each_optimizer
def test_rows_are_independent_even_of_one_that_fails(name):
    problem = oracle.scenario()
    together, optimizer, loss = set_up(name, problem)
    together.beamformer_parts.data[0] = torch.nan
    alone, single, single_loss = set_up(name, problem[2:3])
    for _ in range(4):
        optimizer.step(loss)
        single.step(single_loss)
    assert_close(loss()[2:], single_loss())
    assert_close(together.pose.data[2:], alone.pose.data)
    assert_close(together.pose.data[0], problem.array.start_pose)


@pytest.mark.parametrize("kind", [TrustRegion, FrankWolfe, RiemannianLBFGS])
@pytest.mark.parametrize("maximize", [True, False])
def test_any_loss_with_parameter_groups(kind, maximize):
    manifold = SphericalCap(0.6) if kind is FrankWolfe else SO3()
    shape = (4, *[3] * manifold.ndim)
    points = [geoopt.ManifoldParameter(manifold.origin(shape, dtype=torch.float64)) for _ in range(2)]
    targets = [randn(*shape, seed=seed) + 2 * points[0].data for seed in range(2)]

    def alignment():
        return sum((point * target).flatten(1).sum(1) for point, target in zip(points, targets, strict=True))

    optimizer = kind([{"params": [point]} for point in points], maximize=maximize, max_iter=200, tolerance=1e-12)
    optimizer.step(alignment if maximize else lambda: -alignment())
    for point, target in zip(points, targets, strict=True):
        assert_close(point.data, manifold.projx(target), atol=1e-2, rtol=0)


def test_groups_have_their_own_constants():
    points = [geoopt.ManifoldParameter(SO3().origin(3, 3, dtype=torch.float64)) for _ in range(2)]
    optimizer = TrustRegion([{"params": [points[0]], "radius": 0.01}, {"params": [points[1]]}])
    optimizer.step(lambda: points[0][1, 0] + points[1][1, 0])
    np.testing.assert_allclose([Rotation.from_matrix(p.data).as_rotvec()[2] for p in points], [-0.01, -0.1])


def test_an_error_in_the_closure_leaves_the_last_good_point():
    for name in ("trust", "frank", "lbfgs"):
        design, optimizer, loss = set_up(name)
        before, calls = copy.deepcopy(design.state_dict()), iter([loss])
        with pytest.raises(StopIteration):
            optimizer.step(lambda calls=calls: next(calls)())
        assert_close(design.state_dict(), before)


@pytest.mark.parametrize(
    "make",
    [
        lambda d: TrustRegion([d.boresights]),
        lambda d: FrankWolfe([d.pose]),
        lambda d: FrankWolfe([d.boresights], initial_step=2),
        lambda d: TrustRegion([{"params": [d.pose], "momentum": 0.1}]),
        lambda d: TrustRegion([d.pose], lr=-1),
        lambda d: TrustRegion([d.pose]).step(),
        lambda d: TrustRegion([d.pose]).step(lambda: d.pose.sum() * torch.ones(7)),
        lambda d: RiemannianLBFGS([{"params": [d.pose]}, {"params": [d.boresights], "max_iter": 3}]),
        lambda d: WMMSE([d.beamformer_parts]),
    ],
)
def test_misuse_is_refused(make):
    with pytest.raises(InputError):
        make(set_up("trust")[0])


def backtrack(value, candidate, slope):
    start = value(candidate(0))
    return next(x for size in 0.5 ** np.arange(20) if value(x := candidate(size)) >= start + 1e-4 * size * slope)


def central_differences(function, size):
    return np.array([function(1e-6 * step) - function(-1e-6 * step) for step in np.eye(size)]) / 2e-6


@pytest.mark.parametrize("seed", range(3))
def test_one_step_is_algorithms_1_and_2(seed):
    # The last user is nearly in the array's plane, so that the visibility rows bind.
    problem = oracle.scenario(1, random__seed=seed, random__users=3, array__shape=[2, 2])
    problem.drops.users[0, -1, 1] = 0.5
    design, optimizer, loss = set_up("trust", problem)
    pose, boresights, beams = (
        x[0].detach().numpy().copy() for x in (design.pose, design.boresights, design.beamformers)
    )
    ways = problem.batch().user_directions[0].numpy()

    def wsr(pose, boresights):
        return oracle.rates(oracle.channel(problem, 0, pose, boresights), beams, problem.noise).sum()

    def turned(delta):
        return pose @ Rotation.from_rotvec(delta).as_matrix()

    gradient = central_differences(lambda delta: wsr(turned(delta), boresights), 3)
    delta = linprog(-gradient, -np.cross(oracle.UP, ways @ pose), ways @ pose[:, 2], bounds=(-0.1, 0.1)).x
    pose = backtrack(
        lambda r: wsr(r, boresights) if (ways @ r[:, 2] >= 0).all() else -1,
        lambda t: turned(t * delta),
        gradient @ delta,
    )
    optimizer.step(loss)
    np.testing.assert_allclose(design.pose.data[0], pose, atol=1e-9)

    def on_sphere(vectors):
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    tangent = central_differences(lambda d: wsr(pose, on_sphere(boresights + d.reshape(4, 3))), 12).reshape(4, 3)
    vertex = (on_sphere(tangent * [1, 1, 0]) + oracle.UP) * 0.5**0.5
    gap = (tangent * (vertex - boresights)).sum()
    expected = backtrack(lambda f: wsr(pose, f), lambda t: on_sphere((1 - t) * boresights + t * vertex), gap)
    optimizer = FrankWolfe([design.boresights])
    assert optimizer.gap is None
    optimizer.step(loss)
    assert optimizer.gap.item() == pytest.approx(gap, rel=1e-4)
    np.testing.assert_allclose(design.boresights.data[0], expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["general", "visibility", "through the origin", "grid", "repeated", "many"])
def test_linear_program_against_scipy(kind):
    rng, count = np.random.default_rng(1), 128 if kind == "many" else 6
    objective, rows, bounds = rng.normal(size=(60, 3)), rng.normal(size=(60, count, 3)), 0.1 * rng.random((60, count))
    if kind in ("visibility", "many"):
        rows[..., 2] = 0
    if kind == "through the origin":
        bounds[:, :5] = 0
    if kind == "grid":
        objective, rows, bounds = objective.round(), rows.round(), bounds.round(1)
    if kind == "repeated":
        rows[:, 1], rows[:, 2], bounds[:, :3] = rows[:, 0], -rows[:, 0], 0
    found = maximize_in_box(*map(torch.from_numpy, (objective, rows, bounds)), 0.1).numpy()
    for c, a, b, x in zip(objective, rows, bounds, found, strict=True):
        assert (a @ x <= b + 1e-12).all()
        assert np.abs(x).max() <= 0.1 + 1e-12
        assert c @ x == pytest.approx(-linprog(-c, a, b, bounds=(-0.1, 0.1)).fun, abs=1e-9)


def test_lbfgs_solves_rosenbrock_in_every_row():
    x = torch.nn.Parameter(0.5 * randn(6, 2))
    optimizer = RiemannianLBFGS([x], max_iter=300, tolerance=1e-16)
    optimizer.step(lambda: 100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2)
    assert_close(x.data, torch.ones_like(x), atol=1e-5, rtol=0)
    assert optimizer.converged.all()
    optimizer.step(lambda: (x - 3).square().sum(1))
    assert_close(x.data, torch.full_like(x, 3), atol=1e-5, rtol=0)


def test_lbfgs_takes_complex_parameters():
    z = torch.nn.Parameter(torch.zeros(2, 3, dtype=torch.complex128))
    RiemannianLBFGS([z], max_iter=30).step(lambda: (z - (1 + 2j)).abs().square().sum(1))
    assert_close(z.data, torch.full_like(z, 1 + 2j), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("manifold", "shape"),
    [
        (geoopt.Sphere(), (5,)),
        (geoopt.EuclideanStiefel(), (5, 2)),
        (geoopt.CanonicalStiefel(), (5, 2)),
        (geoopt.PoincareBall().double(), (3,)),
        (geoopt.Lorentz().double(), (4,)),
        (geoopt.SymmetricPositiveDefinite(), (3, 3)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_lbfgs_on_geoopts_manifolds(manifold, shape):
    def draw(seed):
        values = 0.3 * randn(3, *shape, seed=seed)
        spd = isinstance(manifold, geoopt.SymmetricPositiveDefinite)
        return values @ values.mT + torch.eye(3) if spd else manifold.projx(values)

    point, target = geoopt.ManifoldParameter(draw(0), manifold), draw(1)
    RiemannianLBFGS([point], max_iter=100, tolerance=1e-14).step(lambda: (point - target).square().flatten(1).sum(1))
    assert_close(point.data, target, atol=1e-4, rtol=0)


def test_lbfgs_finds_optima_on_the_rim_as_scipy_does():
    cap, scale = SphericalCap(0.5), torch.tensor([1.0, 8.0, 0.5], dtype=torch.float64)
    targets = randn(8, 3) * torch.tensor([1, 0.4, 0.1]) + torch.tensor([0, 0, 1])
    point = geoopt.ManifoldParameter(cap.origin(8, 3, dtype=torch.float64))
    optimizer = RiemannianLBFGS([point], max_iter=40, tolerance=1e-14)
    optimizer.step(lambda: (scale * (point - targets) ** 2).sum(1))
    assert (point.data[:, 2] < math.cos(0.5) + 1e-9).sum() >= 3
    limits = [{"type": "eq", "fun": lambda x: x @ x - 1}, {"type": "ineq", "fun": lambda x: x[2] - math.cos(0.5)}]
    for loss, target in zip(optimizer.loss, targets.numpy(), strict=True):
        best = minimize(lambda x, t=target: scale.numpy() @ (x - t) ** 2, oracle.UP, constraints=limits, tol=1e-13)
        assert loss == pytest.approx(best.fun, abs=1e-8)


def test_lbfgs_takes_steps_of_any_length():
    point = torch.zeros(2, 3, requires_grad=True)
    RiemannianLBFGS([point], max_step=float("inf")).step(lambda: (point - 50).square().sum(1))
    torch.testing.assert_close(point.detach(), torch.full((2, 3), 50.0))
