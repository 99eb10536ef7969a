"""TensorBoard event files."""

import math
import time
import uuid
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from torchra.errors import InputWarning
from torchra.io.output import EVENT_SUFFIX
from torchra.model.solution import Progress
from torchra.report.curves import FEASIBLE_SHARE, OBJECTIVE, TAGS, Curves


class Board:
    """An observer that writes a solve's curves as it runs. A log that cannot be written never stops the solve.

    Without a folder it only collects its `curves`.

    While drops are solved in several chunks there is no mean over all of them yet, so the live curves are those of
    the current chunk, under `live/`, and the usual tags follow at the end.

    `SummaryWriter` is not used: its thread dies with a traceback on a full disk, and its hyperparameters start a
    second file, after which a running TensorBoard no longer reads the first.
    """

    def __init__(self, folder: Path | None) -> None:
        self.curves = Curves()
        self._live_points = 0
        self._tags = dict(enumerate(TAGS))
        self._start = time.time()
        self._path = folder and folder / f"events.out.tfevents.{self._start:.0f}.{uuid.uuid4().hex[:8]}{EVENT_SUFFIX}"
        self._append([Event(wall_time=self._start, file_version="brain.Event:2")])

    def _append(self, events: Iterable[Event]) -> None:
        if self._path is None:
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as stream:
                for event in events:
                    RecordWriter(stream).write(event.SerializeToString())
        except OSError as error:
            message = f"{self._path.parent}: the TensorBoard log is incomplete ({error.strerror})"
            self._path = None
            warnings.warn(message, InputWarning, stacklevel=2)

    def _write(self, summaries: Iterable[Any], step: int = 0, at: float | None = None) -> None:
        self._append(Event(wall_time=at or time.time(), step=step, summary=entry) for entry in summaries)

    def __call__(self, progress: Progress) -> None:
        means = self.curves.add(progress)
        if means is None:
            return
        if progress.objective_name != "wsr":
            # TensorBoard sorts capitals first, so the objective that was chosen leads.
            self._tags[OBJECTIVE] = f"Objective/{progress.objective_name}"
        if progress.feasible is not None:
            self._tags[FEASIBLE_SHARE] = "feasible/share"
        if len(progress.drops) == progress.total_drops:
            self._write([_scalars(self._tags, means)], progress.iteration)
        else:
            self._write([_scalars(self._tags, means, "live/")], self._live_points)
            self._live_points += 1

    def finish(
        self, settings: Mapping[str, Any], results: Mapping[str, float], picture: np.ndarray | None = None
    ) -> None:
        """Adds the hyperparameters, the final `results` and an RGB `picture` (height, width, 3)."""
        if self._live_points:
            for iteration, seconds, means in zip(*self.curves.merged(), strict=True):
                self._write([_scalars(self._tags, means)], iteration, self._start + seconds)
        if picture is not None:
            self._write([summary.image("design", picture, dataformats="HWC")])
        metrics = {f"result/{name}": value for name, value in results.items()}
        # The tab shows the first five tags in sorted order until more are ticked, and capitals sort first.
        metrics["WSR"] = results["wsr"]
        if settings.get("formulation") or settings.get("objective", "wsr") != "wsr":
            metrics["Objective"] = results["objective"]
        if "feasible_share" in results:
            metrics["Feasible share"] = results["feasible_share"]
        # TensorBoard takes its columns from the first experiment record that it finds, which would name only this
        # run's settings. With none, it lists the settings of all runs.
        _, *session = summary.hparams(_flatten(settings), metrics)
        self._write([*session, *map(summary.scalar, metrics, metrics.values())])


def _scalars(tags: Mapping[int, str], values: Sequence[float], prefix: str = "") -> Summary:
    """One record for all, since each record's checksums are computed in Python. `tags` names places in `values`."""
    measured = {tag: values[place] for place, tag in tags.items() if not math.isnan(values[place])}
    return Summary(value=[Summary.Value(tag=prefix + tag, simple_value=value) for tag, value in measured.items()])


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(value, Mapping):
            flat |= _flatten(value, f"{prefix}{name}.")
        elif name == "sites" and isinstance(value, list):
            # All their positions and normals would not fit a table's cell.
            flat[prefix + name] = len(value)
        else:
            flat[prefix + name] = value if isinstance(value, int | float | str) else str(value)
    return flat
