"""The formulation that the arguments of a solve ask for."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchra.errors import require, require_choice
from torchra.formulations.capacity import capacity
from torchra.formulations.dual import Dual, obstacle_to_duality
from torchra.formulations.fixed_precoder import FixedPrecoder, equal_powers
from torchra.formulations.formulation import Formulation
from torchra.formulations.least_power import least_power
from torchra.formulations.max_min import MaxMin
from torchra.formulations.powers import Powers, SumPower, powers_of
from torchra.formulations.rate_utility import RateUtility
from torchra.formulations.secrecy import secrecy
from torchra.formulations.sum_rate import DownlinkSumRate, SumRate
from torchra.formulations.water_filling import WaterFilling, has_one_receiver
from torchra.model.beamforming.objectives import LOG_RATE_LABEL, Objective, custom_objective, proportional_fairness
from torchra.model.roles import PADDING
from torchra.model.scenario import Scenario
from torchra.options import OBJECTIVES, PRECODERS
from torchra.user_code import instance_of

_WITH_OWN_PRECODER = {"capacity": capacity, "secrecy": secrecy, "least-power": least_power}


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
    if isinstance(objective, str) and objective in _WITH_OWN_PRECODER:
        require(
            precoder == "optimal", f"the objective {objective} has its own precoder; leave out precoder, or use wsr"
        )
        return _WITH_OWN_PRECODER[objective](scenario)
    obstacle = obstacle_to_duality(scenario)
    if precoder != "optimal":
        require(
            obstacle is None,
            f"precoder {precoder} knows only one power limit, one cell and one antenna per user, so it takes no "
            f"{obstacle}; leave out the precoder",
        )
        return FixedPrecoder(precoder, _linear(objective, equal_powers(scenario.link), scenario, False))
    if scenario.requirements or obstacle:
        goal = _linear(objective, powers_of(scenario.link), scenario, False)
        return WaterFilling(goal, goal.label) if has_one_receiver(scenario) else RateUtility(goal)
    return _linear(objective, powers_of(scenario.link), scenario, not scenario.band.axis)


def _linear(objective: str | Callable[..., Tensor], powers: Powers, scenario: Scenario, can_balance: bool) -> Dual:
    if callable(objective):
        own = Dual(_of_users(objective, scenario), Formulation.label, powers)
        own._trace_is_tested = False
        return own
    require_choice("objective", objective, OBJECTIVES)
    if objective == "wsr":
        return DownlinkSumRate() if isinstance(powers, SumPower) else SumRate(powers)
    if objective == "max-min":
        return MaxMin(powers, can_balance)
    return Dual(proportional_fairness, LOG_RATE_LABEL, powers)


def _of_users(function: Callable[..., Tensor], scenario: Scenario) -> Objective:
    """A user's objective, which does not get the columns in which no drop has a user, but some have another role."""
    drops = scenario.drops
    is_kept = drops.is_user.any(0) | (drops.roles == PADDING).all(0)
    columns = is_kept.nonzero()[:, 0].tolist()
    objective = custom_objective(function, len(columns))
    if is_kept.all():
        return objective
    return lambda rates, weights: objective(rates[..., columns], weights[..., columns])
