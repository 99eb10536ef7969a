"""Finds a free place for each label of a plot. All lengths are in points, and a box is (left, bottom, right, top)."""

from typing import NamedTuple

import numpy as np

ALL_SIDES_DEG = (45, 135, -45, -135, 0, 180, 90, -90, 22, 158, -22, -158, 68, 112, -68, -112)
"""The directions from a point to its label, with the preferred ones first."""
# Between a marker and its label. Beyond the first gap, a leader line joins them.
_GAPS = np.array([0.8, 5, 9, 14, 20, 27])
# Two numbers that are closer than this read as one.
_LABEL_MARGIN = np.array([-2, -0.5, 2, 0.5])
# Each cost is in points of distance that a label would rather move.
_SIDE_COST, _LEADER_COST, _FAINT_POINT_COST, _CROSSING_COST = 0.05, 3, 2.5, 2
# A label needs a leader line unless the next labelled marker is this much farther from it than its own.
_CLEAR_LEAD = 2.5
_POINTS_ON_LEADER = 16


class Obstacles(NamedTuple):
    """A label covers none of the `markers` (N, 4). It avoids the `faint_points` (P, 2) if it can."""

    markers: np.ndarray
    faint_points: np.ndarray


class Request(NamedTuple):
    """A text of `size` (2,) for the marker of that `radius` at the `point` (2,). It stays in its `frame` (4,)."""

    point: np.ndarray
    radius: float
    size: np.ndarray
    frame: np.ndarray
    sides_deg: tuple[int, ...]
    may_move_away: bool


class Place(NamedTuple):
    """The `centre` (2,) of a label, and the ends (2, 2) of its leader line if it needs one."""

    centre: np.ndarray
    leader: np.ndarray | None


def boxes_about(centres: np.ndarray, half_sizes: np.ndarray) -> np.ndarray:
    """(N, 4) from `centres` (N, 2)."""
    return np.hstack([centres - half_sizes, centres + half_sizes])


def place_labels(requests: list[Request], obstacles: Obstacles) -> list[Place | None]:
    """Earlier requests choose first. One that finds no free place gets None."""
    taken: np.ndarray = np.empty((0, 4))
    places: list[Place | None] = []
    for request in requests:
        others = [other for other in requests if other is not request and other.may_move_away]
        place = _best_place(request, others, obstacles, taken)
        places.append(place)
        if place is None:
            continue
        taken = np.vstack([taken, boxes_about(place.centre[None], request.size / 2) + _LABEL_MARGIN])
        if place.leader is not None:
            # The leader's start stays free, since the leaders of markers that coincide all start there.
            on_leader = np.linspace(place.leader[0], place.leader[1], _POINTS_ON_LEADER)[2:]
            taken = np.vstack([taken, boxes_about(on_leader, np.full(2, 0.6))])
    return places


def _best_place(request: Request, others: list[Request], obstacles: Obstacles, taken: np.ndarray) -> Place | None:
    centres, gaps, costs = _candidates(request)
    boxes = boxes_about(centres, request.size / 2)
    reach = np.concatenate([boxes[:, :2].min(0), boxes[:, 2:].max(0)])
    is_free = (boxes[:, :2] >= request.frame[:2]).all(1) & (boxes[:, 2:] <= request.frame[2:]).all(1)
    is_free &= _overlap_counts(boxes, np.vstack([obstacles.markers, taken]), reach) == 0
    costs += _FAINT_POINT_COST * _overlap_counts(boxes, np.tile(obstacles.faint_points, 2), reach)

    has_leader = gaps > _GAPS[0]
    if request.may_move_away and others:
        is_ambiguous = _gaps_to_markers(boxes, others).min(1) < _GAPS[0] + _CLEAR_LEAD
        is_free &= has_leader | ~is_ambiguous
    leaders = _leaders(request, boxes)
    on_leaders = np.linspace(leaders[:, 0], leaders[:, 1], _POINTS_ON_LEADER, axis=1).reshape(-1, 2)
    dots = np.tile(on_leaders, 2)
    crosses_label = _overlap_counts(dots, taken, reach).reshape(len(boxes), -1).any(1)
    crosses_marker = _overlap_counts(dots, obstacles.markers, reach).reshape(len(boxes), -1)[:, 3:].any(1)
    is_free &= ~(has_leader & crosses_label)
    costs += has_leader * (_LEADER_COST + _CROSSING_COST * crosses_marker)

    if not is_free.any():
        return None
    best = np.where(is_free, costs, np.inf).argmin()
    return Place(centres[best], leaders[best] if has_leader[best] else None)


def _candidates(request: Request) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centres (C, 2) that a label may have, their gaps (C,) from its marker, and their costs (C,)."""
    gaps, sides = np.meshgrid(_GAPS if request.may_move_away else _GAPS[:1], range(len(request.sides_deg)))
    gaps, sides = gaps.flatten(), sides.flatten()
    angles = np.radians(request.sides_deg)[sides]
    directions = np.stack([np.cos(angles), np.sin(angles)], -1)
    # The point of the label that is nearest to the marker: a corner, or a point on one side.
    nearest = request.point + (request.radius + gaps[:, None]) * directions
    centres = nearest + request.size / 2 * directions / np.abs(directions).max(1, keepdims=True)
    return centres, gaps, gaps + _SIDE_COST * sides


def _overlap_counts(boxes: np.ndarray, others: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """How many of the `others` (N, 4) each of the `boxes` (C, 4) overlaps. All `boxes` lie within `reach` (4,)."""
    near = others[_overlaps(reach[None], others)[0]]
    return _overlaps(boxes, near).sum(1)


def _overlaps(boxes: np.ndarray, others: np.ndarray) -> np.ndarray:
    left, bottom, right, top = boxes.T[..., None]
    return (left < others[:, 2]) & (right > others[:, 0]) & (bottom < others[:, 3]) & (top > others[:, 1])


def _gaps_to_markers(boxes: np.ndarray, requests: list[Request]) -> np.ndarray:
    """(C, requests), from each of the `boxes` (C, 4) to the rim of each request's marker."""
    points = np.array([request.point for request in requests])
    nearest = points.clip(boxes[:, None, :2], boxes[:, None, 2:])
    return np.linalg.norm(nearest - points, axis=-1) - [request.radius for request in requests]


def _leaders(request: Request, boxes: np.ndarray) -> np.ndarray:
    """The lines (C, 2, 2) from the marker's rim to each of the `boxes` (C, 4)."""
    ends = request.point.clip(boxes[:, :2], boxes[:, 2:])
    lengths = np.linalg.norm(ends - request.point, axis=-1, keepdims=True)
    starts = request.point + request.radius * (ends - request.point) / lengths
    return np.stack([starts, ends], 1)
