"""The kernels of `model.channels.ray_channel`, whose docstring has the formula, and of its gradient.

The names follow that docstring: d is a ray's local direction, p an element's position, kappa the curvature, and
u = (d - kappa p) l / r the direction from p. A term is one ray at one element. Each step of the formula is a loop of
its own over the rays, because a CPU overlaps short iterations much better than long ones.
"""

import math
from collections import namedtuple
from typing import Any, NamedTuple

from torchra.kernels.functions import Vector, at_least, cos_sin, cross, dot, load_vector, plus, store_vector, times
from torchra.kernels.inlining import inline
from torchra.kernels.lanes import Entries, Number, Table, after, sqrt, zero_like
from torchra.kernels.patterns import response
from torchra.kernels.steps import kernel

# The entries of a term: l / r, sqrt(G) l / r, the slopes of sqrt(G), l - r in metres, its phase on one subcarrier, and
# the parts of its field. A `Case` writes only those that it needs: plane waves have no l / r.
_SPREADING, _SIZE, _SLOPE_Z, _ADVANCE, _COSINE, _SINE, _SLOPE_X, _SLOPE_Y, _ALONG, _ACROSS = range(10)
# An odd stride spreads the terms over all sets of the cache.
TERM_ENTRIES = 11
# Of a ray in a panel's frame: d and kappa, and then the gradient by d.
_KAPPA, _GRAD_D = 3, 4
RAY_ENTRIES = 7


class Case(NamedTuple):
    """The constants for which the kernels are compiled.

    Attributes:
        angular: Whether the pattern is no function of the cosine alone.
        crossed: Whether the rays also have gains for the horizontal polarization.
        narrowband: Whether there is one subcarrier.
    """

    spherical: bool
    angular: bool
    polarized: bool
    crossed: bool
    narrowband: bool


class Rays(NamedTuple):
    """A `total` of A rays, of which each of R receive antennas hears L.

    Attributes:
        active: How many rays are more than padding in some lane of this block, and then their numbers.
        group_starts: Where each group's own rays begin among those, and then where the shared ones begin.
        listeners: (A, 3): a ray's first antenna, the one after its last, and its place among their L rays.
        directions: (4, A): the global direction, and the curvature.
        gains: (N, R, L), complex. `cross_gains` are those of the other polarization.
        per_metre: (N,), in cycles.
    """

    total: int
    antennas: int
    groups: int
    group_size: int
    paths: int
    subcarriers: int
    active: Table
    group_starts: Table
    listeners: Table
    directions: Entries
    gains: Entries
    cross_gains: Entries
    per_metre: Table


class Array(NamedTuple):
    """`pose` has 9 entries for each panel. `boresights` and `positions` have 3 for each element."""

    panels: int
    panel_elements: int
    radius: float
    pose: Entries
    boresights: Entries
    positions: Entries


class Gradients(NamedTuple):
    """By the parts of an `Array`. That by the positions takes time, so it is written only if it is wanted."""

    pose: Entries
    boresights: Entries
    positions: Entries
    wants_positions: int


class Channel(NamedTuple):
    """H, or its gradient. A number's imaginary part follows its real part."""

    entries: Entries
    subcarrier_stride: int
    antenna_stride: int
    element_stride: int


class WorkSpace(NamedTuple):
    """`terms` has those of all elements, `stride` entries apart. With a stride of 0, `backward` computes them again."""

    local_rays: Entries
    terms: Entries
    stride: int


# Local vectors: the boresight f, the position p, the element's other two axes, and the global z axis. `side` is
# down x vertical, and `upright` is down . vertical. The gradients by all these are held in the same type.
_Element = namedtuple("_Element", "f p right down vertical side upright")
# The field's parts along theta-hat and phi-hat, what scaled them to length 1, and u along down and vertical.
_Field = namedtuple("_Field", "along across per_length y height")


@kernel
def forward(case: Case, rays: Rays, pattern: Any, array: Array, work: WorkSpace, h: Channel) -> None:
    for panel in range(array.panels):
        vertical = _turn_rays(rays, after(array.pose, 9 * panel), work.local_rays)
        for m in range(panel * array.panel_elements, (panel + 1) * array.panel_elements):
            element = _element(array, m, vertical)
            terms = after(work.terms, m * work.stride)
            _write_terms(case, rays, pattern, element, work.local_rays, terms)
            for n in range(1 if case.narrowband else rays.subcarriers):
                _write_phases(rays, n, terms)
                column = after(h.entries, n * h.subcarrier_stride + m * h.element_stride)
                _sum_terms(case, rays, n, terms, column, h.antenna_stride)


@kernel
def backward(
    case: Case, rays: Rays, pattern: Any, array: Array, work: WorkSpace, grad_h: Channel, grads: Gradients
) -> None:
    zero = zero_like(array.pose)
    none = (zero, zero, zero)
    for panel in range(array.panels):
        vertical = _turn_rays(rays, after(array.pose, 9 * panel), work.local_rays)
        grad_vertical = none
        for m in range(panel * array.panel_elements, (panel + 1) * array.panel_elements):
            element = _element(array, m, vertical)
            terms = after(work.terms, m * work.stride)
            if not work.stride:
                _write_terms(case, rays, pattern, element, work.local_rays, terms)
                if case.narrowband:
                    _write_phases(rays, 0, terms)
            grad = _Element(none, none, none, none, grad_vertical, none, zero)
            for number in range(rays.active[0]):
                ray = after(work.local_rays, RAY_ENTRIES * number)
                term = after(terms, TERM_ENTRIES * number)
                u = _direction(case, element, ray, term)
                field = _field(element, u)
                grad_along, grad_across, grad_advance = _term_gradient(case, rays, number, term, field, grad_h, m)
                grad_size = grad_along
                if case.polarized:
                    grad_size = field.along * grad_along + field.across * grad_across
                grad_turn = (grad_along * field.across - grad_across * field.along) * term[_SIZE] * field.per_length
                grad, grad_u = _response_gradient(case, element, u, field, term, grad_size, grad_turn, grad)
                grad_advance *= term[_SIZE]
                grad_d = plus(grad_u, grad_advance, element.p)
                if case.spherical:
                    # The advance grows with half_t at the rate l / r, and log(l / r) at the rate kappa (l / r)^2.
                    grad_log_spreading = grad_size * term[_SIZE] + dot(grad_u, u)
                    grad_advance += grad_log_spreading * ray[_KAPPA] * term[_SPREADING]
                    grad_d = times(term[_SPREADING], plus(grad_u, grad_advance, element.p))
                if grads.wants_positions:
                    grad_p = plus(grad.p, grad_advance, u)
                    if case.spherical:
                        grad_p = plus(grad_p, -ray[_KAPPA] * term[_SPREADING], grad_u)
                    grad = _Element(grad.f, grad_p, grad.right, grad.down, grad.vertical, grad.side, grad.upright)
                ray[_GRAD_D] += grad_d[0]
                ray[_GRAD_D + 1] += grad_d[1]
                ray[_GRAD_D + 2] += grad_d[2]
            grad_f = grad.f
            if case.angular or case.polarized:
                grad_f, grad_vertical = _element_gradient(element, grad)
            store_vector(grads.boresights, 3 * m, grad_f)
            if grads.wants_positions:
                store_vector(grads.positions, 3 * m, grad.p)
        for row in range(3):
            total = grad_vertical if row == 2 else none
            for number in range(rays.active[0]):
                grad_d = load_vector(work.local_rays, RAY_ENTRIES * number + _GRAD_D)
                total = plus(total, rays.directions[row * rays.total + rays.active[1 + number]], grad_d)
            store_vector(grads.pose, 9 * panel + 3 * row, total)


@inline
def _turn_rays(rays: Rays, pose: Entries, local_rays: Entries) -> Vector:
    """Writes the active rays in the frame of one panel, and returns the global z axis in that frame."""
    for number in range(rays.active[0]):
        source = after(rays.directions, rays.active[1 + number])
        ray = after(local_rays, RAY_ENTRIES * number)
        x, y, z = source[0], source[rays.total], source[2 * rays.total]
        for axis in range(3):
            ray[axis] = x * pose[axis] + y * pose[3 + axis] + z * pose[6 + axis]
            ray[_GRAD_D + axis] = zero_like(ray)
        ray[_KAPPA] = source[3 * rays.total]
    return pose[6], pose[7], pose[8]


@inline
def _element(array: Array, m: int, vertical: Vector) -> _Element:
    """The element's frame, as in `element_frames`."""
    f = load_vector(array.boresights, 3 * m)
    x, y, z = load_vector(array.positions, 3 * m)
    shrink = -1 / (1 + f[2])
    right = (1 + f[0] * f[0] * shrink, f[0] * f[1] * shrink, -f[0])
    down = (right[1], 1 + f[1] * f[1] * shrink, -f[1])
    return _Element(f, (x, y, z + array.radius), right, down, vertical, cross(down, vertical), dot(down, vertical))


@inline
def _element_gradient(element: _Element, grad: _Element) -> tuple[Vector, Vector]:
    """The whole gradients by the boresight and by the vertical, on which the rest of the frame depends."""
    f, down, vertical = element.f, element.down, element.vertical
    one = zero_like(f[0]) + 1
    grad_down = plus(plus(grad.down, one, cross(vertical, grad.side)), grad.upright, vertical)
    grad_vertical = plus(plus(grad.vertical, one, cross(grad.side, down)), grad.upright, down)
    shrink = -1 / (1 + f[2])
    mixed = grad.right[1] + grad_down[0]
    by_x = 2 * grad.right[0] * f[0] + mixed * f[1]
    by_y = mixed * f[0] + 2 * grad_down[1] * f[1]
    by_z = 0.5 * (by_x * f[0] + by_y * f[1]) * shrink
    direct = (grad.f[0] - grad.right[2], grad.f[1] - grad_down[2], grad.f[2])
    return plus(direct, shrink, (by_x, by_y, by_z)), grad_vertical


@inline
def _write_terms(case: Case, rays: Rays, pattern: Any, element: _Element, local_rays: Entries, terms: Entries) -> None:
    half_square = 0.5 * dot(element.p, element.p)
    for number in range(rays.active[0]):
        ray = after(local_rays, RAY_ENTRIES * number)
        term = after(terms, TERM_ENTRIES * number)
        advance = dot(element.p, (ray[0], ray[1], ray[2]))
        if case.spherical:
            half_t = advance - ray[_KAPPA] * half_square
            ratio = sqrt(1 - 2 * ray[_KAPPA] * half_t)
            both = 1 / (ratio * (1 + ratio))
            advance = 2 * half_t * ratio * both
            term[_SPREADING] = (1 + ratio) * both
        term[_ADVANCE] = advance
    for number in range(rays.active[0]):
        term = after(terms, TERM_ENTRIES * number)
        u = _direction(case, element, after(local_rays, RAY_ENTRIES * number), term)
        amplitude, slope = response(pattern, dot(element.right, u), dot(element.down, u), dot(element.f, u))
        term[_SIZE] = amplitude * term[_SPREADING] if case.spherical else amplitude
        term[_SLOPE_Z] = slope[2]
        if case.angular:
            term[_SLOPE_X] = slope[0]
            term[_SLOPE_Y] = slope[1]
        if case.polarized:
            field = _field(element, u)
            term[_ALONG] = field.along
            term[_ACROSS] = field.across


@inline
def _write_phases(rays: Rays, subcarrier: int, terms: Entries) -> None:
    per_metre = rays.per_metre[subcarrier]
    for number in range(rays.active[0]):
        term = after(terms, TERM_ENTRIES * number)
        term[_COSINE], term[_SINE] = cos_sin(term[_ADVANCE] * per_metre)


@inline
def _direction(case: Case, element: _Element, ray: Entries, term: Entries) -> Vector:
    """u."""
    d = (ray[0], ray[1], ray[2])
    return times(term[_SPREADING], plus(d, -ray[_KAPPA], element.p)) if case.spherical else d


@inline
def _field(element: _Element, u: Vector) -> _Field:
    """The polarization of the element towards u, as in `element_response`."""
    y = dot(element.down, u)
    height = dot(element.vertical, u)
    along = y * height - element.upright
    across = dot(element.side, u)
    per_length = 1 / sqrt(at_least(along * along + across * across, 1e-20))
    return _Field(along * per_length, across * per_length, per_length, y, height)


@inline
def _response_gradient(
    case: Case,
    element: _Element,
    u: Vector,
    field: _Field,
    term: Entries,
    grad_size: Number,
    grad_turn: Number,
    grad: _Element,
) -> tuple[_Element, Vector]:
    """`grad` plus what one ray adds through the pattern and the field, and the gradient by u.

    The field has length 1, so it can only turn; `grad_turn` is the gradient by that, over its length before scaling.
    """
    grad_f, grad_p, grad_right, grad_down, grad_vertical, grad_side, grad_upright = grad
    grad_amplitude = grad_size * term[_SPREADING] if case.spherical else grad_size
    grad_z = grad_amplitude * term[_SLOPE_Z]
    grad_f = plus(grad_f, grad_z, u)
    grad_u = times(grad_z, element.f)
    grad_y = zero_like(term)
    if case.angular:
        grad_x = grad_amplitude * term[_SLOPE_X]
        grad_y = grad_amplitude * term[_SLOPE_Y]
        grad_right = plus(grad_right, grad_x, u)
        grad_u = plus(grad_u, grad_x, element.right)
    if case.polarized:
        grad_along = grad_turn * field.across
        grad_across = -grad_turn * field.along
        grad_height = grad_along * field.y
        grad_y += grad_along * field.height
        grad_upright -= grad_along
        grad_vertical = plus(grad_vertical, grad_height, u)
        grad_side = plus(grad_side, grad_across, u)
        grad_u = plus(plus(grad_u, grad_height, element.vertical), grad_across, element.side)
    if case.polarized or case.angular:
        grad_down = plus(grad_down, grad_y, u)
        grad_u = plus(grad_u, grad_y, element.down)
    return _Element(grad_f, grad_p, grad_right, grad_down, grad_vertical, grad_side, grad_upright), grad_u


@inline
def _sum_terms(case: Case, rays: Rays, n: int, terms: Entries, column: Entries, stride: int) -> None:
    """Writes the `column` of H that one element has on subcarrier n."""
    zero = zero_like(terms)
    for group in range(rays.groups):
        for k in range(group * rays.group_size, (group + 1) * rays.group_size):
            links = 2 * (n * rays.antennas + k) * rays.paths
            own = _add_rays(
                case, rays, terms, links, rays.group_starts[group], rays.group_starts[group + 1], (zero, zero)
            )
            column[k * stride], column[k * stride + 1] = _add_rays(
                case, rays, terms, links, rays.group_starts[rays.groups], rays.active[0], own
            )


@inline
def _add_rays(
    case: Case, rays: Rays, terms: Entries, links: int, first: int, stop: int, total: tuple[Number, Number]
) -> tuple[Number, Number]:
    """`total` plus some of the active rays, at the antenna whose gains begin at `links`."""
    total_real, total_imag = total
    for number in range(first, stop):
        term = after(terms, TERM_ENTRIES * number)
        link = links + 2 * rays.listeners[3 * rays.active[1 + number] + 2]
        real, imag = rays.gains[link], rays.gains[link + 1]
        if case.polarized:
            real *= term[_ALONG]
            imag *= term[_ALONG]
        if case.crossed:
            real += term[_ACROSS] * rays.cross_gains[link]
            imag += term[_ACROSS] * rays.cross_gains[link + 1]
        total_real += term[_SIZE] * (real * term[_COSINE] - imag * term[_SINE])
        total_imag += term[_SIZE] * (real * term[_SINE] + imag * term[_COSINE])
    return total_real, total_imag


@inline
def _term_gradient(
    case: Case, rays: Rays, number: int, term: Entries, field: _Field, grad_h: Channel, m: int
) -> tuple[Number, Number, Number]:
    """The gradients of `_sum_terms` by the field's two parts and by the advance, for a size of 1."""
    zero = zero_like(term)
    grad_along = grad_across = grad_advance = zero
    listeners = after(rays.listeners, 3 * rays.active[1 + number])
    for n in range(1 if case.narrowband else rays.subcarriers):
        cosine, sine = (term[_COSINE], term[_SINE]) if case.narrowband else cos_sin(term[_ADVANCE] * rays.per_metre[n])
        column = after(grad_h.entries, n * grad_h.subcarrier_stride + m * grad_h.element_stride)
        # The sums over the antennas of conj(gain) times the gradient, for the two polarizations.
        co_real = co_imag = cross_real = cross_imag = zero
        for k in range(listeners[0], listeners[1]):
            link = 2 * ((n * rays.antennas + k) * rays.paths + listeners[2])
            real, imag = column[k * grad_h.antenna_stride], column[k * grad_h.antenna_stride + 1]
            co_real += rays.gains[link] * real + rays.gains[link + 1] * imag
            co_imag += rays.gains[link] * imag - rays.gains[link + 1] * real
            if case.crossed:
                cross_real += rays.cross_gains[link] * real + rays.cross_gains[link + 1] * imag
                cross_imag += rays.cross_gains[link] * imag - rays.cross_gains[link + 1] * real
        grad_along += co_real * cosine + co_imag * sine
        if case.crossed:
            grad_across += cross_real * cosine + cross_imag * sine
        if case.polarized:
            co_real = field.along * co_real + field.across * cross_real
            co_imag = field.along * co_imag + field.across * cross_imag
        grad_advance += (co_imag * cosine - co_real * sine) * (2 * math.pi * rays.per_metre[n])
    return grad_along, grad_across, grad_advance
