"""The seam for formulations."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchra.errors import InputError
from torchra.formulations.requirements import largest_miss, stacked_constraints
from torchra.model.batch import Batch, link_rates
from torchra.model.geometry.variable import DesignValues, Variable
from torchra.model.signals import Signals
from torchra.model.solution import WSR_LABEL
from torchra.user_code import IfBuiltIn, object_name


class Formulation:
    """What a method ascends, and how its result becomes beamformers. A subclass defines `value` and `beamformers`.

    In every method, `channel` is H `(D, [N,] K, M)`, and `design` has the value (D, ...) of each variable. Row d
    of a result may depend only on row d of the arguments. `batch.weights` is 0 for padding and for users with no path.

    If you define `rates` but no `objective`, the objective is their weighted sum, and `label` names it. A method that
    returns its own beamformers should return the inner variables too, or they stay at their `initial` values.

    Attributes:
        label: The name and unit of `objective`, for tables and plots.
        less_is_better: Whether `objective` is a cost, such as a power. Methods ascend `value` in either case.
        needs_every_user: Whether a user at rate 0 ruins the value. If so, many starts serve all users.
        passes: How many times as many passes `search` takes as for the weighted sum rate.
        extra_rounds: How many rounds to add at the end, for a value that `smoothed` sharpens slowly.
        allows_float32: Whether `search` may rank its starts in float32, whatever precision was asked for.
        saves_variables: Whether the solution keeps the inner variables. Those that are only a means to find
            beamformers need not be kept.
    """

    label = "Objective"
    less_is_better = False
    needs_every_user = True
    passes = 2.0
    extra_rounds = 0
    allows_float32 = False
    saves_variables = True
    _trace_is_tested: Any = IfBuiltIn()

    def variables(self, batch: Batch) -> Sequence[Variable]:
        """The inner variables, such as powers. Each drop has its own, and they move in every scheme."""
        return ()

    def value(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        """(D,): the differentiable value that methods ascend."""
        raise InputError(f"the formulation {object_name(self)} must define value(self, batch, channel, design)")

    def beamformers(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        """W (D, M, K), complex, in sqrt(W), within the power limit. It needs no gradient.

        In the uplink, column k is the receiver of user k, and its squared length is that user's power.
        """
        raise InputError(f"the formulation {object_name(self)} must define beamformers(self, batch, channel, design)")

    def rates(self, batch: Batch, channel: Tensor, beamformers: Tensor) -> Tensor:
        """(D, K) in bit/s/Hz. By default each user treats the other streams as noise.

        If yours has a further parameter `design`, it gets what `objective` gets.
        """
        return link_rates(batch, channel, beamformers)

    def objective(self, batch: Batch, rates: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        """(D,): the result that is reported, by default the weighted sum rate.

        Every method is judged by it. Here `design` has the geometry, the inner variables and "beamformers".
        """
        return batch.wsr(rates)

    def constraints(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor | None:
        """(D, C) differentiable numbers that must be 0 or less, each as a share of its bound; None if there are none.

        `design` is as for `objective`. The scenario's `[require]` holds as well, and needs no mention here.
        """
        return None

    def has_constraints(self, batch: Batch) -> bool:
        """Whether it has `constraints`, or the scenario has requirements."""
        return bool(batch.requirements) or overrides_constraints(self, Formulation)

    def value_and_constraints(
        self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """`value`, and the constraints (D, C) that methods must keep. By default they follow from `beamformers`."""
        whole = {**design, "beamformers": self.beamformers(batch, channel, design)}
        rates = design_rates(self, batch, channel, whole)
        return self.value(batch, channel, design), design_constraints(self, Signals(batch, channel, whole), rates)

    def start_weights(self, batch: Batch) -> Tensor:
        """(D, K): the weights by which starts choose whom to aim at, and whom to serve."""
        return batch.weights

    def measure(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The rates and the objective of an iterate, for its curves. The objective has the gradient of `value`."""
        with torch.no_grad():
            iterate = {name: values.detach() for name, values in design.items()}
            iterate["beamformers"] = self.beamformers(batch, channel.detach(), iterate)
            user_rates, reached = rate_beamformers(self, batch, channel.detach(), iterate)
        if not channel.requires_grad:
            return user_rates, reached
        value = self.value(batch, channel, design)
        return user_rates, reached + direction(self) * (value - value.detach())

    def for_batch(self, batch: Batch) -> Self:
        """The formulation to use on a chunk of drops, for one that adapts to them."""
        return self

    def smoothed(self, rounds_left: int) -> Self:
        """The formulation for a round that `rounds_left` others follow. A value with kinks may be smoother there."""
        return self

    def scale(self, batch: Batch) -> Tensor | None:
        """(D,): the change of `value` that counts like 1 bit/s/Hz in tolerances and penalties. None: estimate it."""
        return None

    def refine(self, batch: Batch, channel: Tensor, beamformers: Tensor) -> Tensor:
        """Better beamformers for a geometry that no longer moves, if there is a way to find some."""
        return beamformers

    def neighbours(self, design: Mapping[str, Tensor]) -> DesignValues | None:
        """Inner variables (S, D, ...) from which a local optimum, `design`, may be left while the geometry stays."""
        return None

    def primal(self) -> "Formulation":
        """The same problem over the beamformers themselves, if it has such a form. `adam` uses it."""
        return self


def rate_beamformers(
    formulation: Formulation, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor]:
    """The rates (D, K) and the objective (D,) of a whole `design` that has "beamformers"."""
    rates = design_rates(formulation, batch, channel, design)
    return rates, formulation.objective(batch, rates, design)


def design_rates(formulation: Formulation, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
    more = {"design": design} if "design" in inspect.signature(formulation.rates).parameters else {}
    return formulation.rates(batch, channel, design["beamformers"], **more) * batch.has_role("user")


def design_constraints(formulation: Formulation, signals: Signals, rates: Tensor) -> Tensor:
    """(D, C) for a design that has "beamformers" and these `rates`."""
    if not overrides_constraints(formulation, Formulation):
        return stacked_constraints(signals, rates, None)
    return stacked_constraints(signals, rates, formulation.constraints(signals.batch, signals.channel, signals.design))


def overrides_constraints(formulation: Formulation, base: type[Formulation]) -> bool:
    """A subclass may also use that name for something else, which takes other arguments."""
    method = getattr(type(formulation), "constraints", None)
    return method is not base.constraints and inspect.isfunction(method) and _takes_a_design(method)


@functools.cache
def _takes_a_design(method: Callable[..., object]) -> bool:
    try:
        inspect.signature(method).bind("self", "batch", "channel", "design")
    except TypeError:
        return False
    return True


def design_miss(formulation: Formulation, signals: Signals, rates: Tensor) -> Tensor:
    """(D,): the largest of `design_constraints`, or 0."""
    return largest_miss(design_constraints(formulation, signals, rates))


def direction(formulation: Formulation) -> int:
    """The factor that makes more of its objective better."""
    return -1 if formulation.less_is_better else 1


def objective_label(formulation: Formulation) -> str:
    """The name of what `objective` reports. With the default rates and objective it is the WSR, whatever the label."""
    kind = type(formulation)
    if kind.objective is not Formulation.objective:
        return formulation.label
    has_own_rates = kind.rates is not Formulation.rates
    return formulation.label if has_own_rates and formulation.label != Formulation.label else WSR_LABEL
