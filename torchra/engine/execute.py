"""Carrying out a plan: each chunk of a scenario goes to the method, and its result is rated."""

import gc
import warnings
from collections.abc import Generator, Mapping
from contextlib import closing
from functools import partial

import torch
from torch import Tensor

from torchra.clock import now
from torchra.engine.plan import Plan
from torchra.engine.rating import INNER_PREFIX, accepted_design, rate_design, run_method
from torchra.engine.threads import solve_in_turn, solve_side_by_side
from torchra.errors import InputWarning, require
from torchra.formulations.formulation import objective_label
from torchra.kernels.loading import LOADING
from torchra.methods.monitor import Monitor
from torchra.model.antennas.tabulated import TabulatedPattern
from torchra.model.chunks import even_slices
from torchra.model.geometry.variable import DesignValues
from torchra.model.scenario import Scenario
from torchra.model.solution import UPSIDE_DOWN_DEG, Observer, Solution
from torchra.out_of_memory import is_out_of_memory


@torch.inference_mode(False)
@torch.no_grad()
def execute(
    scenario: Scenario, plan: Plan, observer: Observer | None = None, start: Mapping[str, Tensor] | None = None
) -> Solution:
    """Carries out `plan`, from the unmoved array or from the geometry `start` (D or 1, ...)."""
    with LOADING:
        _warm_up(plan)
    scenario = scenario.for_scheme(plan.settings["scheme"])
    chunk_size = plan.drops_at_once(scenario)
    first_batch = scenario[:1].batch()
    start_time = now()
    fields: dict[str, Tensor] = {}
    with closing(_solved_chunks(scenario, plan, chunk_size, observer, start or {})) as chunks:
        for monitor, result in chunks:
            done = monitor.drops.stop
            for name, values in result.items():
                if name not in fields:
                    fields[name] = torch.empty(len(scenario), *values.shape[1:], dtype=values.dtype, device="cpu")
                fields[name][monitor.drops.start : done] = values
    fields = {name: values[:done] for name, values in fields.items()}
    others = {name: fields.pop(name) for name in first_batch.variables if name not in ("pose", "boresights")}
    inner = {key.removeprefix(INNER_PREFIX): fields.pop(key) for key in list(fields) if key.startswith(INNER_PREFIX)}
    solution = Solution(
        **fields,
        variables=others,
        inner_variables=inner,
        objective_label=objective_label(plan.formulation),
        scenario=scenario if done == len(scenario) else scenario[:done],
        settings=dict(plan.settings),
        seconds=now() - start_time,
        interrupted=monitor.interrupted,
    )
    if "pose" in plan.moved:
        _warn_if_upside_down(solution)
    return solution


def _warn_if_upside_down(solution: Solution) -> None:
    """A pattern file is a real antenna, which has a top and often an electrical tilt."""
    if isinstance(solution.array.pattern, TabulatedPattern) and solution.array.mount.max_roll is None:
        upside_down = solution.pose_deg[..., 2].abs() > UPSIDE_DOWN_DEG
        if upside_down.any():
            warnings.warn(
                f"the antenna of {solution.array.pattern.name} hangs upside down in {int(upside_down.sum()):,} of "
                f"{upside_down.numel():,} poses; set array.max_roll_deg to 0 for a real mast, or to 180 to allow this",
                InputWarning,
                stacklevel=2,
            )


def _solved_chunks(
    scenario: Scenario, plan: Plan, most: int, observer: Observer | None, start: Mapping[str, Tensor]
) -> Generator[tuple[Monitor, DesignValues], None, None]:
    """Each chunk's rated result, in order. A chunk has at `most` that many drops, and fewer once memory runs out."""
    solve = partial(_solve_chunk, scenario, plan, start)
    done = 0
    interrupted = False
    while done < len(scenario) and not interrupted:
        ranges = [range(done + rows.start, done + rows.stop) for rows in even_slices(len(scenario) - done, most)]
        monitors = [Monitor(observer, r, len(scenario), plan.objective_name, plan.differentiable) for r in ranges]
        together = min(len(monitors), torch.get_num_threads()) > 1 and plan.is_thread_safe(scenario)
        with closing((solve_side_by_side if together else solve_in_turn)(solve, monitors)) as results:
            for monitor, result in zip(monitors, results, strict=False):
                if result is None:
                    most = _halved(len(monitor.drops), plan)
                    break
                done, interrupted = monitor.drops.stop, monitor.interrupted
                yield monitor, result


@torch.no_grad()
def _solve_chunk(scenario: Scenario, plan: Plan, start: Mapping[str, Tensor], monitor: Monitor) -> DesignValues | None:
    """The rated result for the monitor's drops, or None if the memory ran out."""
    rows = slice(monitor.drops.start, monitor.drops.stop)
    monitor.began = now()
    try:
        problem = plan.problem(scenario[rows], {n: x if len(x) == 1 else x[rows] for n, x in start.items()}, monitor)
        result = run_method(plan.method, problem, plan.dtype)
        return rate_design(problem, accepted_design(problem, result, plan.settings["method"]))
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        # The traceback holds the chunk's tensors, so the next try must begin outside this block.
        return None


def _halved(drops: int, plan: Plan) -> int:
    """How many drops to try at once after `drops` did not fit."""
    cause = "all drops that share a design; use fewer drops" if plan.shared else "one drop; use a lower effort"
    message = f"the memory of device {plan.device} is too small for {cause}, or a device with more memory"
    require(drops > 1 and not plan.shared, message)
    gc.collect()
    torch.cuda.empty_cache()
    half = (drops + 1) // 2
    warnings.warn(f"out of memory with {drops:,} drops at once; going on with {half:,}", InputWarning, stacklevel=2)
    return half


def _warm_up(plan: Plan) -> None:
    """The first optimizer and the first backward pass import much of torch, which is no part of a solve's time."""
    probe = torch.zeros(1, device="cpu", requires_grad=True)
    with torch.enable_grad():
        probe.sum().backward()
    # The default solve needs no optimizer of torch's, and starts much sooner without one.
    if not (plan.runs_compiled_search and plan.moved and not plan.shared):
        probe.backward(torch.ones_like(probe))
        torch.optim.SGD([probe]).step()
