"""A grid of scenarios, solved in chunks that are saved one by one."""

import hashlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchra.engine.device import names_gpu, wants_gpu
from torchra.engine.plan import make_plan
from torchra.errors import require
from torchra.formulations.formulation import objective_label
from torchra.io.figure_formats import figure_files
from torchra.io.output import make_folder
from torchra.io.scenarios.resolved import describe
from torchra.io.scenarios.scenario import plain
from torchra.model.channels.ray_channel import own_channel_name
from torchra.model.geometry.schemes import moved_by
from torchra.model.scenario import Scenario
from torchra.model.solution import WSR_LABEL
from torchra.report.results import DROP_COLUMNS, LATEX_FILE, stack_runs, write_columns
from torchra.report.titles import problem_words
from torchra.sweeps.chunk_store import ChunkStore
from torchra.sweeps.jobs import LOSS, SOLVED, Job, JobResult, join_traces
from torchra.sweeps.method_config import MethodConfig, described
from torchra.sweeps.points import Sweep, column_name, require_unmoved_users
from torchra.sweeps.portable import check_caches, fingerprint
from torchra.sweeps.resumable import ResumableFolder, require_unchanged_source
from torchra.sweeps.solver_settings import config_at
from torchra.sweeps.workers import Workers

_CHUNK_DROPS, _CHUNK_TERMS = 128, 1 << 16
# A GPU needs large chunks to be busy.
_GPU_CHUNK_TERMS = 1 << 21


@dataclass(frozen=True, eq=False)
class Cell:
    """The results of all drops for one point, method and scheme.

    Attributes:
        config: As it was given, without the settings of the `point`.
        problem: Its `problem_words`.
    """

    point: dict[str, Any]
    config: MethodConfig
    results: JobResult
    problem: list[str] = field(default_factory=list)
    objective_label: str = WSR_LABEL


class _SweepFolder(ResumableFolder):
    kind = "sweep"
    outputs = ("chunks", "results.csv", LATEX_FILE, *figure_files("sweep"), "tensorboard")
    other_request = "another sweep (other drops, values or settings)"

    def has_same_request(self, record: Mapping[str, Any]) -> bool:
        if self.is_current(record):
            return record.get("digest") == self.request["digest"]
        # The digest covers the source too, so another source's sweep is known by what was asked for.
        return _file_name(record.get("scenario")) == _file_name(self.request["scenario"]) and all(
            record.get(key) == self.request[key] for key in ("set", "vary", "runs")
        )


def _file_name(source: Any) -> Any:
    """The same scenario file has another path from another working folder."""
    return Path(source).name if isinstance(source, str) else source


class PreparedSweep:
    """A sweep whose every point has been checked. Nothing is written before `run`, and nothing at all without `path`.

    `check_folder=False` leaves the check of the folder to `run`, for a caller that will make room there first.
    """

    def __init__(self, sweep: Sweep, path: Path | None, *, check_folder: bool = True) -> None:
        self.sweep = sweep
        self.path = path
        first = sweep.scenario(sweep.points[0])
        own = own_channel_name(first.channel) or describe(first)["array"].get("pattern") == "custom"
        if own:
            check_caches(first)
        self._own_model = fingerprint((first.channel, first.array.pattern)) if own else None
        self.uses_gpu = False
        self._names: list[tuple[list[str], str]] = []
        self._keys = [[job.key(self._own_model) for job in jobs] for jobs in self._cells(check=True)]
        self._store = ChunkStore(path and path / "chunks")
        self._folder = path and _SweepFolder(path, self._request())
        if self._folder:
            require_unchanged_source()
            if check_folder:
                self._folder.check()

    def _request(self) -> dict[str, Any]:
        sweep = self.sweep
        # The names that are shown are left out, so that a method can be renamed without solving again.
        work = repr((described(sweep.points), self._keys))
        of_configs = dict.fromkeys(config_at(x, point).own_code for point in sweep.points for x in sweep.configs)
        own_code = [code for code in (self._own_model, *of_configs) if code]
        source = describe(sweep.source) if isinstance(sweep.source, Scenario) else plain(sweep.source)
        return {
            "digest": hashlib.sha256(work.encode()).hexdigest(),
            "scenario": source,
            "own_code": own_code or None,
            "set": dict(sweep.fixed),
            "vary": described(sweep.vary),
            "runs": {config.name: config.settings for config in sweep.configs},
        }

    @property
    def jobs(self) -> int:
        return len(set(itertools.chain(*self._keys)))

    def _cells(self, check: bool = False) -> Iterator[list[Job]]:
        """The jobs of each point, method and scheme."""
        first = None
        for point in self.sweep.points:
            scenario = self.sweep.scenario(point)
            first = first or scenario
            require_unmoved_users(first, scenario)
            imperfections = self.sweep.imperfections(point)
            for config in (config_at(config, point) for config in self.sweep.configs):
                chunks = self._chunks(scenario, config)
                if check:
                    # The device is the worker's to find.
                    on_cpu = {**config.arguments, "device": "cpu", "chunk_drops": self.sweep.chunk_drops}
                    plan = make_plan(scenario, **on_cpu)
                    if imperfections:
                        imperfections.check(scenario, plan.formulation, config.scheme, self._moved_by_any(scenario))
                    self._names.append((problem_words(scenario, plan.settings), objective_label(plan.formulation)))
                    self.uses_gpu |= _wants_gpu(config, chunks[0])
                yield [Job.of(chunk, config, self.sweep.trace, imperfections) for chunk in chunks]

    def _moved_by_any(self, scenario: Scenario) -> set[str]:
        """A scheme with no motor loses nothing by their steps, but it may be the baseline of one that does."""
        variables = scenario[:1].batch().variables
        return {name for config in self.sweep.configs for name in moved_by(config.scheme, variables)}

    def _chunks(self, scenario: Scenario, config: MethodConfig) -> list[Scenario]:
        """They follow only from the request, and never from this machine, so that the sweep resumes on any other."""
        if config.arguments.get("share"):
            return [scenario]
        if self.sweep.chunk_drops:
            terms = self.sweep.chunk_drops * scenario.terms
        elif names_gpu(config.arguments.get("device", "auto")):
            terms = _GPU_CHUNK_TERMS
        else:
            terms = min(_CHUNK_DROPS * scenario.terms, _CHUNK_TERMS)
        return list(scenario.chunks(terms))

    def run(self, workers: Workers, advance: Callable[[int], None] = lambda jobs: None) -> list[Cell]:
        """Solves the chunks that are not saved yet and writes `results.csv`. `advance` hears of finished jobs."""
        if self._folder:
            self._folder.open()
            self._folder.save()
            make_folder(self._folder.path / "chunks", "sweep")
        missing = {key for key in set(itertools.chain(*self._keys)) if self._store.read(key) is None}
        advance(self.jobs - len(missing))
        for key, result in workers(self._pending(missing)):
            self._store.write(key, result)
            advance(1)
        places = itertools.product(self.sweep.points, self.sweep.configs)
        cells = [
            Cell(point, config, self._gather(keys), *names)
            for (point, config), keys, names in zip(places, self._keys, self._names, strict=True)
        ]
        if self._folder:
            write_columns(self._folder.path / "results.csv", cell_columns(self.sweep, cells))
        return cells

    def _pending(self, missing: set[str]) -> Iterator[tuple[str, Job]]:
        for keys, jobs in zip(self._keys, self._cells(), strict=True) if missing else []:
            unchanged = [job.key(self._own_model) for job in jobs] == keys
            require(unchanged, "the scenario changed during the sweep; restore it")
            for key, job in zip(keys, jobs, strict=True):
                if key in missing:
                    missing.remove(key)
                    yield key, job

    def _gather(self, keys: Sequence[str]) -> JobResult:
        parts = [part for key in keys if (part := self._store.read(key)) is not None]
        require(len(parts) == len(keys), f"{self.path}: a saved chunk has vanished; run the command again")
        results = {name: np.concatenate([part[name] for part in parts]) for name in _drop_columns(parts[0])}
        results["seconds"] = np.sum([part["seconds"] for part in parts])
        if self.sweep.trace:
            traces = [(part["iterations"], part["trace"]) for part in parts]
            results["iterations"], results["trace"] = join_traces(traces)
        return results


def _drop_columns(results: JobResult) -> list[str]:
    return [name for name in (*DROP_COLUMNS, LOSS, SOLVED) if name in results]


def _wants_gpu(config: MethodConfig, chunk: Scenario) -> bool:
    arguments = config.arguments
    return wants_gpu(arguments.get("device", "auto"), arguments.get("backend", "auto"), arguments["method"], chunk)


def cell_columns(sweep: Sweep, cells: Sequence[Cell]) -> dict[str, np.ndarray]:
    return stack_runs(
        (
            {column_name(key): sweep.shown(key, value) for key, value in cell.point.items()} | cell.config.columns,
            {name: cell.results[name] for name in _drop_columns(cell.results)},
        )
        for cell in cells
    )
