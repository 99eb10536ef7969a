import pytest
import torch
from support import oracle
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR, ReduceLROnPlateau

from torchra.model import Design
from torchra.optim import WMMSE, FrankWolfe, RiemannianLBFGS, TrustRegion

OPTIMIZERS = {
    "WMMSE": lambda d, b: WMMSE([d.beamformer_parts], d.channel(b), power=b.power, noise=b.noise),
    "TrustRegion": lambda d, b: TrustRegion([d.pose], maximize=True),
    "FrankWolfe": lambda d, b: FrankWolfe([d.boresights], maximize=True),
    "LBFGS": lambda d, b: RiemannianLBFGS([d.pose, d.boresights], max_iter=2, maximize=True),
}
each_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)


def run(name, schedule, steps):
    """The WSR (steps + 1, drops) before and after each step."""
    batch = oracle.scenario(2).batch()
    design = Design.unmoved(batch)
    optimizer = OPTIMIZERS[name](design, batch)
    scheduler, history = schedule(optimizer), [batch.wsr(design(batch))]
    for _ in range(steps):
        optimizer.step(lambda: batch.wsr(design(batch)))
        history.append(batch.wsr(design(batch)))
        scheduler.step(*[0.0] * isinstance(scheduler, ReduceLROnPlateau))
    return torch.stack(history).detach()


@each_optimizer
def test_a_warm_up_from_zero_waits_and_then_does_what_no_schedule_does(name):
    plain = run(name, lambda optimizer: LambdaLR(optimizer, lambda step: 1), 3)
    late = run(name, lambda optimizer: LambdaLR(optimizer, lambda step: step >= 4), 7)
    assert (late[:5] == late[0]).all()
    torch.testing.assert_close(late[4:], plain)
    assert (plain[-1] > plain[0] + 0.1).all()


@each_optimizer
def test_a_small_rate_gives_small_steps_and_no_false_convergence(name):
    history = run(name, lambda optimizer: LambdaLR(optimizer, lambda step: 1e-13 if step < 5 else 1), 8)
    assert (history[5] - history[0]).abs().max() < 1e-6
    assert (history[-1] > history[0] + 0.1).all()


@each_optimizer
@pytest.mark.parametrize(
    "schedule", [lambda o: OneCycleLR(o, 2.0, 7, cycle_momentum=False), lambda o: ReduceLROnPlateau(o, patience=0)]
)
def test_the_loss_never_gets_worse_under_a_schedule(name, schedule):
    history = run(name, schedule, 6)
    assert history.diff(dim=0).min() > -1e-9
    assert (history[-1] > history[0]).all()


def test_a_group_at_rate_zero_stays_while_another_converges():
    frozen, free = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = RiemannianLBFGS([{"params": [frozen], "lr": 0}, {"params": [free]}])
    optimizer.step(lambda: (frozen + 3 * free - 6).square().sum())
    assert (frozen.tolist(), free.tolist()) == ([0, 0], pytest.approx([2, 2]))


@each_optimizer
def test_a_state_dict_without_a_rate_loads(name):
    batch = oracle.scenario(2).batch()
    optimizer = OPTIMIZERS[name](Design.unmoved(batch), batch)
    saved = optimizer.state_dict()
    saved["param_groups"][0].pop("base_lr" if name == "LBFGS" else "lr")
    optimizer.load_state_dict(saved)
    assert optimizer.param_groups[0].get("base_lr", 1) == optimizer.param_groups[0]["lr"] == 1
