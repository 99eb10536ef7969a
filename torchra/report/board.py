"""TensorBoard event files."""

import io
import math
import time
import uuid
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from torchra.errors import InputWarning
from torchra.io.output import EVENT_SUFFIX
from torchra.model.solution import Progress
from torchra.report.curves import FEASIBLE_SHARE, OBJECTIVE, TAGS, Curves

# The Time Series tab groups the tags by what precedes their first slash. It sorts them with capitals first, and opens
# only the first two groups. So the main curves are repeated in one group, which sorts before every other tag.
_FIRST_GROUP = "Convergence"
# The same for a solve in several chunks. This leads only until the means over all drops are written.
_FIRST_LIVE_GROUP = "current_chunk"
# The numbers set the order of the cards.
_MAIN_CURVES = {
    TAGS.index("wsr/mean"): "1 WSR",
    TAGS.index("correlation/mean"): "2 correlation",
    TAGS.index("fw_gap/mean"): "3 FW gap",
}
_PLOT_TAG = "All points"
# Twice the height of a card's image. The browser shrinks without smoothing, so more would make the text ragged.
_PLOT_PIXELS = 430


class Board:
    """An observer that writes a solve's curves as it runs. A log that cannot be written never stops the solve.

    Without a folder it only collects its `curves`.

    While drops are solved in several chunks there is no mean over all of them yet, so the live curves are those of
    the current chunk, under `live/` and `current_chunk/`, and the usual tags follow at the end.

    `SummaryWriter` is not used: its thread dies with a traceback on a full disk, and its hyperparameters start a
    second file, after which a running TensorBoard no longer reads the first.
    """

    def __init__(self, folder: Path | None) -> None:
        self.curves = Curves()
        self._live_points = 0
        self._tags = dict(enumerate(TAGS))
        self._main_curves = dict(_MAIN_CURVES)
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
            self._tags[OBJECTIVE] = f"Objective/{progress.objective_name}"
            self._main_curves[OBJECTIVE] = f"0 {progress.objective_name}"
        if progress.feasible is not None:
            self._tags[FEASIBLE_SHARE] = "feasible/share"
        if len(progress.drops) == progress.total_drops:
            self._write([self._point(means)], progress.iteration)
        else:
            self._write([self._point(means, "live/", _FIRST_LIVE_GROUP)], self._live_points)
            self._live_points += 1

    def _point(self, means: Sequence[float], prefix: str = "", group: str = _FIRST_GROUP) -> Summary:
        """One record for all curves, since each record's checksums are computed in Python."""
        values = {prefix + tag: means[place] for place, tag in self._tags.items() if not math.isnan(means[place])}
        for place, name in self._main_curves.items():
            # HParams shows a curve's last value as a result. If no drop is feasible, that must not be an earlier one.
            if means[FEASIBLE_SHARE] == 0 or not math.isnan(means[place]):
                values[f"{group}/{name}"] = means[place]
        return Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()])

    def show_plot(self, figure: Figure) -> None:
        """Adds a `figure` as the first card, for a folder that has no curves, such as that of a sweep."""
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=_PLOT_PIXELS / figure.get_figheight())
        plot = Summary.Image(encoded_image_string=image.getvalue())
        self._write([Summary(value=[Summary.Value(tag=_PLOT_TAG, image=plot)])])

    def finish(
        self, settings: Mapping[str, Any], results: Mapping[str, float], picture: np.ndarray | None = None
    ) -> None:
        """Adds the hyperparameters, the final `results` and an RGB `picture` (height, width, 3)."""
        if self._live_points:
            for iteration, seconds, means in zip(*self.curves.merged(), strict=True):
                self._write([self._point(means)], iteration, self._start + seconds)
        if picture is not None:
            self._write([summary.image("design", picture, dataformats="HWC")])
        metrics = {f"result/{name}": value for name, value in results.items()}
        # HParams shows the first five tags in sorted order until more are ticked: the main curves, and then these.
        metrics["WSR"] = results["wsr"]
        if settings.get("formulation") or settings.get("objective", "wsr") != "wsr":
            metrics["Objective"] = results["objective"]
        if "feasible_share" in results:
            metrics["Feasible share"] = results["feasible_share"]
        # TensorBoard takes its columns from the first experiment record that it finds, which would name only this
        # run's settings. With none, it lists the settings of all runs.
        _, *session = summary.hparams(_flatten(settings), metrics)
        self._write([*session, *map(summary.scalar, metrics, metrics.values())])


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
