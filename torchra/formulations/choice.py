"""The formulation that the arguments of a solve ask for."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchra.errors import require, require_choice
from torchra.formulations.capacity import capacity
from torchra.formulations.dual import Dual
from torchra.formulations.fixed_precoder import FixedPrecoder, equal_powers
from torchra.formulations.formulation import Formulation
from torchra.formulations.max_min import MaxMin
from torchra.formulations.powers import Powers, SumPower, powers_of
from torchra.formulations.sum_rate import DownlinkSumRate, SumRate
from torchra.model.beamforming.objectives import LOG_RATE_LABEL, custom_objective, proportional_fairness
from torchra.model.scenario import Scenario
from torchra.options import OBJECTIVES, PRECODERS
from torchra.user_code import instance_of


def choose_formulation(
    scenario: Scenario, objective: str | Callable[..., Tensor], precoder: str, own: Any
) -> Formulation:
    """`own` is a user's formulation, its class or its name, or None for a built-in one."""
    require_choice("precoder", precoder, PRECODERS)
    if own is not None:
        require(
            objective == "wsr" and precoder == "optimal",
            "a formulation has its own objective and beamformers; leave out objective and precoder",
        )
        formulation = instance_of(own, "formulation")
        require(
            isinstance(formulation, Formulation),
            f"a formulation must derive from torchra.Formulation; got {formulation!r}. A function of the rates is an "
            "objective",
        )
        return formulation
    require(not isinstance(objective, Formulation), "that objective is a Formulation; pass it as formulation=")
    if objective == "capacity":
        require(precoder == "optimal", "the objective capacity has its own precoder; leave out precoder, or use wsr")
        return capacity(scenario)
    if precoder == "optimal":
        return _linear(objective, powers_of(scenario.link), scenario)
    return FixedPrecoder(precoder, _linear(objective, equal_powers(scenario.link), scenario))


def _linear(objective: str | Callable[..., Tensor], powers: Powers, scenario: Scenario) -> Dual:
    if callable(objective):
        return Dual(custom_objective(objective, scenario.users), Formulation.label, powers)
    require_choice("objective", objective, OBJECTIVES)
    if objective == "wsr":
        return DownlinkSumRate() if isinstance(powers, SumPower) else SumRate(powers)
    return (
        MaxMin(powers, not scenario.band.axis)
        if objective == "max-min"
        else Dual(proportional_fairness, LOG_RATE_LABEL, powers)
    )
