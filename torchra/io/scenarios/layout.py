"""The keys of `[array]` that place the elements and the panels, and the checks that they can be built."""

import math
import warnings
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from torchra.errors import InputError, InputWarning, require
from torchra.io.limits import MAX_MOVABLE_ELEMENTS
from torchra.io.scenarios import schema
from torchra.model.antennas.array import PlanarArray, Point
from torchra.model.geometry.mount import Mount
from torchra.model.geometry.panels import spread_normals

# In wavelengths; the second also serves for radians.
_COINCIDENT, _ROUNDING = 1e-6, 1e-11


def layout_fields(keys: schema.Array) -> dict[str, Any]:
    """The fields of a `PlanarArray` that these keys give."""
    listed = keys.positions_wavelengths
    spacing = keys.spacing_wavelengths
    if keys.movable_wavelengths is not None and listed is None and "spacing_wavelengths" not in keys.model_fields_set:
        # The default spacing changes to fit the region and the minimum.
        sides = zip(keys.movable_wavelengths, keys.shape, strict=True)
        spacing = max(min([spacing, *(side / (n - 1) for side, n in sides if n > 1)]), keys.min_spacing_wavelengths)
    tilts = keys.downtilt_range_deg
    downtilt_range = None if tilts is None else (math.radians(tilts[0]), math.radians(tilts[1]))
    return {
        "shape": keys.shape if listed is None else (len(listed), 1),
        "spacing_wavelengths": spacing,
        "layout_wavelengths": None if listed is None else tuple(listed),
        "movable_wavelengths": keys.movable_wavelengths,
        "min_spacing_wavelengths": keys.min_spacing_wavelengths,
        "ports": keys.ports,
        "panels": keys.panels,
        "panel_radius": keys.panel_radius_m,
        "given_panel_angle": _radians(keys.min_panel_angle_deg),
        "mount": Mount(_radians(keys.max_turn_deg), downtilt_range, _radians(keys.max_roll_deg)),
        "normal": _normal(keys),
    }


def _radians(degrees: float | None) -> float | None:
    return None if degrees is None else math.radians(degrees)


def _normal(keys: schema.Array) -> Point:
    """The default normal is level, and is tilted as little as necessary to fit the range of the downtilt."""
    if keys.downtilt_range_deg is None or "normal" in keys.model_fields_set:
        return keys.normal
    downtilt = math.radians(np.clip(0, *keys.downtilt_range_deg))
    return (0.0, math.cos(downtilt), 0.0 - math.sin(downtilt))


def check_layout(array: PlanarArray, origin: str) -> None:
    if array.layout_wavelengths is not None and (pair := _close_pair(array, _COINCIDENT)):
        raise InputError(
            f"{origin}: array.positions_wavelengths puts elements {pair[0]} and {pair[1]} (counted from 0) in the "
            "same place; move or remove one"
        )
    if array.movable_wavelengths is not None:
        _check_region(array, array.movable_wavelengths, origin)
    if array.panels > 1:
        _check_panels(array, origin)
    elif array.given_panel_angle is not None:
        message = f"{origin}: array.min_panel_angle_deg has no effect on one panel; set panels, or remove it"
        warnings.warn(message, InputWarning, stacklevel=2)


def _close_pair(array: PlanarArray, distance: float) -> list[int] | None:
    """One pair of a panel's elements that are closer than `distance` in wavelengths, if there is any."""
    points = array.layout.numpy()
    distances, nearest = KDTree(points).query(points, 2)
    return next(map(sorted, nearest[distances[:, 1] < distance]), None)


def _check_region(array: PlanarArray, region: tuple[float, float], origin: str) -> None:
    count, spacing = array.panel_elements, array.min_spacing_wavelengths
    width, height = region
    require(
        count <= MAX_MOVABLE_ELEMENTS,
        f"{origin}: {count:,} movable elements on a panel is over the limit of {MAX_MOVABLE_ELEMENTS}; use fewer",
    )
    # Oler's bound on the points in a convex region that are a given distance apart.
    most = math.floor(2 / math.sqrt(3) * width * height / spacing**2 + (width + height) / spacing + 1 + _ROUNDING)
    what = f"array.movable_wavelengths = {list(region)}"
    require(
        count <= most,
        f"{origin}: {what} is too small for {count} elements that are {spacing:g} wavelengths apart, since at most "
        f"{most} fit; enlarge it, or lower min_spacing_wavelengths",
    )
    cure = "change shape or spacing_wavelengths, or list a layout that fits in positions_wavelengths"
    outside = np.flatnonzero((array.layout.abs().numpy() > np.array([width, height, 0]) / 2 + _ROUNDING).any(1))
    if len(outside):
        raise InputError(
            f"{origin}: {what} is too small for the unmoved layout, whose element {outside[0]} is at "
            f"{array.layout[outside[0]].tolist()} and must be inside it with z = 0; {cure}"
        )
    if pair := _close_pair(array, spacing - _ROUNDING):
        raise InputError(
            f"{origin}: the unmoved elements {pair[0]} and {pair[1]} are closer than min_spacing_wavelengths = "
            f"{spacing:g}; {cure}"
        )


def _check_panels(array: PlanarArray, origin: str) -> None:
    angle, panels = array.min_panel_angle, array.panels
    # A ring about the vertical axis is the widest spread of two or three panels, and is exact.
    if angle <= 2 * math.pi / panels + _ROUNDING and (array.given_panel_angle is not None or array.panel_radius):
        return
    widest = spread_normals(panels)[1]
    if array.given_panel_angle is None:
        needed = array.panel_half_width / math.tan(min(math.pi / panels, math.pi / 3))
        require(
            angle <= widest and array.panel_radius > 0,
            f"{origin}: {panels} panels touch each other at array.panel_radius_m = {array.panel_radius:g}; set it to "
            f"{math.ceil(100 * needed) / 100:g} or more, or allow that with min_panel_angle_deg",
        )
    require(
        angle <= widest,
        f"{origin}: {panels} panels cannot keep array.min_panel_angle_deg = {math.degrees(angle):g}, since the widest "
        f"spread that was found is {math.floor(100 * math.degrees(widest)) / 100:g} degrees; lower it, or use fewer",
    )
