"""The one check of the methods that solve only the paper's problem."""

from torchra.errors import InputError, require
from torchra.formulations.sum_rate import DownlinkSumRate
from torchra.methods.problem import Problem
from torchra.model.geometry.boresights import Boresights
from torchra.model.geometry.discrete import discrete_variables
from torchra.model.geometry.pose import Pose

_CURE = "use method search or adam"


def require_paper_problem(problem: Problem, method: str) -> None:
    """Refuses all but each drop's own weighted sum rate in the downlink, over the pose and the boresights."""
    require(not problem.shared, f"method {method} designs each drop alone; to share, {_CURE}")
    require(problem.batch.link.name == "downlink", f"method {method} knows only the downlink; {_CURE}")
    require(not problem.batch.band.axis, f"method {method} knows only one subcarrier; {_CURE}")
    require(not problem.batch.requirements, f"method {method} cannot meet a [require]; {_CURE}")
    require(problem.batch.array.site_count == 1, f"method {method} knows only one site; {_CURE}")
    require(problem.batch.terminal.antennas == 1, f"method {method} knows only users with one antenna; {_CURE}")
    require(problem.batch.link.limits.groups == 1, f"method {method} knows only one power limit; {_CURE}")
    require(
        type(problem.formulation) is DownlinkSumRate,
        f"method {method} knows only the objective wsr, with its own beamformers; {_CURE}",
    )
    for name in discrete_variables(problem.variables):
        raise InputError(f"method {method} knows no choices for {name}; use search, or rounding with continuous=ao")
    for name in problem.moving:
        require(
            name not in ("pose", "boresights") or type(problem.variables[name]) in (Pose, Boresights),
            f"method {method} knows only the built-in constraints of {name}; {_CURE}",
        )
    others = [name for name in problem.moving if name not in ("pose", "boresights")]
    require(
        not others,
        f"method {method} moves only the pose and the boresights, and not {', '.join(others)}; {_CURE}, or the scheme "
        "pose+boresights",
    )
