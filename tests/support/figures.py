"""Measures whether a figure can go into an IEEE paper as it is."""

import io
from itertools import combinations
from unittest import mock

from matplotlib.text import Text

# IEEEtran's widths, from TeX points to inches.
WIDTHS = {1: 252 / 72.27, 2: 516 / 72.27}
MOST_HEIGHT = 9.0
LEAST_FONT_SIZE = 7
# In points. The box of a text is a little larger than its letters.
_TOLERANCE = 0.25


def drawn_texts(figure):
    """Each text that is printed, with its box in points. A figure also holds texts that it never draws."""
    boxes = {}
    draw = Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            # An annotation's own box would include its line.
            boxes[text] = Text.get_window_extent(text, renderer).frozen()

    # The layout for a PDF is in points, and has no rounding to pixels.
    with mock.patch.object(Text, "draw", record):
        figure.savefig(io.BytesIO(), format="pdf", dpi=72)
    return boxes


def assert_publishable(figure, columns=1, most_height=MOST_HEIGHT):
    """It fits the `columns`, and each text is large enough, inside the figure, and clear of all other texts."""
    boxes = drawn_texts(figure)
    width, height = figure.get_size_inches()
    assert width <= WIDTHS[columns] + 1e-9, f"the figure is {width:.2f} in wide"
    assert height <= most_height + 1e-9, f"the figure is {height:.2f} in high"
    inner = {text: box.padded(-_TOLERANCE) for text, box in boxes.items()}
    for text, box in inner.items():
        assert text.get_fontsize() >= LEAST_FONT_SIZE, f"{text.get_text()!r} has {text.get_fontsize()} pt"
        is_inside = box.x0 >= 0 and box.y0 >= 0 and box.x1 <= 72 * width and box.y1 <= 72 * height
        assert is_inside, f"{text.get_text()!r} leaves the figure"
    for first, second in combinations(inner, 2):
        assert not inner[first].overlaps(inner[second]), f"{first.get_text()!r} overprints {second.get_text()!r}"
