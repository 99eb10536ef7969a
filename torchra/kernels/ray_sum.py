"""The kernel of `model.channels.ray_channel`, whose docstring has the formula, and of its gradient.

The backward pass computes each term again, which costs less than keeping it. The names follow that docstring: d is a
ray's local direction, p an element's position, kappa the curvature, and u = (d - kappa p) l / r the direction from p.
"""

import math
from collections import namedtuple

import numpy as np

from torchra.kernels.compilation import inline, kernel
from torchra.kernels.functions import (
    Number,
    Vector,
    at_least,
    cos_sin,
    cross,
    dot,
    load_complex,
    load_vector,
    plus,
    scratch,
    store_vector,
    times,
)
from torchra.kernels.lanes import accumulate, load, sqrt, store, zero_like
from torchra.kernels.patterns import TR38901, angular_pattern, round_pattern

# Numba would compile a function again for each of Python's own True and False.
_YES, _NO = np.True_, np.False_

# `plain` means one subcarrier and no polarization, and `angular` a pattern that is no function of the cosine alone.
_Case = namedtuple("_Case", "plain angular polarized")
# `local` and `grad_local` are work space for the directions d of one block and panel, and for their gradients.
_Rays = namedtuple("_Rays", "first_ray listeners directions gains per_metre spherical local grad_local")
_Pattern = namedtuple("_Pattern", "kind parameter peak table columns")
_Array = namedtuple("_Array", "pose boresights positions radius grad_pose grad_boresights grad_positions")
_Channel = namedtuple("_Channel", "values block users elements")
# Local vectors: the boresight f, the position p, the element's other two axes, and the global z axis. `side` is
# down x vertical, and `upright` is down . vertical. The gradients by all these are held in the same type.
_Element = namedtuple("_Element", "f p right down vertical side upright")
# `advance` is l - r in metres, and `spreading` is l / r.
_Wave = namedtuple("_Wave", "u kappa advance spreading")
# The field's parts along theta-hat and phi-hat, what scaled them to length 1, and u along down and vertical.
_Field = namedtuple("_Field", "along across per_length y height")


@kernel(
    "boolean, int64[::1], int64[:,::1], {}[:,:,::1], {}[:,:,:,::1], float64[::1], boolean, boolean, float64, "
    "int64, float64, float64, {}[::1], int64, {}[:,:,::1], " + ", ".join(["{}[:,:,:]"] * 6)
)
def ray_sum(
    first: int,
    last: int,
    backward: bool,
    first_ray: np.ndarray,
    listeners: np.ndarray,
    rays: np.ndarray,
    gains: np.ndarray,
    per_metre: np.ndarray,
    spherical: bool,
    polarized: bool,
    radius: float,
    kind: int,
    parameter: float,
    peak: float,
    table: np.ndarray,
    columns: int,
    channel: np.ndarray,
    pose: np.ndarray,
    boresights: np.ndarray,
    positions: np.ndarray,
    grad_pose: np.ndarray,
    grad_boresights: np.ndarray,
    grad_positions: np.ndarray,
) -> None:
    """Writes `channel` (blocks, N K M 2, 16), or reads its gradient there and writes the last three arguments.

    `per_metre` (N,) is in cycles. `pose` has 9 entries for each panel, and `boresights` and `positions` have 3 for each
    element. A gradient that is not wanted has no entries. The rest are a `PackedRays`, the array and the pattern.
    """
    elements = boresights.shape[1] // 3
    users = channel.shape[1] // (2 * len(per_metre) * elements)
    most_rays = 0
    for block in range(first, last):
        most_rays = max(most_rays, first_ray[block + 1] - first_ray[block])
    local, grad_local = scratch(3 * most_rays, rays), scratch(3 * most_rays, rays)
    packed = _Rays(first_ray, listeners, rays, gains, per_metre, spherical, local, grad_local)
    pattern = _Pattern(kind, parameter, peak, table, columns)
    array = _Array(pose, boresights, positions, radius, grad_pose, grad_boresights, grad_positions)
    angular = kind >= TR38901
    plain = not polarized and len(per_metre) == 1
    for block in range(first, last):
        h = _Channel(channel, block, users, elements)
        # Each call is compiled for its constants, which leaves the usual problems a loop with few branches.
        if backward and plain and angular:
            _backward(_Case(_YES, _YES, _NO), packed, pattern, array, h)
        elif backward and plain:
            _backward(_Case(_YES, _NO, _NO), packed, pattern, array, h)
        elif backward:
            _backward(_Case(_NO, angular, polarized), packed, pattern, array, h)
        elif plain and angular:
            _forward(_Case(_YES, _YES, _NO), packed, pattern, array, h)
        elif plain:
            _forward(_Case(_YES, _NO, _NO), packed, pattern, array, h)
        else:
            _forward(_Case(_NO, angular, polarized), packed, pattern, array, h)


@inline
def _forward(case: _Case, rays: _Rays, pattern: _Pattern, array: _Array, h: _Channel) -> None:
    start, stop = rays.first_ray[h.block], rays.first_ray[h.block + 1]
    panels = array.pose.shape[1] // 9
    for entry in range(h.values.shape[1]):
        store(h.values, (h.block, entry), zero_like(h.values))
    for panel in range(panels):
        vertical = _local_directions(array.pose, h.block, panel, rays)
        for m in range(panel * h.elements // panels, (panel + 1) * h.elements // panels):
            element = _element(array, h.block, m, vertical)
            for ray in range(start, stop):
                d = load_vector(rays.local, 0, 3 * (ray - start))
                wave = _wave(rays.spherical, element.p, d, load(rays.directions, (ray, 3)))
                x, y, z = dot(element.right, wave.u), dot(element.down, wave.u), dot(element.f, wave.u)
                amplitude, _ = _amplitude(case.angular, pattern, x, y, z)
                field = _field(case.polarized, element, wave.u, y)
                _add_term(case, rays, ray, h, m, wave.advance, amplitude * wave.spreading, field)


@inline
def _backward(case: _Case, rays: _Rays, pattern: _Pattern, array: _Array, grad_h: _Channel) -> None:
    block = grad_h.block
    start, stop = rays.first_ray[block], rays.first_ray[block + 1]
    panels = array.pose.shape[1] // 9
    zero = zero_like(rays.local)
    none = (zero, zero, zero)
    for panel in range(panels):
        vertical = _local_directions(array.pose, block, panel, rays)
        grad_vertical = none
        for entry in range(3 * (stop - start)):
            store(rays.grad_local, (0, entry), zero)
        for m in range(panel * grad_h.elements // panels, (panel + 1) * grad_h.elements // panels):
            element = _element(array, block, m, vertical)
            grad = _Element(none, none, none, none, grad_vertical, none, zero)
            for ray in range(start, stop):
                place = 3 * (ray - start)
                d = load_vector(rays.local, 0, place)
                wave = _wave(rays.spherical, element.p, d, load(rays.directions, (ray, 3)))
                x, y, z = dot(element.right, wave.u), dot(element.down, wave.u), dot(element.f, wave.u)
                amplitude, slope = _amplitude(case.angular, pattern, x, y, z)
                field = _field(case.polarized, element, wave.u, y)
                size = amplitude * wave.spreading
                grad_along, grad_across, grad_advance = _term_gradient(case, rays, ray, grad_h, m, wave.advance, field)
                grad_size = field.along * grad_along + field.across * grad_across
                grad_turn = (grad_along * field.across - grad_across * field.along) * size * field.per_length
                grad_pattern = times(grad_size * wave.spreading, slope)
                grad, grad_u = _response_gradient(case, element, wave.u, field, grad_pattern, grad_turn, grad)
                grad_advance *= size
                if rays.spherical:
                    grad_advance, grad_u = _spherical_gradient(wave, grad_advance, grad_size, size, grad_u)
                if array.grad_positions.shape[1]:
                    grad_p = plus(plus(grad.p, grad_advance, wave.u), -wave.kappa, grad_u)
                    grad = _Element(grad.f, grad_p, grad.right, grad.down, grad.vertical, grad.side, grad.upright)
                grad_d = plus(grad_u, grad_advance * wave.spreading, element.p)
                store_vector(rays.grad_local, 0, place, plus(load_vector(rays.grad_local, 0, place), zero + 1, grad_d))
            grad_f, grad_vertical = _element_gradient(element, grad)
            if array.grad_boresights.shape[1]:
                store_vector(array.grad_boresights, block, 3 * m, grad_f)
            if array.grad_positions.shape[1]:
                store_vector(array.grad_positions, block, 3 * m, grad.p)
        for row in range(3 if array.grad_pose.shape[1] else 0):
            total = grad_vertical if row == 2 else none
            for ray in range(start, stop):
                grad_d = load_vector(rays.grad_local, 0, 3 * (ray - start))
                total = plus(total, load(rays.directions, (ray, row)), grad_d)
            store_vector(array.grad_pose, block, 9 * panel + 3 * row, total)


@inline
def _local_directions(pose: np.ndarray, block: int, panel: int, rays: _Rays) -> Vector:
    """Writes each ray's d in the panel's frame to `rays.local`, and returns the global z axis in that frame."""
    vertical = load_vector(pose, block, 9 * panel + 6)
    start = rays.first_ray[block]
    for ray in range(start, rays.first_ray[block + 1]):
        x, y, z = load_vector(rays.directions, ray, 0)
        d = plus(times(z, vertical), x, load_vector(pose, block, 9 * panel))
        store_vector(rays.local, 0, 3 * (ray - start), plus(d, y, load_vector(pose, block, 9 * panel + 3)))
    return vertical


@inline
def _element(array: _Array, block: int, m: int, vertical: Vector) -> _Element:
    """The element's frame, as in `element_frames`."""
    f = load_vector(array.boresights, block, 3 * m)
    x, y, z = load_vector(array.positions, block, 3 * m)
    shrink = -1 / (1 + f[2])
    right = (1 + f[0] * f[0] * shrink, f[0] * f[1] * shrink, -f[0])
    down = (right[1], 1 + f[1] * f[1] * shrink, -f[1])
    return _Element(f, (x, y, z + array.radius), right, down, vertical, cross(down, vertical), dot(down, vertical))


@inline
def _element_gradient(element: _Element, grad: _Element) -> tuple[Vector, Vector]:
    """The whole gradients by the boresight and by the vertical, on which the rest of the frame depends."""
    f, down, vertical = element.f, element.down, element.vertical
    grad_down = plus(plus(grad.down, 1.0, cross(vertical, grad.side)), grad.upright, vertical)
    grad_vertical = plus(plus(grad.vertical, 1.0, cross(grad.side, down)), grad.upright, down)
    shrink = -1 / (1 + f[2])
    mixed = grad.right[1] + grad_down[0]
    by_x = 2 * grad.right[0] * f[0] + mixed * f[1]
    by_y = mixed * f[0] + 2 * grad_down[1] * f[1]
    by_z = 0.5 * (by_x * f[0] + by_y * f[1]) * shrink
    direct = (grad.f[0] - grad.right[2], grad.f[1] - grad_down[2], grad.f[2])
    return plus(direct, shrink, (by_x, by_y, by_z)), grad_vertical


@inline
def _wave(spherical: bool, p: Vector, d: Vector, kappa: Number) -> _Wave:
    u = d
    advance = dot(p, d)
    spreading = zero_like(kappa) + 1
    if spherical:
        half_t = advance - kappa * (0.5 * dot(p, p))
        ratio = sqrt(1 - 2 * kappa * half_t)
        both = 1 / (ratio * (1 + ratio))
        advance = 2 * half_t * ratio * both
        spreading = (1 + ratio) * both
        u = times(spreading, plus(d, -kappa, p))
    return _Wave(u, kappa, advance, spreading)


@inline
def _spherical_gradient(
    wave: _Wave, grad_advance: Number, grad_size: Number, size: Number, grad_u: Vector
) -> tuple[Number, Vector]:
    """The gradient by the advance, with the part that acts through l / r; and the gradient by d - kappa p."""
    # The advance grows with half_t at the rate l / r, and log(l / r) at the rate kappa (l / r)^2.
    grad_log_spreading = grad_size * size + dot(grad_u, wave.u)
    return grad_advance + grad_log_spreading * wave.kappa * wave.spreading, times(wave.spreading, grad_u)


@inline
def _amplitude(angular: bool, pattern: _Pattern, x: Number, y: Number, z: Number) -> tuple[Number, Vector]:
    """sqrt(G), and its derivatives by x, y and z, the parts of u along the element's right, down and boresight."""
    if angular:
        return angular_pattern(pattern.kind, pattern.table, pattern.columns, x, y, z)
    amplitude, by_z = round_pattern(pattern.kind, pattern.parameter, pattern.peak, z)
    return amplitude, (zero_like(z), zero_like(z), by_z)


@inline
def _field(polarized: bool, element: _Element, u: Vector, y: Number) -> _Field:
    """The polarization of the element towards u, as in `element_response`."""
    if not polarized:
        zero = zero_like(y)
        return _Field(zero + 1, zero, zero, zero, zero)
    height = dot(element.vertical, u)
    along = y * height - element.upright
    across = dot(element.side, u)
    per_length = 1 / sqrt(at_least(along * along + across * across, 1e-20))
    return _Field(along * per_length, across * per_length, per_length, y, height)


@inline
def _response_gradient(
    case: _Case, element: _Element, u: Vector, field: _Field, grad_pattern: Vector, grad_turn: Number, grad: _Element
) -> tuple[_Element, Vector]:
    """`grad` plus what one ray adds through `_amplitude` and `_field`, and the gradient by u.

    The field has length 1, so it can only turn; `grad_turn` is the gradient by that, over its length before scaling.
    """
    grad_f, grad_p, grad_right, grad_down, grad_vertical, grad_side, grad_upright = grad
    grad_x, grad_y, grad_z = grad_pattern
    grad_f = plus(grad_f, grad_z, u)
    grad_u = times(grad_z, element.f)
    if case.polarized:
        grad_along, grad_across = grad_turn * field.across, -grad_turn * field.along
        grad_height = grad_along * field.y
        grad_y += grad_along * field.height
        grad_upright -= grad_along
        grad_vertical = plus(grad_vertical, grad_height, u)
        grad_side = plus(grad_side, grad_across, u)
        grad_u = plus(plus(grad_u, grad_height, element.vertical), grad_across, element.side)
    if case.polarized or case.angular:
        grad_right, grad_down = plus(grad_right, grad_x, u), plus(grad_down, grad_y, u)
        grad_u = plus(plus(grad_u, grad_x, element.right), grad_y, element.down)
    return _Element(grad_f, grad_p, grad_right, grad_down, grad_vertical, grad_side, grad_upright), grad_u


@inline
def _add_term(
    case: _Case, rays: _Rays, ray: int, h: _Channel, m: int, advance: Number, size: Number, field: _Field
) -> None:
    """Adds one ray at element m to the channels of the users that hear it, on every subcarrier."""
    crossed = case.polarized and rays.gains.shape[2] == 4
    for n in range(1 if case.plain else len(rays.per_metre)):
        cosine, sine = cos_sin(advance * rays.per_metre[n])
        link = rays.listeners[ray, 2]
        for k in range(rays.listeners[ray, 0], rays.listeners[ray, 1]):
            entry = 2 * ((n * h.users + k) * h.elements + m)
            real, imag = load(rays.gains, (link, n, 0)), load(rays.gains, (link, n, 1))
            if case.polarized:
                cross_real = load(rays.gains, (link, n, 2)) if crossed else zero_like(size)
                cross_imag = load(rays.gains, (link, n, 3)) if crossed else zero_like(size)
                real = field.along * real + field.across * cross_real
                imag = field.along * imag + field.across * cross_imag
            accumulate(h.values, (h.block, entry), size * (real * cosine - imag * sine))
            accumulate(h.values, (h.block, entry + 1), size * (real * sine + imag * cosine))
            link += 1


@inline
def _term_gradient(
    case: _Case, rays: _Rays, ray: int, grad_h: _Channel, m: int, advance: Number, field: _Field
) -> tuple[Number, Number, Number]:
    """The gradients of `_add_term` by the field's two parts and by the advance, for a size of 1."""
    crossed = case.polarized and rays.gains.shape[2] == 4
    grad_along = grad_across = grad_advance = zero_like(advance)
    for n in range(1 if case.plain else len(rays.per_metre)):
        cosine, sine = cos_sin(advance * rays.per_metre[n])
        link = rays.listeners[ray, 2]
        # The sums over the users of conj(gain) times the gradient, for the two polarizations.
        co_real = co_imag = cross_real = cross_imag = zero_like(advance)
        for k in range(rays.listeners[ray, 0], rays.listeners[ray, 1]):
            entry = 2 * ((n * grad_h.users + k) * grad_h.elements + m)
            g_real, g_imag = load_complex(grad_h.values, grad_h.block, entry)
            real, imag = load(rays.gains, (link, n, 0)), load(rays.gains, (link, n, 1))
            co_real += real * g_real + imag * g_imag
            co_imag += real * g_imag - imag * g_real
            if crossed:
                real, imag = load(rays.gains, (link, n, 2)), load(rays.gains, (link, n, 3))
                cross_real += real * g_real + imag * g_imag
                cross_imag += real * g_imag - imag * g_real
            link += 1
        grad_along += co_real * cosine + co_imag * sine
        if crossed:
            grad_across += cross_real * cosine + cross_imag * sine
        if case.polarized:
            co_real = field.along * co_real + field.across * cross_real
            co_imag = field.along * co_imag + field.across * cross_imag
        grad_advance += (co_imag * cosine - co_real * sine) * (2 * math.pi * rays.per_metre[n])
    return grad_along, grad_across, grad_advance
