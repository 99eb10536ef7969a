"""The table of the parts that a run's picture can have."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes

from torchra.errors import require
from torchra.report.picture.angles import angle_names, draw_angles
from torchra.report.picture.beams import draw_beams, has_beam_pattern
from torchra.report.picture.directions import draw_directions
from torchra.report.picture.layouts import (
    draw_elements,
    draw_terminals,
    element_layouts,
    has_element_layout,
    terminal_layouts,
)
from torchra.report.picture.marks import Keys
from torchra.report.picture.network_map import draw_network_map
from torchra.report.picture.pattern import draw_pattern, has_own_pattern
from torchra.report.picture.rates import draw_distribution, draw_objective, draw_rates
from torchra.report.picture.site_map import draw_site_map
from torchra.report.picture.view import RunView


class Part(NamedTuple):
    """One or more plots, one above the other, for the width of a column.

    Attributes:
        name: What `Solution.plot` calls it.
        applies: Whether a run has it.
        heights: Of each plot in inches, without its title and its axes' labels.
        draw: Fills the plots, and sets their titles and axis labels as plain text. It returns its legend keys.
        has_colour_bar: Whether it adds one below its plots.
    """

    name: str
    applies: Callable[[RunView], bool]
    heights: Callable[[RunView], list[float]]
    draw: Callable[[Sequence[Axes], RunView], Keys]
    has_colour_bar: bool = False


def _always(view: RunView) -> bool:
    return True


def _has_one_site(view: RunView) -> bool:
    return view.array.site_count == 1


def _is_network(view: RunView) -> bool:
    return view.array.site_count > 1


def _has_movable_terminals(view: RunView) -> bool:
    return view.scenario.terminal.movable_wavelengths is not None


PARTS = (
    Part("map", _has_one_site, lambda view: [1.85], draw_site_map),
    Part("map", _is_network, lambda view: [2.8], draw_network_map),
    Part("directions", _has_one_site, lambda view: [1.85], draw_directions),
    Part("rates", _always, lambda view: [0.95], draw_rates),
    Part("distribution", _is_network, lambda view: [0.95], draw_distribution),
    Part("objective", _always, lambda view: [0.95], draw_objective),
    Part("angles", _is_network, lambda view: [1.1] * len(angle_names(view)), draw_angles),
    Part("layout", has_element_layout, lambda view: [element_layouts(view).height], draw_elements),
    Part("terminals", _has_movable_terminals, lambda view: [terminal_layouts(view).height], draw_terminals),
    Part("pattern", has_own_pattern, lambda view: [1.5], draw_pattern, has_colour_bar=True),
    Part("beams", has_beam_pattern, lambda view: [1.3, 1.3], draw_beams, has_colour_bar=True),
)


def chosen_parts(view: RunView, names: str | Sequence[str] | None = None) -> list[Part]:
    """The parts with these `names`, in that order. Without names, all that the run has."""
    available = {part.name: part for part in PARTS if part.applies(view)}
    if names is None:
        return list(available.values())
    choices = f"choose from {', '.join(available)}"
    listed = [names] if isinstance(names, str) else names
    is_list = isinstance(listed, Sequence) and all(isinstance(name, str) for name in listed)
    require(is_list and len(listed) > 0, f"parts is a name or a list of names, not {names!r}; {choices}")
    for name in listed:
        require(name in available, f"the picture of this run has no part '{name}'; {choices}")
    return [available[name] for name in dict.fromkeys(listed)]
