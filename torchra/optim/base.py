"""What the optimizers share: closures that return one loss per row, checked groups, and clean state dicts."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchra.errors import InputError, require

Closure = Callable[[], Tensor]
Group = dict[str, Any]
# What torch's schedulers keep in a group, and so may come back in a group of another optimizer.
_SCHEDULER_KEYS = ("initial_lr", "max_lr", "min_lr", "swa_lr", "base_lr")


class RowOptimizer(torch.optim.Optimizer):
    """An optimizer for a batch of independent problems.

    The closure returns a scalar, or one loss per row in a shape that leads every parameter's shape. It may call
    `backward` on the sum, as one written for `torch.optim.LBFGS` does. If it does not, gradients are taken only
    where they are needed.

    Every group has an `lr`, which scales its steps, so torch's schedulers work. At 0 the group stays where it is.
    """

    # Group entries that describe the problem and not the optimizer, so that a state dict leaves them alone.
    _problem_keys: ClassVar[tuple[str, ...]] = ()

    def add_param_group(self, param_group: Group) -> None:
        unknown = set(param_group) - set(self.defaults) - {"params", "param_names", "name", *_SCHEDULER_KEYS}
        require(not unknown, f"{type(self).__name__} has no option {', '.join(sorted(unknown))}")
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        try:
            require(isinstance(group["max_iter"], int) and group["max_iter"] >= 1, "max_iter must be 1 or more")
            require(group["tolerance"] >= 0, "tolerance must be 0 or more")
            learning_rate(group)
            self._check_group(group)
        except InputError:
            self.param_groups.pop()
            raise

    def _check_group(self, group: Group) -> None:
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        for group in saved["param_groups"]:
            for key in self._problem_keys:
                group.pop(key, None)
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        before = self.param_groups
        super().load_state_dict(state_dict)
        for group, old in zip(self.param_groups, before, strict=True):
            # An older state dict may lack an option.
            group.update({key: old[key] for key in old if key in self._problem_keys or key not in group})

    def _evaluate(self, closure: Closure | None) -> Tensor:
        if closure is None:
            raise InputError(f"{type(self).__name__}.step needs a closure that returns the loss")
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.grad = None
        with torch.enable_grad():
            loss = closure()
        require(loss is not None, "the closure must return the loss")
        if not isinstance(loss, Tensor):
            return self.param_groups[0]["params"][0].real.new_tensor(loss)
        return loss


def gradients(loss: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """The gradients that the closure left, or else those of the `loss` it returned."""
    found: Sequence[Tensor | None] = [parameter.grad for parameter in parameters]
    if loss.requires_grad and all(gradient is None for gradient in found):
        found = torch.autograd.grad(loss, list(parameters), torch.ones_like(loss), allow_unused=True)
    require(
        any(gradient is not None for gradient in found),
        "the loss does not depend on the parameters; return it attached to its graph, or call backward in the closure",
    )
    return [
        torch.zeros_like(p) if gradient is None else gradient for p, gradient in zip(parameters, found, strict=True)
    ]


def learning_rate(group: Group) -> float:
    """The group's `lr`, checked at each use because a scheduler may have changed it."""
    rate = float(group["lr"])
    require(0 <= rate < math.inf, f"lr must be 0 or more; got {rate}")
    return rate


def trainable(group: Group) -> list[Tensor]:
    return [parameter for parameter in group["params"] if parameter.requires_grad]


def check_rows(rows: torch.Size, parameter: Tensor, point_axes: int) -> None:
    require(
        parameter.shape[: parameter.ndim - point_axes][: len(rows)] == rows,
        f"a loss of shape {tuple(rows)} does not match the leading axes of a parameter of shape "
        f"{tuple(parameter.shape)}; sum the losses of rows that share a parameter",
    )


def per_row(values: Tensor, like: Tensor) -> Tensor:
    """`values`, one per row, shaped to broadcast against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
