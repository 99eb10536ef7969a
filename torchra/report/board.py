"""TensorBoard event files."""

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchra.errors import InputWarning
from torchra.io.output import EVENT_SUFFIX
from torchra.model.solution import Progress
from torchra.report.curves import TAGS, Curves

_FLUSH_SECONDS = 2


class Board:
    """An observer that writes a solve's curves as it runs. A log that cannot be written never stops the solve.

    While drops are solved in several chunks there is no mean over all of them yet, so the live curves are those of
    the current chunk, under `live/`, and the usual tags follow at the end.
    """

    def __init__(self, folder: Path) -> None:
        self.curves = Curves()
        self._folder, self._failed, self._live_points, self._began = folder, False, 0, time.time()
        self._writer = SummaryWriter(str(folder), flush_secs=_FLUSH_SECONDS, filename_suffix=EVENT_SUFFIX)

    @contextmanager
    def _logging(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failed = True
            warnings.warn(f"{self._folder}: the TensorBoard log is incomplete ({error})", InputWarning, stacklevel=2)

    def __call__(self, progress: Progress) -> None:
        means = self.curves.add(progress)
        if means is None or self._failed:
            return
        whole = len(progress.drops) == progress.total_drops
        with self._logging():
            for tag, value in zip(TAGS, means, strict=True):
                if whole:
                    self._writer.add_scalar(tag, value, progress.iteration)
                else:
                    self._writer.add_scalar(f"live/{tag}", value, self._live_points)
        self._live_points += not whole

    def finish(
        self, settings: Mapping[str, Any], results: Mapping[str, float], picture: np.ndarray | None = None
    ) -> None:
        """Adds the hyperparameters, the final `results` and an RGB `picture` (height, width, 3)."""
        if self._failed:
            return
        with self._logging():
            if self._live_points:
                for iteration, seconds, means in zip(*self.curves.merged(), strict=True):
                    for tag, value in zip(TAGS, means, strict=True):
                        self._writer.add_scalar(tag, value, iteration, walltime=self._began + seconds)
            if picture is not None:
                self._writer.add_image("design", picture, dataformats="HWC")
            metrics = {f"result/{name}": value for name, value in results.items()}
            # `add_hparams` would start a second event file, after which a running TensorBoard drops the first.
            assert self._writer.file_writer is not None
            for summary in hparams(_flatten(settings), metrics):
                self._writer.file_writer.add_summary(summary)
            for tag, value in metrics.items():
                self._writer.add_scalar(tag, value, 0)

    def __enter__(self) -> "Board":
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):
            self._writer.close()


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(value, Mapping):
            flat |= _flatten(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value if isinstance(value, int | float | str) else str(value)
    return flat
