"""The pictures in a run's folder."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchra.io.runs.run import PICTURE, PICTURE_PARTS
from torchra.model.solution import Solution
from torchra.report.curves import Curves
from torchra.report.picture.figure import draw_parts
from torchra.report.picture.parts import chosen_parts
from torchra.report.picture.view import RunView
from torchra.report.plots import save_figure
from torchra.report.style import COLUMN_HEIGHT, styled

_SCREEN_DPI = 140


@styled
def write_pictures(solution: Solution, curves: Curves, folder: Path, formats: Sequence[str]) -> np.ndarray:
    """Writes the first drop's main parts to one file, and each further part to its own.

    Returns them side by side as RGB pixels (height, width, 3) for TensorBoard.
    """
    view = RunView(solution, 0, curves)
    parts = chosen_parts(view)
    files = {PICTURE: [part for part in parts if part.name not in PICTURE_PARTS]}
    files |= {PICTURE_PARTS[part.name]: [part] for part in parts if part.name in PICTURE_PARTS}
    images = []
    for stem, own_parts in files.items():
        figure = draw_parts(view, own_parts)
        figure.set_figheight(min(figure.get_figheight(), COLUMN_HEIGHT))
        _freeze_layout(figure)
        save_figure(figure, folder / stem, formats)
        images.append(_pixels(figure))
    return _side_by_side(images)


def _freeze_layout(figure: Figure) -> None:
    """The layout takes longer than the drawing, and would be made again for each format."""
    engine = figure.get_layout_engine()
    assert engine is not None
    engine.execute(figure)
    figure.set_layout_engine(None)


def _pixels(figure: Figure) -> np.ndarray:
    image = io.BytesIO()
    figure.savefig(image, format="rgba", dpi=_SCREEN_DPI)
    width = round(figure.get_figwidth() * _SCREEN_DPI)
    return np.frombuffer(image.getvalue(), np.uint8).reshape(-1, width, 4)[..., :3]


def _side_by_side(images: list[np.ndarray]) -> np.ndarray:
    height = max(map(len, images))
    padded = [np.pad(image, ((0, height - len(image)), (0, 0), (0, 0)), constant_values=255) for image in images]
    return np.hstack(padded)
