"""The unit of a sweep's work: one method and scheme on a few drops, in a form that can travel to another process."""

import hashlib
import json
import pickle
from dataclasses import dataclass, fields, replace

import numpy as np
import torch

from torchra.engine.execute import execute
from torchra.engine.imperfections import Imperfections
from torchra.engine.plan import Plan, make_plan
from torchra.engine.refit import Refit, refit_plan
from torchra.errors import InputError, require
from torchra.formulations.formulation import direction
from torchra.io.scenarios.resolved import describe
from torchra.model.antennas.tabulated import TabulatedPattern
from torchra.model.channels.ray_channel import own_channel_name
from torchra.model.scenario import Scenario
from torchra.model.solution import Progress, Solution
from torchra.report.curves import hold_last
from torchra.report.results import drop_results
from torchra.sweeps.method_config import MethodConfig
from torchra.sweeps.portable import pack
from torchra.version import SOURCE_DIGEST

JobResult = dict[str, np.ndarray]
"""The `DROP_COLUMNS` (D,), `seconds` (), and if asked for `iterations` (T,) with the `trace` (T, D) of the WSR."""

LOSS = "loss"
"""A further column under `Imperfections`: what they cost in the objective. It is NaN if a requirement is missed."""

SOLVED = "objective_as_solved"
"""Another: the objective with the method's own beamformers and no errors. It is NaN if a requirement is missed."""

_UNSTEERED = ("pose", "fixed", "isotropic")


@dataclass(frozen=True, eq=False)
class Job:
    scenario: Scenario
    config: MethodConfig
    trace: bool
    imperfections: Imperfections | None = None

    @classmethod
    def of(
        cls, chunk: Scenario, config: MethodConfig, trace: bool, imperfections: Imperfections | None = None
    ) -> "Job":
        """The job without what its scheme does not use, so that points that differ only in that share one result."""
        chunk = chunk.for_scheme(config.scheme)
        # A user's own code may read the cap in any scheme.
        if config.scheme in _UNSTEERED and not (config.own_code or own_channel_name(chunk.channel)):
            chunk = replace(chunk, array=replace(chunk.array, max_steer=0.0, codebook=None))
        # Indexing copies; a slice would take all the scenario's drops along.
        return cls(replace(chunk, drops=chunk.drops[torch.arange(len(chunk))]), config, trace, imperfections)

    def key(self, own_code: str | None) -> str:
        """A digest of everything that decides the result: torchra's source too, and the fingerprint `own_code`."""
        settings = {**self.config.settings, "options": self.config.options, "own_code": self.config.own_code}
        place = [describe(self.scenario), self.scenario.first_drop]
        errors = None if self.imperfections is None else vars(self.imperfections)
        request = json.dumps([SOURCE_DIGEST, own_code, place, settings, self.trace, errors], sort_keys=True)
        digest = hashlib.sha256(request.encode())
        if type(pattern := self.scenario.array.pattern) is TabulatedPattern:
            digest.update(pattern.table.tobytes())
        for entry in fields(self.scenario.drops):
            if torch.is_tensor(values := getattr(self.scenario.drops, entry.name)):
                digest.update(f"{entry.name}{tuple(values.shape)}".encode() + values.numpy().tobytes())
        return digest.hexdigest()[:32]

    def message(self) -> bytes:
        """For `run_job`. It is packed here because multiprocessing would pass tensors through shared memory."""
        return pack(self)

    def run(self) -> JobResult:
        """Solves on one thread, so that the numbers do not depend on where it runs."""
        threads = torch.get_num_threads()
        traces: dict[int, tuple[range, dict[int, np.ndarray]]] = {}

        def record(progress: Progress) -> None:
            first = progress.drops.start
            # A chunk that ran out of memory starts again, with fewer drops.
            if first not in traces or traces[first][0] != progress.drops:
                traces[first] = progress.drops, {}
            traces[first][1][progress.iteration] = progress.wsr.cpu().numpy()

        torch.set_num_threads(1)
        try:
            plan = make_plan(self.scenario, **self.config.arguments)
            solution = execute(self.scenario, plan, record if self.trace else None)
            result = {**self._drop_results(plan, solution), "seconds": np.array(solution.seconds)}
        finally:
            torch.set_num_threads(threads)
        if self.trace:
            parts = [(np.array(list(points)), np.stack(list(points.values()))) for _, points in traces.values()]
            result["iterations"], result["trace"] = join_traces(parts)
        return result

    def _drop_results(self, plan: Plan, solution: Solution) -> JobResult:
        if self.imperfections is None:
            return drop_results(solution)
        scenario = self.scenario
        fitted = scenario if "pose" in plan.shared else None
        fixed = refit_plan(scenario, self.config.arguments, solution.geometry)
        refit = Refit(scenario, fixed, self.imperfections, plan.moved, plan.seed, fitted, scenario.first_drop)
        exact = refit.exact(solution)
        built = refit.built(solution).solution if self.imperfections else exact
        loss = direction(plan.formulation) * (exact.objective - built.objective)
        return drop_results(built) | {
            LOSS: loss.where(exact.feasible & built.feasible, torch.nan).numpy(),
            SOLVED: solution.objective.where(solution.feasible, torch.nan).numpy(),
        }


def run_job(message: bytes, source_digest: str) -> JobResult:
    require(
        source_digest == SOURCE_DIGEST, "torchra's source was edited while the workers started; run the command again"
    )
    try:
        job: Job = pickle.loads(message)
        return job.run()
    except ImportError as error:
        raise InputError(f"a worker lacks a module that your code imports ({error}); install it there") from None


def join_traces(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of iterations (T,) and WSR (T, D) side by side; drops that have stopped keep their last value."""
    iterations, held = hold_last(parts)
    return iterations, np.concatenate(held, axis=1)
