import copy
import math
import pickle

import geoopt
import numpy as np
import pytest
import torch
from scipy.linalg import expm
from torch.testing import assert_close

from torchra import InputError
from torchra.manifolds import SO3, SphericalCap

MANIFOLDS = [SO3(), SphericalCap(0.7), SphericalCap(math.pi / 2)]
each_manifold = pytest.mark.parametrize("manifold", MANIFOLDS, ids=repr)


def sample(manifold, seed=0, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    point = manifold.random(20, *[3] * manifold.ndim, dtype=dtype, generator=generator).data
    return point, manifold.proju(point, torch.randn(point.shape, dtype=dtype, generator=generator))


@each_manifold
def test_geoopt_contract(manifold):
    (x, u), (y, _) = sample(manifold), sample(manifold, 1)
    manifold.assert_check_vector_on_tangent(x, u)
    manifold.assert_check_vector_on_tangent(y, manifold.transp(x, y, u))
    for moved in (manifold.retr(x, 5 * u), manifold.expmap(x, 5 * u), manifold.projx(u), manifold.origin(x.shape)):
        manifold.assert_check_point_on_manifold(moved)
    assert_close(manifold.projx(x), x)
    assert_close(manifold.expmap(x, manifold.logmap(x, y)), y)
    assert_close(manifold.dist(x, y), manifold.norm(x, manifold.logmap(x, y)))
    assert_close((manifold.retr(x, 1e-7 * u) - x) / 1e-7, u, atol=1e-5, rtol=0)
    assert_close(manifold.proju(x[:1], u), manifold.proju(x[:1].expand_as(u), u))


@each_manifold
@pytest.mark.parametrize("method", ["expmap", "retr"])
def test_gradient_at_a_zero_step(manifold, method):
    x = torch.cat([sample(manifold)[0][:2], manifold.origin(1, *[3] * manifold.ndim, dtype=torch.float64).data])
    step = torch.zeros_like(x, requires_grad=True)
    assert torch.autograd.gradcheck(lambda u: getattr(manifold, method)(x, manifold.proju(x, u)), [step])


def test_exponential_is_scipys_and_ignores_its_batch():
    x, u = sample(SO3())
    np.testing.assert_allclose(
        SO3().expmap(x, u), [r @ expm(r.T @ t) for r, t in zip(x.numpy(), u.numpy(), strict=True)], atol=1e-13
    )
    assert_close(SO3().expmap(x[:1], u[:1]), SO3().expmap(x, u)[:1], atol=1e-15, rtol=0)


def test_reflections_are_refused_and_nan_stays_in_its_row():
    mirror = torch.diag(torch.tensor([1.0, 2.0, -3.0]))
    assert not SO3().check_point_on_manifold(mirror.sign())
    projected = SO3().projx(torch.stack([mirror, mirror * torch.nan]))
    assert_close(projected[0], torch.diag(torch.tensor([-1.0, 1.0, -1.0])))
    assert projected[1].isnan().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("angle", [0, 0.5, math.pi / 2])
def test_cap_projection_of_degenerate_points(angle, dtype):
    points = torch.tensor([[0, 0, 0], [0, 0, -2], [0, 0, 3], [0, 5, -1], [0, 1e-9, -1]], dtype=dtype)
    sine, cosine = math.sin(angle), math.cos(angle)
    expected = [[0, 0, 1], [sine, 0, cosine], [0, 0, 1], [0, sine, cosine], [0, sine, cosine]]
    assert_close(SphericalCap(angle).projx(points), torch.tensor(expected, dtype=dtype))


@each_manifold
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("optimizer", [geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD])
def test_stock_optimizers_reach_the_nearest_point(manifold, optimizer, dtype):
    start, pull = sample(manifold, dtype=dtype)
    target = sample(manifold, 1, dtype)[0] + 0.2 * pull
    target[..., -1] -= 0.6 * (manifold.ndim == 1)
    point = geoopt.ManifoldParameter(start, manifold)
    solver = optimizer([point], lr=0.1)
    for _ in range(300):
        solver.zero_grad()
        (point - target).square().sum().backward()
        solver.step()
        manifold.assert_check_point_on_manifold(point)
    assert (point - target).square().sum() < (manifold.projx(target) - target).square().sum() + 0.02


@each_manifold
def test_parameters_survive_copies_and_casts(manifold):
    module = torch.nn.Module()
    module.point = geoopt.ManifoldParameter(sample(manifold)[0], manifold)
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module)), copy.deepcopy(module).to(torch.float32)):
        assert isinstance(twin.point, geoopt.ManifoldParameter)
        assert repr(twin.point.manifold) == repr(manifold)
        assert_close(twin.point.data.float(), module.point.data.float())


def test_cap_in_degrees_is_refused():
    with pytest.raises(InputError, match="radians"):
        SphericalCap(45)
