"""`torchra.check`."""

from typing import Any

import torch

from torchra.engine.contracts import check_model
from torchra.engine.execute import execute
from torchra.engine.plan import make_plan
from torchra.model.scenario import Scenario
from torchra.sweeps.portable import check_caches, pack

_DROPS, _EFFORT = 3, 0.1


@torch.inference_mode(False)
@torch.no_grad()
def check(scenario: Scenario, method: Any = None, *, formulation: Any = None, gradients: bool = True) -> None:
    """Tests your own objects on the first drops of `scenario`, and raises an `InputError` that names the first fault.

    It tests shapes, constraints, that drops do not affect each other, and that the objects can be sent to a worker.

    Args:
        scenario: Its channel and its variables are tested.
        method: Your method. It is run at a low effort, and its result is checked.
        formulation: Your formulation.
        gradients: Whether to compare every gradient with finite differences.
    """
    few = scenario[:_DROPS] if isinstance(scenario, Scenario) else scenario
    plan = make_plan(few, method or "random", formulation=formulation, effort=_EFFORT, device="cpu")
    check_model(plan.problem(few), gradients, strict=gradients)
    check_caches(few)
    pack((few, method, formulation))
    if method is not None:
        execute(few, plan)
