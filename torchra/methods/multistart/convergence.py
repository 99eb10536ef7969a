"""Finding out whether a user's formulation has ended far from a local optimum."""

import warnings

from torchra.errors import InputWarning
from torchra.formulations.general import GeneralFormulation
from torchra.methods.multistart.candidates import single
from torchra.methods.multistart.lagrangian import extra_rounds
from torchra.methods.multistart.rounds import MakeOptimizer, Round, run_rounds
from torchra.methods.problem import Problem
from torchra.methods.ranking import penalized_values, value_scale
from torchra.model.geometry.discrete import discrete_variables
from torchra.model.geometry.variable import DesignValues
from torchra.model.solution import StopReason
from torchra.user_code import has_built_in_type, object_name

_DROPS, _PASSES = 4, 240
# An ascent that is badly scaled creeps, so these passes show only a small part of what it has lost.
# A gain of more than this share of the value, and more than this in the units of `scale`, is far.
_FAR_SHARE, _FAR = 0.015, 0.2


def warn_if_far_from_converged(problem: Problem, result: DesignValues, make_optimizer: MakeOptimizer) -> None:
    """Goes on from the `result` of a solve's first drops, and warns if that gains much."""
    formulation, monitor = problem.formulation, problem.monitor
    is_first = monitor.parent is None and monitor.drops.start == 0
    rows = (result["stop_reasons"] == StopReason.MAX_ITERATIONS).nonzero()[:_DROPS, 0]
    if has_built_in_type(formulation) or not is_first or len(rows) == 0:
        return
    held = problem.shared | discrete_variables(problem.variables).keys()
    part = problem.holding({name: result[name] for name in held})[rows]
    if not part.variables:
        return
    start = {name: result[name][rows] for name in part.variables}
    count = 1 + extra_rounds(part)
    further = run_rounds(part, single(start), [Round(1, _PASSES // count)] * count, make_optimizer).design
    before, after = (penalized_values(part.double(), design) for design in (start, part.project(further)))
    gain = (after - before).clamp_min(0)
    share = float(gain.sum() / before.abs().sum())
    if share > _FAR_SHARE and (gain / value_scale(part)).mean() > _FAR:
        cure = "raise effort"
        if not isinstance(formulation, GeneralFormulation):
            cure = "derive it from torchra.GeneralFormulation, whose beamformers follow the geometry, or raise effort"
        warnings.warn(
            f"the search has not converged for the formulation {object_name(formulation)}: more passes raise its "
            f"value by {share:.0%} in {len(rows)} drops that were tried; {cure}",
            InputWarning,
            stacklevel=2,
        )
