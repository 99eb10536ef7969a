"""Means over drops, iteration by iteration."""

from collections.abc import Sequence

import numpy as np
import torch

from torchra.model.solution import Progress

TAGS = ("wsr/mean", "correlation/mean", "correlation/max", "fw_gap/mean")
_MEASURES = ("wsr", "correlation_mean", "correlation_max", "fw_gap", "objective")
WSR = 0
OBJECTIVE = len(TAGS)
"""Where the objective is among the means of a point: after those of `TAGS`."""
FEASIBLE_SHARE = OBJECTIVE + 1


def hold_last(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Pairs of iterations (T,) and values (T, ...), on the union of the iterations; gaps hold the last value."""
    iterations = np.unique(np.concatenate([own for own, _ in parts]))
    held = [values[np.maximum(np.searchsorted(own, iterations, side="right") - 1, 0)] for own, values in parts]
    return iterations, held


class Curves:
    """Collects a solve's progress, chunk by chunk."""

    def __init__(self) -> None:
        self._chunks: dict[range, dict[int, list[float]]] = {}

    def add(self, progress: Progress) -> list[float] | None:
        """Records a point. Returns its chunk's means over the feasible drops and their share, or None for a repeat."""
        if progress.drops not in self._chunks:
            # A chunk that ran out of memory starts again, with fewer drops.
            self._chunks = {drops: kept for drops, kept in self._chunks.items() if drops.stop <= progress.drops.start}
        points = self._chunks.setdefault(progress.drops, {})
        if progress.iteration in points:
            return None
        values = torch.stack([getattr(progress, name).double() for name in _MEASURES])
        counted = values if progress.feasible is None else values[:, progress.feasible]
        means = [*counted.mean(1).tolist(), counted.shape[1] / values.shape[1]]
        points[progress.iteration] = [progress.seconds, *means]
        return means

    def merged(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Iterations (T,), the seconds (T,) that all drops took to get there, and what `add` returns (T, 6) for all.

        A chunk that has stopped keeps its last values.
        """
        parts = [(np.array(list(points)), np.array(list(points.values()))) for points in self._chunks.values()]
        iterations, held = hold_last(parts)
        values = np.stack(held)
        sizes = np.array(list(map(len, self._chunks)))
        counts = values[..., -1:] * sizes[:, None, None]
        with np.errstate(invalid="ignore"):
            means = np.where(counts > 0, values[..., 1:-1] * counts, 0).sum(0) / counts.sum(0)
        return iterations, values[..., 0].sum(0), np.hstack([means, counts.sum(0) / sizes.sum()])
