import math

import pytest
import torch
from support import oracle

import torchra


def test_a_group_with_a_rate_follows_the_cosine_and_one_without_gets_none():
    seen = []

    class Recorder(torch.optim.Optimizer):
        def step(self, closure):
            seen.append([group.get("lr") for group in self.param_groups])

    def factory(parameters):
        return Recorder([{"params": parameters[:1], "lr": 0.5}, {"params": parameters[1:]}], {})

    torchra.solve(oracle.scenario(1), "adam", "boresights", options={"optimizer": factory, "steps": 30})
    rates, missing = zip(*seen, strict=True)
    assert rates == pytest.approx([0.25 * (1 + math.cos(math.pi * step / 30)) for step in range(30)], rel=1e-12)
    assert set(missing) == {None}
