"""The checked arguments of a solve."""

import json
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from torchra.accelerator.backend import for_backend, resolve_backend
from torchra.engine.contracts import check_model
from torchra.engine.device import resolve_device
from torchra.errors import InputError, require, require_choice
from torchra.forks import limit_threads_after_fork
from torchra.formulations.choice import choose_formulation
from torchra.formulations.formulation import Formulation
from torchra.methods import tiles
from torchra.methods.adam import Adam
from torchra.methods.ao import AlternatingOptimization
from torchra.methods.closed_form import TwoUser
from torchra.methods.exhaustive import Exhaustive
from torchra.methods.method import FunctionMethod, Method
from torchra.methods.monitor import Monitor
from torchra.methods.problem import Problem
from torchra.methods.pso import ParticleSwarm
from torchra.methods.random_geometry import RandomGeometry
from torchra.methods.rounding import Rounding
from torchra.methods.search import Search
from torchra.model.antennas.patterns import is_built_in
from torchra.model.channels.ray_channel import own_channel_name
from torchra.model.geometry.broken import broken_constraints
from torchra.model.geometry.projection import FEASIBLE
from torchra.model.geometry.schemes import as_text, moved_by, shared_by
from torchra.model.scenario import Scenario
from torchra.options import method_options
from torchra.user_code import instance_of, is_object_name, object_name

_DTYPES = {"float64": torch.float64, "float32": torch.float32}
_MAX_EFFORT = 1000
_METHODS: dict[str, Callable[[Any], Method]] = {
    "search": Search,
    "ao": AlternatingOptimization,
    "adam": Adam,
    "two-user": TwoUser,
    "pso": ParticleSwarm,
    "random": lambda options: RandomGeometry(),
    "rounding": Rounding,
    "exhaustive": Exhaustive,
}
# A user's objects are tried on this many drops before a solve.
_TRIAL_DROPS = 3


@dataclass(frozen=True)
class Plan:
    """The checked arguments of `torchra.solve`.

    Attributes:
        moved: The variables of the geometry that may move.
        shared: Those of them that have one value for all drops.
        has_own_objective: Whether the objective or the formulation is a user's code.
        settings: The record of the arguments, as JSON values. A user's method or formulation reads "module:Name", and
            any other function "custom".
        chunk_drops: The most drops in one problem, or None to follow the memory.
        differentiable: False if a user's channel or formulation has no gradient.
    """

    method: Method
    formulation: Formulation
    moved: frozenset[str]
    shared: frozenset[str]
    device: torch.device
    dtype: torch.dtype
    backend: str
    effort: float
    seed: int
    has_own_objective: bool
    settings: dict[str, Any]
    chunk_drops: int | None = None
    differentiable: bool = True

    @property
    def objective_name(self) -> str:
        return (self.settings["formulation"] or self.settings["objective"]).rpartition(":")[2]

    @property
    def runs_compiled_search(self) -> bool:
        return type(self.method) is Search and self.backend == "compiled"

    def drops_at_once(self, scenario: Scenario) -> int:
        """The most drops that the method gets in one problem."""
        if self.shared or len(scenario) == 1:
            return len(scenario)
        if self.chunk_drops:
            return self.chunk_drops
        drop = self.problem(scenario[:1])
        most = tiles.chunk_drops(drop.batch, drop.variables, self.method.population(self.effort), self.device)
        if len(scenario) <= most or not self.is_thread_safe(scenario):
            return most
        # An even number of chunks is shared better by threads. It must not follow their number, or the results would.
        return math.ceil(len(scenario) / (2 * math.ceil(len(scenario) / most / 2)))

    def is_thread_safe(self, scenario: Scenario) -> bool:
        """Whether chunks may run side by side: the work is in the kernels, and none of it is a user's code."""
        return (
            self.runs_compiled_search
            and not self.has_own_objective
            and own_channel_name(scenario.channel) is None
            and is_built_in(scenario.array.pattern)
        )

    def problem(
        self, chunk: Scenario, start: Mapping[str, Tensor] | None = None, monitor: Monitor | None = None
    ) -> Problem:
        """The problem of `chunk` in float64. `start` (D or 1, ...) replaces unmoved values of the geometry."""
        batch = for_backend(chunk.batch(self.device), self.backend)
        batch = replace(batch, _path_power=batch.path_power())
        batch = replace(batch, weights=batch.counted_weights())
        initial = {}
        free = {name: v for name, v in batch.variables.items() if name in self.moved and v.can_move}
        shared = self.shared & free.keys()
        for name, variable in batch.variables.items():
            values = start[name].to(batch.weights) if start and name in start else variable.unmoved(batch)
            values = values[:1] if name in shared else values.expand(len(batch), *variable.shape)
            initial[name] = variable.project(batch, values) if name in free else values
        geometry = Problem(batch, self.formulation, free, shared, initial, self.effort, self.seed, monitor or Monitor())
        return geometry.with_formulation(self.formulation)


@torch.inference_mode(False)
@torch.no_grad()
def make_plan(
    scenario: Scenario,
    method: Any = "search",
    scheme: str | Collection[str] = "joint",
    *,
    share: str | Collection[str] | None = None,
    objective: str | Callable[..., Tensor] = "wsr",
    precoder: str = "optimal",
    formulation: Any = None,
    effort: float = 1.0,
    seed: int = 0,
    device: torch.device | str = "auto",
    dtype: torch.dtype | str = "float64",
    backend: str = "auto",
    options: Mapping[str, Any] | None = None,
    chunk_drops: int | None = None,
    given: Collection[str] = (),
) -> Plan:
    """Checks the arguments of `torchra.solve` against each other and against the scenario.

    `given` names the variables whose values `execute` will get, in place of the unmoved ones.
    """
    require(isinstance(scenario, Scenario), "solve takes a Scenario; get one from torchra.load_scenario")
    limit_threads_after_fork()
    solver, name, constants = make_method(method, options)
    require(
        isinstance(effort, Real) and math.isfinite(effort) and 0 < effort <= _MAX_EFFORT,
        f"effort must be above 0 and at most {_MAX_EFFORT}; got {effort}",
    )
    require(isinstance(seed, Integral) and seed >= 0, f"seed must be a whole number from 0; got {seed}")
    precision = str(dtype).removeprefix("torch.")
    require_choice("dtype", precision, _DTYPES)
    scheme = as_text(scheme, "scheme")
    share = None if share is None else as_text(share, "share")
    variables = scenario[:1].batch().variables
    moved = moved_by(scheme, variables)
    shared = shared_by(share, variables)
    require(
        share is None or (bool(moved) if share == "geometry" else shared <= moved),
        f"share {share} needs a part that scheme {scheme} does not move; use scheme joint, or do not share",
    )
    if isinstance(solver, TwoUser):
        # It applies its own precoder to the paper's problem. A saved run names that one in both places.
        require(
            precoder in ("optimal", (options or {}).get("precoder")),
            f"method two-user has its own option precoder; set that in place of precoder {precoder}, "
            "or use method search",
        )
        chosen = choose_formulation(scenario, objective, "optimal", formulation)
        precoder = solver.options.precoder
    else:
        chosen = choose_formulation(scenario, objective, precoder, formulation)
    place = resolve_device(device, backend, name, scenario)
    if chunk_drops is not None:
        require(isinstance(chunk_drops, Integral) and chunk_drops >= 1, "chunk_drops must be a whole number from 1")
        require(share is None, "drops that share a design are solved together; leave out --chunk-drops")
    backend = resolve_backend(backend, place)
    settings = {
        "method": name,
        "scheme": scheme,
        "share": share,
        "objective": "custom" if callable(objective) else objective,
        "precoder": precoder,
        "formulation": None if formulation is None else object_name(chosen),
        "effort": float(effort),
        "seed": int(seed),
        "device": str(place),
        "dtype": precision,
        "backend": backend,
        "options": {key: as_json(value) for key, value in constants.items()},
    }
    plan = Plan(
        method=solver,
        formulation=chosen,
        moved=moved,
        shared=shared & moved,
        device=place,
        dtype=_DTYPES[precision],
        backend=backend,
        effort=float(effort),
        seed=int(seed),
        has_own_objective=formulation is not None or callable(objective),
        settings=settings,
        chunk_drops=chunk_drops,
    )
    return _checked(plan, scenario.for_scheme(scheme), given, formulation is not None)


def make_method(method: Any, options: Mapping[str, Any] | None) -> tuple[Method, str, dict[str, Any]]:
    """The method, its name, and its options with a built-in one's defaults filled in."""
    if isinstance(method, str) and not is_object_name(method):
        name = "two-user" if method == "two_user" else method
        constants = method_options(name, options)
        return _METHODS[name](constants), name, dict(constants)
    own = instance_of(method, "method", options)
    require(callable(own), f"a method is a name, a torchra.Method or a function of the problem; got {own!r}")
    return own if isinstance(own, Method) else FunctionMethod(own), object_name(own), dict(options or {})


def as_json(value: Any) -> Any:
    """`value` if JSON can hold it, and else "custom"."""
    try:
        return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError):
        return "custom"


def _checked(plan: Plan, scenario: Scenario, given: Collection[str], has_own_formulation: bool) -> Plan:
    """Finds what would stop the solve later: a broken contract, an infeasible drop, or a method's refusal."""
    try:
        for chunk in [scenario] if plan.shared else scenario.chunks():
            problem = plan.problem(chunk)
            plan.method.check(problem)
            for name, variable in problem.batch.variables.items():
                require(
                    name in given
                    or not variable.constrained_if_held
                    or bool((variable.violation(problem.batch, problem.initial[name]) <= FEASIBLE).all()),
                    f"the unmoved value of {name} breaks its constraints, such as the least angle between panels; "
                    "loosen them, or use a scheme that moves it",
                )
        if "pose" not in plan.moved and "pose" not in given:
            _require_unmoved_pose_on_mount(scenario)
    except InputError as error:
        raise type(error)(f"{scenario.origin}: {error}") from None
    if not has_own_formulation and own_channel_name(scenario.channel) is None:
        return plan
    trial = replace(plan, shared=frozenset()).problem(scenario[:_TRIAL_DROPS])
    return replace(plan, differentiable=check_model(trial, plan.method.uses_gradients))


def _require_unmoved_pose_on_mount(scenario: Scenario) -> None:
    for key, broken in broken_constraints(scenario.array, {"pose": scenario.array.start_pose[None]}).items():
        require(
            not broken.any(),
            f"the unmoved pose is beyond array.{key}; change normal or roll_deg, or use a scheme that moves the pose",
        )
